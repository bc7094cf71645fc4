"""Synthetic cohorts for users, as tables or ready to fit."""

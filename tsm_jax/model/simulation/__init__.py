"""Synthetic cohorts: the scenarios, and people's lives under them."""

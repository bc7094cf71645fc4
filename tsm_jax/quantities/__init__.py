"""Quantities computed from draws: curves, schedules, criteria, checks and influence. None takes a fit."""

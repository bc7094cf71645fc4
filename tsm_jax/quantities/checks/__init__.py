"""Checks of fit: observed against expected, and what the data cannot tell."""

"""Figures, from tables and plain numbers."""

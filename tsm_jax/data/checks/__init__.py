"""Warnings of a misreading, once a cohort has been read."""

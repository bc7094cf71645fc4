"""Fits and cohorts as files."""

"""A table's columns, read as numbers, factors, dates, times and findings."""

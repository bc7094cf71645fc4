"""The reader of one row per person."""

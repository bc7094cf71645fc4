"""A natural history as the user draws it, and its binding to panel data."""

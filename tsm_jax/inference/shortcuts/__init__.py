"""Cheaper ways to the same posterior. `docs/architecture.md` has the table of all short cuts."""

"""Faster ways to the same risks. `docs/architecture.md` has the table of all short cuts."""

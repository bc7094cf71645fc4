"""Fewer people in a cohort's place. `docs/architecture.md` has the table of all short cuts."""

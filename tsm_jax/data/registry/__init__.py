"""A registry's events: where they stand, which belong together, and what ends follow-up."""

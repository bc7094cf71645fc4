"""A cohort's likelihood: the interface, the paper's model, and whole histories."""

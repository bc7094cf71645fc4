"""The model: what the user states, and its binding to a cohort."""

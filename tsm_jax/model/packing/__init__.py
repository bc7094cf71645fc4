"""A bound cohort as the arrays that the likelihood takes."""

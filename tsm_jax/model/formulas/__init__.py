"""From a formula and covariates to design matrices, for the cohort and for new people."""

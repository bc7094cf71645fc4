"""Priors: as the core takes them, as NumPyro distributions, and in words."""

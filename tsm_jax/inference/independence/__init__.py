"""The default sampler: independence Metropolis, and how its proposal is fitted."""

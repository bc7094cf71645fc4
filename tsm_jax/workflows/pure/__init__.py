"""A whole fit as pure JAX: `tsm.pure`."""

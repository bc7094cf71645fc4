"""Pure JAX for users: a whole fit as `tsm.pure`, and log densities."""

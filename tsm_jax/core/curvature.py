"""The value, gradient and observed information at a position, in one pass over the data."""

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.core.differences import Curvature
from tsm_jax.core.posterior import Target
from tsm_jax.core.rows import Rows


def _block(target: Target, working: Array, rows: Rows) -> Curvature:
    lowered, rows = target.lowered((working, rows))
    return target.likelihood.curvature(target.layout, lowered, rows, target.rule, working.dtype)


def curvature(target: Target, position: Array, with_prior: bool) -> Curvature:
    """Derivatives in the position, of the log posterior or of the log-likelihood alone."""
    working = target.working(position)
    zeros = Curvature(-target.offset, jnp.zeros_like(working), jnp.zeros_like(target.matrix))
    local = target.total(lambda rows: _block(target, working, rows), zeros)

    def expansion(point: Array) -> Array:
        change = target.working(point) - working
        slope = local.gradient - 0.5 * jnp.sum(local.information * change[None], axis=1)
        return jnp.sum(change * slope) + (target.log_prior(point) if with_prior else 0)

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(expansion)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(position)
    return Curvature(local.value + value, slope, -hessian)

"""The value, gradient and observed information at a position, in one pass over the data."""

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.core.differences import Curvature, by_differences
from tsm_jax.core.posterior import Target
from tsm_jax.core.rows import Rows


def _block(target: Target, working: Array, rows: Rows, events: bool) -> Curvature:
    lowered, rows = target.lowered((working, rows))
    return by_differences(
        lambda parts: target.row_terms(*target.with_cause(parts, rows), rows, events),
        target.layout,
        lowered,
        rows.designs,
        working.dtype,
    )


def curvature(target: Target, position: Array, with_prior: bool) -> Curvature:
    """Derivatives in the position, of the log posterior or of the log-likelihood alone."""
    working = target.working(position)
    zeros = Curvature(-target.offset, jnp.zeros_like(working), jnp.zeros_like(target.matrix))
    local = target.total(lambda rows, events: _block(target, working, rows, events), zeros)

    def expansion(point: Array) -> Array:
        change = target.working(point) - working
        slope = local.gradient - 0.5 * jnp.sum(local.information * change[None], axis=1)
        return jnp.sum(change * slope) + (target.log_prior(point) if with_prior else 0)

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(expansion)(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(position)
    return Curvature(local.value + value, slope, -hessian)

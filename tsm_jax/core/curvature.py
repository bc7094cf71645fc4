"""The value, gradient and observed information at a position, in one pass over the data.

The likelihood's part and the rest are two programs, since the second takes as long to compile and serves every law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import parameters
from tsm_jax.core.differences import Curvature
from tsm_jax.core.posterior import Target
from tsm_jax.core.priors import log_volume
from tsm_jax.core.rows import Rows


class Surroundings(NamedTuple):
    """All that a position implies without the data."""

    working: Array
    slopes: Array
    """(free,): the first derivative of each value in its own entry of the position."""
    bends: Array
    """The second."""
    prior: Curvature
    """Of the log prior plus `log_volume`."""
    log_volume: Array


def surroundings(target: Target, position: Array) -> Surroundings:
    ones = jnp.ones_like(position)

    def slopes(point: Array) -> Array:
        return jax.jvp(lambda at: parameters.constrain(target.layout, at)[0], (point,), (ones,))[1]

    def volume(point: Array) -> Array:
        return log_volume(target.layout, target.prior, parameters.constrain(target.layout, point)[0])

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(lambda at: target.log_prior(at) + volume(at))(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(position)
    first, second = jax.jvp(slopes, (position,), (ones,))
    return Surroundings(target.working(position), first, second, Curvature(value, slope, -hessian), volume(position))


def of_likelihood(target: Target, working: Array) -> Curvature:
    """In the full vector, in working units."""

    def of_block(rows: Rows) -> Curvature:
        lowered, rows = target.lowered((working, rows))
        return target.likelihood.curvature(target.layout, lowered, rows, target.rule, working.dtype)

    return target.total(of_block, Curvature(-target.offset, jnp.zeros_like(working), jnp.zeros_like(target.matrix)))


def in_position(target: Target, around: Surroundings, likelihood: Curvature, with_prior: bool) -> Curvature:
    """The chain rule, in NumPy: derivatives of the log posterior, or of the log-likelihood alone."""
    to_working = np.asarray(target.matrix)[:, list(target.layout.free)]
    by_value, jacobian = likelihood.gradient @ to_working, to_working * around.slopes
    information = jacobian.T @ likelihood.information @ jacobian - np.diag(by_value * around.bends)
    own = Curvature(likelihood.value, by_value * around.slopes, information)
    return Curvature._make(map(np.add, own, around.prior)) if with_prior else own

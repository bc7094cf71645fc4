"""The value, gradient and observed information at a position, in one pass over the data.

The likelihood's part and the rest are two programs, since the second takes as long to compile and serves every law.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import parameters
from tsm_jax.core.arrays import namespace
from tsm_jax.core.likelihoods.differences import Curvature
from tsm_jax.core.likelihoods.rows import Rows
from tsm_jax.core.posterior import Target
from tsm_jax.core.priors import log_volume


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


def volume(target: Target, position: Array) -> Array:
    return log_volume(target.layout, target.prior, parameters.constrain(target.layout, position)[0])


def surroundings(target: Target, position: Array) -> Surroundings:
    ones = jnp.ones_like(position)

    def slopes(point: Array) -> Array:
        return jax.jvp(lambda x: parameters.constrain(target.layout, x)[0], (point,), (ones,))[1]

    def gradient(point: Array) -> tuple[Array, tuple[Array, Array]]:
        value, slope = jax.value_and_grad(lambda x: target.log_prior(x) + volume(target, x))(point)
        return slope, (value, slope)

    hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(position)
    first, second = jax.jvp(slopes, (position,), (ones,))
    prior = Curvature(value, slope, -hessian)
    return Surroundings(target.working(position), first, second, prior, volume(target, position))


def of_likelihood(target: Target, working: Array) -> Curvature:
    """In the full vector, in working units."""

    def of_block(rows: Rows) -> Curvature:
        lowered, rows = target.lowered((working, rows))
        return target.likelihood.curvature(target.layout, lowered, rows, target.rule, working.dtype)

    return target.total(of_block, Curvature(-target.offset, jnp.zeros_like(working), jnp.zeros_like(target.matrix)))


def in_position(target: Target, around: Surroundings, likelihood: Curvature, with_prior: bool) -> Curvature:
    """The chain rule: derivatives of the log posterior, or of the log-likelihood alone."""
    xp, to_working = namespace(likelihood), target.matrix[:, np.array(target.layout.free)]
    by_value, jacobian = likelihood.gradient @ to_working, to_working * around.slopes
    information = jacobian.T @ likelihood.information @ jacobian - xp.diag(by_value * around.bends)
    own = Curvature(likelihood.value, by_value * around.slopes, information)
    return Curvature._make(map(xp.add, own, around.prior)) if with_prior else own


def at(target: Target, position: Array, with_prior: bool = True) -> Curvature:
    """All three in one program."""
    around = surroundings(target, position)
    return in_position(target, around, of_likelihood(target, around.working), with_prior)

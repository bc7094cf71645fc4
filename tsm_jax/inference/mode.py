"""The posterior mode and its curvature, from which every sampler starts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.curvature import curvature
from tsm_jax.core.differences import Curvature
from tsm_jax.core.posterior import Target

_MAX_ITERATIONS = 80
_MAX_MOVE = 1.0


class Mode(NamedTuple):
    position: Array
    """(free,)."""
    covariance: Array
    """(free, free), of the Laplace approximation."""
    value: Array


def positive_inverse(information: Array) -> Array:
    """The inverse after making all eigenvalues positive, so that a Newton step always climbs."""
    scale = jnp.maximum(jnp.abs(jnp.diag(information)), 1e-12) ** -0.5
    scales = jnp.outer(scale, scale)
    values, vectors = jnp.linalg.eigh(information * scales)
    values = jnp.maximum(jnp.abs(values), 100 * jnp.finfo(values.dtype).eps)
    return jnp.matmul(vectors / values[None], vectors.T, precision="highest") * scales


class _Search(NamedTuple):
    best: Mode
    direction: Array
    gain: Array
    length: Array
    iteration: Array


def find_mode(target: Target, start: Array | None = None, held: Array | None = None) -> Mode:
    """Newton's method with backtracking, to within about a tenth of a standard deviation.

    Entries that are `held` stay at their start, and get a unit variance with no covariance.
    """
    start = target.position(target.guess) if start is None else start
    to_working = target.matrix[:, np.array(target.layout.free)]

    def step(search: _Search) -> _Search:
        trial = search.best.position + search.length * search.direction
        local: Curvature = curvature(target, trial, with_prior=True)
        if held is not None:
            alone = jnp.where(held[:, None] | held, jnp.eye(len(held), dtype=trial.dtype), local.information)
            local = Curvature(local.value, jnp.where(held, 0, local.gradient), alone)
        covariance = positive_inverse(local.information)
        direction = covariance @ local.gradient
        gain = direction @ local.gradient
        direction /= jnp.maximum(1, jnp.max(jnp.abs(to_working @ direction)) / _MAX_MOVE)
        count = search.iteration + 1
        moved = _Search(Mode(trial, covariance, local.value), direction, gain, jnp.ones_like(gain), count)
        stayed = search._replace(length=search.length / 4, iteration=count)
        better = (local.value > search.best.value) & jnp.isfinite(gain)
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, stayed)

    def searching(search: _Search) -> Array:
        return (search.gain * search.length > 0.01) & (search.length > 1e-4) & (search.iteration < _MAX_ITERATIONS)

    one = jnp.ones((), start.dtype)
    nowhere = Mode(start, jnp.eye(len(start), dtype=start.dtype), -jnp.inf * one)
    return jax.lax.while_loop(searching, step, _Search(nowhere, 0 * start, one, one, jnp.array(0))).best

"""The value, gradient and observed information of the log-likelihood, in one pass over the data.

A person's log-likelihood depends on the parameters through four numbers only: two mu and two
sigma. Central differences in those four cost 21 values however many covariates there are, and
compile several times faster than automatic second derivatives of the quadrature.
"""

from itertools import combinations
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.posterior import Target
from tsm_jax.core.rows import Rows


class Curvature(NamedTuple):
    value: Array
    gradient: Array
    information: Array
    """The negative Hessian."""


def _stencil() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points (21, 4), and the weights that turn values there into first and second derivatives."""
    eye = np.eye(4)
    half = np.vstack([eye, *(eye[i] + eye[j] for i, j in combinations(range(4), 2))])
    points = np.vstack([np.zeros(4), half, -half])
    first = np.zeros((4, 21))
    first[:, 1:5], first[:, 11:15] = eye / 2, -eye / 2
    along = np.hstack([np.full((10, 1), -2.0), np.eye(10), np.eye(10)])
    second = np.zeros((4, 4, 21))
    second[range(4), range(4)] = along[:4]
    for k, (i, j) in enumerate(combinations(range(4), 2)):
        second[i, j] = second[j, i] = (along[4 + k] - along[i] - along[j]) / 2
    return points, first, second


def _block(target: Target, working: Array, rows: Rows, events: bool) -> Curvature:
    wide = working.dtype
    working, rows = target.lowered((working, rows))
    onset, progression = target.times(working, rows)
    step = 0.03 if working.dtype == jnp.float32 else 2e-3
    points, first, second = _stencil()

    def moved(by: Array) -> Array:
        x = onset._replace(mu=onset.mu + by[0] * onset.sigma, sigma=onset.sigma * (1 + by[1]))
        t = progression._replace(mu=progression.mu + by[2] * progression.sigma, sigma=progression.sigma * (1 + by[3]))
        return target.row_terms(x, t, rows, events)

    values = jax.vmap(moved)(jnp.asarray(step * points, working.dtype)).astype(wide)
    ones = jnp.ones_like(rows.left)[None]
    design = jnp.concatenate([rows.onset, ones, rows.progression, ones]).astype(wide)
    # Which of the four numbers each parameter moves; steps are in units of its transition's sigma.
    role = np.repeat(np.arange(4), [len(rows.onset), 1, len(rows.progression), 1])
    design /= step * working[np.array(target.layout.sigmas)[role // 2], None].astype(wide)
    changes = values - values[0]
    slopes = jnp.matmul(first.astype(wide), changes, precision="highest")
    bends = jnp.matmul(second.astype(wide), changes, precision="highest")
    parts = [(bends[role, k] * design, design[role == k]) for k in range(4)]
    hessian = jnp.hstack([jnp.matmul(a, b.T, precision="highest") for a, b in parts])
    return Curvature(jnp.sum(values[0]), jnp.sum(slopes[role] * design, axis=1), -hessian)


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

"""The coordinates in which the independence sampler's proposal is fitted and drawn.

A sigma that can reach zero has a long left tail in its position, which a Student-t would miss. One
such sigma is the *pivot*, whose quantiles the proposal fits freely. Any other is *straightened*:
seen on nearly its own scale, where it has no such tail.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.posterior import Target
from tsm_jax.inference.mode import Mode

_KNEE = 0.02
"""Below about this sigma, a straightened coordinate turns logarithmic, and so covers the whole line."""


class Chart(NamedTuple):
    """A *point* is a position in these coordinates. Both fields are places in a position."""

    pivot: int
    straightened: list[int]

    @classmethod
    def of(cls, target: Target) -> "Chart":
        """The pivot is the last free sigma, which is σ_t unless that is fixed. With none, the last coefficient."""
        sigmas = target.layout.free_sigmas
        pivot = max(sigmas.values(), default=len(target.layout.free) - 1)
        vanishing = (place for name, place in sigmas.items() if name in target.likelihood.vanishing_sigmas)
        return cls(pivot, [place for place in vanishing if place != pivot])

    def points(self, positions: np.ndarray) -> np.ndarray:
        """Both are (..., free)."""
        points = np.array(positions, float)
        sigma = np.logaddexp(0, points[..., self.straightened])
        points[..., self.straightened] = sigma + _KNEE * np.log(-np.expm1(-sigma / _KNEE))
        return points

    def positions(self, points: Array) -> tuple[Array, Array]:
        """The inverse of `points`, for (draws, free), and its log Jacobian (draws,)."""
        log_jacobian = jnp.zeros(len(points), points.dtype)
        for place in self.straightened:
            scaled = jnp.maximum(points[:, place] / _KNEE, -60)
            sigma = _KNEE * jax.nn.softplus(scaled)
            log_slope = jnp.log(-jnp.expm1(-sigma))
            points = points.at[:, place].set(sigma + log_slope)
            log_jacobian += jax.nn.log_sigmoid(scaled) - log_slope
        return points, log_jacobian

    def laplace(self, mode: Mode) -> tuple[np.ndarray, np.ndarray]:
        """The centre of the Laplace approximation as a point, and the slope of each coordinate around it."""
        centre, slopes = np.asarray(mode.position, float), np.ones(len(mode.position))
        slopes[self.straightened] = (self.points(centre + 0.5) - self.points(centre - 0.5))[self.straightened]
        return self.points(centre), slopes

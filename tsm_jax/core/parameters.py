"""The parameter vector: its order, its constraints, and the times that it implies.

The full vector is [onset β, onset σ, progression β, progression σ], with fixed sigmas included.
Samplers and optimisers move a *position*: the free entries, mapped onto the whole real line.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.laws import LAWS, Time

TRANSITIONS = ("onset", "progression")


@dataclass(frozen=True)
class Layout:
    """The static shape of a model. Models with equal layouts share compiled programs."""

    laws: tuple[str, str]
    columns: tuple[int, int]
    """Design columns of each transition, the intercept included."""
    free: tuple[int, ...]
    """The entries of the full vector that are estimated."""
    bounds: tuple[tuple[float, float], ...]
    """The support of each free entry."""

    @property
    def size(self) -> int:
        return sum(self.columns) + 2

    @property
    def sigmas(self) -> tuple[int, int]:
        """Where the two sigmas are in the full vector."""
        return self.columns[0], self.size - 1

    @property
    def betas(self) -> tuple[slice, slice]:
        return slice(0, self.columns[0]), slice(self.columns[0] + 1, self.size - 1)

    @property
    def blocks(self) -> tuple[slice, slice]:
        """Each transition's part of a position."""
        split = sum(index <= self.sigmas[0] for index in self.free)
        return slice(0, split), slice(split, len(self.free))


def _support(layout: Layout, like: Array) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Which entries have one bound and which two; where each starts; and its signed extent."""
    low, high = np.array(layout.bounds).T
    has_low, has_high = low > -math.inf, high < math.inf
    origin = np.select([has_low, has_high], [low, high], 0)
    extent = np.select([has_low & has_high, has_high], [high - low, -1], 1)
    return has_low ^ has_high, has_low & has_high, origin.astype(like.dtype), extent.astype(like.dtype)


def constrain(layout: Layout, position: Array) -> tuple[Array, Array]:
    """The free values at a position, and each one's log Jacobian.

    One bound is a softplus, not an exponential: it is linear for large sigma, which keeps the
    ridge between sigma and the coefficients straight.
    """
    one, two, origin, extent = _support(layout, position)
    unit = jnp.where(one, jax.nn.softplus(position), position)
    log_slope = jnp.where(one | two, jax.nn.log_sigmoid(position), 0)
    if two.any():
        unit = jnp.where(two, jax.nn.sigmoid(position), unit)
        log_slope += jnp.where(two, jax.nn.log_sigmoid(-position) + np.log(np.abs(extent)), 0)
    return origin + extent * unit, log_slope


def unconstrain(layout: Layout, values: Array) -> Array:
    """The inverse of `constrain`; values outside their support move just inside it."""
    one, two, origin, extent = _support(layout, values)
    unit = (values - origin) / extent
    positive, share = jnp.where(unit > 0, unit, 0.1), jnp.clip(unit, 0.05, 0.95)
    inverse_softplus = positive + jnp.log(-jnp.expm1(-positive))
    return jnp.where(two, jnp.log(share / (1 - share)), jnp.where(one, inverse_softplus, unit))


def times(layout: Layout, parameters: Array, onset: Array, progression: Array) -> tuple[Time, Time]:
    """Both transition times for designs of shape (columns, people)."""

    def build(k: int, design: Array) -> Time:
        mu = jnp.matmul(parameters[layout.betas[k]], design, precision="highest")
        sigma = jnp.broadcast_to(parameters[layout.sigmas[k]], mu.shape)
        return Time(LAWS[layout.laws[k]].error, mu, sigma)

    return build(0, onset), build(1, progression)

"""The parameter vector: its order, its constraints, and what it implies for each part.

The full vector holds each part in turn: its β, then its scalars, fixed ones included.
Samplers and optimisers move a *position*: the free entries, mapped onto the whole real line.
"""

import math
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from tsm_jax.core.laws import LAWS
from tsm_jax.core.parts import Part


@dataclass(frozen=True)
class Layout:
    """The static shape of a model. Models with equal layouts share compiled programs."""

    parts: tuple[Part, ...]
    free: tuple[int, ...]
    """The entries of the full vector that are estimated."""
    bounds: tuple[tuple[float, float], ...]
    """The support of each free entry."""

    @property
    def size(self) -> int:
        return self.parts[-1].entries.stop

    @property
    def laws(self) -> tuple[str, ...]:
        """Of the transitions."""
        return tuple(part.law for part in self.parts if part.time_power)

    @property
    def sigmas(self) -> tuple[int, ...]:
        """Where every sigma is in the full vector, fixed or not."""
        return tuple(part.scalar_at["sigma"] for part in self.parts if "sigma" in part.scalars)

    @property
    def shapes(self) -> tuple[int, ...]:
        """The same for the laws that have a shape."""
        return tuple(part.scalar_at["shape"] for part in self.parts if "shape" in part.scalars)

    @property
    def free_shapes(self) -> list[int]:
        """Their places in a position."""
        return [self.free.index(place) for place in self.shapes if place in self.free]

    @property
    def shaped_laws(self) -> list[str]:
        """Those whose error changes with a parameter."""
        return [law for law in self.laws if law in LAWS and LAWS[law].is_shaped]

    @property
    def free_sigmas(self) -> dict[str, int]:
        """By part, where its sigma is in a position, if it is estimated."""
        places = {part.name: part.scalar_at.get("sigma") for part in self.parts}
        return {name: self.free.index(place) for name, place in places.items() if place in self.free}

    @property
    def blocks(self) -> dict[str, slice]:
        """By part, its stretch of a position."""
        return {
            part.name: slice(bisect_left(self.free, part.start), bisect_left(self.free, part.entries.stop))
            for part in self.parts
        }

    @property
    def owners(self) -> np.ndarray:
        """For each entry of a position, the number of its part."""
        return np.searchsorted([part.entries.stop for part in self.parts], self.free, side="right")

    def by_site(self, full: Any) -> dict[str, Any]:
        """Full vectors, on the last axis, split into `<part>_beta` and each free scalar, such as `<part>_sigma`."""
        return {
            f"{part.name}_{name}": full[..., at] for part in self.parts for name, at in part.sites(self.free).items()
        }

    def evaluate(self, full: Array, designs: Sequence[Array]) -> dict[str, Any]:
        """Each part by name, with arrays (..., people), from one full vector and designs (columns, ..., people)."""
        parts = {}
        for part, design in zip(self.parts, designs, strict=True):
            mu = jnp.tensordot(full[part.beta], design, 1, precision="highest")
            scalars = {name: jnp.broadcast_to(full[place], mu.shape) for name, place in part.scalar_at.items()}
            parts[part.name] = part.given(mu, **scalars)
        return parts


@cache
def without_laws(layout: Layout) -> Layout:
    """All that priors and positions need. Laws with no parameter of their own are alike to them."""
    parts = (replace(p, law="weibull") if p.is_time and not LAWS[p.law].is_shaped else p for p in layout.parts)
    return replace(layout, parts=tuple(parts))


@cache
def without_constraints(layout: Layout) -> Layout:
    """All that a likelihood needs. To it, a law that fixes sigma is the law that does not."""
    unfixed = {law.error: name for name, law in reversed(LAWS.items()) if law.sigma is None}
    parts = (replace(p, law=unfixed.get(LAWS[p.law].error, p.law)) if p.is_time else p for p in layout.parts)
    return Layout(tuple(parts), tuple(sorted({*layout.free, *layout.sigmas})), ())


def support(layout: Layout, like: Array | np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Which entries have one bound and which two; where each starts; and its signed extent."""
    low, high = np.array(layout.bounds).T
    has_low, has_high = low > -math.inf, high < math.inf
    origin = np.select([has_low, has_high], [low, high], 0)
    extent = np.select([has_low & has_high, has_high], [high - low, -1], 1)
    return has_low ^ has_high, has_low & has_high, origin.astype(like.dtype), extent.astype(like.dtype)


def constrain(layout: Layout, position: Array) -> tuple[Array, Array]:
    """The free values at a position, and each one's log Jacobian; all three are (free,).

    One bound is a softplus, not an exponential: it is linear for large sigma, which keeps the
    ridge between sigma and the coefficients straight.
    """
    one, two, origin, extent = support(layout, position)
    unit = jnp.where(one, jax.nn.softplus(position), position)
    log_slope = jnp.where(one | two, jax.nn.log_sigmoid(position), 0)
    if two.any():
        unit = jnp.where(two, jax.nn.sigmoid(position), unit)
        log_slope += jnp.where(two, jax.nn.log_sigmoid(-position) + np.log(np.abs(extent)), 0)
    return origin + extent * unit, log_slope


def fulls_at(layout: Layout, fixed: Mapping[int, float], positions: np.ndarray) -> np.ndarray:
    """`constrain` in NumPy, from positions on the last axis to full vectors with these `fixed` entries."""
    one, two, origin, extent = support(layout, positions)
    units = np.select([one, two], [np.logaddexp(0, np.maximum(positions, -30)), special.expit(positions)], positions)
    fulls = np.zeros((*positions.shape[:-1], layout.size))
    fulls[..., list(fixed)], fulls[..., list(layout.free)] = list(fixed.values()), origin + extent * units
    return fulls


def positions_of(layout: Layout, fulls: np.ndarray) -> np.ndarray:
    """The inverse of `fulls_at`."""
    one, two, origin, extent = support(layout, fulls)
    unit = (fulls[..., list(layout.free)] - origin) / extent
    positive, share = np.maximum(unit, 1e-30), np.clip(unit, 1e-15, 1 - 1e-15)
    return np.select([one, two], [positive + np.log(-np.expm1(-positive)), special.logit(share)], unit)


def unconstrain(layout: Layout, values: Array) -> Array:
    """The inverse of `constrain`; values outside their support move just inside it."""
    one, two, origin, extent = support(layout, values)
    unit = (values - origin) / extent
    positive, share = jnp.where(unit > 0, unit, 0.1), jnp.clip(unit, 0.05, 0.95)
    inverse_softplus = positive + jnp.log(-jnp.expm1(-positive))
    return jnp.where(two, jnp.log(share / (1 - share)), jnp.where(one, inverse_softplus, unit))

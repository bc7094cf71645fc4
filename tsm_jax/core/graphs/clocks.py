"""Turn each way out's law into a hazard, on a clock whose speed its covariates set. The laws are in `laws.py`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.core.chances import Chance, mixed
from tsm_jax.core.graphs.graph import Way
from tsm_jax.core.graphs.steps import NOWHERE
from tsm_jax.core.laws import Time
from tsm_jax.core.piecewise import Pieces

FASTEST = 30.0
_SLOW = 0.03
"""Below this cumulative hazard, a fall in survival comes from its series, which does not cancel."""


class Hazard(NamedTuple):
    """Arrays (people,)."""

    law: Time | None
    """None if the clock's reading is the cumulative hazard itself."""
    never: Chance | None
    is_open: Any = 1

    def _log_survival(self, reading: Array) -> Array:
        return -reading if self.law is None else self.law.log_tail(reading, True)

    def cumulative(self, reading: Array) -> Array:
        return -mixed(self.never, 0, self._log_survival(reading)) * self.is_open

    def at(self, reading: Array) -> Array:
        """Per unit of the reading."""
        log_density = -reading
        if self.law is not None:
            log_reading = jnp.log(jnp.maximum(reading, 1e-12))
            log_density = self.law.log_density(log_reading) - log_reading
        if self.never is not None:
            log_density += self.never.log_no
        return jnp.exp(jnp.minimum(log_density - mixed(self.never, 0, self._log_survival(reading)), FASTEST))


class Clock(NamedTuple):
    hazard: Hazard
    speed: Array
    """(steps, people)."""
    run: Array
    """How far it advances in each gap."""
    reading: Array
    """Since baseline, at the start of each gap."""


def hazard_of(way: Way, parts: dict[str, Any]) -> tuple[Hazard, Array]:
    """With the first row's covariates; and the log of the clock's speed in each gap, unless the law is piecewise."""
    time, never = parts[way.part], None if way.never is None else parts[way.never]
    never = never and Chance(never.link, jnp.atleast_2d(never.mu)[0])
    if way.is_flat:
        return Hazard(None, never), -time.mu
    law = jax.tree.map(lambda leaf: leaf[0] if jnp.ndim(leaf) else leaf, time)  # a break is a plain number
    # A constant speed lets all draws share the logarithms of their readings.
    return Hazard(law, never), time.mu[0] - time.mu if len(time.mu) > 1 else jnp.zeros((), time.mu.dtype)


def clock_of(way: Way, parts: dict[str, Any], time: Array, width: Array, held_in: Any = NOWHERE) -> Clock:
    """For gaps with these starts and widths, (steps, people). Nobody leaves the state that she is `held_in`."""
    hazard, log_speed = hazard_of(way, parts)
    if way.is_flat and isinstance(pieces := parts[way.part].shape, Pieces):
        log_speed = pieces.log_hazard(time + width / 2)
    speed = jnp.exp(jnp.clip(log_speed, -FASTEST, FASTEST)) * jnp.ones_like(width)
    run = speed * width
    reading = jnp.concatenate([0 * run[:1], jnp.cumsum(run[:-1], axis=0)])
    return Clock(hazard._replace(is_open=held_in != way.source), speed, run, reading)


def _shared_out(rises: list[Array], at_start: Any, at_end: Array) -> list[Array]:
    """A fall in survival, among the ways out by the rises in their cumulative hazards, so no probability is lost."""
    rise = sum(rises[1:], rises[0])
    small = jnp.minimum(rise, _SLOW)
    series = 1 - small / 2 * (1 - small / 3 * (1 - small / 4 * (1 - small / 5)))
    per_hazard = jnp.where(rise < _SLOW, at_start * series, (at_start - at_end) / jnp.maximum(rise, _SLOW))
    return [each * per_hazard for each in rises]


def leaving(before: list[Array], after: list[Array]) -> tuple[list[Array], Array]:
    """From each way's cumulative hazard at the two ends of a cell: the chances of leaving by each, and of staying."""
    rises = [jnp.maximum(later - earlier, 0) for earlier, later in zip(before, after, strict=True)]
    staying = jnp.exp(-sum(rises[1:], rises[0]))
    return _shared_out(rises, 1, staying), staying


def departures(cumulatives: list[Array]) -> tuple[list[Array], Array]:
    """`leaving` over a row of cells, with their edges on the last axis but one, for someone who is there at the first.

    Gives the chances of leaving by each way in each cell, and of lasting to each edge.
    """
    rises = [jnp.maximum(jnp.diff(each, axis=-2), 0) for each in cumulatives]
    overall = sum(cumulatives[1:], cumulatives[0])
    lasting = jnp.exp(jnp.minimum(overall[..., :1, :] - overall, 0))
    return _shared_out(rises, lasting[..., :-1, :], lasting[..., 1:, :]), lasting

"""Add up what the pass under a schedule found, by round, with the weights of survival and discount it is given.

That death is independent of the disease, so it only weighs what happens at each time.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.graphs.screening import CHANGE, UNSCREENED, Followed, Programme

WEIGHTS = 3
"""Each round's diagnosed are followed with three: one, the discount at the diagnosis, and its time."""


class Calendar(NamedTuple):
    """At each point of each step, (steps, points)."""

    time: Any
    alive: Any
    """By the life table."""
    discount: Any
    in_round: Any
    """(rounds, steps, points): one where the stretch that ends at a point lies in a round."""
    is_start: Any
    is_far: Any
    """Whether it is so late that a mean with any weight there is taken to be infinite."""


class ByRound(NamedTuple):
    """(rounds, people), with the states between for the first two."""

    time: Any
    entries: Any
    died: Any
    time_after_death: Any


class Tallies(NamedTuple):
    """Not yet divided by those `enrolled`. People are on the last axis, and but for those, rounds on the first."""

    enrolled: Any
    unscreened: ByRound
    change: ByRound
    found: Any
    """(rounds, kinds, findings, people)."""
    wrong: Any
    """(rounds, findings, people)."""
    diagnosed: Any
    """(rounds, 2, people): plain and discounted."""
    reaching: Any
    """The same for those who, untreated, would have lived to reach the disease."""
    lead: Any
    """Their time until then."""
    far_lead: Any


def _before(values: Array) -> Array:
    """The value at the point before, along the first axis."""
    return jnp.concatenate([values[:1], values[:-1]])


def _mean(values: Array) -> Array:
    return (values + _before(values)) / 2


def _summed(weights: Array, values: Array) -> Array:
    return jnp.tensordot(weights, values, 1, precision="highest")


def _course(programme: Programme, calendar: Calendar, occupancy: Array, entries: Array) -> ByRound:
    """From arrays (points, states, people). The trapezoid rule keeps the shares' sum the same at every point."""
    is_dead = np.isin(range(programme.graph.states), programme.dead)[:, None]
    alive, discount = calendar.alive[:, None, None], calendar.discount[:, None, None]
    width = (calendar.time - _before(calendar.time))[:, None, None]
    standing = jnp.where(is_dead, jnp.cumsum(_mean(alive) * (occupancy - _before(occupancy)), 0), alive * occupancy)
    dying = (_before(alive) - alive) * _mean(jnp.sum(occupancy * ~is_dead, axis=1, keepdims=True))
    return ByRound(
        time=_summed(calendar.in_round, width * _mean(discount * standing)),
        entries=_summed(calendar.in_round, _mean(discount) * _mean(alive) * entries),
        died=_summed(calendar.in_round, _mean(discount) * dying)[:, 0],
        time_after_death=_summed(calendar.in_round, width * _mean(discount * jnp.cumsum(dying, 0)))[:, 0],
    )


def tally(programme: Programme, followed: Followed, calendar: Calendar) -> Tallies:
    """A step's tests are at its first point."""
    at_tests = calendar.in_round[..., 0] * calendar.alive[:, 0]
    discounted, rounds = at_tests * calendar.discount[:, 0], len(at_tests)
    line = Calendar(*(each.reshape(*each.shape[:-2], -1) for each in calendar))
    occupancy, entries, reaching = (
        each.reshape(len(line.time), *each.shape[2:])
        for each in (followed.occupancy, followed.entries, followed.reaching)
    )
    reaching = reaching.reshape(len(line.time), rounds, WEIGHTS, -1)
    alive, time_alive = _mean(line.alive), _mean(line.alive * line.time)
    reached, enrolled = _summed(alive, reaching), _summed(line.is_start, occupancy[:, UNSCREENED])
    return Tallies(
        enrolled=enrolled.sum(axis=0),
        unscreened=_course(programme, line, occupancy[:, UNSCREENED], entries[:, UNSCREENED]),
        change=_course(programme, line, occupancy[:, CHANGE], entries[:, CHANGE]),
        found=_summed(discounted, followed.found),
        wrong=_summed(discounted, followed.wrong),
        diagnosed=jnp.stack([_summed(weights, followed.diagnosed) for weights in (at_tests, discounted)], axis=1),
        reaching=reached[:, :2],
        lead=_summed(time_alive * ~line.is_far, reaching[:, :, 0]) - reached[:, 2],
        far_lead=_summed(time_alive * line.is_far, reaching[:, :, 0]),
    )

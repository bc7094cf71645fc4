"""The density of entering an exact state, such as symptoms or death, at the end of a gap."""

import jax.numpy as jnp
from jax import Array

from tsm_jax.core.graphs.clocks import leaving
from tsm_jax.core.graphs.gaps import Entered, Gap, total
from tsm_jax.core.graphs.graph import Way

_NARROW = 0.02
"""A cell this narrow beside its distance has the hazard of its midpoint. An average would only add rounding."""
_FEWEST = 1e-8
"""A smaller share of survivors is not divided by."""


def _by_slot(gap: Gap, way: Way, entered: Entered) -> Array:
    """Per unit of the way's clock, and per survivor. It may be singular, so it is averaged over a slot's entries."""
    entries = gap.cells.earliest, gap.cells.slots, gap.cells.edges
    longest, middle, shortest = (gap.reading(way, 1, entered, at) for at in entries)
    of_longest, of_middle, of_shortest = (gap.cumulatives(way.source, 1, entered, at) for at in entries)
    chances, _ = leaving(of_shortest, of_longest)
    _, survivors = leaving(of_shortest, of_middle)
    fall = chances[gap.graph.ways_out(way.source).index(way)] / jnp.maximum(survivors, _FEWEST)
    width, narrow = longest - shortest, _NARROW * longest + 1e-12
    # Both branches must be right at a tie: the compiler may round each copy of a comparison differently.
    return jnp.where(width > narrow, fall / jnp.maximum(width, narrow), gap.clocks[way].hazard.at(middle))


def _by_way(gap: Gap, way: Way, mass: Array) -> Array:
    clock = gap.now[way]
    if not way.from_entry:
        return clock.speed * clock.hazard.at(gap.reading(way, 1)) * total(mass)

    def add(so_far: Array, entered: Entered, slots: Array) -> tuple[Array, Array]:
        return so_far + slots * _by_slot(gap, way, entered), slots

    by_slot, _ = gap.over_gaps(add, jnp.zeros_like(mass[0]), mass, gap.step + 1)
    return clock.speed * by_slot.sum(axis=0)


def densities(gap: Gap, alive: list[Array]) -> dict[int, Array]:
    """By exact state, from what is `alive` at the gap's end."""
    found = dict.fromkeys(gap.graph.exact, jnp.zeros_like(total(alive[0])))
    for way in (way for way in gap.graph.ways if way.target in found):
        found[way.target] += _by_way(gap, way, alive[way.source])
    return found

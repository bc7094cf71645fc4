"""The forward pass: follow people through their rows, keeping the probability of each state given all that was seen.

Its error is of second order in the width of a cell, so two resolutions extrapolate.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.graphs import exact_entries, markov, shares
from tsm_jax.core.graphs.clocks import clock_of
from tsm_jax.core.graphs.gaps import Cells, Crossed, Gap, entering, total
from tsm_jax.core.graphs.graph import Graph, downstream
from tsm_jax.core.graphs.steps import NOWHERE, Seen, Steps
from tsm_jax.core.integrals.quadrature import Rule

T = TypeVar("T")
_FAST = 4
"""A cumulative hazard within one cell."""


class Trace(NamedTuple):
    """For each step and person, given her earlier rows. All but the first have the states on a middle axis."""

    log_likelihood: Array
    states: Array
    """Just before the row, among those who have entered no exact state unseen."""
    findings: Array
    """What a test would report."""
    entries: Array
    """The cumulative hazard of each exact state in the gap before."""


def least_chance(dtype: Any) -> Any:
    """A row's chance is raised to this, since a derivative divides by its square."""
    return jnp.finfo(dtype).tiny ** 0.45


def _observe(
    gap: Gap, steps: Steps, parts: dict[str, Any], crossed: Crossed, weights: Array | None
) -> tuple[list[Array], Trace]:
    """Take in the row at the start of this gap."""
    graph, step, states = gap.graph, gap.step, range(gap.graph.states)
    seen, is_named = steps.seen[step], [(steps.findings[step] >> state) & 1 for state in states]
    entry_times = steps.time[:, None] + steps.width[:, None] * gap.cells.slots
    time_in_state = jnp.maximum(steps.time[step] - entry_times, 0)

    matching, reported = [], [0 * steps.time[0]] * graph.states
    for state, mass in enumerate(crossed.alive):
        chances = shares.of_findings(graph, parts, state, step, time_in_state)
        by_test = sum(chance * is_named[finding] for finding, chance in chances.items())
        matching.append(mass * jnp.where(seen == Seen.TEST, by_test, (seen != Seen.TRUTH) | (is_named[state] > 0)))
        for finding, chance in chances.items():
            reported[finding] += total(mass * chance)
    if weights is not None:
        matching = [mass * weight for mass, weight in zip(matching, weights[step], strict=True)]
    floor = least_chance(steps.time.dtype)
    before = jnp.stack([total(mass) for mass in crossed.alive])
    waited, matched = (jnp.maximum(each, floor) for each in (before.sum(axis=0), sum(map(total, matching))))
    density = jnp.maximum(sum(crossed.density[state] * is_named[state] for state in graph.exact), floor)
    of_row = jnp.log(jnp.where(seen == Seen.ENTRY, density, matched) / waited)
    term = jnp.where(steps.row_counts[step], of_row, 0) + jnp.where(steps.wait_counts[step], jnp.log(waited), 0)

    moved_to = steps.moved_to[step]
    following = [
        jnp.where(moved_to == NOWHERE, mass / matched, entering(mass, step, (moved_to == state).astype(mass.dtype)))
        for state, mass in enumerate(matching)
    ]
    entries = -jnp.log(waited) * crossed.lost / jnp.maximum(crossed.lost.sum(axis=0), floor)
    return following, Trace(term, before / waited, jnp.stack(reported) / waited, entries)


def _cross(gap: Gap, steps: Steps, alive: list[Array]) -> Crossed:
    """Unless she is unwatched, a row would have shown any entry into an exact state."""
    is_exact = np.isin(range(gap.graph.states), gap.graph.exact)
    alive, moves = gap.flow(alive, [steps.unwatched[gap.step] if exact else 1 for exact in is_exact])
    anyone_enters, unneeded = jnp.any(steps.seen[gap.step + 1] == Seen.ENTRY), jnp.zeros_like(steps.time[0])
    density = jax.lax.cond(
        anyone_enters, lambda: exact_entries.densities(gap, alive), lambda: dict.fromkeys(gap.graph.exact, unneeded)
    )
    return Crossed(alive, density, moves.entries.sum(axis=0) * is_exact[:, None])


def follow(graph: Graph, parts: dict[str, Any], steps: Steps, cells: Cells, weights: Array | None = None) -> Trace:
    """With `weights`, (steps, states, people), each path is multiplied by those of its states at the rows."""
    (length, people), dtype = steps.time.shape, steps.time.dtype
    clocks = {way: clock_of(way, parts, steps.time, steps.width, steps.held_in) for way in graph.ways}
    cross, longest = markov.cross if graph.is_markov_and_flat else _cross, jnp.max(steps.count)
    zeros, cells = jnp.zeros((graph.states, people), dtype), Cells(cells.edges.astype(dtype))

    def at_rest(alive: list[Array]) -> Crossed:
        return Crossed(alive, dict.fromkeys(graph.exact, zeros[0]), zeros)

    def take(crossed: Crossed, step: Array) -> tuple[Crossed, Trace]:
        gap = Gap.at(graph, clocks, cells, step)
        alive, trace = _observe(gap, steps, parts, crossed, weights)
        branches = lambda: cross(gap, steps, alive), lambda: at_rest(alive)
        return jax.lax.cond(step + 1 < longest, *branches), trace

    def if_needed(crossed: Crossed, step: Array) -> tuple[Crossed, Trace]:
        return jax.lax.cond(step < longest, take, lambda *_: (crossed, Trace(zeros[0], *[zeros] * 3)), crossed, step)

    shapes = [
        (length, len(cells.edges), people) if graph.remembers(state) else (people,) for state in range(graph.states)
    ]
    starts = zip(shapes, shares.at_baseline(graph, parts), strict=True)
    alive = [entering(jnp.zeros(shape, dtype), 0, jnp.asarray(share, dtype)) for shape, share in starts]
    return jax.lax.scan(jax.checkpoint(if_needed), at_rest(alive), jnp.arange(length))[1]


def at_both_resolutions(graph: Graph, rule: Rule, value: Callable[[Cells], T]) -> tuple[T, T]:
    """`value(cells)` for a rule: at 4 and at 8 cells for one of 16 nodes."""
    if graph.is_markov_and_flat:
        return (exact := value(Cells.of(1))), exact
    rough, fine = (value(Cells.of(rule.nodes // 4 * times, cubic=bool(rule.zoom))) for times in (1, 2))
    return rough, fine


def outruns_its_cells(graph: Graph, parts: dict[str, Any], steps: Steps, rule: Rule) -> Array:
    """Who may go round a cycle several times within a cell. Two resolutions can then agree, and both be wrong."""
    links, fast = [(way.source, way.target) for way in graph.ways], jnp.zeros(steps.time.shape, int)
    for way in (way for way in graph.ways if way.source in downstream(links, [way.target])):
        clock = clock_of(way, parts, steps.time, steps.width)
        start = 0 * clock.run if way.from_entry else clock.reading
        fast += clock.hazard.cumulative(start + clock.run / (rule.nodes // 2)) - clock.hazard.cumulative(start) > _FAST
    return jnp.any(fast > 1, axis=0)


def limit(rough: T, fine: T) -> T:
    """From a resolution, and one with twice as many cells."""
    return fine if rough is fine else jax.tree.map(lambda coarse, finer: finer + (finer - coarse) / 3, rough, fine)


def extrapolated(graph: Graph, rule: Rule, value: Callable[[Cells], T]) -> T:
    return limit(*at_both_resolutions(graph, rule, value))

"""Carry people through one gap between rows.

The gap is cut into cells, which crowd towards both of its ends. Whoever enters a state within a cell is taken to do so
at its midpoint. A state that remembers its entry keeps a probability for each *slot*: (steps, 1 + cells, people),
where a gap's first slot is for an entry at its very start. Any other state keeps one, (people,).

All hazards are worked out first, as a table of each slot's chance of leaving in each cell. A short loop over the cells
then finds the entries.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.graphs.clocks import Clock, departures, leaving
from tsm_jax.core.graphs.graph import Graph, Way

T = TypeVar("T")


class Crossed(NamedTuple):
    """At the end of a gap."""

    alive: list[Array]
    """By state, the probability of being in it, and of all that was seen."""
    density: dict[int, Array]
    """By exact state, of entering it just then."""
    lost: Array
    """(states, people): the probability of having entered each exact state in the gap."""


class Moves(NamedTuple):
    """The probabilities of entering and of leaving each state in each cell, (cells, states, people)."""

    entries: Any
    exits: Any


class _Memoryless(NamedTuple):
    """Chances (cells, people) in a state that has no slots: for who is in it as a cell begins, and for who enters."""

    held_leave: list[Array]
    """By way out, as is `entering_leave`."""
    held_stay: Array
    entering_leave: list[Array]
    entering_stay: Array


class Cells(NamedTuple):
    """Places within a gap, as shares of its width, with an axis for people."""

    edges: np.ndarray
    """(1 + cells, 1)."""

    @classmethod
    def of(cls, count: int, cubic: bool = False) -> "Cells":
        """Cubic ends suit a hazard that is infinite at entry. The middle cells stay as narrow, for a sharp law."""
        u = np.linspace(0, 1, count + 1)[:, None]
        return cls(u**3 * (10 - 15 * u + 6 * u**2) if cubic else u**2 / (u**2 + (1 - u) ** 2))

    @property
    def earliest(self) -> np.ndarray:
        """Of each slot."""
        return np.concatenate([self.edges[:1], self.edges[:-1]])

    @property
    def slots(self) -> np.ndarray:
        return (self.earliest + self.edges) / 2


def total(mass: Array) -> Array:
    """Of a state, over its slots."""
    return mass if mass.ndim == 1 else mass.sum(axis=(0, 1))


def entering(like: Array, step: Any, mass: Any) -> Array:
    """A state's slots, if `mass` enters it at this row."""
    return jnp.zeros_like(like) + mass if like.ndim == 1 else jnp.zeros_like(like).at[step, 0].set(mass)


def _solved(arriving: list[Any], moves: dict[tuple[int, int], Array]) -> list[Any]:
    """All entries within a cell: x[s] = arriving[s] + Σ x[r] × moves[r, s]. Elimination keeps the graph's zeros."""
    entries, moves, states = list(arriving), dict(moves), range(len(arriving))
    for state in states:
        into = {source: moves.pop((source, state)) for source in states if (source, state) in moves}
        if state in into:
            scale = 1 / jnp.maximum(1 - into.pop(state), 1e-6)
            entries[state], into = scale * entries[state], {source: scale * each for source, each in into.items()}
        for target in (target for target in states if (state, target) in moves):
            onward = moves.pop((state, target))
            entries[target] = entries[target] + entries[state] * onward
            for source, chance in into.items():
                moves[source, target] = moves.get((source, target), 0) + chance * onward
        moves |= {(source, state): chance for source, chance in into.items()}
    return entries


def _through_cell(graph: Graph, kept: list[Any], carry: Any, cell: Any) -> tuple[Any, Moves]:
    """Find a cell's entries, and pass them on.

    By way out of a state that remembers, `due` is what is bound to leave in each cell, and `later` is the chance of
    that for whoever enters in this one. Any other state has one mass, which it has `held` up to this cell.
    """
    (due, held), (k, later, memoryless), states = carry, cell, range(graph.states)
    flows = {way: each[k] for way, each in due.items()}
    onward = {way: each[k] * kept[way.source] for way, each in later.items()}
    for state, own in memoryless.items():
        for way, of_held, of_entering in zip(graph.ways_out(state), own.held_leave, own.entering_leave, strict=True):
            flows[way], onward[way] = held[state] * of_held, of_entering * kept[state]

    zero = 0 * flows[graph.ways[0]]
    arriving = [sum((flow for way, flow in flows.items() if way.target == state), zero) for state in states]
    entries = _solved(arriving, {(way.source, way.target): chance for way, chance in onward.items()})
    exits = [sum((flows[way] + entries[s] * onward[way] for way in graph.ways_out(s)), zero) for s in states]
    due = {way: due[way] + entries[way.source] * kept[way.source] * later[way] for way in due}
    held = {s: held[s] * own.held_stay + entries[s] * kept[s] * own.entering_stay for s, own in memoryless.items()}
    return (due, held), Moves(entries, exits)


class Runs(NamedTuple):
    """How far a way's clock advances for someone who entered its state in a certain gap. Arrays (people,)."""

    in_that_gap: Array
    between: Array
    in_this_gap: Array


Entered = dict[Way, Runs]


class Gap(NamedTuple):
    """Each gap's numbers are picked out before the branch that uses them. Picked inside, XLA does not vectorise it."""

    graph: Graph
    clocks: dict[Way, Clock]
    cells: Cells
    step: Array
    now: dict[Way, Clock]
    """The clocks in this gap alone."""

    @classmethod
    def at(cls, graph: Graph, clocks: dict[Way, Clock], cells: Cells, step: Array) -> "Gap":
        now = {way: Clock(clock.hazard, *(each[step] for each in clock[1:])) for way, clock in clocks.items()}
        return cls(graph, clocks, cells, step, now)

    def over_gaps(
        self, add: Callable[[T, Entered, Array], tuple[T, Array]], totals: T, slots: Array, count: Array
    ) -> tuple[T, Array]:
        """Apply `add` to the totals and to each of the first `count` gaps' slots. It gives both anew.

        If this gap is among them, its `Runs` hold only for its end.
        """
        steps = jnp.arange(len(slots))

        def runs(way: Way) -> Array:
            """(steps, 3, people): one array, since each that a loop picks from costs a call in every step."""
            clock, now = self.clocks[way], self.now[way]
            between = jnp.maximum(now.reading - jnp.roll(clock.reading, -1, axis=0), 0)
            return jnp.stack(Runs(clock.run, between, now.run * (steps < self.step)[:, None]), axis=1)

        def if_among(totals: T, gap: tuple[Array, dict[Way, Array], Array]) -> tuple[T, Array]:
            is_among, by_way, mass = gap

            def added() -> tuple[T, Array]:
                return add(totals, {way: Runs(*each) for way, each in by_way.items()}, mass)

            return jax.lax.cond(is_among, added, lambda: (totals, mass))

        def loop() -> tuple[T, Array]:
            by_way = {way: runs(way) for way in self.graph.ways if way.from_entry}
            return jax.lax.scan(jax.checkpoint(if_among), totals, (steps < count, by_way, slots))

        return jax.lax.cond(count > 0, loop, lambda: (totals, slots))

    def reading(self, way: Way, place: Any, entered: Entered | None = None, slots: np.ndarray | None = None) -> Array:
        """Of a way's clock, at a place in this gap: since baseline, or since entry at the `slots` of a gap.

        If no gap is `entered`, the entries are in this one, and a clock stands still until they have happened.
        """
        _, _, run, reading = self.now[way]
        if slots is None or (entered is not None and not way.from_entry):
            return reading + run * place
        if entered is None:
            return run * jnp.maximum(place - slots, 0) if way.from_entry else reading + run * jnp.maximum(place, slots)
        runs = entered[way]
        return runs.between + runs.in_that_gap * (1 - slots) + runs.in_this_gap * place

    def cumulatives(self, state: int, *where: Any) -> list[Array]:
        """The cumulative hazard of each way out, at a `reading`."""
        return [self.clocks[way].hazard.cumulative(self.reading(way, *where)) for way in self.graph.ways_out(state)]

    def _departures(self, state: int, entered: Entered | None) -> tuple[list[Array], Array]:
        """From each slot: the chances of leaving by each way, (slots, cells, people), and of staying to the end."""
        by_way, lasting = departures(
            self.cumulatives(state, self.cells.edges[None], entered, self.cells.slots[:, None])
        )
        return by_way, lasting[:, -1]

    def _from_earlier_gaps(self, state: int, slots: Array) -> tuple[list[Array], Array]:
        """What leaves their slots by each way, (cells, people); and what stays."""

        def add(flows: list[Array], entered: Entered, mass: Array) -> tuple[list[Array], Array]:
            by_way, staying = self._departures(state, entered)
            return [so_far + mass[:, None] * each for so_far, each in zip(flows, by_way, strict=True)], mass * staying

        _, count, people = slots.shape
        nothing = [jnp.zeros((count, count - 1, people), slots.dtype)] * len(self.graph.ways_out(state))
        flows, stayed = self.over_gaps(add, nothing, slots, self.step)
        # Added up last, and slot by slot: on a CPU, a reduction in the loop takes longer than all the hazards.
        return [sum(each[1:], each[0]) for each in flows], stayed

    def _memoryless(self, state: int) -> _Memoryless:
        ends = self.cumulatives(state, self.cells.edges[1:])
        of_held, of_entering = (self.cumulatives(state, at) for at in (self.cells.edges[:-1], self.cells.slots[1:]))
        return _Memoryless(*leaving(of_held, ends), *leaving(of_entering, ends))

    def flow(self, alive: list[Array], kept: list[Any]) -> tuple[list[Array], Moves]:
        """Gives the `alive` of `Crossed`. Whoever enters a state that is not `kept` is taken out."""
        graph, alive, states = self.graph, list(alive), range(self.graph.states)
        due, later, staying, memoryless = {}, {}, {}, {}
        for state in filter(graph.ways_out, states):
            if not graph.remembers(state):
                memoryless[state] = self._memoryless(state)
                continue
            flows, alive[state] = self._from_earlier_gaps(state, alive[state])
            by_way, staying[state] = self._departures(state, None)
            for way, flow, each in zip(graph.ways_out(state), flows, by_way, strict=True):
                due[way], later[way] = flow + alive[state][self.step, 0] * each[0], each[1:]

        held = {state: alive[state] for state in memoryless}
        cells = jnp.arange(len(self.cells.edges) - 1), later, memoryless
        (_, held), moves = jax.lax.scan(partial(_through_cell, graph, kept), (due, held), cells)
        for state in states:
            entered = moves.entries[state] * kept[state]
            if graph.remembers(state):
                slots = jnp.concatenate([alive[state][self.step, :1], entered])
                alive[state] = alive[state].at[self.step].set(slots * staying.get(state, 1))
            else:
                alive[state] = held[state] if state in held else alive[state] + entered.sum(axis=0)
        return alive, Moves(*(jnp.stack(each, axis=1) for each in moves))

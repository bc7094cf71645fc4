"""Carry people through one gap between rows.

The gap is cut into cells, which crowd towards both of its ends. Whoever enters a state within a cell is taken to do so
at its midpoint. A state that remembers its entry keeps a probability for each *slot*: (steps, 1 + cells, people),
where a gap's first slot is for an entry at its very start. Any other state keeps one, (people,).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.graphs.clocks import Clock, leaving
from tsm_jax.core.graphs.graph import Graph, Way

_NARROW = 0.02
"""A cell this narrow beside its distance has the hazard of its midpoint. An average would only add rounding."""
_FEWEST = 1e-8
"""A smaller share of survivors is not divided by."""


class Crossed(NamedTuple):
    """At the end of a gap."""

    alive: list[Array]
    """By state, the probability of being in it, and of all that was seen."""
    density: Array
    """(states, people): of entering each exact state just then."""
    lost: Array
    """(states, people): the probability of having entered each exact state in the gap."""


class Moves(NamedTuple):
    """The probabilities of entering and of leaving each state in each cell, (cells, states, people)."""

    entries: Array
    exits: Array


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


class Gap(NamedTuple):
    graph: Graph
    clocks: dict[Way, Clock]
    cells: Cells
    step: Array

    def _reading(self, way: Way, place: Any, entered: Array | None = None, slots: np.ndarray | None = None) -> Array:
        """Of a way's clock, at a place in this gap: since baseline, or since entry at the `slots` of a step's gap.

        If no step is `entered`, the entries are in this gap, and a clock stands still until they have happened.
        """
        clock = self.clocks[way]
        run, reading = clock.run[self.step], clock.reading[self.step]
        if slots is None or (entered is not None and not way.from_entry):
            return reading + run * place
        if entered is None:
            return run * jnp.maximum(place - slots, 0) if way.from_entry else reading + run * jnp.maximum(place, slots)
        return jnp.maximum(reading - clock.reading[entered + 1], 0) + clock.run[entered] * (1 - slots) + run * place

    def _cumulatives(self, state: int, *where: Any) -> list[Array]:
        return [self.clocks[way].hazard.cumulative(self._reading(way, *where)) for way in self.graph.ways_out(state)]

    def _final_hazard(self, way: Way, entered: Array | None) -> Array:
        """At the gap's end: the density, averaged over a slot's entries since it may be singular, per survivor."""
        hazard, speed, cells = self.clocks[way].hazard, self.clocks[way].speed[self.step], self.cells
        if not way.from_entry:
            return speed * hazard.at(self._reading(way, 1))
        entries = cells.earliest, cells.slots, cells.edges
        longest, middle, shortest = (self._reading(way, 1, entered, at) for at in entries)
        of_longest, of_middle, of_shortest = (self._cumulatives(way.source, 1, entered, at) for at in entries)
        chances, _ = leaving(of_shortest, of_longest)
        _, survivors = leaving(of_shortest, of_middle)
        fall = chances[self.graph.ways_out(way.source).index(way)] / jnp.maximum(survivors, _FEWEST)
        width, narrow = longest - shortest, _NARROW * longest + 1e-12
        # Both branches must be right at a tie: the compiler may round each copy of a comparison differently.
        return speed * jnp.where(width > narrow, fall / jnp.maximum(width, narrow), hazard.at(middle))

    def _density(self, state: int, mass: Array, entered: Array | None) -> Array:
        """(states, people): of going from these slots (slots, people) into each exact state at the gap's end."""
        density = [0 * mass[0]] * self.graph.states
        for way in (way for way in self.graph.ways_out(state) if way.target in self.graph.exact):
            density[way.target] = jnp.sum(mass * self._final_hazard(way, entered), axis=0)
        return jnp.stack(density)

    def _from_one_gap(self, state: int, mass: Array, entered: Array) -> tuple[Array, Array]:
        """For the slots of an earlier gap: what stays of them, and their flows (cells, ways out, people)."""

        def cell(carry: tuple[Array, list[Array]], edge: Any) -> tuple[tuple[Array, list[Array]], Array]:
            mass, before = carry
            after = self._cumulatives(state, edge, entered, self.cells.slots)
            chances, staying = leaving(before, after)
            return (mass * staying, after), jnp.stack([jnp.sum(mass * each, axis=0) for each in chances])

        at_start = self._cumulatives(state, 0, entered, self.cells.slots)
        (stayed, _), flows = jax.lax.scan(cell, (mass, at_start), self.cells.edges[1:, 0])
        return stayed, flows

    def _from_earlier_gaps(self, state: int, slots: Array) -> tuple[Array, Array, Array]:
        """The same for all of them, and their `_density`."""

        def add(totals: tuple[Array, Array], entered: Array, mass: Array) -> tuple[tuple[Array, Array], Array]:
            stayed, flows = self._from_one_gap(state, mass, entered)
            return (totals[0] + flows, totals[1] + self._density(state, stayed, entered)), stayed

        def if_earlier(totals: tuple[Array, Array], gap: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
            return jax.lax.cond(gap[0] < self.step, add, lambda totals, _, mass: (totals, mass), totals, *gap)

        cells, ways, people = len(self.cells.edges) - 1, len(self.graph.ways_out(state)), slots.shape[-1]
        zeros = jnp.zeros((cells, ways, people), slots.dtype), jnp.zeros((self.graph.states, people), slots.dtype)
        (flows, density), stayed = jax.lax.scan(jax.checkpoint(if_earlier), zeros, (jnp.arange(len(slots)), slots))
        return stayed, flows, density

    def _within_cells(self, held: list[Array], inflows: dict[int, Array], kept: list[Any]) -> tuple[list[Array], Moves]:
        """Go through the cells, with the entries that happen in them.

        A state in `inflows` holds this gap's slots. Any other has two in each cell: those in it, and those who enter.
        """
        graph, cells, zero = self.graph, self.cells, 0 * held[0][0]
        leavable = [state for state in range(graph.states) if graph.ways_out(state)]

        def cell(carry: Any, inputs: Any) -> tuple[Any, Moves]:
            (held, before), (k, start, edge, inflows) = carry, inputs
            after = {state: self._cumulatives(state, edge, None, cells.slots) for state in before}
            arriving, exits, moves, staying = [zero] * graph.states, [zero] * graph.states, {}, {}
            for state in leavable:
                if state in before:
                    (chances, staying[state]), newest = leaving(before[state], after[state]), k + 1
                else:
                    starts, newest = jnp.stack([start, (start + edge) / 2]), 1
                    chances, staying[state] = leaving(self._cumulatives(state, starts), self._cumulatives(state, edge))
                for i, (way, chance) in enumerate(zip(graph.ways_out(state), chances, strict=True)):
                    flow = jnp.sum(held[state] * chance, axis=0) + (inflows[state][i] if state in inflows else 0)
                    arriving[way.target] += flow
                    exits[state] += flow
                    moves[state, way.target] = chance[newest] * kept[state]
            entries, following = _solved(arriving, moves), []
            for (source, _), chance in moves.items():
                exits[source] += entries[source] * chance
            for state, mass in enumerate(held):
                slot = k + 1 if graph.remembers(state) else 1
                mass = mass.at[slot].set(entries[state] * kept[state]) * staying.get(state, 1)
                following.append(mass if graph.remembers(state) else jnp.stack([mass[0] + mass[1], zero]))
            return (following, after), Moves(jnp.stack(entries), jnp.stack(exits))

        before = {state: self._cumulatives(state, 0, None, cells.slots) for state in inflows}
        inputs = jnp.arange(len(cells.edges) - 1), cells.edges[:-1], cells.edges[1:], inflows
        (held, _), moved = jax.lax.scan(cell, (held, before), inputs)
        return held, moved

    def flow(self, alive: list[Array], kept: list[Any]) -> tuple[list[Array], Array, Moves]:
        """Gives the `alive` and the `density` of `Crossed`. Whoever enters a state that is not `kept` is taken out."""
        graph, alive, inflows, densities = self.graph, list(alive), {}, []
        for state in range(graph.states):
            if graph.remembers(state) and graph.ways_out(state):
                alive[state], inflows[state], density = self._from_earlier_gaps(state, alive[state])
                densities.append(density)
        held = [mass[self.step] if mass.ndim > 1 else jnp.stack([mass, 0 * mass]) for mass in alive]
        held, moves = self._within_cells(held, inflows, kept)
        for state, mass in enumerate(held):
            alive[state] = alive[state].at[self.step].set(mass) if graph.remembers(state) else mass[0]
            densities.append(self._density(state, mass, None))
        return alive, sum(densities[1:], densities[0]), moves

    def cross(self, alive: list[Array], unwatched: Array) -> Crossed:
        """Unless she is `unwatched`, a row would have shown any entry into an exact state."""
        is_exact = np.isin(range(self.graph.states), self.graph.exact)
        alive, density, moves = self.flow(alive, [unwatched if exact else 1 for exact in is_exact])
        return Crossed(alive, density, moves.entries.sum(axis=0) * is_exact[:, None])

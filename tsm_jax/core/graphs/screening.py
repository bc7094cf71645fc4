"""The forward pass under a screening schedule: people are tested, treated, and invited again.

The pass is linear, so it carries several *columns* of probabilities at once, which share their hazards:

- everyone, as if there were no screening;
- the change that treatments make to that. Kept apart, a small benefit loses no digits;
- *queues*, each of those who wait for one test, and have entered no exact state;
- the diagnosed, as if they had been left untreated, each with a weight.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.graphs import shares
from tsm_jax.core.graphs.clocks import clock_of
from tsm_jax.core.graphs.gaps import Cells, Gap, entering, total
from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.steps import NOWHERE

UNSCREENED, CHANGE, FIRST_QUEUE = 0, 1, 2


class Programme(NamedTuple):
    """Its static shape. Findings are numbered as the states are."""

    graph: Graph
    kinds: tuple[Graph, ...]
    """The graph with the misreports of each kind of test."""
    treated: tuple[int, ...]
    """By finding, the state to which it moves a person, or `NOWHERE`."""
    precursors: tuple[int, ...]
    disease: tuple[int, ...]
    dead: tuple[int, ...]


class Timetable(NamedTuple):
    """A *step* is the tests at one time, and the gap that follows. The first axis of every array is the step's."""

    time: Any
    width: Any
    is_real: Any
    has_started: Any
    """Before the start, whoever enters an exact state is no longer among the people followed."""
    invited: Any
    """(steps, kinds, columns): one for the queue that is due."""
    absent: Any
    """(steps, kinds, columns): the share of those invited who stay away, at the queue that they join."""
    attendance: Any
    queued: Any
    """(steps, kinds, findings, columns): one for the queue that a finding joins."""
    diagnosed: Any
    """(steps, findings, columns): the weights with which a finding of a precursor is followed untreated."""


class Followed(NamedTuple):
    """By step, with people last. A step's *points* are just after its tests, and at the end of each cell."""

    occupancy: Array
    """(steps, points, 2, states, people): unscreened, and the change."""
    entries: Array
    """The same, since the point before."""
    found: Array
    """(steps, kinds, findings, people)."""
    wrong: Array
    """(steps, findings, people)."""
    diagnosed: Array
    """(steps, people)."""
    reaching: Array
    """(steps, points, columns of the diagnosed, people): entries into the disease, were they untreated."""


def _spread(weights: Array, mass: Array) -> Array:
    """Over the columns, on a new first axis."""
    return weights.reshape(-1, *[1] * mass.ndim) * mass


def _kept(programme: Programme, columns: int, untreated: int, has_started: Array) -> Array:
    """(columns, states): whether those who enter a state stay in the column. A lesion that regresses is over."""
    states = np.arange(programme.graph.states)
    is_tested, is_precursor = ~np.isin(states, programme.graph.exact), np.isin(states, programme.precursors)
    queues = columns - FIRST_QUEUE - untreated
    return jnp.stack([is_tested | has_started] * FIRST_QUEUE + [is_tested] * queues + [is_precursor] * untreated)


def _test(
    programme: Programme, kind: int, parts: dict[str, Any], now: Timetable, step: Array, ages: Array, alive: list[Array]
) -> tuple[list[Array], Array]:
    """Test the queue that is due. Also gives (3, states, people): by finding, all, the wrong and the diagnosed."""
    graph, column = programme.graph, jnp.argmax(now.invited[kind])
    following, change = list(alive), jnp.zeros_like(now.invited[kind]).at[CHANGE].set(1)
    counts = jnp.zeros((3, graph.states, alive[0].shape[-1]), change.dtype)
    for state in (state for state in range(graph.states) if state not in graph.exact):
        invited, is_precursor = alive[state][column], state in programme.precursors
        following[state] += _spread(now.absent[kind] - now.invited[kind], invited)
        for finding, chance in shares.of_findings(programme.kinds[kind], parts, state, step, ages).items():
            found, joins = now.attendance * invited * chance, now.queued[kind, finding]
            diagnosed = now.diagnosed[finding] * is_precursor
            if (treated := programme.treated[finding]) == NOWHERE:
                following[state] += _spread(joins + diagnosed, found)
            else:
                following[state] += _spread(diagnosed - change, found)
                following[treated] += _spread(joins + change, entering(alive[treated][0], step, total(found)))
            counts = counts.at[:, finding].add(
                jnp.outer(jnp.array([1, finding != state, diagnosed.any()]), total(found))
            )
    return following, counts


def follow(
    programme: Programme, parts: dict[str, Any], table: Timetable, cells: Cells, untreated: int, people: int
) -> Followed:
    """The last `untreated` columns are those of the diagnosed."""
    graph, dtype, (length, _, columns) = programme.graph, table.time.dtype, table.invited.shape
    cells, time, width = Cells(cells.edges.astype(dtype)), table.time[:, None], table.width[:, None]
    clocks = {way: clock_of(way, parts, time, width) for way in graph.ways}
    entry_times = time[:, None] + width[:, None] * cells.slots
    moves_to = (np.arange(graph.states)[:, None] == programme.treated).astype(dtype)
    no_counts = jnp.zeros((3, graph.states, people), dtype)

    def take(alive: list[Array], step: Array, now: Timetable) -> tuple[list[Array], Followed]:
        ages, by_kind = jnp.maximum(now.time - entry_times, 0), []
        for kind in range(len(programme.kinds)):
            alive, counts = jax.lax.cond(
                now.invited[kind].any(),
                lambda alive, kind=kind: _test(programme, kind, parts, now, step, ages, alive),
                lambda alive: (alive, no_counts),
                alive,
            )
            by_kind.append(counts)
        found, wrong, diagnosed = jnp.stack(by_kind, axis=1)
        at_first = jnp.stack([jax.vmap(total)(mass) for mass in alive], axis=1)[:, None]
        gap, kept = Gap.at(graph, clocks, cells, step), _kept(programme, columns, untreated, now.has_started)
        alive, moves = jax.vmap(lambda alive, kept: gap.flow(alive, list(kept)))(alive, kept)

        stayed = moves.entries * kept[:, None, :, None]
        occupancy = jnp.cumsum(jnp.concatenate([at_first, stayed - moves.exits], axis=1)[:FIRST_QUEUE], axis=1)
        by_treatment = jnp.zeros_like(at_first).at[CHANGE].set(jnp.sum(moves_to[..., None] * found.sum(axis=0), axis=1))
        entries = jnp.concatenate([by_treatment, moves.entries], axis=1).swapaxes(0, 1)
        reaching = entries[:, columns - untreated :, np.array(programme.disease, int)].sum(axis=2)
        counted = found, wrong.sum(axis=0), diagnosed.sum(axis=(0, 1))
        return alive, Followed(occupancy.swapaxes(0, 1), entries[:, :FIRST_QUEUE], *counted, reaching)

    def if_real(alive: list[Array], inputs: tuple[Array, Timetable]) -> tuple[list[Array], Followed]:
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(take, alive, *inputs)[1])
        return jax.lax.cond(inputs[1].is_real, take, lambda alive, *_: (alive, nothing), alive, *inputs)

    begins = np.isin(range(columns), [UNSCREENED, FIRST_QUEUE]).astype(dtype)
    alive = []
    for state, share in enumerate(shares.at_baseline(graph, parts)):
        slots = jnp.zeros((length, len(cells.edges), people) if graph.remembers(state) else people, dtype)
        alive.append(_spread(jnp.asarray(begins), entering(slots, 0, jnp.asarray(share, dtype))))
    return jax.lax.scan(if_real, alive, (jnp.arange(length), table))[1]

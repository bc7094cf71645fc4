"""Pack a graph's histories into the forward pass's `Steps`: cut at breaks, and without rows that others imply."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tsm_jax import limits
from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.steps import NOWHERE, Seen, Steps
from tsm_jax.core.likelihoods.panels import Panels
from tsm_jax.core.parts import Part, PiecewiseHazard
from tsm_jax.data.cohort import Data, history_of, row_names
from tsm_jax.data.panels.panel import as_panel
from tsm_jax.errors import DataError
from tsm_jax.model.graphs import covariates
from tsm_jax.model.graphs.rows import Meanings, meanings_of
from tsm_jax.model.graphs.shape import graph_of, stated_graph
from tsm_jax.model.packing.tiling import NoRoom
from tsm_jax.model.structure import Structure

_ROUNDED_TO = 4
"""The number of steps is rounded up, so that like cohorts share their programs."""
Designer = Callable[[Part, np.ndarray, np.ndarray], np.ndarray]
"""From a part, and the row and the middle time of each step (steps, people), to its design."""


def breaks_of(structure: Structure) -> list[float]:
    """Those on the baseline clock."""
    from_entry = {way.part for way in graph_of(structure).ways if way.from_entry}
    parts = [part for part in structure.parts if isinstance(part, PiecewiseHazard) and part.name not in from_entry]
    return sorted({time for part in parts for time in part.breaks})


def _with_cuts(rows: Meanings, cuts: np.ndarray) -> tuple[Meanings, np.ndarray]:
    """With a row at each of these times that a person lives past and has no row at; and the places of the old rows."""
    first = np.flatnonzero(np.diff(rows.person, prepend=-1))
    last = np.append(first[1:], len(rows.person)) - 1
    pieces = [(np.arange(len(rows.time)), rows.time)]
    for cut in cuts:
        following = first + np.add.reduceat((rows.time < cut).astype(int), first)
        following = following[following <= last]
        following = following[rows.time[following] > cut]
        pieces.append((following, np.full(len(following), cut)))
    following, time = map(np.concatenate, zip(*pieces, strict=True))
    order = np.lexsort([time, following])
    following, is_new = following[order], order >= len(rows.time)
    preceding = np.where(is_new & ~np.isin(following, first), following - 1, following)
    later, earlier = rows.take(following), rows.take(preceding)
    merged = later._replace(
        time=time[order],
        row=earlier.row,
        seen=later.seen * ~is_new,
        moved_to=np.where(is_new, NOWHERE, later.moved_to),
        row_counts=later.row_counts & ~is_new,
        unwatched=earlier.unwatched,
    )
    return merged, np.flatnonzero(~is_new)


def _without_implied(graph: Graph, rows: Meanings) -> Meanings:
    """Between two rows that prove her to be in a state with no way back, a third that does so says nothing."""
    fallible = {state for misreport in graph.misreports for state in (misreport.state, misreport.finding)}
    plain = [1 << state for state in range(graph.states) if state not in fallible and not graph.leads_back_to(state)]
    proves = np.isin(rows.findings, plain) & np.isin(rows.seen, (Seen.TEST, Seen.TRUTH))
    is_same = (np.diff(rows.person) == 0) & (np.diff(rows.findings) == 0) & (rows.moved_to[:-1] == NOWHERE)
    repeats = is_same & proves[:-1] & (proves & rows.row_counts & rows.wait_counts)[1:]
    return rows.take(~(np.append(False, repeats) & np.append(repeats, False)))


def as_steps(
    structure: Structure, rows: Meanings, design: Designer, length: int | None = None
) -> tuple[Steps, np.ndarray]:
    """With unit weights, and each row's step. Everyone must have a row."""
    rows, own = _with_cuts(rows, np.array([0.0, *breaks_of(structure)]))
    count = np.bincount(rows.person)
    first, people = np.cumsum(count) - count, len(count)
    if count.max() > (length := length or -(-count.max() // _ROUNDED_TO) * _ROUNDED_TO):
        raise NoRoom("This cohort has a longer history than the one that the shapes were made for.")
    if length * people > limits.PANEL_STEPS:
        raise DataError(
            f"{people:,} people with up to {count.max()} rows and breaks pass the limit of {limits.PANEL_STEPS:,} for "
            "their product. Keep fewer rows of the longest histories, or use fewer breaks."
        )
    step = np.arange(length)[:, None]
    table, is_real = rows.take(first + np.minimum(step, count - 1)), step < count
    time = table.time / structure.time_scale
    middle = table.time + np.diff(table.time, axis=0, append=table.time[-1:]) / 2
    steps = Steps(
        designs=tuple(design(part, table.row, middle) for part in structure.parts),
        person=np.arange(people),
        weight=np.ones(people),
        people=np.array(people),
        needs_quadrature=True,
        count=count,
        time=time,
        width=np.diff(time, axis=0, append=time[-1:]),
        seen=(table.seen * is_real).astype(np.int8),
        findings=table.findings.astype(np.int32),
        moved_to=np.where(is_real, table.moved_to, NOWHERE).astype(np.int8),
        row_counts=table.row_counts & is_real,
        wait_counts=table.wait_counts & is_real,
        unwatched=table.unwatched,
        held_in=np.full(people, NOWHERE),
    )
    return steps, own - first[rows.person[own]]


def designer(structure: Structure, graph: Graph, data: Data) -> Designer:
    history, table = history_of(data), covariates.filled_in(data)
    # A Model's own parts read the person's value, even of a column that a sensitivity reads at each test.
    firsts = table.iloc[history.first].reset_index(drop=True).assign(**data.covariates)

    def design(part: Part, rows: np.ndarray, _middle: np.ndarray) -> np.ndarray:
        if history.columns_held_before and part.name in [way.part for way in graph.ways]:
            rows = np.minimum(rows + 1, history.last[history.person[rows]])
        if covariates.changes(structure, graph, part, data):
            return covariates.encoded(structure, part, table, row_names(data)[history.person])[..., rows]
        return covariates.encoded(structure, part, firsts, row_names(data))[..., None, :]

    return design


def likelihood_of(structure: Structure, graph: Graph, steps: Steps) -> Panels:
    return Panels((steps,), structure.fixed_chances, np.log(structure.time_scale), graph)


def panels(
    structure: Structure,
    data: Data,
    weights: np.ndarray,
    like: Panels | None = None,
    roomy: bool = False,
    every_row: bool = False,
) -> Panels:
    """In the shapes of `like`; or if `roomy`, in shapes that hold somewhat longer histories too."""
    stated, graph = stated_graph(structure), graph_of(structure)
    rows = meanings_of(stated, as_panel(data, len(stated.states)))
    if not every_row and not any(covariates.changes(structure, graph, part, data) for part in structure.parts):
        rows = _without_implied(graph, rows)
    design, length = designer(structure, graph, data), None if like is None else len(like.groups[0].time)
    steps, _ = as_steps(structure, rows, design, length)
    if roomy and like is None:
        steps, _ = as_steps(structure, rows, design, len(steps.time) + _ROUNDED_TO)
    return likelihood_of(structure, graph, replace(steps, weight=weights))

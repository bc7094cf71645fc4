"""A graph's covariates row by row: values carried forward, which parts see them change, and their design columns."""

import numpy as np
import pandas as pd

from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.likelihoods.course import SENSITIVITIES
from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, history_of
from tsm_jax.data.columns.table import RowNames
from tsm_jax.data.panels.panel import as_panel, by_row
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.graphs.rows import named_states
from tsm_jax.model.graphs.shape import TIME_IN_STATE
from tsm_jax.model.structure import Structure

_SOON = 0.25
"""A first test within this share of the usual gap shows the state at baseline."""


def filled_in(data: Data) -> pd.DataFrame:
    """By row. A value holds until the next that is given, and the first also before it."""
    table, person = by_row(data), history_of(data).person
    changing = list(history_of(data).columns.columns)
    if table[changing].isna().any(axis=None):
        # Someone with no value at all had no test, so hers is never read.
        table[changing] = table[changing].groupby(person).ffill().groupby(person).bfill().ffill().bfill()
    return table


def on_rows(data: Data, rows: np.ndarray | None) -> tuple[pd.DataFrame, np.ndarray]:
    """And whose they are. By default, on each person's first."""
    history = history_of(data)
    rows = history.first if rows is None else rows
    return filled_in(data).iloc[rows].reset_index(drop=True), history.person[rows]


def first_rows(data: Data) -> pd.DataFrame:
    return on_rows(data, None)[0]


def changes(structure: Structure, graph: Graph, part: Part, data: Data) -> bool:
    """Whether its design differs between a person's rows."""
    reading = [way.part for way in graph.ways] + [misreport.part for misreport in graph.misreports]
    reads_each = part.name in (reading if isinstance(structure.model, Multistate) else SENSITIVITIES)
    return reads_each and any(name in history_of(data).columns for name in structure.variables_of([part]))


def encoded(structure: Structure, part: Part, table: pd.DataFrame, rows: RowNames) -> np.ndarray:
    """(columns, rows); or (columns, 2, rows), at entry and for each working unit of time in the state."""
    if TIME_IN_STATE not in structure.variables_of([part]):
        return structure.encode(table, rows, [part])[0]
    at_entry, later = (
        structure.encode(table.assign(**{TIME_IN_STATE: time}), rows, [part])[0] for time in (0.0, structure.time_scale)
    )
    return np.stack([at_entry, later - at_entry], axis=1)


def first_states(model: Multistate, data: Data) -> np.ndarray:
    """With start="first", the state in which each person starts at baseline; or −1 if her rows do not show one.

    Where most are first tested later, nobody's state at baseline is known, and all start in the first.
    """
    history, named = history_of(data), named_states(model, as_panel(data, 3 if "3" in model.states else 2))
    state = np.array([own[0] if own else -1 for own in named])[history.finding[history.first_test]]
    is_tested = np.isin(state, [place for place, name in enumerate(model.states) if name not in model.exact])
    gaps = history.gaps
    soon = _SOON * np.median(gaps) if len(gaps) else 0
    at_baseline = is_tested & (history.time[history.first_test] <= soon)
    return np.where(at_baseline, state, -1) if 2 * at_baseline.sum() > is_tested.sum() else 0 * state

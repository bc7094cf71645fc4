"""A table of visits as people, times since baseline and states, or a refusal with every problem."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data import cells, findings, identity, times
from tsm_jax.data.table import Table
from tsm_jax.data.times import TimeColumn
from tsm_jax.errors import DataError


class Columns(NamedTuple):
    person: list[str]
    time: str
    finding: str
    baseline: str | float | None


class Meanings(NamedTuple):
    """What the findings stand for."""

    states: Mapping[Any, int] | None
    ignore: Iterable[Any]
    untested: Iterable[Any]


class Visits(NamedTuple):
    frame: pd.DataFrame
    """person (a code), time, state (0 with no test) and observed (unless ignored), in order, by the table's row."""
    ids: pd.Index
    """By code."""
    dated: bool
    notes: list[str]


def _own_baseline(table: Table, name: str, person: np.ndarray) -> Table:
    """A baseline that stands on only some of a person's rows holds for all of them."""
    row = pd.Series(np.arange(len(person))).mask(cells.is_missing(table.frame[name]) | (person < 0))
    source = row.fillna(row.groupby(person).transform("first")).fillna(row.index.to_series()).to_numpy(int)
    return replace(table, frame=table.frame.assign(**{name: table.frame[name].iloc[source].array}))


def _empty(table: Table, column: TimeColumn, observed: np.ndarray) -> list[str]:
    absent = ~np.isfinite(column.values) & observed
    if column.problems or not absent.any():
        return list(column.problems)
    return [
        f"Column {column.name!r} is empty in {table.rows(absent)}. Fill it in. Without its row, a finding would be "
        "lost, and the person would count as negative."
    ]


def _conflicts(table: Table, tested: pd.DataFrame, ids: pd.Categorical) -> list[str]:
    conflicts = {
        "One person has two different states at one time in {}. Keep the right record.": (["person", "time"], "state"),
        "One person has more than one baseline in {}. Give each person one.": (["person"], "origin"),
    }
    problems = []
    for message, (keys, column) in conflicts.items():
        clash = tested.groupby(keys)[column].transform("nunique") > 1
        if clash.any():
            rows = table.rows(np.isin(np.arange(len(ids)), tested.index[clash]), ids)
            problems.append(f"{message.format(rows)} {identity.SHARED_IDS}")
    return problems


def read_visit_table(table: Table, names: Columns, meanings: Meanings, date_format: str | None) -> Visits:
    people = identity.identify(table, names.person)
    person, ids = pd.factorize(people.ids)
    state, problems = findings.states(table, names.finding, *meanings)
    observed, state = state > 0, np.where(state == findings.UNTESTED_CODE, 0, state)
    clock = times.read_times(table, names.time, date_format, observed)
    of_time = _empty(table, clock, observed)
    if names.baseline is None:
        first = pd.Series(np.where(observed, clock.values, np.nan)).groupby(person).transform("min")
        origin = clock._replace(values=first.to_numpy(), notes=())
    else:
        filled = _own_baseline(table, names.baseline, person) if isinstance(names.baseline, str) else table
        origin = times.read_baseline(filled, names.baseline, clock, date_format, observed)
        of_time += _empty(table, origin, observed)
    problems += of_time + people.problems
    if of_time:
        raise DataError(*problems)

    of_baseline: list[str] = []
    if names.baseline is None:
        elapsed = times.since_first(clock, origin.values)
    else:
        (elapsed,), of_baseline = times.since(origin, clock)
        of_baseline += times.calendar_notes(table, origin, observed, False, date_format) if origin.dated else []
    frame = pd.DataFrame({"person": person, "time": elapsed, "state": state, "observed": observed})
    moments = {name: np.floor(c.values) if c.dated else c.values for name, c in (("time", clock), ("origin", origin))}
    if problems := problems + _conflicts(table, frame.assign(**moments)[(state > 0) & (person >= 0)], people.ids):
        raise DataError(*problems)
    of_calendar = times.calendar_notes(table, clock, observed, names.baseline == 0, date_format)
    of_calendar += times.low_placeholder_notes(table, clock, observed, len(ids), names.baseline == 0)
    notes = [*people.notes, *clock.notes, *origin.notes, *of_baseline, *of_calendar]
    return Visits(frame.sort_values(["person", "time"], kind="stable"), pd.Index(np.asarray(ids)), clock.dated, notes)

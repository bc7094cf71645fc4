"""Give each row of visits its person, state and time since her baseline, or refuse the table with every problem."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells, findings, times
from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.times import TimeColumn
from tsm_jax.data.registry import recalls
from tsm_jax.data.visits import identity, ties
from tsm_jax.errors import DataError


class Columns(NamedTuple):
    person: list[str]
    time: str
    finding: str
    baseline: str | float | None
    test: str | None


class Meanings(NamedTuple):
    """What the findings stand for."""

    states: Mapping[Any, int] | None
    ignore: list[Any]
    untested: list[Any]
    ends: list[Any]
    positive: dict[Any, int]
    """The state of each if it is confirmed, or 1 if that is the diagnosis's own."""
    interval_censored: list[Any]
    window: float | None
    ties: str


class Visits(NamedTuple):
    frame: pd.DataFrame
    """In order of person, time and test, and indexed by the table's row.

    It has person and test (codes), time, state (0 with no test), and the flags observed (unless ignored), ends,
    interval_censored, joined (to a screen) and outranked (by another row at that time).
    """
    ids: pd.Index
    """By code."""
    dated: bool
    notes: list[str]
    origins: np.ndarray
    """Each row's baseline, as its column has it."""
    window: float | None
    is_in_years: bool
    strangers: np.ndarray = np.zeros(0)
    """The IDs on rows of a linked table that are nobody's."""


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


def _two_baselines(table: Table, tested: pd.DataFrame, origin: TimeColumn, ids: pd.Categorical) -> list[str]:
    moments = pd.Series(np.floor(origin.values) if origin.dated else origin.values)[tested.index]
    if not (clash := moments.groupby(tested["person"]).transform("nunique") > 1).any():
        return []
    rows = table.rows(np.isin(np.arange(len(ids)), tested.index[clash]), ids)
    return [f"One person has more than one baseline in {rows}. Give each person one. {identity.SHARED_IDS}"]


def _with_meanings(
    table: Table, names: Columns, meanings: Meanings, frame: pd.DataFrame, clock: TimeColumn
) -> pd.DataFrame:
    """With the columns that a registry's findings need, and each screen joined to its diagnosis."""

    def among(wanted: list[Any]) -> np.ndarray:
        return findings.among(table, names.finding, wanted)

    test = -1 if names.test is None else pd.factorize(cells.labels(table.frame[names.test]))[0]
    frame = frame.assign(
        test=np.where((frame["state"] > 0) & ~frame["is_event"], test, -1),
        ends=among(meanings.ends),
        interval_censored=among(meanings.interval_censored),
        positive=sum(state * among([finding]) for finding, state in meanings.positive.items()),
    )
    if (wrong := frame["interval_censored"] & (frame["state"] != 3)).any():
        raise DataError(
            f"interval_censored is for symptoms, which are state 3, unlike {table.rows(wrong.to_numpy())}. The onset "
            "before a test's finding is always interval-censored, and needs no mention."
        )
    frame = recalls.join(frame, meanings.window, bool(meanings.positive))
    frame = ties.ordered(frame, ties.rounding_of(clock)) if meanings.ties == "ordered" else frame
    return frame.assign(outranked=ties.outranked(frame, meanings.ties))


class Timeline(NamedTuple):
    """Whose each row is, and when."""

    frame: pd.DataFrame
    """person (a code), time since baseline, and observed."""
    ids: pd.Categorical
    """Each row's."""
    clock: TimeColumn
    origin: TimeColumn
    notes: list[str]
    problems: list[str]

    def visits(self, table: Table, frame: pd.DataFrame, problems: list[str], window: float | None) -> Visits:
        """From its own `frame` with each row's `state`, unless there are these or other problems."""
        tested = frame[(frame["state"] > 0) & (frame["person"] >= 0)]
        if problems := [*self.problems, *problems, *_two_baselines(table, tested, self.origin, self.ids)]:
            raise DataError(*problems)
        ids = pd.Index(np.asarray(pd.factorize(self.ids)[1]))
        return Visits(frame, ids, self.clock.dated, self.notes, self.origin.values, window, self.clock.is_in_years)


def timeline(
    table: Table, names: Columns, observed: np.ndarray, date_format: str | None, problems: list[str]
) -> Timeline:
    """If the times cannot be read, it refuses them together with the `problems` so far."""
    people = identity.identify(table, names.person)
    person, ids = pd.factorize(people.ids)
    clock = times.read_times(table, names.time, date_format, observed)
    of_time = _empty(table, clock, observed)
    if names.baseline is None:
        first = pd.Series(np.where(observed, clock.values, np.nan)).groupby(person).transform("min")
        origin = clock._replace(values=first.to_numpy(), notes=())
    else:
        filled = _own_baseline(table, names.baseline, person) if isinstance(names.baseline, str) else table
        origin = times.read_baseline(filled, names.baseline, clock, date_format, observed)
        of_time += _empty(table, origin, observed)
    problems = [*problems, *of_time, *people.problems]
    if of_time:
        raise DataError(*problems)

    of_baseline: list[str] = []
    if names.baseline is None:
        elapsed = times.since_first(clock, origin.values)
    else:
        (elapsed,), of_baseline = times.since(origin, clock)
        of_baseline += times.calendar_notes(table, origin, observed, False, date_format) if origin.dated else []
    of_calendar = times.calendar_notes(table, clock, observed, names.baseline == 0, date_format)
    of_calendar += times.low_placeholder_notes(table, clock, observed, len(ids), names.baseline == 0)
    notes = [*people.notes, *clock.notes, *origin.notes, *of_baseline, *of_calendar]
    frame = pd.DataFrame({"person": person, "time": elapsed, "observed": observed})
    return Timeline(frame, people.ids, clock, origin, notes, problems)


def read_visit_table(
    table: Table, names: Columns, meanings: Meanings, date_format: str | None, is_event: np.ndarray, counted: bool
) -> Visits:
    state, problems = findings.states(
        table, names.finding, meanings.states, meanings.ignore, meanings.untested + meanings.ends, meanings.positive
    )
    line = timeline(table, names, state > 0, date_format, problems)
    frame = line.frame.assign(state=np.where(state == findings.UNTESTED_CODE, 0, state), is_event=is_event)
    frame = _with_meanings(table, names, meanings, frame, line.clock)
    conflicts = ties.conflicts(table, frame, line.ids, counted)
    return line.visits(table, frame.sort_values(["person", "time", "test"], kind="stable"), conflicts, meanings.window)

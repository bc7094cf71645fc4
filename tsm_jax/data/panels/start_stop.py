"""Rows with a start and a stop time (`start=`), whose covariates held in the interval before their finding."""

import re
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.checks.plausibility import is_named
from tsm_jax.data.columns import times
from tsm_jax.data.columns.table import Table, find_column
from tsm_jax.data.registry import events
from tsm_jax.data.visits import identity, wide
from tsm_jax.data.visits.table import Columns
from tsm_jax.errors import DataError

_START = re.compile(r".*(start|begin|from).*|t(ime)?_?[01]")
_MOSTLY, _ENOUGH, _SAMPLE = 0.9, 5, 2000
_SLACK = 0.05
"""Of the usual gap."""


class Layout(NamedTuple):
    start: str | None
    """The column, if rows have one."""
    doubts: list[str] = []
    """Why it cannot be told when a changing covariate held, if so."""


def _intervals(table: Table, names: Columns, start: str, date_format: str | None) -> pd.DataFrame:
    """Each row's start and stop, in order; and whether it `follows` the stop before, to within a unit or a rounding."""
    everyone = np.ones(len(table.frame), bool)
    starts, stops = (times.read_times(table, name, date_format, everyone) for name in (start, names.time))
    if problems := [*starts.problems, *stops.problems]:
        raise DataError(*problems)
    if starts.dated != stops.dated:
        raise DataError(f"Columns {start!r} and {names.time!r} must both hold times of one kind. Check start=.")
    person = identity.identify(table, names.person).ids.codes
    rows = pd.DataFrame({"person": person, "start": starts.values, "stop": stops.values})
    rows = rows.sort_values(["person", "stop", "start"])
    before = rows.groupby("person")["stop"].shift()
    gaps = (rows["stop"] - before).dropna()
    usual = gaps.median() if len(gaps) else 0
    counts_both_ends = usual >= 3 and (rows["stop"] % 1 == 0).all()  # as months 1 to 12, and 13 to 24
    slack = max(_SLACK * usual, float(counts_both_ends))
    return rows.assign(is_later=rows["stop"] > before, follows=(rows["start"] - before).abs() <= slack)


def _holds_starts(table: Table, names: Columns, column: str, date_format: str | None) -> bool:
    with suppress(DataError):
        later = _intervals(table, names, column, date_format).query("is_later")
        return len(later) >= _ENOUGH and later["follows"].mean() >= _MOSTLY
    return False


def layout_of(table: Table, names: Columns, asked: dict[str, Any]) -> Layout:
    """Unless stated, a column is the start if both its values and its name say so."""
    if isinstance(stated := asked["start"], str):
        return Layout(find_column(stated, table.frame.columns, "Check start= (--start)."))
    if stated is False:
        return Layout(None)
    person = identity.identify(table, names.person).ids.codes
    some = table.take(np.argsort(person, kind="stable")[:_SAMPLE])
    for column in (name for name in table.frame.columns if name not in (*names.person, names.time, names.finding)):
        if _holds_starts(some, names, column, asked["date_format"]):
            doubt = (
                f"Column {column!r} has the time of each person's row before. If a row's covariates held from then "
                f"until its own time, give start={column!r} (--start). If they hold from its own time on, give "
                "start=False, or leave that column out."
            )
            return Layout(column) if is_named(column, _START) else Layout(None, [doubt])
    return Layout(None)


def with_first_rows(table: Table, names: Columns, start: str, date_format: str | None) -> Table:
    """With an untested row at each person's first start, and without the column of starts."""
    rows = _intervals(table, names, start, date_format)
    is_apart = rows["is_later"] & ~rows["follows"]
    if (wrong := (is_apart | ~(rows["start"] <= rows["stop"])).sort_index().to_numpy()).any():
        raise DataError(
            f"Each row must start where that person's row before stopped, and no later than it stops itself, unlike "
            f"{table.rows(wrong)}. Fill any gap with an untested row."
        )
    first = rows.drop_duplicates("person").query("start < stop").index.to_numpy()
    longer = table.take(np.append(first, np.arange(len(rows))))
    entries = pd.Series(events.ENTRY, range(len(first)), object)
    longer.frame[names.time] = wide.stacked([table.frame[start].iloc[first], table.frame[names.time]]).array
    longer.frame[names.finding] = wide.stacked([entries, table.frame[names.finding]]).array
    return replace(longer, frame=longer.frame.drop(columns=start))

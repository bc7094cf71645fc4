"""Rows of one person at one time: several tests at a visit (`test=`), or rounded times and conflicts (`ties=`)."""

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.times import DAYS_PER_YEAR, TimeColumn, decimals_of
from tsm_jax.data.history import ALSO_FOUND, ALSO_MISSED
from tsm_jax.data.visits import identity

TIES = ("refuse", "ordered", "worst")
_KINDS, _MANY = 10, 10


def _by_moment(frame: pd.DataFrame, values: pd.Series, how: str) -> pd.Series:
    return values.groupby([frame["person"], frame["time"]], dropna=False).transform(how)


def rounding_of(clock: TimeColumn) -> float:
    """The unit that the times were rounded to. Dates may all stand for their month or year."""
    if not clock.dated:
        return 10.0 ** -decimals_of(clock.values)
    dates = pd.DatetimeIndex(np.floor(clock.values[np.isfinite(clock.values)]).astype("datetime64[D]"))
    return 1 / DAYS_PER_YEAR if dates.day.nunique() > 1 else 1 / 12 if dates.month.nunique() > 1 else 1


def ordered(frame: pd.DataFrame, rounding: float) -> pd.DataFrame:
    """A finding follows a negative test or an entry at its time, by the mean gap of two times that round alike."""
    is_first = frame["time"] == frame["time"].where(frame["observed"]).groupby(frame["person"]).transform("min")
    before = (frame["state"] == 1) | (frame["observed"] & (frame["state"] == 0) & ~frame["ends"] & is_first)
    is_finding = (frame["state"] > 1) & ~frame["joined"]
    tied = _by_moment(frame, before, "any") & _by_moment(frame, is_finding & (frame["test"] < 0), "any")
    return frame.assign(time=frame["time"] + (tied & ~before) * rounding / 3)


def outranked(frame: pd.DataFrame, ties: str) -> pd.Series:
    """The tests that give way to a graver finding at their time. In order, state 2 ends the history first."""
    state = frame["state"].where((frame["state"] > 0) & ~frame["joined"])
    if ties == "refuse":
        return pd.Series(False, frame.index)
    if ties == "worst":
        return state < _by_moment(frame, state, "max")
    return state > _by_moment(frame, state.where(state > 1), "min")


def conflicts(table: Table, frame: pd.DataFrame, ids: pd.Categorical, counted: bool) -> list[str]:
    """Different tests may disagree on whether something is there, but not on what it is."""
    tests = frame[(frame["state"] > 0) & (frame["person"] >= 0) & ~frame["joined"] & ~frame["outranked"]]
    tests = tests[tests.duplicated(["person", "time"], keep=False)]
    state, same_test = tests["state"], [tests["person"], tests["time"], tests["test"]]
    clash = (state.groupby(same_test).transform("nunique") > 1) | (
        _by_moment(tests, state.where(state > 1), "nunique") > 1
    )
    clash |= (_by_moment(tests, state, "nunique") > 1) & _by_moment(tests, tests["test"] < 0, "any")
    if not clash.any():
        return []
    rows = table.rows(np.isin(np.arange(len(ids)), tests.index[clash]), ids)
    of_rounds = " If these are counts by round, give each round one row, and use tsm.read_rounds (--screened)."
    return [
        f"One person has two different states at one time in {rows}.{of_rounds * counted} If they are different "
        "tests, name the column that says which as test= (--test). If times are rounded and the negative test came "
        "first, give ties='ordered' (--ties ordered). If the graver finding holds, give ties='worst'. Keep the right "
        f"record if one is an error. {identity.SHARED_IDS}"
    ]


def with_companions(used: pd.DataFrame) -> pd.DataFrame:
    """The rows as `History` has them, with their `finding`. A visit's tests are in one order for everyone."""
    is_finding = used["state"] > 1
    before = is_finding.groupby(used["person"]).cumsum() - is_finding
    finding = used["state"].mask(before > 0, np.where(is_finding, ALSO_FOUND, ALSO_MISSED))
    return used.assign(finding=finding).iloc[np.lexsort([finding > 1, used["person"]])]


def doubts(table: Table, frame: pd.DataFrame, others: list[str]) -> list[str]:
    """Repeated records that a column tells apart."""
    tests = frame[(frame["state"] > 0) & (frame["test"] < 0)]
    tests = tests[tests.duplicated(["person", "time"], keep=False)]
    for name in others if len(tests) else ():
        kinds = cells.labels(table.frame[name])
        different = tests.assign(test=kinds.codes[tests.index]).query("test >= 0")
        extra = different.drop_duplicates(["person", "time", "test"]).duplicated(["person", "time"]).sum()
        if (
            len(kinds.categories) <= _KINDS
            and extra >= _MANY
            and not tests.groupby(["person", "time"])["state"].nunique().gt(1).any()
        ):
            return [
                f"{extra:,} records repeat a person's time and finding, and are left out, but {name!r} tells them "
                f"apart. If they are different tests, keep every one of them and give test={name!r} (--test)."
            ]
    return []

"""In `read_visits`, warn of covariates that change between visits, and fill a first visit's gaps from enrolment."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.checks.plausibility import PLACE, is_named
from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import Table
from tsm_jax.data.visits.identity import SHARED_IDS
from tsm_jax.errors import listing

FIXED = re.compile(r"sex|gender|dob|born|(date_?of_?|year_?of_?)?birth(_?(date|year|day))?|ethnicity|race")
_MOSTLY = 0.7
"""A column that is constant for this share of the people with several visits is meant to be fixed."""


def late_enrolments(
    table: Table, used: pd.DataFrame, untested: pd.DataFrame, names: list[str]
) -> dict[str, pd.DataFrame]:
    """For each column that no test has and that is mostly filled in before a person's last test: its rows.

    Such a column was asked at enrolment, even where that is dated after her first test.
    """
    tests, found = used[used["state"] > 0], {}
    last_test = tests.groupby("person")["time"].max()
    for name in names if len(untested) else ():
        is_missing = cells.is_missing(table.frame[name])
        giving = untested[~is_missing[untested.index]].drop_duplicates("person")
        if is_missing[tests.index].all() and (giving["time"] < giving["person"].map(last_test)).mean() > 0.5:
            found[name] = giving
    return found


def filled_in(table: Table, first: pd.DataFrame, enrolments: dict[str, pd.DataFrame]) -> Table:
    """Each person's `first` visit, with its empty cells filled from her enrolment, which REDCap has on another row.

    `enrolments` are by column. Every frame has the column `person`, and is indexed by the table's rows.
    """
    people, filled, from_a_test = table.take(first.index.to_numpy()), [], False
    for name, enrolment in ((name, rows) for name, rows in enrolments.items() if len(rows)):
        column = table.frame[name]
        giving = enrolment[~cells.is_missing(column[enrolment.index])].drop_duplicates("person")
        source = first["person"].map(pd.Series(giving.index, giving["person"]))
        use = cells.is_missing(people.frame[name]) & source.notna().to_numpy()
        if use.any():
            people.frame[name] = column.iloc[np.where(use, source, first.index).astype(int)].array
            filled.append(name)
            from_a_test |= bool((enrolment["state"] > 0).any())
    other = "her enrolment or her first test" if from_a_test else "her row with no finding"
    remark = f"Where a person's first visit lacks {listing(filled)}, it is taken from {other}."
    return replace(people, remarks=(*people.remarks, remark)) if filled else people


class Change(NamedTuple):
    people: int
    """For how many it changes."""
    with_time: bool
    """Whether it just advances with time, as age does."""
    splits_people: bool
    """Whether its values look like different people under one ID."""
    overlaps: bool
    """Whether a person's values often hold at the same time, which they do not when she moves."""


def _comparable(table: Table, name: str) -> np.ndarray:
    """The column as numbers that are equal where its values are, and NaN where they are missing."""
    column = table.frame[name]
    if pd.api.types.is_datetime64_any_dtype(column):
        return ((column - pd.Timestamp(1970, 1, 1)) / pd.Timedelta(days=1)).to_numpy(float)
    values, bad = cells.numbers(table, name)
    return np.where((codes := cells.labels(column).codes) < 0, np.nan, codes) if bad.any() else values


def _overlaps(visits: pd.DataFrame) -> int:
    """How often a person's next value begins before the last one ends."""
    pieces = visits.groupby(["person", "value"])["time"].agg(["min", "max"]).sort_values(["person", "min"])
    return int(np.sum(pieces["min"] < pieces["max"].groupby("person").shift()))


def _splits_people(visits: pd.DataFrame) -> bool:
    """Histories that go on after a finding, but no longer do when each value is a person; and that overlap in time."""

    def after_a_finding(keys: list[str]) -> int:
        found_at = visits["time"].where(visits["state"] > 1).groupby([visits[key] for key in keys]).transform("min")
        return int(np.sum(visits["time"] > found_at))

    together = after_a_finding(["person"])
    return together >= 10 and _overlaps(visits) >= 5 and 10 * after_a_finding(["person", "value"]) < together


def _change(visits: pd.DataFrame, used: np.ndarray) -> Change:
    own = visits[used].dropna()
    moved = own[["time", "value"]] - own.groupby("person")[["time", "value"]].transform("first")
    people = own["person"][moved["value"] != 0].nunique()
    if not people:
        return Change(0, False, False, False)
    later = moved[(moved["time"] > 0) & np.isfinite(moved["value"])]
    with np.errstate(invalid="ignore", divide="ignore"):
        cosine = later["time"] @ later["value"] / np.sqrt(np.sum(later["time"] ** 2) * np.sum(later["value"] ** 2))
    with_time = bool(cosine > 0.95)
    known = visits.dropna()
    return Change(people, with_time, not with_time and _splits_people(known), 4 * _overlaps(known) >= people)


def find(table: Table, visits: pd.DataFrame, used: np.ndarray, names: list[str]) -> dict[str, Change]:
    """The columns that change between a person's `used` visits. `visits` has person, time and state, in order."""
    observed = visits["observed"].to_numpy()
    visits, used, found = visits.loc[observed, ["person", "time", "state"]], used[observed], {}
    ordered, same_person = table.take(visits.index.to_numpy()), np.diff(visits["person"]) == 0
    for name in names:
        codes, _ = cells.distinct(ordered.frame[name])
        if np.any(same_person & (np.diff(codes) != 0)):  # a quick look, which spares parsing the others
            found[name] = _change(visits.assign(value=_comparable(ordered, name)), used)
    return {name: change for name, change in found.items() if change.people}


def in_words(changes: dict[str, Change], followed: int) -> tuple[list[str], list[str]]:
    """Doubts about columns that ought to be fixed, and a remark on the rest. `followed` people have several visits."""
    doubts, others = [], []
    for name, change in changes.items():
        identifies = change.splits_people or is_named(name, FIXED) or (is_named(name, PLACE) and change.overlaps)
        if identifies or (not change.with_time and change.people <= (1 - _MOSTLY) * followed):
            doubts.append(
                f"Column {name!r} changes between visits for {change.people:,} of the {followed:,} people with more "
                "than one. Outside a sensitivity's formula, each person's first value is used."
                + f" {SHARED_IDS}"
                * identifies
            )
        else:
            others.append(name)
    remark = f"Where a column changes between visits ({listing(others)}), each person's first value is used."
    remark += " Only the formula of a sensitivity reads each visit's own."
    return doubts, [remark] if others else []

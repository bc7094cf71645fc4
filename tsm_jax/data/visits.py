"""Reduce visit histories to one row per person, and account for every visit."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data import cells, findings
from tsm_jax.data.cohort import Data
from tsm_jax.data.covariates import facts_of, label_notes, other_columns
from tsm_jax.data.dates import DAYS_PER_YEAR, read_times
from tsm_jax.data.sources import Source, is_synthetic, open_table
from tsm_jax.data.table import RowNames, Table, find_column
from tsm_jax.errors import DataError, choose, listing, warn, within

_VISIT_FATES = (
    "ignored finding",
    "of an excluded prevalent case",
    "before baseline",
    "repeated record",
    "after the first abnormal finding",
)


def _clock(
    table: Table, time: str, baseline: str | float | None, date_format: str | None, needed: np.ndarray
) -> tuple[np.ndarray, np.ndarray | None, bool, list[str]]:
    """Each visit's time and, if one is given, its baseline; whether they are dates; and the problems."""
    times, dated, problems = read_times(table, time, date_format, needed)
    if baseline is None:
        return times, None, dated, problems
    if not isinstance(baseline, str):
        if dated:
            raise DataError(f"Column {time!r} holds dates, so baseline must name a column of dates.")
        return times, np.full(len(times), within("baseline", baseline, -np.inf)), False, problems
    origin, origin_dated, more = read_times(table, baseline, date_format, needed)
    if origin_dated != dated and not problems + more:
        more = [f"Columns {time!r} and {baseline!r} must both hold dates or both hold numbers."]
    return times, origin, dated, problems + more


def _id_problems(table: Table, name: str, people: pd.Categorical) -> list[str]:
    """IDs that would merge different people, or split one."""
    ids = pd.Series(people.categories, dtype=object)
    damaged = ids.str.fullmatch(r"\d[.,]\d+[Ee]\+\d+").to_numpy(bool)
    if table.frame[name].dtype == float:
        damaged = damaged | (np.abs(ids.astype(float)) >= 2**53)
    if (rows := np.append(damaged, False)[people.codes]).any():
        return [f"The IDs in {name!r} have lost digits, as in {table.rows(rows, people)}. Export them as text."]
    twins = ids[ids.str.casefold().str.replace(r"\.0+$", "", regex=True).duplicated(keep=False)]
    if len(twins):
        warn(
            f"The IDs {listing(map(repr, twins))} are taken to be different people. If they are not, spell them alike."
        )
    return []


def _visit_table(
    table: Table, names: dict[str, Any], states: Any, ignore: Iterable[Any], date_format: str | None
) -> tuple[pd.DataFrame, pd.Index, bool]:
    """Visits in order (person, time since baseline, state), the people's labels, and whether dated."""
    people = cells.labels(table.frame[names["person"]])
    state, problems = findings.states(table, names["finding"], states, ignore)
    times, origin, dated, more = _clock(table, names["time"], names["baseline"], date_format, state != 0)
    problems += more + _id_problems(table, names["person"], people)
    gaps = {"person": people.codes < 0}
    if not more:
        gaps["time"] = ~np.isfinite(times) & (state != 0)
        gaps["baseline"] = np.zeros(len(times), bool) if origin is None else ~np.isfinite(origin) & (state != 0)
    for role, mask in gaps.items():
        if mask.any():
            problems.append(f"Column {names[role]!r} is empty in {table.rows(mask)}. Fill it in, or remove these rows.")

    codes, order = pd.factorize(people)
    visits = pd.DataFrame({"person": codes, "time": times, "state": state, "origin": origin})
    kept = visits[(state > 0) & (codes >= 0) & (not more)]
    conflicts = {
        "One person has two different states at one time in {}. Keep the right record.": (["person", "time"], "state"),
        "One person has more than one baseline in {}. Give each person one.": (["person"], "origin"),
    }
    for message, (keys, column) in conflicts.items():
        clash = kept.groupby(keys)[column].transform("nunique") > 1
        if clash.any():
            problems.append(message.format(table.rows(visits.index.isin(kept.index[clash]), people)))
    if problems:
        raise DataError(*problems)
    if not dated and len(kept) and kept["time"].between(20_000, 60_000).all():
        warn(
            f"Column {names['time']!r} looks like a spreadsheet's day numbers. It is read as numbers, so times are in "
            "days."
        )
    start = kept.groupby("person")["time"].transform("min") if origin is None else kept["origin"]
    visits["time"] = (visits["time"] - start) / (DAYS_PER_YEAR if dated else 1)
    return visits.sort_values(["person", "time"], kind="stable"), pd.Index(np.asarray(order)), dated


def read_visits(
    source: Source,
    *,
    person: str,
    time: str,
    finding: str,
    states: Mapping[Any, int] | None = None,
    ignore: Iterable[Any] = (),
    baseline: str | float | None = None,
    prevalent: str = "refuse",
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read one row per visit, and cut each history at its first abnormal finding.

    The result's `flow` says how many people and visits went where. Covariates are those of a
    person's first visit from baseline on. Dates become years of 365.25 days.

    Args:
        person, time, finding: column names. `time` holds numbers or dates.
        states: findings to states, if they are not 1, 2 and 3.
        ignore: findings that say nothing about the state, such as death.
        baseline: when people were known to be healthy, as a column or a number. By default, each
            person's first visit.
        prevalent: "refuse" or "exclude" people who are already abnormal at baseline.
        date_format: such as "%d/%m/%Y", where the dates leave it open.
        encoding, decimal, sheet: as for `read`.
    """
    choose("prevalent option", prevalent, ("refuse", "exclude"))
    ignore = list(ignore) if isinstance(ignore, Iterable) and not isinstance(ignore, str) else [ignore]
    given = {"person": person, "time": time, "finding": finding} | (
        {"baseline": baseline} if isinstance(baseline, str) else {}
    )
    table = open_table(source, given.values(), encoding=encoding, decimal=decimal, sheet=sheet)
    names = {role: find_column(name, table.frame.columns, f"Check {role}= (--{role}).") for role, name in given.items()}
    visits, people, dated = _visit_table(table, {"baseline": baseline, **names}, states, ignore, date_format)

    abnormal = visits["state"] > 1
    found_at = visits["time"].where(abnormal).groupby(visits["person"]).transform("min")
    early = visits["person"][found_at <= 0].unique()
    if len(early) and prevalent == "refuse":
        raise DataError(
            f"{len(early):,} people are abnormal at their first visit or at baseline (prevalent): "
            f"{listing(people[early])}. The model starts from state 1. Leave them out with prevalent='exclude' "
            "(--prevalent exclude), or give an earlier baseline= at which they were healthy."
        )
    repeated = visits.duplicated(["person", "time", "state"])
    reasons = [visits["state"] == 0, found_at <= 0, visits["time"] < 0, repeated, visits["time"] > found_at]
    fate = np.select(reasons, _VISIT_FATES, "used")
    used = visits[fate == "used"]
    if used.empty:
        raise DataError("No visit is left to use. Check states=, ignore= and baseline=.")

    by_person = used.groupby("person")
    state = by_person["state"].last()
    left = used["time"].where(used["state"] == 1, 0).groupby(used["person"]).max().to_numpy()
    right = np.where(state > 1, by_person["time"].last(), np.inf)
    first = replace(table, frame=table.frame.loc[by_person.head(1).index].reset_index(drop=True))
    covariates = other_columns(first, names.values())
    clocks = [names[role] for role in ("time", "baseline") if role in names]
    notes, facts = tuple(label_notes(table, [*clocks, *covariates.select_dtypes(float)])), facts_of(first, covariates)
    covariates.insert(0, names["person"], pd.Categorical(people[state.index]))

    counts = [("people", f"state {k}", int(np.sum(state == k))) for k in (1, 2, 3)]
    counts += [("people", "excluded: prevalent", len(early))]
    counts += [("people", "excluded: no usable visit", len(people) - len(state) - len(early))]
    counts += [("visits", name, int(np.sum(fate == name))) for name in ("used", *_VISIT_FATES)]
    notes += table.notes + tuple(f"{n:,} people were {what}." for _, what, n in counts[3:5] if n)
    for note in notes:
        warn(note)
    remarks = table.remarks + ("Times are years since baseline.",) * dated
    rows = RowNames(np.arange(1, len(state) + 1), people[state.index], "person")
    flow = pd.DataFrame(counts, columns=["unit", "outcome", "count"])
    return Data(
        left, right, state.to_numpy(), covariates, rows, notes + remarks, flow, is_synthetic(source), facts, remarks
    )

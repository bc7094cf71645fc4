"""Read and check `left`, `right` and `entry=` in a table with one row per person, and refuse impossible intervals."""

from typing import Any, NamedTuple

import numpy as np

from tsm_jax.data.checks import plausibility
from tsm_jax.data.cohort import Data
from tsm_jax.data.columns import findings, times
from tsm_jax.data.columns.table import Table
from tsm_jax.data.intervals import baseline_test


class Intervals(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    readable: np.ndarray
    dated: bool
    origins: np.ndarray
    problems: list[str]
    notes: list[str]
    is_in_years: bool


def read(
    table: Table, names: list[str], state: np.ndarray, baseline: str | float | None, date_format: str | None
) -> Intervals:
    """The two bounds as times since baseline. Bounds that differ only by rounding are made equal."""
    everyone = np.ones(len(state), bool)
    low, high = (times.read_times(table, name, date_format, everyone) for name in names[:2])
    problems = [*low.problems, *(high.problems or times.mismatch(low, high))]
    notes = [*low.notes, *high.notes, *times.calendar_notes(table, low, everyone, not baseline, date_format)]
    readable, left, right = ~low.unreadable & ~high.unreadable, low.values, high.values
    origins = np.zeros(len(state))
    if baseline is not None:
        origin = times.read_baseline(table, baseline, low, date_format, everyone)
        origins = origin.values
        if (absent := ~np.isfinite(origin.values) & ~origin.unreadable).any():
            problems.append(f"Column {baseline!r} is empty in {table.rows(absent)}. Fill it in.")
        (left, right), more = times.since(origin, low, high)
        problems, notes = [*problems, *origin.problems], [*notes, *origin.notes, *more]
        readable &= np.isfinite(origin.values)
    elif low.dated or high.dated:
        problems.append(
            f"Column {(low if low.dated else high).name!r} holds dates, but times must count from each person's "
            "baseline. Name the column with that date as baseline= (--baseline). If they are not dates, give "
            f"date_format={times.AS_NUMBERS!r}."
        )
    if problems and (low.dated or high.dated):
        readable, left = ~everyone, np.nan * left
    stored_alike = times.stored_alike(low, high) & (low.single or high.single)
    same = np.where(state == 1, times.alike(low, high), stored_alike)
    return Intervals(
        left + 0.0, np.where(same, left, right), readable, low.dated, origins, problems, notes, low.is_in_years
    )


def problems_of(table: Table, names: list[str], bounds: Intervals, data: Data) -> list[str]:
    (low, high), left, right = map(repr, names[:2]), bounds.left, bounds.right
    found, no_right = data.state > 1, np.isnan(right) | (right == np.inf)
    still_negative = f"Put the last negative visit in {low} and leave {high} empty, or correct the state."
    ends_negative = (data.state == 1) & (right > left) & ~no_right
    if ends_negative.any() and (repeated := plausibility.repeated_ids(data)):
        still_negative = (
            f"{repeated}, so they seem to be stretches between visits. Read them as visits, with that column as "
            f"person=, time={high}, finding={names[2]!r} and the time at which people start, such as 0, as "
            "baseline= (--person, --time, --finding, --baseline)."
        )
    faults = [
        (
            np.isnan(left) | (left == np.inf),
            f"{low} is missing or infinite",
            "Give the time of the last negative visit. Where R's interval2 coding has NA because there was none "
            "after baseline, put 0. Do not remove these people.",
        ),
        (left < 0, f"{low} is negative", "Count time from baseline."),
        ((right < left) & np.isfinite(left), f"{high} is below {low}", "Check whether the two are swapped."),
        (found & no_right, f"State 2 or 3 has no finite {high}", "Give the time of the visit with the finding."),
        (
            found & (right == left) & ~no_right,
            f"State 2 or 3 has {high} equal to {low}",
            f"{low} must be the last negative visit before the finding.",
        ),
        (ends_negative, f"State 1 has a finite {high} above {low}", still_negative),
    ]
    faults = [(mask & bounds.readable, what, remedy) for mask, what, remedy in faults]
    return [f"{what} in {table.rows(mask)}. {remedy}" for mask, what, remedy in faults if mask.any()]


def entry_of(
    table: Table, name: str, left: str, baseline: str | float | None, date_format: str | None, bounds: Intervals
) -> tuple[np.ndarray, list[str]]:
    """Each person's time of entry since baseline, and the problems."""
    everyone = np.ones(len(bounds.left), bool)
    joined, low = (times.read_times(table, column, date_format, everyone) for column in (name, left))
    if problems := joined.problems or times.mismatch(low, joined):
        return 0 * bounds.left, list(problems)
    entry = joined.values
    if baseline is not None:
        (entry,), _ = times.since(times.read_baseline(table, baseline, low, date_format, everyone), joined)
    entry = np.where(times.alike(joined, low), bounds.left, entry)
    faults = [
        (~np.isfinite(entry), f"{name!r} is missing or infinite", "For someone followed from baseline, give that."),
        (entry < 0, f"{name!r} is before baseline", "Count both from one baseline."),
        (bounds.left < entry, f"{left!r} is below {name!r}", "With no later negative visit, make the two equal."),
    ]
    faults = [(mask & bounds.readable, what, remedy) for mask, what, remedy in faults]
    return entry, [f"{what} in {table.rows(mask)}. {remedy}" for mask, what, remedy in faults if mask.any()]


def with_baseline_test(
    table: Table, names: list[str], asked: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray, Intervals, list[str]]:
    """The results at baseline, the states, the bounds and the problems. With no state, any finding is state 2."""
    result = baseline_test.results(table, asked["at_baseline"])
    prevalent = result == 1
    if len(names) == 3:
        found, problems = findings.states(table, names[2], asked["states"])
    else:
        found, problems = np.ones(len(result), int), []
    bounds = read(table, names, found, asked["baseline"], asked["date_format"])
    if len(names) < 3:
        found += prevalent | (np.isfinite(bounds.right) & (bounds.right != bounds.left))
    if (wrong := prevalent & ((found == 1) | (bounds.left > 0))).any():
        problems.append(
            f"A finding at baseline has state 1, or a later negative test, in {table.rows(wrong)}. Correct it."
        )
    left, right = (np.where(prevalent, 0, bound) for bound in (bounds.left, bounds.right))
    return result, found, bounds._replace(left=left, right=right, readable=bounds.readable & ~prevalent), problems

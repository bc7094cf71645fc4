"""Read a table with one row per person."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tsm_jax import limits
from tsm_jax.data import checks, findings, survey_columns, times
from tsm_jax.data.cohort import OUTCOMES, Data, doubts, history_of, with_survey
from tsm_jax.data.covariates import facts_of, label_notes, other_columns
from tsm_jax.data.history import implied
from tsm_jax.data.recipe import recipe_of
from tsm_jax.data.sources import Source, is_synthetic, open_table
from tsm_jax.data.table import Table, find_column, match_column
from tsm_jax.data.visits import visits_in
from tsm_jax.data.wording import wording_of
from tsm_jax.errors import DataError, warn

AS_VISITS = "read_visits"
"""A simulated table of visits has the arguments that read it in its `attrs`, under this key."""
_BAYESTSM_NAMES = {"left": "L", "right": "R", "state": "d"}


def _outcome_columns(table: Table, given: dict[str, str | None]) -> list[str]:
    columns, found = list(table.frame.columns), []
    problems: list[str] = []
    for role, name in given.items():
        default = match_column(role, columns) or match_column(_BAYESTSM_NAMES[role], columns) or role
        try:
            found.append(find_column(name or default, columns, f"Name the column with {role}= (--{role})."))
        except DataError as error:
            problems += error.problems
    if not problems and len(set(found)) < 3:
        problems.append(f"left, right and state must be three different columns, not {found}.")
    if problems:
        raise DataError(*problems, *checks.hint_of_rounds(columns))
    return found


class _Intervals(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    readable: np.ndarray
    dated: bool
    origins: np.ndarray
    problems: list[str]
    notes: list[str]


def _intervals(
    table: Table, names: list[str], state: np.ndarray, baseline: str | float | None, date_format: str | None
) -> _Intervals:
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
    return _Intervals(left + 0.0, np.where(same, left, right), readable, low.dated, origins, problems, notes)


def _interval_problems(table: Table, names: list[str], bounds: _Intervals, data: Data) -> list[str]:
    (low, high), left, right = map(repr, names[:2]), bounds.left, bounds.right
    found, no_right = data.state > 1, np.isnan(right) | (right == np.inf)
    still_negative = f"Put the last negative visit in {low} and leave {high} empty, or correct the state."
    ends_negative = (data.state == 1) & (right > left) & ~no_right
    if ends_negative.any() and (repeated := checks.repeated_ids(data)):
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


def _entry(
    table: Table, name: str, left: str, baseline: str | float | None, date_format: str | None, bounds: _Intervals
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


def inspect(
    source: Source,
    *,
    left: str | None = None,
    right: str | None = None,
    state: str | None = None,
    states: Mapping[Any, int] | None = None,
    baseline: str | float | None = None,
    entry: str | None = None,
    count: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    date_format: str | None = None,
    **file_options: str | None,
) -> tuple[Data, list[str]]:
    """The data with faulty rows left in, and every problem. `usable` picks the sound rows."""
    sampling = {"count": count, "weights": weights, "cluster": cluster, "strata": strata}
    if AS_VISITS in getattr(source, "attrs", {}):
        return visits_in(source, **getattr(source, "attrs", {})[AS_VISITS] | sampling), []
    given = dict(zip(OUTCOMES, (left, right, state), strict=True))
    expected = [name for role in OUTCOMES for name in ([given[role]] if given[role] else [role, _BAYESTSM_NAMES[role]])]
    table = open_table(source, [str(name) for name in expected], **file_options)
    if len(table.frame) > limits.PEOPLE:
        raise DataError(f"There are {len(table.frame):,} people; the limit is {limits.PEOPLE:,}. Fit a random sample.")
    names = _outcome_columns(table, given)
    if isinstance(baseline, str):
        baseline = find_column(baseline, table.frame.columns, "Check baseline= (--baseline).")
    if entry is not None:
        entry = find_column(str(entry), table.frame.columns, "Check entry= (--entry).")
    found, problems = findings.states(table, names[2], states)
    bounds = _intervals(table, names, found, baseline, date_format)
    of_survey = survey_columns.find(table, sampling, [*names, baseline, entry])
    covariates = other_columns(table, [*names, baseline, *survey_columns.not_covariates(of_survey)])
    notes = (*table.notes, *bounds.notes, *label_notes(table, covariates.select_dtypes(float)))
    remarks = table.remarks + ((times.IN_YEARS,) if bounds.dated else ())
    open_ended = (found == 1) & bounds.readable & (np.isnan(bounds.right) | (bounds.right == bounds.left))
    data = Data(
        bounds.left,
        np.where(open_ended, np.inf, bounds.right),
        found,
        covariates,
        table.rows,
        notes + remarks,
        synthetic=is_synthetic(source),
        _facts=facts_of(table, covariates),
        _remarks=remarks,
        _wording=wording_of(states, names[0], bounds.dated, baseline),
    )
    problems += bounds.problems + _interval_problems(table, names, bounds, data)
    if entry is not None and not bounds.problems:
        joined, of_entry = _entry(table, entry, names[0], baseline, date_format, bounds)
        data = replace(data, _history=implied(data.left, data.right, data.state, joined))
        problems += of_entry
    asked = given | {"states": states, "baseline": baseline, "entry": entry, "date_format": date_format}
    history = history_of(data)
    data = replace(
        data, _recipe=recipe_of(asked, None if bounds.dated else bounds.origins, history.time[history.first])
    )
    survey, faults = survey_columns.read(table, of_survey)
    if problems := problems + faults:
        return data if faults else with_survey(data, survey), problems
    data, more = survey_columns.attach(data, survey)
    remarks += tuple(more)
    return replace(data, notes=(*notes, *checks.of_people(data), *checks.of_any(data), *remarks), _remarks=remarks), []


def usable(data: Data) -> np.ndarray:
    at_baseline = (data.right == 0) & (data.flow is not None)  # only a history can have a prevalent finding
    timed = (data.left >= 0) & ((data.right > data.left) | at_baseline)
    return timed & (data.state > 0) & ((data.state == 1) == np.isinf(data.right))


def read(
    source: Source | Data,
    *,
    left: str | None = None,
    right: str | None = None,
    state: str | None = None,
    states: Mapping[Any, int] | None = None,
    baseline: str | float | None = None,
    entry: str | None = None,
    count: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read and validate one row per person. No row is dropped, unless its count is 0.

    Args:
        source: a pandas, polars or Arrow table, or a delimited text, Excel, Parquet, SPSS, Stata, SAS or RDS file.
        left, right, state: column names, if they are not these or BayesTSM's `L`, `R` and `d`.
        states: findings to states, such as {"HPV+": 1, "CIN2": 2, "CIN3+": 3}.
        baseline: a column or a number to count `left` and `right` from. Dates need one, and become years.
        entry: a column with the time at which each person joined, known to be healthy, if that is after baseline.
        count: a column with the number of alike people that each row stands for.
        weights: a column of sampling weights, such as the inverse of the chance of being sampled.
        cluster, strata: the columns of the sampling design; several may name one together.
        date_format: such as "%d/%m/%Y", where the dates leave it open.
        encoding, decimal, sheet: needed only where the file leaves them open.

    Raises:
        DataError: listing every problem, with its rows and a remedy.
    """
    if isinstance(source, Data):
        if any(each is not None for each in (count, weights, cluster, strata)):
            raise DataError("These data have been read. Give count, weights, cluster and strata when first reading.")
        return source
    data, problems = inspect(
        source,
        left=left,
        right=right,
        state=state,
        states=states,
        baseline=baseline,
        entry=entry,
        count=count,
        weights=weights,
        cluster=cluster,
        strata=strata,
        date_format=date_format,
        encoding=encoding,
        decimal=decimal,
        sheet=sheet,
    )
    if problems:
        raise DataError(*problems)
    for note in doubts(data):
        warn(note)
    return data

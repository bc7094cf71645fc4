"""`tsm.read`, for a table with one row per person: its arguments, its default column names, and its steps in order."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tsm_jax import limits
from tsm_jax.data import survey_columns
from tsm_jax.data.checks import plausibility, undeclared
from tsm_jax.data.cohort import OUTCOMES, Data, doubts, recipe, with_survey
from tsm_jax.data.columns import findings, times
from tsm_jax.data.columns.covariates import facts_of, label_notes, other_columns
from tsm_jax.data.columns.table import Table, find_column, match_column
from tsm_jax.data.formats.sources import Source, is_synthetic, open_table
from tsm_jax.data.history import implied
from tsm_jax.data.intervals import baseline_test, last_interval
from tsm_jax.data.panels.reading import AS_PANEL, panel_in
from tsm_jax.data.recipe import recipe_of
from tsm_jax.data.survey import ARRAYS
from tsm_jax.data.visits.reading import visits_in
from tsm_jax.data.wording import wording_of
from tsm_jax.errors import DataError, safe, warn, with_known_arguments

AS_VISITS = "read_visits"
"""A simulated table of visits has the arguments that read it in its `attrs`, under this key."""
_BAYESTSM_NAMES = {"left": "L", "right": "R", "state": "d"}


def _outcome_columns(table: Table, asked: dict[str, Any]) -> list[str]:
    columns, found = list(table.frame.columns), []
    problems: list[str] = []
    for role in OUTCOMES:
        name = asked[role] or match_column(role, columns) or match_column(_BAYESTSM_NAMES[role], columns)
        if role == "state" and name is None and asked["at_baseline"] is not None:
            continue
        try:
            found.append(find_column(name or role, columns, f"Name the column with {role}= (--{role})."))
        except DataError as error:
            problems += error.problems
    if not problems and len(set(found)) < len(found):
        problems.append(f"left, right and state must be three different columns, not {found}.")
    if problems:
        raise DataError(*problems, *plausibility.hint_of_rounds(columns))
    return found


def _columns_of(table: Table, given: dict[str, Any]) -> dict[str, Any]:
    """The arguments, with the columns that they name. What a file's companion declares fills the gaps."""
    defaults = read.__kwdefaults__ or {}
    asked = defaults | table.reading | {name: value for name, value in given.items() if value is not None}
    asked["lonely"] = table.reading.get("lonely", asked["lonely"])
    for role in ("baseline", "entry", "at_baseline"):
        if asked[role] is not None and (role != "baseline" or isinstance(asked[role], str)):
            asked[role] = find_column(
                str(asked[role]), table.frame.columns, f"Check {role}= (--{role.replace('_', '-')})."
            )
    if asked["entry"] is not None and asked["at_baseline"] is not None:
        raise DataError("Someone who joins late has no test at baseline. Give entry or at_baseline, not both.")
    return asked


def _open(source: Source, given: dict[str, Any]) -> Table:
    expected = []
    for role in OUTCOMES:
        expected += [str(given[role])] if given.get(role) else [role, _BAYESTSM_NAMES[role]]
    table = open_table(source, expected, **{name: given.get(name) for name in ("encoding", "decimal", "sheet")})
    if len(table.frame) > limits.PEOPLE:
        raise DataError(f"There are {len(table.frame):,} people; the limit is {limits.PEOPLE:,}. Fit a random sample.")
    return table


def inspect(source: Source, **given: Any) -> tuple[Data, list[str]]:
    """With `read`'s arguments: the data with faulty rows left in, and every problem. `usable` picks the sound rows."""
    for key, reader in ((AS_VISITS, visits_in), (AS_PANEL, panel_in)):
        if key in getattr(source, "attrs", {}):
            sampling = {name: value for name, value in given.items() if name in (*ARRAYS, "lonely", "unit", "ages")}
            return reader(source, **getattr(source, "attrs", {})[key] | sampling), []
    table = _open(source, given)
    asked = _columns_of(table, given)
    names = _outcome_columns(table, asked)
    baseline, entry, date_format = asked["baseline"], asked["entry"], asked["date_format"]
    if asked["at_baseline"] is None:
        result, (found, problems) = None, findings.states(table, names[2], asked["states"])
        bounds = last_interval.read(table, names, found, baseline, date_format)
    else:
        result, found, bounds, problems = last_interval.with_baseline_test(table, names, asked)
    used = [*names, baseline, asked["at_baseline"]]
    of_survey = survey_columns.find(table, {role: asked[role] for role in ARRAYS}, [*used, entry])
    covariates = other_columns(table, [*used, *survey_columns.not_covariates(of_survey)])
    notes = [*table.notes, *bounds.notes, *label_notes(table, covariates.select_dtypes(float))]
    remarks = table.remarks + ((times.IN_YEARS,) if bounds.dated else ())
    open_ended = (found == 1) & bounds.readable & (np.isnan(bounds.right) | (bounds.right == bounds.left))
    data = Data(
        bounds.left,
        np.where(open_ended, np.inf, bounds.right),
        found,
        covariates,
        table.rows,
        (*notes, *remarks),
        synthetic=is_synthetic(source),
        _facts=facts_of(table, covariates),
        _remarks=remarks,
        _wording=wording_of(asked, names[0], bounds.is_in_years, bounds.dated, bounds.left),
    )
    problems += bounds.problems + last_interval.problems_of(table, [*names, "state"], bounds, data)
    joined = np.zeros(len(data))
    if entry is not None and not bounds.problems:
        joined, of_entry = last_interval.entry_of(table, entry, names[0], baseline, date_format, bounds)
        data = replace(data, _history=implied(data.left, data.right, data.state, joined))
        problems += of_entry
    elif result is not None:
        data = replace(data, _history=baseline_test.history(data.left, data.right, data.state, result))
    elif not problems:
        notes += safe(undeclared.of_entry(table, data, names[0], bounds.origins, date_format))
    for_others = asked | {"entry": None}  # it changes nobody's own risks
    data = replace(data, _recipe=recipe_of(for_others, None if bounds.dated else bounds.origins, joined))
    survey, faults = survey_columns.read(table, of_survey, asked["lonely"])
    if problems := problems + faults:
        return data if faults else with_survey(data, survey), problems
    data, more = survey_columns.attach(data, survey)
    remarks += tuple(more)
    notes += [*plausibility.of_people(data), *safe(undeclared.of_counts_and_weights(data)), *plausibility.of_any(data)]
    return replace(data, notes=(*notes, *safe(remarks)), _remarks=remarks), []


def usable(data: Data) -> np.ndarray:
    at_baseline = (data.right == 0) & (data.flow is not None or bool((recipe(data).arguments or {}).get("at_baseline")))
    timed = (data.left >= 0) & ((data.right > data.left) | at_baseline)
    return timed & (data.state > 0) & ((data.state == 1) == np.isinf(data.right))


@with_known_arguments
def read(
    source: Source | Data,
    *,
    left: str | None = None,
    right: str | None = None,
    state: str | None = None,
    states: Mapping[Any, int] | None = None,
    baseline: str | float | None = None,
    unit: str | None = None,
    ages: bool | None = None,
    entry: str | None = None,
    at_baseline: str | None = None,
    count: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely: str = "refuse",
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
        unit, ages: as for `read_visits`.
        entry: a column with the time at which each person joined, known to be healthy, if that is after baseline.
        at_baseline: a column with 1 for a finding at baseline and 0 for a negative test then; empty for no test. It
            allows a `prevalent` part. With it, `state` may be absent, and every finding is then state 2.
        count: a column with the number of alike people that each row stands for.
        weights: a column of sampling weights, such as the inverse of the chance of being sampled.
        cluster, strata: the columns of the sampling design; several may name one together.
        lonely: "refuse" a stratum with one cluster, or "certainty" if it was sure to be taken, and so has no variance.
        date_format: such as "%d/%m/%Y", where the dates leave it open.
        encoding, decimal, sheet: needed only where the file leaves them open.

    Raises:
        DataError: listing every problem, with its rows and a remedy.
    """
    if isinstance(source, Data):
        if any(each is not None for each in (count, weights, cluster, strata, unit, ages)):
            raise DataError("These data have been read. Give their design and their time scale when first reading.")
        return source
    data, problems = inspect(**locals())
    if problems:
        raise DataError(*problems)
    for note in doubts(data):
        warn(note)
    return data

"""Read a table with one row per person."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tsm_jax import limits
from tsm_jax.data import cells, findings
from tsm_jax.data.cohort import OUTCOMES, Data, doubts
from tsm_jax.data.covariates import facts_of, label_notes, other_columns
from tsm_jax.data.sources import Source, is_synthetic, open_table
from tsm_jax.data.table import Table, find_column, match_column
from tsm_jax.errors import DataError, warn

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
        raise DataError(*problems)
    return found


def _interval_problems(
    table: Table, names: list[str], left: np.ndarray, right: np.ndarray, state: np.ndarray, readable: np.ndarray
) -> list[str]:
    low, high = map(repr, names[:2])
    found, no_right = state > 1, np.isnan(right) | (right == np.inf)
    checks = [
        (
            np.isnan(left) | (left == np.inf),
            f"{low} is missing or infinite",
            "Give the time of the last negative visit, or 0 for baseline.",
        ),
        (left < 0, f"{low} is negative", "Count time from baseline."),
        ((right < left) & np.isfinite(left), f"{high} is below {low}", "Check whether the two are swapped."),
        (found & no_right, f"State 2 or 3 has no finite {high}", "Give the time of the visit with the finding."),
        (
            found & (right == left) & ~no_right,
            f"State 2 or 3 has {high} equal to {low}",
            f"{low} must be the last negative visit before the finding.",
        ),
        (
            (state == 1) & (right > left) & ~no_right,
            f"State 1 has a finite {high} above {low}",
            f"Put the last negative visit in {low} and leave {high} empty, or correct the state.",
        ),
    ]
    return [
        f"{what} in {table.rows(mask & readable)}. {remedy}" for mask, what, remedy in checks if (mask & readable).any()
    ]


def inspect(
    source: Source,
    *,
    left: str | None = None,
    right: str | None = None,
    state: str | None = None,
    states: Mapping[Any, int] | None = None,
    **file_options: str | None,
) -> tuple[Data, list[str]]:
    """The data with faulty rows left in, and every problem. `usable` picks the sound rows."""
    given = dict(zip(OUTCOMES, (left, right, state), strict=True))
    expected = [name for role in OUTCOMES for name in ([given[role]] if given[role] else [role, _BAYESTSM_NAMES[role]])]
    table = open_table(source, [str(name) for name in expected], **file_options)
    if len(table.frame) > limits.PEOPLE:
        raise DataError(f"There are {len(table.frame):,} people; the limit is {limits.PEOPLE:,}. Fit a random sample.")
    names = _outcome_columns(table, given)
    (low, bad_low), (high, bad_high) = (cells.numbers(table, name) for name in names[:2])
    found, problems = findings.states(table, names[2], states)
    problems += [
        cells.unreadable(table, name, bad) for name, bad in zip(names, (bad_low, bad_high), strict=False) if bad.any()
    ]
    problems += _interval_problems(table, names, low, high, found, ~bad_low & ~bad_high)
    covariates = other_columns(table, names)
    notes = (*table.notes, *label_notes(table, [*names[:2], *covariates.select_dtypes(float)]), *table.remarks)
    high = np.where((found == 1) & ~(high < low) & ~((high > low) & np.isfinite(high)) & ~bad_high, np.inf, high)
    return Data(
        low + 0.0,
        high,
        found,
        covariates,
        table.rows,
        notes,
        None,
        is_synthetic(source),
        facts_of(table, covariates),
        table.remarks,
    ), problems


def usable(data: Data) -> np.ndarray:
    timed = (data.left >= 0) & (data.right > data.left)
    return timed & (data.state > 0) & ((data.state == 1) == np.isinf(data.right))


def read(
    source: Source | Data,
    *,
    left: str | None = None,
    right: str | None = None,
    state: str | None = None,
    states: Mapping[Any, int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read and validate one row per person. No row is dropped.

    Args:
        source: a DataFrame, or a delimited text, Excel, Parquet, SPSS, Stata, SAS or RDS file.
        left, right, state: column names, if they are not these or BayesTSM's `L`, `R` and `d`.
        states: findings to states, such as {"HPV+": 1, "CIN2": 2, "CIN3+": 3}.
        encoding, decimal, sheet: needed only where the file leaves them open.

    Raises:
        DataError: listing every problem, with its rows and a remedy.
    """
    if isinstance(source, Data):
        return source
    data, problems = inspect(
        source, left=left, right=right, state=state, states=states, encoding=encoding, decimal=decimal, sheet=sheet
    )
    if problems:
        raise DataError(*problems)
    for note in doubts(data):
        warn(note)
    return data

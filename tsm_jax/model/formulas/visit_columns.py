"""The covariates of each test, which a sensitivity reads: the visit's own where they change, and else the person's."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Cohort, Data, history_of, own_history, row_names, with_history
from tsm_jax.data.columns.table import RowNames, match_column
from tsm_jax.data.history import UNTESTED, History


def is_test(history: History, symptomatic: bool) -> np.ndarray:
    """For each row. Symptoms are no test."""
    return (history.finding != UNTESTED) & ~((history.finding == 3) & symptomatic)


def names(data: Data) -> list[str]:
    history = own_history(data)
    return [] if history is None else list(history.columns.columns)


def among(data: Data, variables: Iterable[str]) -> dict[str, str]:
    """Those of a formula's variables that change between visits, with their columns."""
    found = {name: match_column(name, names(data)) for name in variables}
    return {name: column for name, column in found.items() if column is not None}


def keeping(data: Cohort, columns: dict[str, str]) -> Cohort:
    """With only these, under the formula's spelling."""
    if (history := own_history(data)) is None:
        return data
    kept = pd.DataFrame({name: history.columns[column] for name, column in columns.items()})
    return with_history(data, replace(history, columns=kept))


def gaps(data: Data, symptomatic: bool) -> dict[str, np.ndarray]:
    """By column, the people who lack it at a test."""
    found = {}
    for name in names(data):
        history = history_of(data)
        lacking = history.person[history.columns[name].isna().to_numpy() & is_test(history, symptomatic)]
        if len(lacking):
            found[name] = np.isin(np.arange(len(data)), lacking)
    return found


def testees(data: Data, symptomatic: bool) -> np.ndarray:
    """Whose each test is."""
    history = history_of(data)
    return history.person[is_test(history, symptomatic)]


def of_tests(data: Data, symptomatic: bool) -> tuple[pd.DataFrame, RowNames]:
    """One row for each test, named as its person is."""
    history = history_of(data)
    tests = np.flatnonzero(is_test(history, symptomatic))
    table = data.covariates.iloc[history.person[tests]].reset_index(drop=True)
    own = {name: column.iloc[tests].array for name, column in history.columns.items()}
    return table.assign(**own), row_names(data)[history.person[tests]]  # type: ignore[arg-type]

"""Read `at_baseline=`: the result of a test at baseline, in a table with one row per person."""

from dataclasses import replace

import numpy as np

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import Table
from tsm_jax.data.history import UNTESTED, History, implied
from tsm_jax.errors import DataError


def results(table: Table, name: str) -> np.ndarray:
    """1 for a finding, 0 for none, and NaN for no test, which may be empty or a negative code such as −999."""
    values, bad = cells.numbers(table, name)
    if (wrong := bad | ((values > 0) & (values != 1))).any():
        raise DataError(
            f"Column {name!r} is not a result at baseline in {table.rows(wrong, table.frame[name])}. Give 1 for a "
            "finding, 0 for a negative test, and leave it empty for no test."
        )
    return np.where(values < 0, np.nan, values)


def history(left: np.ndarray, right: np.ndarray, state: np.ndarray, result: np.ndarray) -> History:
    """Someone with a finding at baseline has only that row."""
    whole = implied(left, right, state)
    finding = whole.finding.copy()
    finding[whole.first] = np.where(result == 0, 1, UNTESTED)
    kept = np.setdiff1d(np.arange(len(finding)), whole.first[result == 1])
    return replace(whole, person=whole.person[kept], time=whole.time[kept], finding=finding[kept])

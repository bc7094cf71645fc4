"""The table of `Data.describe()`: numbers of people, follow-up and covariates, by the state found."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.survey import Survey


def cohort_table(
    subgroups: dict[str, np.ndarray], last_visit: np.ndarray, covariates: pd.DataFrame, survey: Survey
) -> pd.DataFrame:
    groups, rows = [np.ones(len(last_visit), bool), *subgroups.values()], []
    counts, weights = survey.count, survey.total

    def add(variable: object, statistic: str, of_group: Callable[[np.ndarray], Any]) -> None:
        rows.append([str(variable), statistic, *(float(of_group(group)) for group in groups)])

    def mean(values: np.ndarray, group: np.ndarray) -> float:
        known = group & np.isfinite(values)
        return np.average(values[known], weights=weights[known]) if weights[known].any() else np.nan

    def sd(values: np.ndarray, group: np.ndarray) -> float:
        people = counts[group & np.isfinite(values) & (weights > 0)].sum()
        return (
            (mean((values - mean(values, group)) ** 2, group) * people / (people - 1)) ** 0.5 if people > 1 else np.nan
        )

    def add_share(variable: object, statistic: str, has: Any, known: np.ndarray) -> None:
        add(variable, statistic, lambda group: 100 * mean(np.asarray(has, float), group & known))

    def add_spread(variable: object, values: np.ndarray) -> None:
        add(variable, "mean", lambda group: mean(values, group))
        add(variable, "sd", lambda group: sd(values, group))

    def add_column(name: object, column: pd.Series) -> None:
        known = column.notna().to_numpy()
        if isinstance(column.dtype, pd.CategoricalDtype):
            levels = list(column.cat.categories)
            if len(levels) > min(30, max(counts.sum() / 2, 5)):  # listing them would list people
                add(name, "distinct values", lambda group: column[group].nunique())
                levels = []
            for level in levels:
                add_share(name, f"% {level}", column == level, known)
        elif column.dtype == float and column[known].isin([0, 1]).all():
            add_share(name, "%", column == 1, known)
        elif column.dtype == float:
            add_spread(name, column.to_numpy())
        if not known.all():
            add(name, "missing", lambda group: counts[group & ~known].sum())

    add("people", "count", lambda group: counts[group].sum())
    if not weights.all():
        add("people", "with a weight above 0", lambda group: counts[group & (weights > 0)].sum())
    add("people", "% of total", lambda group: 100 * weights[group].sum() / weights.sum())
    add("people", "without follow-up", lambda group: counts[group & (last_visit == 0)].sum())
    add_spread("time of last visit", last_visit)
    add("time of last visit", "max", lambda group: pd.Series(last_visit[group]).max())
    for name, column in covariates.items():
        add_column(name, column)
    return pd.DataFrame(rows, columns=["variable", "statistic", "total", *subgroups])

"""Warn of columns that look like counts, weights or times of entry, and were not read as that."""

import re

import numpy as np
import pandas as pd

from tsm_jax.data import survey_columns
from tsm_jax.data.checks.plausibility import ID, is_named
from tsm_jax.data.cohort import Data, survey_of
from tsm_jax.data.columns import times
from tsm_jax.data.columns.table import Table
from tsm_jax.data.survey import Survey

_COUNT = re.compile(r"_?(counts?|freq|frequency|n_?(obs|people|persons|women|patients|subjects))_?")
_MAYBE_COUNT = re.compile(r"n|w|wt|weights?|fweight|number|num|cases|total|people|persons|women|size")
_KIND = r"samp(le|ling)?|surv(ey)?|svy|design|ipw?|p|prob|pers(on)?|final|exam|analysis|inv(erse)?|cal(ib)?|case_cohort"
_WEIGHT = re.compile(rf"_?(({_KIND})_?(weights?|wts?|wgt|w)|(weights?|wt|wgt|w)_?({_KIND})|ipw|wt(mec|int)\w+|llcpwt)")
_MAYBE_WEIGHT = re.compile(r"w|wt|wgt|sw|weights?")
_ENTRY = re.compile(
    r"(\w+_)?(entry|enter(ed)?|enrol+(ed|ment)?|join(ed)?|recruit(ed|ment)?|trunc(ation)?|t?start)(_?\w+)?"
)
_FEW_VALUES, _ENOUGH = 12, 10


def _may_be_counts(data: Data, name: str, values: np.ndarray, others: pd.DataFrame) -> bool:
    """Whole numbers, in a table whose rows are otherwise all different. A vague name needs a table of few kinds."""
    numbers_the_rows = len(set(values)) == len(values) and np.all(np.diff(values) > 0)
    if not np.all((values >= 0) & (values % 1 == 0)) or values.max() <= 1 or numbers_the_rows:
        return False
    if not is_named(name, _COUNT):
        on_a_grid = 3 * len(np.unique([data.left, data.right])) <= len(data)
        few_kinds = all(column.nunique() <= max(_FEW_VALUES, len(data) / 10) for _, column in others.items())
        has_ids = any(is_named(other, ID) and column.is_unique for other, column in others.items())
        if not on_a_grid or not few_kinds or has_ids or values.std() < 0.3 * values.mean():  # as body weights do
            return False
    outcomes = pd.DataFrame({0: data.left, 1: data.right, 2: data.state})
    return not pd.concat([outcomes, others], axis=1).duplicated().any()


def _may_be_weights(data: Data, name: str, values: np.ndarray) -> bool:
    """Under a vague name, they must not pass for body weights: findings weigh far less, or they vary threefold."""
    known, found = values[np.isfinite(values)], data.state > 1
    if not len(known) or known.min() < 0 or known.min() == known.max():
        return False
    if is_named(name, _WEIGHT):
        return True
    if not is_named(name, _MAYBE_WEIGHT) or min(found.sum(), (~found).sum()) < _ENOUGH or not np.isfinite(values).all():
        return False
    return bool(
        values[~found].mean() > 1.5 * values[found].mean() or np.quantile(values, 0.9) > 3 * np.quantile(values, 0.1)
    )


def of_counts_and_weights(data: Data) -> list[str]:
    survey, notes = survey_of(data), []
    if survey_columns.not_covariates(survey.columns):
        return _of_declared_weights(data, survey)
    for name, column in data.covariates.select_dtypes(float).items():
        name, values = str(name), column.to_numpy()
        is_vague = is_named(name, _COUNT) or is_named(name, _MAYBE_COUNT)
        if is_vague and _may_be_counts(data, name, values, data.covariates.drop(columns=name)):
            notes.append(
                f"Column {name!r} looks like a count, which makes these {len(data):,} rows {values.sum():,.0f} people. "
                f"Each row is fitted as one person. If it is a count, give count={name!r} (--count). If it is a "
                "sampling weight, give it as weights= (--weights)."
            )
        elif _may_be_weights(data, name, values):
            weighted = np.average(data.state > 1, weights=np.nan_to_num(values))
            notes.append(
                f"Column {name!r} looks like a sampling weight, and is not used as one. With it, {weighted:.1%} have a "
                f"finding, and without it {np.mean(data.state > 1):.1%}. If it is one, give weights={name!r} "
                "(--weights); if not, rename it."
            )
    return notes


def _of_declared_weights(data: Data, survey: Survey) -> list[str]:
    if survey.weights is None or survey.columns.keys() != {"weights"}:
        return []
    (name,) = survey.columns["weights"]
    return [
        f"The weights in {name!r} look like counts. As weights, they make these {len(data):,} rows a sample of "
        f"{len(data):,} people, with intervals about {np.sqrt(survey.weights.mean()):.2g} times too wide for "
        f"{survey.weights.sum():,.0f}. If they are counts, give count={name!r} (--count) in place of weights=."
    ] * _may_be_counts(data, name, survey.weights, data.covariates)


def of_entry(table: Table, data: Data, left: str, origins: np.ndarray, date_format: str | None) -> list[str]:
    """For one row per person: a column on the scale of `left` that lies between it and baseline."""
    everyone = np.ones(len(table.frame), bool)
    for name in data.covariates.columns:
        if not is_named(name, _ENTRY) and (data.covariates[name].dtype != float or np.any(data.left == 0)):
            continue
        joined, last = (times.read_times(table, column, date_format, everyone) for column in (name, left))
        if (
            joined.problems
            or joined.dated != last.dated
            or not np.all((origins <= joined.values) & (joined.values <= last.values))
        ):
            continue
        late, at_entry = joined.values > origins, times.alike(joined, last) & (joined.values > origins)
        if late.sum() >= _ENOUGH and (is_named(name, _ENTRY) or _ENOUGH <= at_entry.sum() < len(late)):
            return [
                f"Column {name!r} looks like a time of entry: for {late.sum():,} of the {len(late):,} people it lies "
                f"between baseline and {left!r}. If only those still healthy by then could join, risks come out too "
                f"low. Give entry={name!r} (--entry)."
            ]
    return []

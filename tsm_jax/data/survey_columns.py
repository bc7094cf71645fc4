"""Read and check the columns of `count=`, `weights=`, `cluster=` and `strata=`, for every reader."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data.cohort import Cohort, select, survey_of, with_survey
from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import Table
from tsm_jax.data.survey import Survey
from tsm_jax.data.visits import wide
from tsm_jax.errors import DataError, choose, listing

Columns = dict[str, list[str]]
_NUMBERS = ("count", "weights")
_FOR_MISSING = {
    "count": "Give 1 for one person, or 0 for nobody.",
    "weights": "Give 0 for someone outside the subsample, which keeps her in the design alone. Anyone else needs her "
    "inverse chance of being sampled.",
    "cluster": "Fill it in, or give these people a cluster of their own.",
    "strata": "Fill it in, or give these people a stratum of their own.",
}


def find(table: Table, given: dict[str, Any], taken: Collection[object]) -> Columns:
    """Those that are given. Several columns may name a cluster or a stratum together."""
    columns = list(table.frame.columns)
    found = {role: wide.find_columns(role, name, columns) for role, name in given.items() if name is not None}
    for role in (role for role in _NUMBERS if role in found):
        others = [*taken, *(name for other, names in found.items() if other != role for name in names)]
        if len(found[role]) > 1 or found[role][0] in others:
            raise DataError(
                f"{role} must name one column that has no other use, not {listing(map(repr, found[role]))}."
            )
    return found


def not_covariates(columns: Columns) -> list[str]:
    """Clusters and strata stay covariates too."""
    return [name for role in _NUMBERS for name in columns.get(role, ())]


def _numbers(table: Table, role: str, name: str) -> tuple[np.ndarray, list[str]]:
    values, unreadable = cells.numbers(table, name)
    faults = {"negative": values < 0, "infinite": values == np.inf}
    faults |= {"not a whole number": (values > 0) & (np.floor(values) != values)} if role == "count" else {}
    remedy = "Correct it. For sampling weights, use weights= (--weights)." if role == "count" else _FOR_MISSING[role]
    problems = [cells.unreadable(table, name, unreadable)] if unreadable.any() else []
    problems += [
        f"Column {name!r} is {what} in {table.rows(mask, table.frame[name])}. {remedy}"
        for what, mask in faults.items()
        if mask.any()
    ]
    return np.where(unreadable | np.any(list(faults.values()), axis=0), 1, values), problems


def _codes(table: Table, names: list[str]) -> np.ndarray:
    """Equal where all these columns are, and NaN where any is empty."""
    codes = pd.DataFrame({name: cells.labels(table.frame[name]).codes for name in names})
    return np.where((codes < 0).any(axis=1), np.nan, codes.groupby(names).ngroup())


def _crossed(table: Table, columns: Columns, values: pd.DataFrame) -> list[str]:
    if not {"cluster", "strata"} <= columns.keys():
        return []
    if not (crosses := (values.groupby("cluster")["strata"].transform("nunique") > 1).to_numpy()).any():
        return []
    both = list(dict.fromkeys([*columns["strata"], *columns["cluster"]]))
    return [
        f"A cluster must lie within one stratum, and does not in {table.rows(crosses)}. If its IDs restart in each "
        f"stratum, give cluster={both!r} (--cluster {','.join(both)}). If people were sampled by outcome within "
        "clusters, leave out strata: the weights and clusters then allow for that."
    ]


def read(
    table: Table, columns: Columns, lonely: str, person: np.ndarray | None = None
) -> tuple[Survey | None, list[str]]:
    """One entry for each row, or for each `person`, whose rows must agree but may be empty; and the problems."""
    certainty = choose("lonely option", lonely, ("refuse", "certainty")) == "certainty"
    if not columns:
        return None, []
    person = np.arange(len(table.frame)) if person is None else person
    values, problems = pd.DataFrame(index=table.frame.index), []
    for role, names in columns.items():
        values[role], faults = _numbers(table, role, names[0]) if role in _NUMBERS else (_codes(table, names), [])
        kinds, shown = values[role].groupby(person).transform("nunique").to_numpy(), listing(map(repr, names))
        if (kinds == 0).any():
            faults.append(f"Column {shown} is missing in {table.rows(kinds == 0)}. {_FOR_MISSING[role]}")
        if (kinds > 1).any() and not faults:
            faults.append(f"Column {shown} changes within a person in {table.rows(kinds > 1)}. Give each person one.")
        problems += faults
    problems += _crossed(table, columns, values)
    own = values.groupby(person).first().fillna(1)
    count = own["count"].to_numpy() if "count" in own else np.ones(len(own))
    if count.sum() > limits.PEOPLE:
        problems.append(
            f"The counts add up to {count.sum():,.0f} people; the limit is {limits.PEOPLE:,}. If they are sampling "
            "weights, use weights= (--weights)."
        )
    if not np.any(count * own.get("weights", 1) > 0):
        problems.append(f"Nobody counts: {listing(map(repr, not_covariates(columns)))} is 0 in every row. Check it.")
    design = {role: own[role].to_numpy(float if role == "weights" else int) for role in columns if role != "count"}
    return Survey(
        np.minimum(count, limits.PEOPLE).astype(int), **design, columns=columns, certainty=certainty
    ), problems


def _of_design(columns: Columns) -> str:
    named = [f"{role.replace('cluster', 'clusters')} from {listing(map(repr, columns[role]))}" for role in columns]
    return (
        f"The sampling design has {'; '.join(each for each in named if not each.startswith('count'))}. Estimates are "
        "for the population that was sampled. Intervals allow for the design by a large-sample method."
    )


def attach(data: Cohort, survey: Survey | None) -> tuple[Cohort, list[str]]:
    """The data with their survey, and without the rows that stand for nobody; and remarks on both."""
    data, remarks = with_survey(data, survey), []
    if nobody := np.sum(survey_of(data).count == 0):
        remarks.append(f"{nobody:,} of the {len(data):,} counts are 0. They stand for nobody, and are left out.")
        data = select(data, survey_of(data).count > 0)
    return data, remarks + ([_of_design(survey.columns)] if survey and survey.has_design else [])

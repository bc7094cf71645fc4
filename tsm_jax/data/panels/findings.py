"""A panel's findings as the names of states, by `states=` and `either=`; and the column of `confirmed=`."""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells, findings
from tsm_jax.data.columns.covariates import full_labels
from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.text import fold, label
from tsm_jax.errors import DataError, listing

_TRUE, _FALSE = ("1", "true", "yes", "t", "y"), ("0", "false", "no", "f", "n")


class Named(NamedTuple):
    """Arrays by row of the table."""

    name: pd.Categorical
    """Missing where there was no test."""
    observed: np.ndarray
    """False if the row is ignored."""
    ends: np.ndarray
    problems: list[str]


def _checked(states: Any) -> dict[Any, str]:
    if not isinstance(states, Mapping | None) or not all(isinstance(s, str | int) for s in (states or {}).values()):
        raise DataError(f"states must map findings to the names of states, as in {{0: 'normal'}}, not {states!r}.")
    return {finding: label(name) for finding, name in (states or {}).items()}


def _refuse_vague_states(table: Table, column: str, names: pd.Series, states: Any, either: Any) -> None:
    """`states=` may rename a label of `either=`, but not to the name of findings that are certain."""
    is_vague = findings.among(table, column, either or ())
    renamed = names[is_vague & findings.among(table, column, _checked(states))]
    if clashes := list(names[~is_vague & names.isin(renamed)].unique()):
        raise DataError(
            f"states= gives a label of either= the name {listing(map(repr, clashes))}, which other findings have too, "
            "so all of them would be taken as uncertain. Leave that label out of states=, or out of either=."
        )


def named(table: Table, column: str, states: Any, either: Any, roles: dict[str, list[Any]]) -> Named:
    """`roles` lists the findings that are given to `ignore`, `untested` and `ends`."""
    labels = full_labels(table, column)
    text = pd.Series(cells.labels(table.frame[column])).astype(object).map(lambda cell: labels.get(cell, cell))
    masks = {role: findings.among(table, column, listed) for role, listed in roles.items()}
    masks["states"] = findings.among(table, column, [*_checked(states), *(either or ())])
    if (twice := np.sum(list(masks.values()), axis=0) > 1).any():
        raise DataError(
            f"The finding {listing(map(repr, text[twice].unique()))} is given two meanings in states, either, "
            "ignore, untested and ends. Keep one."
        )
    for finding, name in _checked(states).items():
        text[findings.among(table, column, [finding])] = name
    _refuse_vague_states(table, column, text, states, either)
    is_test, problems = ~(masks["ignore"] | masks["untested"] | masks["ends"]), []
    if (blank := is_test & text.isna().to_numpy()).any():
        problems.append(
            f"Column {column!r} is empty in {table.rows(blank)}. Fill in the finding. If she was under observation "
            "with no test, give untested=['NA'] (--untested NA); to leave such rows out, ignore=['NA']."
        )
    text = text.where(is_test)
    return Named(pd.Categorical(text, text.dropna().unique()), ~masks["ignore"], masks["ends"], problems)


def alternatives(either: Any, states: Any) -> dict[str, list[str]]:
    """By label, the findings that it may stand for, under the names that `states` gives."""
    is_listed = isinstance(either, Mapping) and all(
        isinstance(each, Collection) and not isinstance(each, str) and len(each) for each in either.values()
    )
    if either is not None and not is_listed:
        raise DataError(
            f"either must map a label to a list of what it may be, as in {{'abnormal': ['cin2', 'cin3']}}, not "
            f"{either!r}."
        )
    renamed = {label(finding): name for finding, name in _checked(states).items()}

    def name_of(finding: Any) -> str:
        return renamed.get(label(finding), label(finding))

    return {name_of(key): list(map(name_of, members)) for key, members in (either or {}).items()}


def flags(table: Table, column: str) -> np.ndarray:
    """A column of true and false, in which empty is false."""
    factor = cells.labels(table.frame[column])
    plain = {level: re.sub(r"[.,]0+$", "", fold(level)) for level in factor.categories}  # pandas writes 1.0
    if strange := [level for level in plain if plain[level] not in (*_TRUE, *_FALSE)]:
        raise DataError(
            f"Column {column!r} has {listing(map(repr, strange))} in {table.rows(np.asarray(factor.isin(strange)))}. "
            "confirmed needs 1 or true where the finding is the true state, and else 0, false or nothing."
        )
    return np.asarray(factor.isin([level for level in plain if plain[level] in _TRUE]))

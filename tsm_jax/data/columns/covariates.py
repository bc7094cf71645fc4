"""Decide whether each covariate is a number or a factor, and keep what reading learnt of it, such as value labels."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.text import WORDS_FOR_MISSING, clean, fold, label
from tsm_jax.errors import listing


@dataclass(frozen=True)
class Facts:
    """What a covariate's values no longer show. Most of it matters only if a model uses the column."""

    labels: Mapping[str, str] = field(default_factory=dict)
    """Value labels by code, where they cover all its values."""
    twins: tuple[str, ...] = ()
    """Different texts that were read as one number."""
    missing_words: tuple[str, ...] = ()
    """Words that were read as missing in a factor, and could be levels."""
    changes: int = 0
    """For how many people it changed between visits, other than by advancing with time as age does."""
    integers: bool = False
    """Whether its source had integers, which matters for an ID."""


def full_labels(table: Table, name: str) -> Mapping[str, str]:
    """The column's value labels, if every value has one."""
    labels = table.type_of(name).labels
    return labels if labels and set(cells.labels(table.frame[name]).categories) <= set(labels) else {}


def typed(table: Table, name: str) -> Any:
    """A column as floats if all of it reads as numbers, and otherwise as a factor.

    Labelled numbers become a factor of their labels, unless they are 0 and 1. A declared factor is marked as ordered.
    """
    column = table.frame[name]
    if pd.api.types.is_datetime64_any_dtype(column):
        return column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return cells.labels(column).as_ordered()
    values, bad = cells.numbers(table, name)
    if bad.any():
        return cells.labels(column)
    if (labels := full_labels(table, name)) and not np.isin(values[~np.isnan(values)], (0, 1)).all():
        texts = pd.Series(cells.labels(column)).astype(object).map(labels)
        in_order_of_codes = texts.iloc[np.argsort(values, kind="stable")].dropna().unique()
        return pd.Categorical(texts, pd.Index(in_order_of_codes, dtype=object), ordered=True)
    return values


def other_columns(table: Table, used: Iterable[object]) -> pd.DataFrame:
    """The columns that are not `used`, typed as covariates."""
    names = [name for name in table.frame.columns if name not in set(used)]
    return pd.DataFrame({name: typed(table, name) for name in names}, index=table.frame.index)


def _twins(raw: pd.Series, values: pd.Series) -> tuple[str, ...]:
    """Texts such as 8070.1 and 8070.10 are one number, but in a column used as a factor they may be two codes."""
    if values.dtype != float or pd.api.types.is_numeric_dtype(raw) or values.nunique() > limits.FACTOR_LEVELS:
        return ()
    pairs = pd.DataFrame({"value": values, "text": raw}).dropna().drop_duplicates()
    pairs = pairs.assign(text=pairs["text"].map(label)).drop_duplicates().sort_values(["value", "text"])
    return tuple(pairs["text"][pairs["value"].duplicated(keep=False)])


def _could_be_a_name(word: str) -> bool:
    """The spellings that software writes for missing are taken at their word."""
    return fold(word) in WORDS_FOR_MISSING and clean(word) not in ("NA", "N/A", "n/a", "NaN", "nan", "NaT", "NULL")


def _missing_words(raw: pd.Series, values: pd.Series) -> tuple[str, ...]:
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return ()
    _, lost = cells.distinct(raw[values.isna()])
    return tuple(label(cell) for cell in lost if isinstance(cell, str) and _could_be_a_name(cell))


def holds_integers(table: Table, name: str) -> bool:
    """A text file has no types, so there it is whether all are written as integers are, without leading zeros."""
    column = table.frame[name]
    if pd.api.types.is_bool_dtype(column) or (table.rows.kind == "index" and not pd.api.types.is_numeric_dtype(column)):
        return False
    codes, distinct = cells.distinct(column)
    return bool(codes.min() >= 0) and all(re.fullmatch(r"0|-?[1-9]\d{0,17}", label(cell)) for cell in distinct)


def facts_of(table: Table, covariates: pd.DataFrame) -> dict[str, Facts]:
    return {
        str(name): Facts(
            full_labels(table, str(name)),
            _twins(table.frame[name], values),
            _missing_words(table.frame[name], values),
            integers=values.dtype == float and bool(np.all(values % 1 == 0)) and values.abs().max() < 2**53,
        )
        for name, values in covariates.items()
    }


def label_notes(table: Table, names: Iterable[str]) -> list[str]:
    """A value label in a column that is read as numbers often marks a code for missing, such as 999."""
    notes = []
    for name in (name for name in names if table.type_of(name).labels):
        seen = set(cells.labels(table.frame[name]).categories)
        shown = [f"{code} = {text!r}" for code, text in table.type_of(name).labels.items() if code in seen]
        if shown and not seen <= {"0", "1"}:
            notes.append(
                f"Column {name!r} is read as numbers, with {listing(shown)}. Blank any codes that mean missing."
            )
    return notes

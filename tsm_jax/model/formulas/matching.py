"""Read new people's covariates, and the values in `at=`, with the training data's types, codes and value labels.

A labelled code is known by its label, so two files may code the same labels differently.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.covariates import full_labels, typed
from tsm_jax.data.columns.table import RowNames, Table, match_column
from tsm_jax.data.columns.text import fold
from tsm_jax.errors import DataError, listing, unknown, warn
from tsm_jax.model.formulas.design import factor_levels
from tsm_jax.model.structure import Structure

Labels = Mapping[str, str]
"""Value labels, by code."""


def _are_levels(trained: Labels, levels: list[str]) -> bool:
    """Whether the model knows a variable by its labels. It keeps the codes of text, and of 0 and 1."""
    return bool(levels) and set(levels) <= set(trained.values())


def _to_trained_codes(column: str, given: list[str], own: Labels, trained: Labels) -> Labels:
    code_of = {fold(text): code for code, text in trained.items()}
    if not own:
        return {cell: code_of.get(fold(cell), cell) for cell in given if cell not in trained}
    known = {cell: code_of[fold(own[cell])] for cell in given if fold(own[cell]) in code_of}
    strange = [cell for cell in given if cell not in known]
    if not strange:
        return known
    if not set(strange) <= set(trained) or any(cell != code for cell, code in known.items()):
        raise DataError(unknown(f"label of {column!r}:", own[strange[0]], trained.values()))
    pairs = listing(f"{own[cell]!r} as {trained[cell]!r}" for cell in strange)
    warn(f"The labels of {column!r} are not those of the fit, so its codes are matched: {pairs}. Check them.")
    return {}


def _labels_count(given: list[str], own: Labels, levels: list[str]) -> bool:
    """Where the training data had no labels: whether a column's labels, not its codes, are what they held."""
    if all(map(cells.looks_numeric, own.values())) or {own[cell] for cell in given} <= set(levels):
        return True
    return not all(map(cells.looks_numeric, levels)) and not set(given) <= set(levels)


def _in_training_terms(table: Table, column: str, levels: list[str], trained: Labels) -> pd.Series:
    """The column as the model's own levels or codes."""
    raw, own = table.frame[column], full_labels(table, column)
    if not own and not trained:
        return raw
    factor = cells.labels(raw, levels)
    given = list(factor.categories)
    if _are_levels(trained, levels):
        names = own
    elif trained:
        names = _to_trained_codes(column, given, own, trained)
    else:
        names = own if _labels_count(given, own, levels) else {}
    return pd.Series(factor).astype(object).map(lambda cell: names.get(cell, cell))


def _warn_of_bare_codes(table: Table, column: str, levels: list[str], trained: Labels) -> None:
    """Without its labels, a file's 1 may be the code 1 or the label "1"."""
    if not _are_levels(trained, levels) or full_labels(table, column):
        return
    given = set(cells.labels(table.frame[column], levels).categories)
    other = [f"code {cell} was {trained[cell]!r}" for cell in sorted(given) if trained.get(cell, cell) != cell]
    if other and given <= set(trained) & set(levels):
        warn(f"{column!r} is read as labels, but in the fitted file {listing(other)}. If these are codes, give labels.")


def _variable(structure: Structure, name: str, table: Table, column: str) -> Any:
    levels = factor_levels(structure.designs).get(name, [])
    values = _in_training_terms(table, column, levels, structure.labels.get(name, {}))
    plain = Table(values.to_frame(column), table.rows, table.decimal, table.decimal_given)
    if not levels:
        numbers, bad = cells.numbers(plain, column)
        if bad.any():
            raise DataError(cells.unreadable(plain, column, bad))
        return numbers
    as_text = cells.labels(values, levels)
    return as_text if set(as_text.categories) <= set(levels) else typed(plain, column)


def matched(structure: Structure, table: Table, names: Sequence[str]) -> pd.DataFrame:
    """Those of these variables that a table has."""
    factors, frame = factor_levels(structure.designs), {}
    for name in names:
        if (column := match_column(name, table.frame.columns)) is not None:
            if name in factors:
                _warn_of_bare_codes(table, column, factors[name], structure.labels.get(name, {}))
            frame[name] = _variable(structure, name, table, column)
    return pd.DataFrame(frame, index=table.frame.index)


def settings(structure: Structure, at: Mapping[str, Any] | None) -> pd.DataFrame:
    """`at` as one typed row."""
    if at is not None and not isinstance(at, Mapping):
        raise DataError(f"at must map covariates to values, as in {{'age': 40}}, not {at!r}.")
    factors, row = factor_levels(structure.designs), {}
    for key, value in (at or {}).items():
        name = match_column(key, structure.variables)
        if name is None:
            raise DataError(unknown("covariate in at:", key, structure.variables))
        wrong = DataError(
            f"at needs one {'level' if name in factors else 'finite number'} for {name!r}, not {value!r}."
        )
        if np.ndim(value) != 0:
            raise wrong
        try:
            row[name] = _variable(structure, name, Table(pd.DataFrame({name: [value]}), RowNames(np.array([1]))), name)
        except DataError:
            raise wrong from None
        if pd.isna(row[name][0]) or (name not in factors and np.isinf(row[name][0])):
            raise wrong
    return pd.DataFrame(row, index=[0])

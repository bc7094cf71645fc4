"""Check what a user asks of a fit: times, curves, and whom the answer is for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.core.curves import CURVES
from tsm_jax.data import cells
from tsm_jax.data.cohort import Data, row_names
from tsm_jax.data.covariates import other_columns
from tsm_jax.data.sources import Source, open_table
from tsm_jax.data.table import RowNames, Table, match_column
from tsm_jax.errors import DataError, choose, listing, unknown, warn, within
from tsm_jax.model.design import factor_levels
from tsm_jax.model.structure import Structure, pick_covariates
from tsm_jax.quantities.risks import Group

Numbers = float | Sequence[float] | np.ndarray
At = Mapping[str, Any] | None


def numbers(name: str, values: object) -> np.ndarray:
    """One or more numbers ≥ 0."""
    try:
        array = np.atleast_1d(np.asarray(values, float))
    except (TypeError, ValueError):
        array = np.array([np.nan])
    if array.ndim != 1 or not 0 < len(array) <= limits.TIMES or not np.all(array >= 0):
        raise DataError(
            f"{name} must be 1 to {limits.TIMES:,} numbers, none negative or missing, not {str(values)[:60]}."
        )
    return array


def tails(level: float) -> list[float]:
    """The probabilities below the two ends of an interval."""
    return [(1 - within("level", level, 0, 1)) / 2, (1 + level) / 2]


def curve_names(curves: str | Sequence[str]) -> list[str]:
    names = [choose("curve", name, CURVES) for name in ([curves] if isinstance(curves, str) else curves)]
    if not names:
        raise DataError(f"Ask for at least one of the curves {listing(CURVES)}.")
    return list(dict.fromkeys(names))


def check_horizon(structure: Structure, times: np.ndarray) -> None:
    finite = times[np.isfinite(times)]
    if len(finite) and finite.max() > 2 * structure.horizon:
        warn(
            f"Time {finite.max():g} is far past the last visit ({structure.horizon:g}). Results there are "
            "extrapolation, and rest on the chosen laws."
        )


def _typed(structure: Structure, table: Table) -> pd.DataFrame:
    """The model's variables that a table has, read as they were in training."""
    factors, frame = factor_levels(structure.designs), {}
    for name in structure.variables:
        if (column := match_column(name, table.frame.columns)) is None:
            continue
        if name in factors:
            guessed = other_columns(table, set(table.frame.columns) - {column})[column]
            as_text = cells.labels(table.frame[column])
            frame[name] = (
                as_text if set(as_text.categories) <= set(factors[name]) and guessed.dtype != float else guessed
            )
        else:
            frame[name], bad = cells.numbers(table, column)
            if bad.any():
                raise DataError(cells.unreadable(table, column, bad))
    return pd.DataFrame(frame, index=table.frame.index)


def settings(structure: Structure, at: At) -> pd.DataFrame:
    """`at` as one typed row."""
    if at is not None and not isinstance(at, Mapping):
        raise DataError(f"at must map covariates to values, as in {{'age': 40}}, not {at!r}.")
    factors, row = factor_levels(structure.designs), {}
    for key, value in (at or {}).items():
        name = match_column(key, structure.variables)
        if name is None:
            raise DataError(unknown("covariate in at:", key, structure.variables))
        table = Table(pd.DataFrame({name: [value]}), RowNames(np.array([1])), decimal=".")
        usable = np.ndim(value) == 0 and (name in factors or np.isfinite(cells.numbers(table, name)[0][0]))
        if not usable or (typed := _typed(structure, table)[name]).isna().any():
            raise DataError(
                f"at needs one {'level' if name in factors else 'finite number'} for {name!r}, not {value!r}."
            )
        row[name] = typed
    return pd.DataFrame(row, index=[0])


def group(structure: Structure, data: Data | None, at: At) -> Group:
    """The cohort with the covariates in `at` set to those values for everyone."""
    fixed = settings(structure, at)
    others = [name for name in structure.variables if name not in fixed.columns]
    if not others:
        return Group.of(structure.encode(fixed, RowNames(np.array([1]))))
    if data is None:
        raise DataError(
            "This fit was saved without its data, so it cannot average over people. Give at= a value for "
            f"{listing(others)}."
        )
    everyone = fixed.loc[np.zeros(len(data), int)].reset_index(drop=True)
    return Group.of(
        structure.encode(pd.concat([everyone, data.covariates[others]], axis=1), RowNames(row_names(data).numbers))
    )


def new_people(structure: Structure, source: Source | Data, **file_options: str | None) -> tuple[Group, Table]:
    """People to predict for, in their own order. Only the model's covariates are needed."""
    if isinstance(source, Data):
        table = Table(source.covariates, row_names(source))
    else:
        table = open_table(source, structure.variables, **file_options)
    _, _, problems = pick_covariates(structure.variables, table.frame, table.rows, "drop", "")
    typed = _typed(structure, table)
    _, _, gaps = pick_covariates(tuple(typed.columns), typed, table.rows, "refuse", "Fill it in, or remove these rows.")
    if problems or gaps:
        raise DataError(*problems, *gaps)
    return Group(structure.encode(typed, table.rows), np.ones(len(typed))), table

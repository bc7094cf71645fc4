"""Check a question's `times`, `level` and `curves`, and turn `at` or a table of new people into whom it is for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.core.curves import CURVES
from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, as_ids, as_table, row_names, survey_of
from tsm_jax.data.columns.covariates import holds_integers
from tsm_jax.data.columns.table import RowNames, Table
from tsm_jax.data.columns.text import label
from tsm_jax.data.formats.sources import Source, open_table
from tsm_jax.errors import DataError, choose, listing, within
from tsm_jax.model.binding import pick_covariates
from tsm_jax.model.formulas import visit_columns
from tsm_jax.model.formulas.matching import matched, settings
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions.extrapolation import check_covariates
from tsm_jax.quantities.risks.direct import Group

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


def curves_of(structure: Structure) -> tuple[str, ...]:
    return CURVES if structure.model.progression else ("onset",)


def curve_names(structure: Structure, curves: str | Sequence[str]) -> list[str]:
    """Asking for all three, as is the default, means all that the model has."""
    names = [choose("curve", name, CURVES) for name in ([curves] if isinstance(curves, str) else curves)]
    if not names:
        raise DataError(f"Ask for at least one of the curves {listing(CURVES)}.")
    if tuple(names) == CURVES:
        return list(curves_of(structure))
    if absent := [name for name in names if name not in curves_of(structure)]:
        raise DataError(f"A model with progression=None has no {absent[0]} curve. Ask for 'onset'.")
    return list(dict.fromkeys(names))


def group(structure: Structure, data: Data | None, at: At, parts: Sequence[Part] = ()) -> Group:
    """The cohort with the covariates in `at` set to those values for everyone.

    It has the designs of `parts`, by default the personal ones. For a sensitivity, its members are the cohort's tests.
    """
    if at is None and not parts and data is not None:
        return Group.of(structure.encode(data.covariates, row_names(data)), survey_of(data).total)
    fixed, parts = settings(structure, at), parts or structure.personal
    check_covariates(structure, fixed)
    others = [name for name in structure.variables_of(parts) if name not in fixed.columns]
    if not others:
        return Group.of(structure.encode(fixed, RowNames(np.array([1])), parts))
    if data is None:
        raise DataError(
            "This fit was saved without its data, so it cannot average over people. Give at= a value for "
            f"{listing(others)}."
        )
    table, rows, weights = data.covariates, row_names(data), survey_of(data).total
    if parts[0].per_test:
        table, rows = visit_columns.of_tests(data, structure.model.symptomatic)
        weights = weights[visit_columns.testees(data, structure.model.symptomatic)]
    everyone = pd.concat([fixed.loc[np.zeros(len(table), int)].reset_index(drop=True), table[others]], axis=1)
    return Group.of(structure.encode(everyone, RowNames(rows.numbers), parts), weights)


def tested_group(structure: Structure, data: Data | None, at: At) -> Group:
    """`group`, with the designs of every part. Each person's tests are all alike."""
    changing = {} if data is None else visit_columns.among(data, structure.variables)
    fixed = settings(structure, at).columns
    if open_ := [name for name in changing if name not in fixed and name not in structure.personal_variables]:
        raise DataError(
            f"A test's sensitivity depends on {listing(open_)}, which changes from visit to visit. Say which test "
            f"is meant, by giving at= (--at) a value for {listing(open_)}."
        )
    return group(structure, data, at, structure.parts)


def ids_of(source: Source | Data, table: Table, column: str) -> np.ndarray:
    if isinstance(source, Data):
        return as_ids(source, column)
    values = table.frame[column]
    return (values.map(label).astype(np.int64) if holds_integers(table, column) else values).to_numpy()


def new_people(
    structure: Structure, source: Source | Data, parts: Sequence[Part], **file_options: str | None
) -> tuple[Group, Table]:
    """People to predict for, in their own order. Only the covariates of these parts are needed."""
    names = structure.variables_of(parts)
    table = as_table(source) if isinstance(source, Data) else open_table(source, names, **file_options)
    _, _, problems = pick_covariates(names, table.frame, table.rows, "drop", "")
    typed = matched(structure, table, names)
    _, _, gaps = pick_covariates(tuple(typed.columns), typed, table.rows, "refuse", "Fill it in, or remove these rows.")
    if problems or gaps:
        raise DataError(*problems, *gaps)
    check_covariates(structure, typed)
    return Group(structure.encode(typed, table.rows, parts), np.ones(len(typed))), table

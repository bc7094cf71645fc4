"""Whom a graph's answer is averaged over: the cohort as on its first rows, with the covariates in `at` fixed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.steps import Steps
from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, survey_of
from tsm_jax.data.columns.table import RowNames
from tsm_jax.errors import DataError, listing
from tsm_jax.model.formulas.matching import settings
from tsm_jax.model.graphs import covariates
from tsm_jax.model.graphs.rows import Meanings
from tsm_jax.model.graphs.shape import TIME_IN_STATE, graph_of
from tsm_jax.model.packing import panels
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions.extrapolation import check_covariates
from tsm_jax.quantities.questions.requests import At
from tsm_jax.quantities.risks.direct import Group


def of_the_course(structure: Structure) -> list[Part]:
    """All parts but those of tests."""
    of_tests = {misreport.part for misreport in graph_of(structure).misreports}
    return [part for part in structure.parts if part.name not in of_tests]


def table_of(
    structure: Structure, data: Data | None, at: At, variables: Sequence[str], rows: np.ndarray | None = None
) -> tuple[pd.DataFrame, np.ndarray]:
    """The cohort as on its first rows, or on these `rows` of its histories, with `at` set for everyone; and weights."""
    fixed = settings(structure, at)
    check_covariates(structure, fixed)
    fixed = fixed.assign(**{TIME_IN_STATE: fixed.get(TIME_IN_STATE, 0.0)})
    table, weights = pd.DataFrame(index=[0]), np.ones(1)
    if others := [name for name in variables if name not in fixed.columns]:
        if data is None:
            raise DataError(
                "This fit was saved without its data, so it cannot average over people. Give at= a value for "
                f"{listing(others)}."
            )
        table, person = covariates.on_rows(data, rows)
        table, weights = table[others], survey_of(data).total[person]
    return pd.concat([fixed.loc[np.zeros(len(table), int)].reset_index(drop=True), table], axis=1), weights


def group_of(
    structure: Structure, data: Data | None, at: At, parts: Sequence[Part], rows: np.ndarray | None = None
) -> Group:
    """`table_of`, as the designs of these parts."""
    table, weights = table_of(structure, data, at, structure.variables_of(parts), rows)
    return Group.of(structure.encode(table, RowNames(1 + np.arange(len(table))), parts), weights)


def unscreened(
    structure: Structure, graph: Graph, people: Group, rows: Meanings, length: int | None
) -> tuple[Steps, np.ndarray]:
    """`as_steps`, for people with the designs `of_the_course`, whose places are in `rows.row`."""
    designs = dict(zip(of_the_course(structure), people.designs, strict=True))
    ageing = {misreport.part for misreport in graph.misreports if misreport.ages}

    def design(part: Part, places: np.ndarray) -> np.ndarray:
        if part in designs:
            return designs[part][:, places[:1]]
        return np.zeros((part.columns, *[2] * (part.name in ageing), *places[:1].shape))

    return panels.as_steps(structure, rows, design, length)

"""Whom a graph's answer is averaged over: the cohort as it was at baseline, with the covariates in `at` fixed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.steps import NOWHERE, Steps
from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, all_columns, history_of, survey_of
from tsm_jax.data.columns.table import RowNames
from tsm_jax.errors import DataError, listing
from tsm_jax.model.formulas.matching import settings
from tsm_jax.model.graphs import advancing, covariates
from tsm_jax.model.graphs.rows import Meanings
from tsm_jax.model.graphs.shape import TIME_IN_STATE, graph_of
from tsm_jax.model.packing import panels
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions.extrapolation import check_covariates
from tsm_jax.quantities.questions.requests import At
from tsm_jax.quantities.risks.direct import Group

FIRST_STATE = "(first state)"
"""The column with the state that each person starts in, where start="first" puts some outside the first."""


def of_the_course(structure: Structure) -> list[Part]:
    """All parts but those of tests."""
    of_tests = {misreport.part for misreport in graph_of(structure).misreports}
    return [part for part in structure.parts if part.name not in of_tests]


def starts_elsewhere(structure: Structure) -> list[str]:
    """The states other than the first in which start="first" puts anyone at baseline."""
    return [state for state in structure.extent.first_states if state != structure.model.states[0]]


def advances(structure: Structure, part: Part) -> bool:
    return bool(structure.extent.advancing) and advancing.reads_one(structure, part)


def at_baseline(structure: Structure, data: Data) -> pd.DataFrame:
    """Each person's first row, with what advances taken back to baseline."""
    history = history_of(data)
    return advancing.moved_on(structure, covariates.first_rows(data), -history.time[history.first])


def _fixed(structure: Structure, at: At) -> pd.DataFrame:
    fixed = settings(structure, at)
    check_covariates(structure, fixed)
    return fixed.assign(**{TIME_IN_STATE: fixed.get(TIME_IN_STATE, 0.0)})


def _needs(data: Data | None, others: list[str]) -> Data:
    if data is None:
        raise DataError(
            "This fit was saved without its data, so it cannot average over people. Give at= a value for "
            f"{listing(others)}."
        )
    return data


def _beside(fixed: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    return pd.concat([fixed.loc[np.zeros(len(table), int)].reset_index(drop=True), table], axis=1)


def table_of(
    structure: Structure, data: Data | None, at: At, variables: Sequence[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """The cohort at baseline, with `at` set for everyone; and weights. `variables` may be outside the model."""
    advancing.refuse_stuck(structure)
    fixed, shares = _fixed(structure, at), structure.extent.first_states
    if not (others := [name for name in variables if name not in fixed.columns]):
        if not starts_elsewhere(structure):
            return fixed, np.ones(1)
        states = pd.DataFrame({FIRST_STATE: list(map(structure.model.states.index, shares))})
        return _beside(fixed, states), np.array(list(shares.values()))
    data = _needs(data, others)
    table, weights = at_baseline(structure, data), survey_of(data).total
    table = pd.DataFrame({name: (table if name in table else all_columns(data))[name] for name in others})
    if starts_elsewhere(structure):
        table[FIRST_STATE] = covariates.first_states(structure.model, data)
        weights = weights * (table[FIRST_STATE] != NOWHERE).to_numpy()
    return _beside(fixed, table), weights


def group_of(
    structure: Structure, data: Data | None, at: At, parts: Sequence[Part], rows: np.ndarray | None = None
) -> Group:
    """The designs of these parts, on the cohort's first rows or on these `rows` of its histories."""
    fixed, table, weights = _fixed(structure, at), pd.DataFrame(index=[0]), np.ones(1)
    if others := [name for name in structure.variables_of(parts) if name not in fixed.columns]:
        table, person = covariates.on_rows(data := _needs(data, others), rows)
        table, weights = table[others], survey_of(data).total[person]
    return Group.of(structure.encode(_beside(fixed, table), RowNames(1 + np.arange(len(table))), parts), weights)


def designs_of(structure: Structure, table: pd.DataFrame) -> tuple[np.ndarray, ...]:
    """Those `of_the_course`, and last the state that each person starts in. One that advances holds all its times."""
    advancing.refuse_stuck(structure)
    rows, designs = RowNames(1 + np.arange(len(table))), []
    for part in of_the_course(structure):
        if advances(structure, part):
            designs.append(advancing.over_time(structure, part, table).reshape(-1, len(table)))
        else:
            designs.append(structure.encode(table, rows, [part])[0])
    return *designs, np.broadcast_to(table.get(FIRST_STATE, NOWHERE), (1, len(table))).astype(float)


def cohort_of(structure: Structure, data: Data | None, at: At = None) -> Group:
    """The people whose course of disease a question is about."""
    table, weights = table_of(structure, data, at, structure.variables_of(of_the_course(structure)))
    return Group.of(designs_of(structure, table), weights)


def designer(structure: Structure, graph: Graph, people: Group) -> panels.Designer:
    """For people with `designs_of`, whose places stand in for rows."""
    designs = dict(zip(of_the_course(structure), people.designs, strict=False))
    ageing = {misreport.part for misreport in graph.misreports if misreport.ages}

    def design(part: Part, places: np.ndarray, middle: np.ndarray) -> np.ndarray:
        if part not in designs:
            return np.zeros((part.columns, *[2] * (part.name in ageing), *places[:1].shape))
        if advances(structure, part):
            own = designs[part][:, places[0]].reshape(part.columns, -1, places.shape[1])
            return advancing.at_times(structure, own, middle)
        return designs[part][:, places[:1]]

    return design


def unscreened(
    structure: Structure, graph: Graph, people: Group, rows: Meanings, length: int | None
) -> tuple[Steps, np.ndarray]:
    """`as_steps`, for people whose places are in `rows.row`."""
    return panels.as_steps(structure, rows, designer(structure, graph, people), length)

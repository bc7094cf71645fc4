"""Whom a strategy is for (`at`), and each part's values for them under each draw and each kind of test (`tests`)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.core.chances import Chance
from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.screening import Programme
from tsm_jax.core.parts import Part, Share
from tsm_jax.data.columns.table import RowNames, match_column
from tsm_jax.errors import DataError, listing
from tsm_jax.model.formulas import visit_columns
from tsm_jax.model.formulas.matching import settings
from tsm_jax.model.graphs import advancing, covariates
from tsm_jax.model.graphs.shape import TIME_IN_STATE
from tsm_jax.model.priors import outside
from tsm_jax.model.regressions import Regression, as_probability
from tsm_jax.quantities.graphs.people import FIRST_STATE, advances, of_the_course, table_of
from tsm_jax.quantities.questions.extrapolation import check_covariates
from tsm_jax.quantities.questions.requests import At
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.protocols import Kinds

_CERTAIN = 20.0
"""As log odds."""


class People(NamedTuple):
    table: pd.DataFrame
    """Distinct rows of covariates."""
    weights: np.ndarray
    """Their shares of the cohort."""

    def take(self, places: np.ndarray) -> "People":
        return People(self.table.iloc[places].reset_index(drop=True), self.weights[places])


def _covariates_of(course: Course, kind: Mapping[str, Any]) -> pd.DataFrame:
    """Those that a kind of test sets. Its other keys are chances of a wrong finding."""
    structure = course.result.structure
    stated = {key: value for key, value in kind.items() if " as " not in str(key)}
    if strange := [key for key in stated if match_column(key, structure.variables) is None]:
        raise DataError(
            f"In tests, {strange[0]!r} is no covariate of the fit. A kind of test may also give its chance of a wrong "
            f"finding, as in {{'{course.states[1]} as {course.states[0]}': 0.2}} for a sensitivity of 0.8."
        )
    given = settings(structure, stated)
    if personal := [name for name in given.columns if name not in structure.variables_of(_of_tests(course))]:
        raise DataError(f"No test depends on {listing(personal)}. Give it in at=, and not in tests=.")
    check_covariates(structure, given)
    return given


def _of_tests(course: Course) -> list[Part]:
    structure = course.result.structure
    return [part for part in structure.parts if part not in of_the_course(structure)]


def people_of(course: Course, at: At, all_kinds: list[Kinds], also: Sequence[str] = ()) -> People:
    """The cohort at baseline, with `at` set for everyone. People who differ in `also` are kept apart."""
    structure, data = course.result.structure, course.result.basis.data
    personal, fixed = structure.variables_of(of_the_course(structure)), settings(structure, at).columns
    stated = [_covariates_of(course, kind).columns for kinds in all_kinds for kind in kinds.values()]
    of_tests = [name for name in structure.variables_of(_of_tests(course)) if any(name not in own for own in stated)]
    changing = {} if data is None else visit_columns.among(data, of_tests)
    if open_ := [name for name in changing if name not in (*fixed, *personal, TIME_IN_STATE)]:
        raise DataError(
            f"A test's findings depend on {listing(open_)}, which changes from visit to visit. Say which test is "
            f"meant, by giving at= (--at) or each kind in tests= a value for {listing(open_)}."
        )
    table, weights = table_of(structure, data, at, list(dict.fromkeys([*personal, *of_tests, *also])))
    table, weights = table[weights > 0], weights[weights > 0]
    same = table.groupby(list(table.columns), observed=True, dropna=False).ngroup().to_numpy()
    first = np.unique(same, return_index=True)[1]
    return People(table.iloc[first].reset_index(drop=True), np.bincount(same, weights) / weights.sum())


class _Regression(NamedTuple):
    part: Part
    draws: np.ndarray
    """Vectors in working units, in which the part has its place."""
    design: np.ndarray
    """(columns, steps, people), with one step if it stays as it is. One that reads the time in a state has an axis of
    two after the columns."""


class Predictors:
    """Every part of a course, with those of each kind of test under names of their own."""

    def __init__(self, course: Course, kinds: Kinds, table: pd.DataFrame, times: np.ndarray) -> None:
        """`times` are those of the steps."""
        self._times = times
        self._course, self._regressions, self.fixed = course, dict[str, _Regression](), dict[str, Chance]()
        graph = course.graph_with({})
        of_course = [name for way in graph.ways for name in (way.part, way.never) if name is not None]
        for name in (*of_course, *(start.part for start in graph.starts if start.part not in course.first_states)):
            self._add(name, name, course.added, table)
        for name, state in course.first_states.items():
            log_odds = np.where(table[FIRST_STATE] == state, _CERTAIN, -_CERTAIN)[None, None]
            self._regressions[name] = _Regression(
                Share(name, "logit", 1, 0), np.ones((course.stream.draws, 1)), log_odds
            )
        self.programme: Programme = course.programme(
            tuple(self._of_kind(*each, table) for each in enumerate(kinds.items()))
        )

    def _of_kind(self, number: int, kind: tuple[str, Mapping[str, Any]], table: pd.DataFrame) -> Graph:
        name, stated = kind
        own = {key: as_probability(key, value) for key, value in stated.items() if " as " in str(key)}
        graph, given = self._course.graph_with(own), _covariates_of(self._course, stated)
        table = table.assign(**given.loc[np.zeros(len(table), int)].reset_index(drop=True))
        for part in dict.fromkeys(each.part for each in graph.misreports):
            self._add(f"{part} at kind {number}", part, own, table, f"{part} by {name}")
        renamed = (each._replace(part=f"{each.part} at kind {number}") for each in graph.misreports)
        return replace(graph, misreports=tuple(renamed))

    def _add(
        self, key: str, name: str, added: Mapping[str, Regression | float], table: pd.DataFrame, known_as: str = ""
    ) -> None:
        course, structure = self._course, self._course.result.structure
        if isinstance(stated := added.get(name), Regression):
            part, draws = outside.draws_of(known_as or name, stated, structure.time_scale, course.stream)
            self._regressions[key] = _Regression(replace(part, name=key), draws, np.ones((1, 1, len(table))))
        elif stated is not None or name in structure.fixed_chances:
            self.fixed[key] = structure.fixed_chances[name] if stated is None else Chance.fixed_at(stated)
        else:
            part = next(part for part in structure.parts if part.name == name)
            design = self._design(part, table)
            self._regressions[key] = _Regression(replace(part, name=key), course.result.risks.draws, design)

    def _design(self, part: Part, table: pd.DataFrame) -> np.ndarray:
        structure = self._course.result.structure
        if not advances(structure, part):
            return covariates.encoded(structure, part, table, RowNames(1 + np.arange(len(table))))[..., None, :]
        gaps = np.diff(self._times, append=self._times[-1]) * (part.name in structure.model.transitions)
        return advancing.at_times(
            structure, advancing.over_time(structure, part, table), (self._times + gaps / 2)[:, None]
        )

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(each.part for each in self._regressions.values())

    def values(self, draw: np.ndarray, person: np.ndarray) -> list[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """For these pairs, each part's mu (steps, pairs) and its scalars (1, pairs)."""
        values = []
        for part, draws, design in self._regressions.values():
            mu = np.einsum("pc,c...p->...p", draws[draw, part.beta], design[..., person])
            values.append((mu, {name: draws[None, draw, place] for name, place in part.scalar_at.items()}))
        return values

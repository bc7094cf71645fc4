"""A model fixed on its training data: terms, designs and units, but no people.

Parameters exist in three units. *User* units are the columns and times as given. *Working* units
are standardised, and the likelihood is computed in them. *Model* units are those that the priors
apply to and that samplers draw: working units if `standardize`, else user units.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from tsm_jax.core.parameters import TRANSITIONS, Layout
from tsm_jax.data.cohort import Data, last_visits, row_names, select
from tsm_jax.data.table import RowNames, find_column
from tsm_jax.errors import DataError, choose, unknown
from tsm_jax.model import design, distributions
from tsm_jax.model.design import Design
from tsm_jax.model.formula import to_template
from tsm_jax.model.statement import Model


class Affine(NamedTuple):
    """A change of units of the full vector."""

    matrix: np.ndarray
    shift: np.ndarray

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        return parameters @ self.matrix.T + self.shift


@dataclass(frozen=True, eq=False)
class Structure:
    model: Model
    designs: tuple[Design, Design]
    time_scale: float
    """The median time of the last visit, among people with follow-up."""
    horizon: float
    """The last visit of all."""

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for d in self.designs for name in d.template.variables))

    @cached_property
    def names(self) -> list[tuple[str, str]]:
        """(transition, term) for each entry of the full vector."""
        return [(name, term) for name, d in zip(TRANSITIONS, self.designs, strict=True) for term in (*d.terms, "sigma")]

    @cached_property
    def layout(self) -> Layout:
        bounds = {}
        for index, (transition, term) in enumerate(self.names):
            aft = getattr(self.model, transition)
            if term in aft.priors:
                bounds[index] = distributions.support(term, aft.priors[term])
            elif term != "sigma" or aft._fixed_sigma is None:
                bounds[index] = (0.0 if term == "sigma" else -math.inf, math.inf)
        laws = (self.model.onset.law, self.model.progression.law)
        return Layout(
            laws, (len(self.designs[0].terms), len(self.designs[1].terms)), tuple(bounds), tuple(bounds.values())
        )

    def estimated(self) -> pd.DataFrame:
        """The transition and term of each free parameter."""
        return pd.DataFrame([self.names[i] for i in self.layout.free], columns=["transition", "term"])

    @cached_property
    def _working_to_user(self) -> Affine:
        matrix = linalg.block_diag(self.designs[0].standardiser, 1, self.designs[1].standardiser, 1)
        return Affine(matrix, np.array([math.log(self.time_scale) * (term == "Intercept") for _, term in self.names]))

    @property
    def _identity(self) -> Affine:
        return Affine(np.eye(len(self.names)), np.zeros(len(self.names)))

    @cached_property
    def to_user(self) -> Affine:
        """From model units."""
        return self._working_to_user if self.model.standardize else self._identity

    @cached_property
    def to_working(self) -> Affine:
        """From model units."""
        if self.model.standardize:
            return self._identity
        matrix, shift = self._working_to_user
        inverse = linalg.solve_triangular(matrix, np.eye(len(shift)))
        return Affine(inverse, -inverse @ shift)

    def reported(self, parameters: np.ndarray) -> np.ndarray:
        """The free parameters in user units."""
        return self.to_user(parameters)[..., list(self.layout.free)]

    def encode(self, covariates: pd.DataFrame, rows: RowNames) -> tuple[np.ndarray, np.ndarray]:
        """Both designs in working units, each of shape (columns, people)."""
        onset = (self.designs[0].matrix(covariates, rows) @ self.designs[0].standardiser).T
        if self.designs[1].template == self.designs[0].template:
            return onset, onset
        return onset, (self.designs[1].matrix(covariates, rows) @ self.designs[1].standardiser).T


def pick_covariates(
    variables: tuple[str, ...], covariates: pd.DataFrame, rows: RowNames, missing: str, remedy: str
) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """The variables that exist, under the formula's spelling; the complete rows; and the problems."""
    columns = {}
    problems: list[str] = []
    for name in variables:
        try:
            columns[name] = covariates[find_column(name, covariates.columns)]
        except DataError as error:
            problems += error.problems
    picked = pd.DataFrame(columns, index=covariates.index)
    gaps = picked.isna()
    if missing == "refuse":
        problems += [
            f"Covariate {name!r} is missing in {rows(gaps[name].to_numpy())}. {remedy}"
            for name in columns
            if gaps[name].any()
        ]
    return picked, ~gaps.any(axis=1).to_numpy(), problems


def _prior_problems(model: Model, designs: list[Design]) -> list[str]:
    problems = []
    for name, aft, made in zip(TRANSITIONS, model._transitions, designs, strict=True):
        terms = [*made.terms, *["sigma"] * (aft._fixed_sigma is None)]
        problems += [
            unknown(f"estimated {name} term in priors:", term, terms) for term in aft.priors if term not in terms
        ]
    return problems


def bind(model: Model, data: Data, missing: str = "refuse") -> tuple[Structure, Data]:
    """Fix the model on the data. Also returns the people and covariates that it uses."""
    choose("missing option", missing, ("refuse", "drop"))
    templates = [to_template(aft.formula or "", data.covariates.columns) for aft in model._transitions]
    variables = tuple(dict.fromkeys(name for template in templates for name in template.variables))
    remedy = "Fill it in, or leave these people out with missing='drop' (--missing drop)."
    picked, complete, problems = pick_covariates(variables, data.covariates, row_names(data), missing, remedy)
    data = replace(data, covariates=picked)
    if not complete.all():
        note = f"{np.sum(~complete):,} of {len(data):,} people were dropped for a missing covariate."
        data = replace(select(data, complete), notes=(*data.notes, note))
    if not np.any(data.state > 1):
        problems.append(
            "There are no events: nobody is in state 2 or 3, so there is nothing to fit. Check the coding of the "
            "states."
        )
    designs = {}
    for template in dict.fromkeys(templates):
        try:
            if len(data) and set(template.variables) <= set(picked.columns):
                designs[template] = design.learn(template, data.covariates, row_names(data))
        except DataError as error:
            problems += error.problems
    if problems := problems or _prior_problems(model, [designs[template] for template in templates]):
        raise DataError(*dict.fromkeys(problems))
    last = last_visits(data)
    return Structure(
        model, (designs[templates[0]], designs[templates[1]]), float(np.median(last[last > 0])), float(last.max())
    ), data

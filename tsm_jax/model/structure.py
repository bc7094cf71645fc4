"""A model fixed on its training data: terms, designs and units, but no people.

Parameters exist in three units. *User* units are the columns and times as given. *Working* units
are standardised, and the likelihood is computed in them. *Model* units are those that the priors
apply to and that samplers draw: working units if `standardize`, else user units.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from tsm_jax.core.parameters import Layout
from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, facts, last_visits, row_names, select
from tsm_jax.data.table import RowNames, find_column
from tsm_jax.errors import DataError, choose, unknown
from tsm_jax.model import design, distributions
from tsm_jax.model.design import Design
from tsm_jax.model.extent import Extent, extent_of
from tsm_jax.model.formula import to_template
from tsm_jax.model.statement import Model, fixed_terms, lay_out, own_ranges, regressions


class Affine(NamedTuple):
    """A change of units of the full vector."""

    matrix: np.ndarray
    shift: np.ndarray

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        return parameters @ self.matrix.T + self.shift


@dataclass(frozen=True, eq=False)
class Structure:
    model: Model
    designs: tuple[Design, ...]
    """One for each part."""
    time_scale: float
    """The median time of the last visit, among people with follow-up."""
    horizon: float
    """The last visit of all."""
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By variable, the training data's value labels by code."""
    extent: Extent = field(default_factory=Extent)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for d in self.designs for name in d.template.variables))

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        return lay_out(self.model, [len(design.terms) for design in self.designs])

    def design(self, name: str) -> Design:
        return dict(zip(regressions(self.model), self.designs, strict=True))[name]

    @cached_property
    def names(self) -> list[tuple[str, str]]:
        """(part, term) for each entry of the full vector."""
        return [(part.name, term) for part in self.parts for term in (*self.design(part.name).terms, *part.scalars)]

    @cached_property
    def fixed(self) -> dict[int, float]:
        """The values that are not estimated, by their place in the full vector."""
        return {self.names.index(name): value for name, value in fixed_terms(self.model).items()}

    @cached_property
    def layout(self) -> Layout:
        stated, bounds = regressions(self.model), {}
        for index, (part, term) in enumerate(self.names):
            if term in stated[part].priors:
                bounds[index] = distributions.support(term, stated[part].priors[term])
            elif index not in self.fixed:
                bounds[index] = (0.0 if term == "sigma" else -math.inf, math.inf)
        return Layout(self.parts, tuple(bounds), tuple(bounds.values()))

    def estimated(self) -> pd.DataFrame:
        """The part, in the column `transition`, and the term of each free parameter."""
        return pd.DataFrame([self.names[i] for i in self.layout.free], columns=["transition", "term"])

    @cached_property
    def _working_to_user(self) -> Affine:
        matrix, shift = np.eye(len(self.names)), np.zeros(len(self.names))
        for part, made in zip(self.parts, self.designs, strict=True):
            matrix[part.beta, part.beta] = made.standardiser
            shift[part.start] = math.log(self.time_scale) if part.is_time else 0
        return Affine(matrix, shift)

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

    def by_site(self, full: Any) -> dict[str, Any]:
        """Full vectors, on the last axis, split into `<part>_beta` and each free scalar, such as `<part>_sigma`."""
        sites = {}
        for part in self.parts:
            sites[f"{part.name}_beta"] = full[..., part.beta]
            for scalar, place in part.scalar_at.items():
                if place not in self.fixed:
                    sites[f"{part.name}_{scalar}"] = full[..., place]
        return sites

    def encode(self, covariates: pd.DataFrame, rows: RowNames) -> tuple[np.ndarray, ...]:
        """Each part's design in working units, (columns, people). Parts with one formula share an array."""
        distinct = {made.template: made for made in self.designs}
        arrays = {key: (made.matrix(covariates, rows) @ made.standardiser).T for key, made in distinct.items()}
        return tuple(arrays[made.template] for made in self.designs)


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


def _prior_problems(structure: Structure) -> list[str]:
    estimated = [name for index, name in enumerate(structure.names) if index not in structure.fixed]
    problems = []
    for name, stated in regressions(structure.model).items():
        terms = [term for part, term in estimated if part == name]
        problems += [
            unknown(f"estimated {name} term in priors:", term, terms) for term in stated.priors if term not in terms
        ]
        effects = [term for term in terms if term not in design.RESERVED]
        ratios = getattr(stated, "time_ratios", {})
        problems += [unknown(f"{name} term in time_ratios:", term, effects) for term in ratios if term not in effects]
    return problems


def bind(model: Model, data: Data, missing: str = "refuse") -> tuple[Structure, Data]:
    """Fix the model on the data. Also returns the people and covariates that it uses."""
    choose("missing option", missing, ("refuse", "drop"))
    templates = [to_template(stated.formula or "", data.covariates.columns) for stated in regressions(model).values()]
    variables = tuple(dict.fromkeys(name for template in templates for name in template.variables))
    remedy = "Fill it in, or leave these people out with missing='drop' (--missing drop)."
    picked, complete, problems = pick_covariates(variables, data.covariates, row_names(data), missing, remedy)
    words = [
        f"{word!r} in {name!r} is read as missing. If it is a level, rename it, or declare the column a factor."
        for name in picked.columns
        for word in facts(data, name).missing_words
    ]
    problems += words if missing == "refuse" else []
    data = replace(data, covariates=picked)
    if not complete.all():
        note = f"{np.sum(~complete):,} of {len(data):,} people were dropped for a missing covariate."
        data = replace(select(data, complete), notes=(*data.notes, " ".join([note, *words])))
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
    if problems:
        raise DataError(*dict.fromkeys(problems))
    last = last_visits(data)
    in_order = tuple(designs[template] for template in templates)
    labels = {name: dict(facts(data, name).labels) for name in variables if facts(data, name).labels}
    means = {
        name: made.matrix(data.covariates, row_names(data)).mean(axis=0).tolist()
        for name, made in zip(regressions(model), in_order, strict=True)
        if (name, "Intercept") in own_ranges(model)
    }
    typical = float(np.median(last[last > 0]))
    structure = Structure(model, in_order, typical, float(last.max()), labels, extent_of(data, means))
    if problems := _prior_problems(structure):
        raise DataError(*problems)
    return structure, data

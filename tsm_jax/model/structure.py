"""`Structure`, a model once it is bound to data: its terms, designs and conversions between units, but no people.

Parameters exist in three units. *User* units are the columns and times as given. *Working* units
are standardised, and the likelihood is computed in them. *Model* units are those that the priors
apply to and that samplers draw: working units if `standardize`, else user units.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from tsm_jax.core.arrays import fresh
from tsm_jax.core.chances import Chance
from tsm_jax.core.parameters import Layout, fulls_at
from tsm_jax.core.parts import Part
from tsm_jax.data.columns.table import RowNames
from tsm_jax.data.recipe import Recipe
from tsm_jax.data.wording import OLDEST, YOUNGEST, Wording
from tsm_jax.model.extent import Extent
from tsm_jax.model.formulas.design import Design
from tsm_jax.model.priors import distributions
from tsm_jax.model.statement import fixed_probabilities, fixed_terms, lay_out, regressions


class Affine(NamedTuple):
    """A change of units of the full vector."""

    matrix: np.ndarray
    shift: np.ndarray

    def __call__(self, parameters: Any) -> Any:
        return parameters @ self.matrix.T + fresh(self.shift)


@dataclass(frozen=True, eq=False)
class Structure:
    model: Any
    """A `Model` or a `Multistate`."""
    designs: tuple[Design, ...]
    """One for each part."""
    time_scale: float
    """The median time of the last visit, among people with follow-up; or with a piecewise hazard, near it."""
    horizon: float
    """The last visit of all."""
    labels: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    """By variable, the training data's value labels by code."""
    extent: Extent = field(default_factory=Extent)
    wording: Wording = field(default_factory=Wording)
    recipe: Recipe = field(default_factory=Recipe)

    @property
    def baseline_age(self) -> float | None:
        """If age is the time scale: as stated, or as the times show."""
        origin = 0 if self.recipe.from_first_row else self.recipe.origin or 0
        may_be = self.wording.may_be_age and self.wording.unit in ("", "years")
        if self.wording.age is None and may_be and YOUNGEST <= origin <= OLDEST - self.horizon:
            return origin
        return self.wording.age

    def variables_of(self, parts: Sequence[Part]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for part in parts for name in self.design(part.name).template.variables))

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return self.variables_of(self.parts)

    @cached_property
    def personal_variables(self) -> tuple[str, ...]:
        """Without those that only a sensitivity reads."""
        return self.variables_of(self.personal)

    @cached_property
    def personal(self) -> tuple[Part, ...]:
        """The estimated parts that make up a person's course of disease."""
        return tuple(part for part in self.parts if not part.per_test)

    @cached_property
    def fixed_chances(self) -> dict[str, Chance]:
        return {name: Chance.fixed_at(value) for name, value in fixed_probabilities(self.model).items()}

    @cached_property
    def parts(self) -> tuple[Part, ...]:
        return lay_out(self.model, [len(design.terms) for design in self.designs], self.time_scale)

    def design(self, name: str) -> Design:
        return self.designs[[part.name for part in self.parts].index(name)]

    @cached_property
    def names(self) -> list[tuple[str, str]]:
        """(part, term) for each entry of the full vector."""
        return [(part.name, term) for part in self.parts for term in (*self.design(part.name).terms, *part.scalars)]

    @cached_property
    def fixed(self) -> dict[int, float]:
        """The values that are not estimated, by their place in the full vector, in model units."""
        known, (matrix, shift) = {self.names.index(n): v for n, v in fixed_terms(self.model).items()}, self.to_user
        return {place: float((value - shift[place]) / matrix[place, place]) for place, value in known.items()}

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
            shift[part.start] = part.time_power * math.log(self.time_scale)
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

    def fulls_at(self, positions: np.ndarray) -> np.ndarray:
        return fulls_at(self.layout, self.fixed, positions)

    def reported(self, parameters: np.ndarray) -> np.ndarray:
        """The free parameters in user units."""
        return self.to_user(parameters)[..., list(self.layout.free)]

    def by_site(self, full: Any) -> dict[str, Any]:
        return self.layout.by_site(full)

    def encode(self, covariates: pd.DataFrame, rows: RowNames, parts: Sequence[Part] = ()) -> tuple[np.ndarray, ...]:
        """The designs of these parts, by default the `personal` ones, in working units, (columns, people)."""
        designs = [self.design(part.name) for part in parts or self.personal]
        arrays = {made: (made.matrix(covariates, rows) @ made.standardiser).T for made in dict.fromkeys(designs)}
        return tuple(arrays[made] for made in designs)

"""A cohort as a pytree of arrays in fixed shapes, which can be stacked, mapped over and differentiated."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from tsm_jax.core.cohort import Likelihood
from tsm_jax.core.posterior import Target
from tsm_jax.core.rows import capacity_for
from tsm_jax.data.cohort import Data
from tsm_jax.model.structure import Structure
from tsm_jax.model.tiling import NoRoom
from tsm_jax.quantities import requests
from tsm_jax.quantities.risks import Group


class Cohort(NamedTuple):
    """Its fields are not public."""

    likelihood: Likelihood
    guess: Any
    """A full vector to start from, in working units."""
    people: Group
    """Those over whom curves are averaged."""

    @classmethod
    def of(cls, structure: Structure, data: Data, target: Target, like: "Cohort | None" = None) -> "Cohort":
        group = requests.group(structure, data, None)
        usual = capacity_for(len(data), snug=True) if structure.personal_variables else 1
        if group.size > (size := usual if like is None else like.people.size):
            raise NoRoom("This cohort is larger than the one that the shapes were made for.")
        return cls(target.likelihood, target.to_working(target.guess), group.padded(size))

    def placed_in(self, target: Target, loadings: Any) -> Target:
        """The target's model, with these people."""
        guess = jnp.linalg.solve(target.matrix, self.guess - target.shift)
        return replace(target, likelihood=self.likelihood.with_loadings(loadings), guess=guess)

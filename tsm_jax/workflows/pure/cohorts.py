"""A cohort as a pytree of arrays in fixed shapes, which can be stacked, mapped over and differentiated."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp

from tsm_jax.core.likelihoods.interface import Likelihood
from tsm_jax.core.likelihoods.rows import capacity_for
from tsm_jax.core.posterior import Target
from tsm_jax.data.cohort import Data
from tsm_jax.model.graphs.multistate import FIRST, Multistate
from tsm_jax.model.packing.tiling import NoRoom
from tsm_jax.model.statement import fixed_probabilities
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.graphs.people import group_of, of_the_course
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.risks.direct import Group


def stamp_of(structure: Structure) -> str:
    """Equal for models that give a cohort's arrays the same meaning."""
    model, scales = structure.model, [design.standardiser.tolist() for design in structure.designs]
    designs = [(design.levels, design.state) for design in structure.designs]
    form = (model.exact, model.treated, model.start == FIRST) if isinstance(model, Multistate) else model.symptomatic
    fixed = structure.fixed, fixed_probabilities(model), form, model.fixed_draw
    return hashlib.sha256(repr([structure.names, designs, scales, structure.time_scale, fixed]).encode()).hexdigest()[
        :16
    ]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Cohort:
    """Its fields are not public."""

    likelihood: Likelihood
    guess: Any
    """A full vector to start from, in working units."""
    people: Group
    """Those over whom curves are averaged."""
    made_by_tsm_pure: str = field(metadata={"static": True})
    """The stamp of its terms and units. JAX shows this name if cohorts with different ones are stacked."""

    @classmethod
    def of(cls, structure: Structure, data: Data, target: Target, like: "Cohort | None" = None) -> "Cohort":
        is_graph = isinstance(structure.model, Multistate)
        parts = of_the_course(structure) if is_graph else structure.personal
        group = group_of(structure, data, None, parts) if is_graph else requests.group(structure, data, None)
        usual = capacity_for(len(data), snug=True) if structure.variables_of(parts) else 1
        if group.size > (size := usual if like is None else like.people.size):
            raise NoRoom("This cohort is larger than the one that the shapes were made for.")
        return cls(target.likelihood, target.to_working(target.guess), group.padded(size), stamp_of(structure))

    def placed_in(self, target: Target, loadings: Any) -> Target:
        """The target's model, with these people."""
        guess = jnp.linalg.solve(target.matrix, self.guess - target.shift)
        return replace(target, likelihood=self.likelihood.with_loadings(loadings), guess=guess)

"""`FastRisks`: choose which short cut a question to a fit takes, and fall back when one fails its check."""

from dataclasses import replace
from typing import Self

import numpy as np

from tsm_jax.core.integrals.quadrature import LADDER, rung
from tsm_jax.inference.runtime import devices
from tsm_jax.quantities.risks.by_person import Blocks, Values
from tsm_jax.quantities.risks.direct import Average, Group, Queries, Risks
from tsm_jax.quantities.shortcuts import coreset, lattice, low_rank

_EXACT_PEOPLE, _FEW_KINDS = 64, 32
_FEW_DRAWS = 32
_SMOOTH_NODES = 16


def _agree(rough: np.ndarray, exact: np.ndarray) -> bool:
    return bool(np.abs(coreset.scaled(rough - exact, exact)).max() <= coreset.TOLERANCE)


class FastRisks(Risks):
    is_plain = False

    @devices.single_threaded_blas()
    def averaged(self, queries: Queries, group: Group) -> np.ndarray:
        return self._for_averages(queries, group).condensed(queries, group).means(queries)

    def for_work(self, heavy: bool) -> Self:
        """Heavy work takes float32, unless the fit needed more."""
        return replace(self, rule=LADDER[max(1, rung(self.rule))]) if heavy else super().for_work(heavy)

    @devices.single_threaded_blas()
    def reweighted(self, chances: Values, weights: np.ndarray, outcomes: int) -> np.ndarray:
        if len(weights) > _FEW_KINDS and len(self.draws) > 2 * coreset.DRAWS:
            return coreset.by_draws(chances, len(self.draws), weights, outcomes)
        return weights

    def enough(self, sample: int, people: int) -> int:
        return min(sample, people)

    def by_person(self, values: Values, kinds: np.ndarray, outcomes: int) -> Blocks:
        return low_rank.by_person(values, len(self.draws), kinds, outcomes)

    @devices.single_threaded_blas()
    def condensed(self, queries: Queries, group: Group) -> Average:
        """A coreset, or else a lattice, or else everyone."""
        few = self._coreset(queries, group)
        if few.size < group.size:
            return Average(self, few)
        size = self._lattice_size(queries, group)
        return Average(self, group) if size is None else self._on_lattice(group, size)

    def _for_averages(self, queries: Queries, group: Group) -> Self:
        """A common cause that the fit found smooth gets no panels, if that is right on trial."""
        risks = self.for_work(heavy=group.size > 1)
        if self.loadings is None or not self.rule.quick or group.size == 1 or len(self.draws) < _FEW_DRAWS:
            return risks
        smooth = replace(risks, rule=risks.rule._replace(latent_nodes=_SMOOTH_NODES, quick=True))
        some = group.thinned(_EXACT_PEOPLE)
        return smooth if _agree(*(each._on_trial().means(queries, some) for each in (smooth, risks))) else risks

    def _on_trial(self) -> Self:
        """Under a few draws, the sharpest among them."""
        sharpest = self.draws[:, list(self.structure.layout.sigmas)].argmin(axis=0)
        return replace(self, draws=self.draws[[*sharpest, 0, -1]])

    def _coreset(self, queries: Queries, group: Group) -> Group:
        if group.size <= _EXACT_PEOPLE:
            return group
        people, weights = coreset.find(
            lambda draw, query, people: self.paired(draw, queries.take(query), group.take(people)),
            len(self.draws),
            len(queries.kind),
            group.weights,
        )
        return group.take(people)._replace(weights=weights)

    def _on_lattice(self, group: Group, size: int) -> Average:
        nodes = lattice.project(self.draws, self.parts, group.designs, group.weights, size)
        return Average(replace(self, draws=nodes.draws), Group(nodes.designs, nodes.weights))

    def _lattice_size(self, queries: Queries, group: Group) -> int | None:
        """The smallest lattice that saves work and is right on trial."""
        axes = max(2, sum(len(design) > 1 for design in group.designs))
        sizes = [size for size in lattice.SIZES if 3 * size**axes < group.size]
        if not sizes or len(self.draws) < _FEW_DRAWS:
            return None
        trial = self._on_trial()
        exact = trial.means(queries, group)
        return next((size for size in sizes if _agree(trial._on_lattice(group, size).means(queries), exact)), None)

"""Bind and pack a chunk's simulated cohorts, once for all analyses that differ only in laws and priors."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from tsm_jax.core.likelihoods.rows import capacity_for, power_of_two
from tsm_jax.core.posterior import Target
from tsm_jax.data.cohort import Data
from tsm_jax.inference.runtime import devices
from tsm_jax.model.binding import bind
from tsm_jax.model.packing import targets
from tsm_jax.model.packing.tiling import NoRoom
from tsm_jax.model.settling import rebound
from tsm_jax.model.statement import Model, needs_graph, own_ranges, regressions, without_priors
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions import requests
from tsm_jax.workflows.fitting import as_markov
from tsm_jax.workflows.grid.batches import Packed, Seed
from tsm_jax.workflows.simulation.simulating import Synthetic

_FEW_KINDS = 64
_FEW_HISTORIES = 4096
"""Like people share their integrals anyway. Up to this many, merging them too costs the host more than it saves."""


def _family(model: Model) -> str:
    """Equal for models that are bound and packed alike."""
    if needs_graph(model) or any(part.fixed for part in regressions(model).values()):
        return repr(model)
    return repr(model if own_ranges(model) else (without_priors(as_markov(model)), model.loadings, model.fixed_draw))


@dataclass
class Cohorts:
    scenario: Any
    """Of either kind."""
    seeds: Sequence[Seed]
    drawn: Sequence[Synthetic]
    _bound: dict[tuple[int, str], tuple[Structure, Data]] = field(default_factory=dict)
    _packed: dict[tuple[int, str], Packed] = field(default_factory=dict)
    _shapes: dict[str, Target] = field(default_factory=dict)
    """By family, the first that was packed. The others take its shapes, so that they can be stacked."""

    def data(self, i: int, model: object) -> Data:
        """Whoever fits a model with no place for the prevalent leaves them out."""
        has_no_place = isinstance(model, Model) and self.scenario.prevalent and not model.prevalent
        return self.drawn[i].data(self.scenario, without_prevalent=bool(has_no_place))

    def bound(self, which: Sequence[int], model: Model) -> list[tuple[Structure, Data]]:
        family, found = _family(model), []
        for i in which:
            if (i, family) not in self._bound:
                self._bound[i, family] = bind(model, self.data(i, model))
            structure, data = self._bound[i, family]
            found.append((structure if structure.model is model else rebound(structure, model), data))
        return found

    def packed(self, which: Sequence[int], model: Model) -> list[Packed]:
        family, bound = _family(model), self.bound(which, model)
        return [self._pack(i, family, *pair) for i, pair in zip(which, bound, strict=True)]

    def _pack(self, i: int, family: str, structure: Structure, data: Data) -> Packed:
        if like := self._packed.get((i, family)):
            return like._replace(structure=structure, target=targets.restated(like.target, structure, data))
        stackable = partial(targets.stackable_target, structure, data, may_merge=len(data) > _FEW_HISTORIES)
        try:
            target = stackable(self._shapes.get(family), snug=not devices.on_cpu())
        except NoRoom:
            target = stackable()
        self._shapes.setdefault(family, target)
        group = requests.group(structure, data, None)
        size = power_of_two(group.size) if group.size <= _FEW_KINDS else capacity_for(len(data), snug=True)
        return self._packed.setdefault((i, family), Packed(structure, data, target, group.padded(size)))

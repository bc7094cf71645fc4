"""Risks under every draw, for one person or averaged over a group."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from tsm_jax.core.integrals.quadrature import LADDER, STANDARD, Rule, rung
from tsm_jax.core.likelihoods.course import SENSITIVITIES, Course
from tsm_jax.core.parts import Part, Times, evaluate_draws
from tsm_jax.inference.runtime import devices
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.risks.incidence import incidence
from tsm_jax.quantities.shortcuts import cubature, lattice

_EXACT_PEOPLE = 64
_FEW_DRAWS = 32
_SMOOTH_NODES = 16
_CELLS = 1 << 22


class Group(NamedTuple):
    """Distinct people in working units."""

    designs: tuple[np.ndarray, ...]
    """One for each personal part, (columns, people)."""
    weights: np.ndarray
    """(people,), summing to one. A lattice has other weights under each draw, (draws, people)."""

    @classmethod
    def of(cls, designs: tuple[np.ndarray, ...], weights: np.ndarray | None = None) -> "Group":
        """With people who have the same covariates merged, and without those of no weight."""
        weights = np.ones(designs[0].shape[1]) if weights is None else weights
        stacked = np.vstack(designs)
        order = np.lexsort(stacked)
        order = order[weights[order] > 0]
        stacked = stacked[:, order]
        first = np.flatnonzero(np.r_[True, np.any(stacked[:, 1:] != stacked[:, :-1], axis=0)])
        shares = np.add.reduceat(weights[order], first) / weights.sum()
        return cls(tuple(design[:, order[first]] for design in designs), shares)

    @property
    def size(self) -> int:
        return self.weights.shape[-1]

    def take(self, people: Any) -> "Group":
        return Group(tuple(design[:, people] for design in self.designs), self.weights[..., people])

    def padded(self, size: int) -> "Group":
        """With copies of the first person that have no weight."""
        is_real = np.arange(size) < self.size
        some = self.take(np.arange(size) * is_real)
        return some._replace(weights=some.weights * is_real)

    def thinned(self, most: int) -> "Group":
        """Evenly spread people, if there are more than `most`."""
        some = self.take(slice(None, None, -(-self.size // most)))
        return some._replace(weights=some.weights / some.weights.sum())

    def total(self, values: Any) -> np.ndarray:
        """Of values (draws, people), the weighted sum (draws,)."""
        return np.sum(values * self.weights, axis=-1)

    def mean(self, values: np.ndarray, draw: np.ndarray) -> np.ndarray:
        """Of values (pairs, people), where each pair has this draw."""
        return values @ self.weights if self.weights.ndim == 1 else np.sum(values * self.weights[draw], axis=1)


class Sensitivities(NamedTuple):
    """The chances that a test finds each state, as numbers or (draws, people)."""

    state2: Any
    state3: Any
    """None if it is the same."""

    @classmethod
    def of(cls, parts: dict[str, Any]) -> "Sensitivities":
        of_state2, of_state3 = (parts[name].probability if name in parts else None for name in SENSITIVITIES)
        return cls(1.0 if of_state2 is None else of_state2, of_state3)

    @property
    def of_state3(self) -> Any:
        return self.state2 if self.state3 is None else self.state3


class Queries(NamedTuple):
    """Probabilities to compute, with times in the user's units.

    "onset" and "progression" are CDFs at `width`. "survival" is the chance of no onset by `width`.
    "total" is the chance of onset after `left` and state 3 by `left + width`.
    "missed" is that of onset by `width` and of a test that fails.
    """

    kind: np.ndarray
    width: np.ndarray
    left: np.ndarray

    @classmethod
    def of(cls, *parts: tuple[str, Any] | tuple[str, Any, Any]) -> "Queries":
        columns = [np.broadcast_arrays(*map(np.atleast_1d, (*part, 0.0)[:3])) for part in parts]
        return cls(*(np.concatenate([array.ravel() for array in column]) for column in zip(*columns, strict=True)))

    def take(self, index: Any) -> "Queries":
        return Queries(*(column[index] for column in self))


@dataclass(frozen=True)
class Risks:
    structure: Structure
    draws: np.ndarray
    """Full vectors in working units."""
    rule: Rule
    precision: str
    loadings: tuple[float, float] | None
    tested: bool = False
    """Whether people's designs also hold those of the sensitivities."""

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.structure.parts if self.tested else self.structure.personal

    def _personal(self, draws: np.ndarray, designs: Sequence[np.ndarray]) -> dict[str, Any]:
        values = evaluate_draws(self.parts, draws, designs) | self.structure.fixed_chances
        return {name: value for name, value in values.items() if name not in SENSITIVITIES}

    def sensitivities(self, draws: np.ndarray, designs: Sequence[np.ndarray]) -> Sensitivities:
        """From the designs of `parts`, which must be `tested`."""
        return Sensitivities.of(evaluate_draws(self.parts, draws, designs) | self.structure.fixed_chances)

    def course(self, draws: np.ndarray, designs: Sequence[np.ndarray]) -> Course:
        """With each mu (draws, people) and each sigma (draws, 1)."""
        return Course(**self._personal(draws, designs))

    def times(self, draws: np.ndarray, designs: Sequence[np.ndarray]) -> Times:
        """`course`, for code that knows only the paper's model."""
        return Times(**self._personal(draws, designs))

    def for_work(self, heavy: bool) -> "Risks":
        """With a rule finer than the fit's: in float64 for light work, and float32 where allowed for heavy."""
        floor = LADDER[1] if heavy else STANDARD
        return replace(self, rule=LADDER[max(LADDER.index(floor), rung(self.rule))])

    def paired(self, draw: np.ndarray, queries: Queries, group: Group) -> np.ndarray:
        """Probabilities (pairs, people), where each query has a draw of its own."""
        result = np.empty((len(draw), group.size))
        for kind in np.unique(queries.kind):
            which = queries.kind == kind
            course = self.course(self.draws[draw[which]], group.designs)
            width, left = (column[which, None] / self.structure.time_scale for column in (queries.width, queries.left))
            with devices.precision(self.precision):
                result[which] = incidence(
                    kind.replace("missed", "onset"), course, width, left, self.loadings, self.rule
                )
            if kind == "missed":
                result[which] *= 1 - self.sensitivities(self.draws[draw[which]], group.designs).state2
        return result

    def _all_pairs(self, queries: Queries) -> tuple[np.ndarray, Queries]:
        draw, query = np.indices((len(self.draws), len(queries.kind))).reshape(2, -1)
        return draw, queries.take(query)

    def individual(self, queries: Queries, group: Group) -> np.ndarray:
        """Probabilities (draws, queries, people)."""
        return self.paired(*self._all_pairs(queries), group).reshape(len(self.draws), len(queries.kind), -1)

    def paired_mean(self, draw: np.ndarray, queries: Queries, group: Group) -> np.ndarray:
        """`paired`, averaged over the people."""
        step = max(1, _CELLS // group.size)
        parts = (slice(start, start + step) for start in range(0, len(draw), step))
        return np.concatenate([group.mean(self.paired(draw[p], queries.take(p), group), draw[p]) for p in parts])

    def representatives(self, queries: Queries, group: Group) -> Group:
        if group.size <= _EXACT_PEOPLE:
            return group
        people, weights = cubature.compress(
            lambda draw, query, people: self.paired(draw, queries.take(query), group.take(people)),
            len(self.draws),
            len(queries.kind),
            group.weights,
        )
        return group.take(people)._replace(weights=weights)

    def means(self, queries: Queries, group: Group) -> np.ndarray:
        """The group's probabilities (draws, queries), over exactly these people and with this rule."""
        return np.clip(self.paired_mean(*self._all_pairs(queries), group).reshape(len(self.draws), -1), 0, 1)

    def _on_lattice(self, group: Group, size: int) -> "Average":
        nodes = lattice.project(self.draws, self.parts, group.designs, group.weights, size)
        return Average(replace(self, draws=nodes.draws), Group(nodes.designs, nodes.weights))

    def _on_trial(self) -> "Risks":
        """Under a few draws, the sharpest among them."""
        sharpest = self.draws[:, list(self.structure.layout.sigmas)].argmin(axis=0)
        return replace(self, draws=self.draws[[*sharpest, 0, -1]])

    def _for_averages(self, queries: Queries, group: Group) -> "Risks":
        """`for_work`; but a common cause that the fit found smooth gets no panels, if that is right on trial."""
        risks = self.for_work(heavy=group.size > 1)
        if self.loadings is None or not self.rule.quick or group.size == 1 or len(self.draws) < _FEW_DRAWS:
            return risks
        smooth = replace(risks, rule=risks.rule._replace(latent_nodes=_SMOOTH_NODES, quick=True))
        some = group.thinned(_EXACT_PEOPLE)
        rough, exact = (each._on_trial().means(queries, some) for each in (smooth, risks))
        return smooth if np.abs(cubature.scaled(rough - exact, exact)).max() <= cubature.TOLERANCE else risks

    def _lattice_size(self, queries: Queries, group: Group) -> int | None:
        """The smallest lattice that saves work and is right on trial."""
        axes = max(2, sum(len(design) > 1 for design in group.designs))
        sizes = [size for size in lattice.SIZES if 3 * size**axes < group.size]
        if not sizes or len(self.draws) < _FEW_DRAWS:
            return None
        trial = self._on_trial()
        exact = trial.means(queries, group)
        for size in sizes:
            errors = cubature.scaled(trial._on_lattice(group, size).means(queries) - exact, exact)
            if np.abs(errors).max() <= cubature.TOLERANCE:
                return size
        return None

    @devices.single_threaded_blas()
    def condensed(self, queries: Queries, group: Group) -> "Average":
        """The cheapest stand-in for the group that is right for queries like these.

        That is a few representatives, or else a lattice, or else everyone.
        """
        few = self.representatives(queries, group)
        if few.size < group.size:
            return Average(self, few)
        size = self._lattice_size(queries, group)
        return Average(self, group) if size is None else self._on_lattice(group, size)

    @devices.single_threaded_blas()
    def averaged(self, queries: Queries, group: Group) -> np.ndarray:
        """`means`, over a stand-in for the group and with a rule that suits the work.

        A few sharp draws can rule out every stand-in. They then get everyone, and the others a stand-in.
        """
        risks = self._for_averages(queries, group)
        average, sharp = risks.condensed(queries, group), self._sharp_draws()
        if average.people is not group or group.size <= _EXACT_PEOPLE or not sharp.any():
            return average.means(queries)
        means = np.empty((len(sharp), len(queries.kind)))
        means[sharp] = average.under(sharp).means(queries)
        means[~sharp] = average.under(~sharp).risks.condensed(queries, group).means(queries)
        return means

    def _sharp_draws(self) -> np.ndarray:
        """Those with a sigma far below its usual size, under which risks are nearly steps in the covariates."""
        sigmas = self.draws[:, list(self.structure.layout.sigmas)]
        return np.any(sigmas < np.median(sigmas, axis=0) / 3, axis=1)


class Average(NamedTuple):
    """People who stand in for a group, with the draws that go with them: a lattice has coefficients of its own."""

    risks: Risks
    people: Group

    def means(self, queries: Queries) -> np.ndarray:
        """Probabilities (draws, queries)."""
        return self.risks.means(queries, self.people)

    def paired_mean(self, draw: np.ndarray, queries: Queries) -> np.ndarray:
        return self.risks.paired_mean(draw, queries, self.people)

    def summed(self, total: Callable[[Group], np.ndarray], each: int) -> np.ndarray:
        """The sum of `total` over a few of the people at a time, where it holds `each` values per draw and person."""
        step = max(1, _CELLS // (each * len(self.risks.draws)))
        starts = range(0, self.people.size, step)
        return np.sum([total(self.people.take(slice(start, start + step))) for start in starts], axis=0)

    def under(self, draws: slice | np.ndarray) -> "Average":
        """Under only some of the draws."""
        weights = self.people.weights
        people = self.people if weights.ndim == 1 else self.people._replace(weights=weights[draws])
        return Average(replace(self.risks, draws=self.risks.draws[draws]), people)

    def computed_as(self, other: Risks) -> "Average":
        """With another rule, precision and loadings, for the same draws."""
        return Average(replace(other, draws=self.risks.draws), self.people)

"""`Risks`: a `Model`'s probabilities under every draw, by person or averaged over a `Group`, with no short cuts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from tsm_jax.core.integrals.quadrature import LADDER, STANDARD, Rule, rung
from tsm_jax.core.likelihoods.course import SENSITIVITIES, Course
from tsm_jax.core.parts import Part, Times, evaluate_draws
from tsm_jax.inference.runtime import devices
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.risks.by_person import Blocks, Values, in_full
from tsm_jax.quantities.risks.incidence import incidence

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
    """Everyone is computed, by a precise rule. `FastRisks` overrides the methods from `averaged` on."""

    structure: Structure
    draws: np.ndarray
    """Full vectors in working units."""
    rule: Rule
    precision: str
    loadings: tuple[float, float] | None
    tested: bool = False
    """Whether people's designs also hold those of the sensitivities."""
    is_plain: ClassVar[bool] = True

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

    def means(self, queries: Queries, group: Group) -> np.ndarray:
        """The group's probabilities (draws, queries), over exactly these people and with this rule."""
        return np.clip(self.paired_mean(*self._all_pairs(queries), group).reshape(len(self.draws), -1), 0, 1)

    def averaged(self, queries: Queries, group: Group) -> np.ndarray:
        """`means`, as accurately as a result needs."""
        return self.for_work(heavy=group.size > 1).means(queries, group)

    def for_work(self, heavy: bool) -> Self:
        """With the rule for results, which is no rougher than the fit's. Work on many people is `heavy`."""
        return replace(self, rule=LADDER[max(rung(STANDARD), rung(self.rule))])

    def condensed(self, queries: Queries, group: Group) -> "Average":
        """Whom to average over, for queries like these."""
        return Average(self, group)

    def reweighted(self, chances: Values, weights: np.ndarray, outcomes: int) -> np.ndarray:
        """People's weights for a mean of these chances. Nobody without one need be computed."""
        return weights

    def mean_of(self, chances: Values, weights: np.ndarray, outcomes: int) -> np.ndarray:
        """Their weighted mean over people, (draws, outcomes)."""
        weights = self.reweighted(chances, weights, outcomes)
        blocks = in_full(chances, len(self.draws), np.flatnonzero(weights), outcomes)
        return np.sum([np.einsum("dpo,p->do", values, weights[some]) for some, values in blocks], axis=0)

    def enough(self, sample: int, people: int) -> int:
        """How many of these people to take, where a sample of that size would do."""
        return people

    def by_person(self, values: Values, kinds: np.ndarray, outcomes: int) -> Blocks:
        """Everyone's values under every draw, on a log scale. People of one kind have values of one form."""
        return in_full(values, len(self.draws), np.arange(len(kinds)), outcomes)


class Average(NamedTuple):
    """The people over whom a group is averaged, with the draws that go with them."""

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

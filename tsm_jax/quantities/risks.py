"""Risks under every draw, for one person or averaged over a group."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root

from tsm_jax.core import cause
from tsm_jax.core.parts import Times
from tsm_jax.core.quadrature import LADDER, STANDARD, Rule
from tsm_jax.inference import devices
from tsm_jax.model.structure import Structure
from tsm_jax.quantities import cubature, elementwise, lattice

_EXACT_PEOPLE = 64
_FEW_DRAWS = 32
_CELLS = 1 << 22
_LOG_TIME_RANGE = 700.0


class Group(NamedTuple):
    """Distinct people in working units."""

    designs: tuple[np.ndarray, ...]
    """One for each part, (columns, people)."""
    weights: np.ndarray
    """(people,), summing to one."""

    @classmethod
    def of(cls, designs: tuple[np.ndarray, ...]) -> "Group":
        """With people who have the same covariates merged."""
        stacked = np.vstack(designs)
        order = np.lexsort(stacked)
        stacked = stacked[:, order]
        first = np.flatnonzero(np.r_[True, np.any(stacked[:, 1:] != stacked[:, :-1], axis=0)])
        weights = np.diff(first, append=len(order)) / len(order)
        return cls(tuple(design[:, order[first]] for design in designs), weights)

    def take(self, people: Any) -> "Group":
        return Group(tuple(design[:, people] for design in self.designs), self.weights[people])


class Queries(NamedTuple):
    """Probabilities to compute, with times in the user's units.

    "onset" and "progression" are CDFs at `width`. "survival" is the chance of no onset by `width`.
    "total" is the chance of onset after `left` and state 3 by `left + width`.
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

    def times(self, draws: np.ndarray, designs: Sequence[np.ndarray]) -> Times:
        """Both times, with mu (draws, people) and sigma (draws, 1)."""
        return Times(**self.structure.layout.evaluate_draws(draws, designs))

    def for_work(self, heavy: bool) -> "Risks":
        """With a rule finer than the fit's: in float64 for light work, and float32 where allowed for heavy."""
        floor = LADDER[1] if heavy else STANDARD
        return replace(self, rule=LADDER[max(LADDER.index(floor), LADDER.index(self.rule))])

    def paired(self, draw: np.ndarray, queries: Queries, group: Group) -> np.ndarray:
        """Probabilities (pairs, people), where each query has a draw of its own."""
        result = np.empty((len(draw), len(group.weights)))
        for kind in np.unique(queries.kind):
            which = queries.kind == kind
            times = self.times(self.draws[draw[which]], group.designs)
            width, left = (column[which, None] / self.structure.time_scale for column in (queries.width, queries.left))
            inside = (width > 0) & (width < np.inf)
            safe = np.where(inside, width, 1)
            with devices.precision(self.precision):
                if kind == "survival":
                    loading = cause.loading_on("onset", self.loadings)
                    log_risk = elementwise.log_tail(times.onset, safe, True, loading, self.rule)
                else:
                    log_risk = elementwise.log_incidence(kind, times, safe, self.loadings, self.rule, since=left)
            result[which] = np.where(inside, np.exp(np.minimum(log_risk, 0)), (width > 0) != (kind == "survival"))
        return result

    def _all_pairs(self, queries: Queries) -> tuple[np.ndarray, Queries]:
        draw, query = np.indices((len(self.draws), len(queries.kind))).reshape(2, -1)
        return draw, queries.take(query)

    def individual(self, queries: Queries, group: Group) -> np.ndarray:
        """Probabilities (draws, queries, people)."""
        return self.paired(*self._all_pairs(queries), group).reshape(len(self.draws), len(queries.kind), -1)

    def paired_mean(self, draw: np.ndarray, queries: Queries, group: Group) -> np.ndarray:
        step = max(1, _CELLS // len(group.weights))
        parts = (slice(start, start + step) for start in range(0, len(draw), step))
        return np.concatenate([self.paired(draw[part], queries.take(part), group) @ group.weights for part in parts])

    def representatives(self, queries: Queries, group: Group) -> Group:
        if len(group.weights) <= _EXACT_PEOPLE:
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

    def _lattice_means(self, queries: Queries, group: Group, size: int) -> np.ndarray:
        nodes = lattice.project(self.draws, self.structure.parts, group.designs, group.weights, size)
        risks, people = replace(self, draws=nodes.draws), Group(nodes.designs, nodes.weights[0])
        each = np.arange(len(self.draws))
        columns = (risks.paired(each, queries.take(np.full_like(each, i)), people) for i in range(len(queries.kind)))
        return np.clip(np.column_stack([np.sum(column * nodes.weights, axis=1) for column in columns]), 0, 1)

    def _lattice_size(self, queries: Queries, group: Group) -> int | None:
        """The smallest lattice that saves work and is right on some draws, the sharpest among them."""
        sizes = [size for size in lattice.SIZES if 3 * size ** len(group.designs) < len(group.weights)]
        if not sizes or len(self.draws) < _FEW_DRAWS:
            return None
        sharpest = self.draws[:, list(self.structure.layout.sigmas)].argmin(axis=0)
        trial = replace(self, draws=self.draws[[*sharpest, 0, -1]])
        exact = trial.means(queries, group)
        errors = (np.abs(cubature.scaled(trial._lattice_means(queries, group, size) - exact, exact)) for size in sizes)
        return next(
            (size for size, error in zip(sizes, errors, strict=True) if error.max() <= cubature.TOLERANCE), None
        )

    @devices.single_threaded_blas()
    def averaged(self, queries: Queries, group: Group) -> np.ndarray:
        """`means`, over representative people or else a lattice, and with a rule that suits the work."""
        risks = self.for_work(heavy=len(group.weights) > 1)
        few = risks.representatives(queries, group)
        size = risks._lattice_size(queries, group) if len(few.weights) == len(group.weights) else None
        return risks.means(queries, few) if size is None else risks._lattice_means(queries, group, size)

    @devices.single_threaded_blas()
    def quantiles(self, curve: str, probabilities: np.ndarray, group: Group) -> np.ndarray:
        """The times (draws, probabilities) at which the group's curve reaches each probability."""
        risks = self.for_work(heavy=len(group.weights) > 1)
        draw, query = np.indices((len(self.draws), len(probabilities))).reshape(2, -1)

        def solve(group: Group, draw: np.ndarray, target: np.ndarray, low: Any, high: Any) -> np.ndarray:
            def excess(log_time: np.ndarray, draw: np.ndarray, target: np.ndarray) -> np.ndarray:
                # Beyond the range of floats, the curve is taken to have reached 0 or 1.
                time = np.exp(np.clip(log_time, -_LOG_TIME_RANGE, _LOG_TIME_RANGE))
                risk = risks.paired_mean(draw.ravel().astype(int), Queries.of((curve, time)), group)
                return np.where(np.abs(log_time) > _LOG_TIME_RANGE, log_time > 0, risk.reshape(time.shape)) - target

            bracket = bracket_root(excess, low, high, args=(draw, target)).bracket
            return find_root(excess, bracket, args=(draw, target), tolerances={"xatol": 1e-7, "fatol": 1e-9}).x

        # A few draws on a sample of the group show where the quantiles lie.
        scouts = draw % max(1, len(self.draws) // 16) == 0
        sample = group.take(slice(None, None, -(-len(group.weights) // 512)))
        sample = sample._replace(weights=sample.weights / sample.weights.sum())
        centre = np.log(self.structure.time_scale)
        rough = solve(sample, draw[scouts], probabilities[query[scouts]], centre - 1, centre + 1)
        rough = np.clip(rough, -_LOG_TIME_RANGE, _LOG_TIME_RANGE).reshape(-1, len(probabilities))
        few = risks.representatives(Queries.of((curve, np.exp(rough))), group)
        roots = solve(few, draw, probabilities[query], rough.min(axis=0)[query] - 0.1, rough.max(axis=0)[query] + 0.1)
        return np.where(roots > _LOG_TIME_RANGE - 1, np.inf, np.exp(np.minimum(roots, _LOG_TIME_RANGE))).reshape(
            len(self.draws), -1
        )

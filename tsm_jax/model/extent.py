"""Record the ranges of covariates and gaps in the training data, so that a fit can tell when it extrapolates."""

from typing import NamedTuple

import numpy as np

from tsm_jax.data.cohort import Data, own_history, survey_of, wording
from tsm_jax.data.survey import quantile

FEW = 5
"""Fewer people than this may be recognised."""


def _round_step(most: float) -> float:
    return max(each for each in 10.0 ** np.floor(np.log10(most)) * np.array([1, 2, 5]) if each <= most * 1.001)


class Bulk(NamedTuple):
    """The range of some values without the few at each end, whose own values these would be."""

    low: float
    high: float
    step: float
    """A round number, of at most a tenth of it."""
    common: tuple[float, ...]
    """The smallest and the largest value, if several people have it."""

    @classmethod
    def of(cls, values: np.ndarray, counts: np.ndarray | None = None) -> "Bulk":
        known = np.isfinite(values)
        distinct, place = np.unique(values[known], return_inverse=True)
        people = np.bincount(place, None if counts is None else counts[known])
        enough = min(FEW, people.sum() / 2)
        low, high = distinct[np.cumsum(people) >= enough][0], distinct[::-1][np.cumsum(people[::-1]) >= enough][0]
        step = _round_step((high - low or abs(high) or 1) / 10)
        return cls(float(low), float(high), float(step), tuple(distinct[[0, -1]][people[[0, -1]] >= FEW]))

    def _rounded(self, value: float, way: np.ufunc) -> float:
        """The further a value stands apart, the rougher."""
        step = _round_step(max(self.step, (value - self.high) / 2, (self.low - value) / 2))
        return float(value) if value in self.common else float(f"{way(value / step) * step:.12g}")

    def rounded_out(self, low: float, high: float) -> tuple[float, float]:
        return min(self._rounded(low, np.floor), low), max(self._rounded(high, np.ceil), high)

    def rounded_in(self) -> tuple[float, float]:
        return self._rounded(self.low, np.ceil), self._rounded(self.high, np.floor)


class Extent(NamedTuple):
    """Plain data, so that it can be saved. It is empty in an old fit that was saved without its people."""

    gaps: tuple[float, float] | None = None
    """The range of the intervals that ended in a finding, without the outer 1% at each end."""
    ranges: dict[str, tuple[float, float]] = {}
    """Of each numeric covariate."""
    means: dict[str, list[float]] = {}
    """By part, its design's column means in the user's units; kept only where a prior needs them."""
    typical_gap: float | None = None
    """The median of those intervals."""
    reach: float | None = None
    """Their 99th percentile, counting also those that began at a baseline age."""
    advancing: dict[str, float] = {}
    """In a graph, the covariates that advance with time as age does, each with its rise in a unit of time."""
    stuck: list[str] = []
    """Why there can be no predictions, where a covariate goes on with time at no such rate."""
    staleness: float = 0.0
    """How old a row's values are on average, over the time in which the fit holds them."""
    first_states: dict[str, float] = {}
    """With start="first", the share of people who start in each state."""


def gaps_to_findings(data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The intervals that ended in a finding, and their counts.

    One at baseline has none, nor has a first test on the age scale.
    """
    found = (data.state > 1) & (data.right > 0)
    if wording(data).age is not None and np.any(found & (data.left > 0)):
        found &= data.left > 0
    return (data.right - data.left)[found], survey_of(data).count[found]


def extent_of(data: Data, means: dict[str, list[float]]) -> Extent:
    tables = [data.covariates, *([history.columns] if (history := own_history(data)) else [])]
    numeric = {name: column.to_numpy() for table in tables for name, column in table.items() if column.dtype == float}
    ranges = {str(name): (float(np.fmin.reduce(own)), float(np.fmax.reduce(own))) for name, own in numeric.items()}
    gaps, counts = gaps_to_findings(data)
    if not len(gaps):
        return Extent(None, ranges, means)
    low, middle, high = map(float, quantile(gaps, counts, [0.01, 0.5, 0.99]))
    reach = float(quantile((data.right - data.left)[data.state > 1], survey_of(data).count[data.state > 1], 0.99))
    return Extent((low, high), ranges, means, middle, reach)

"""Record the ranges of covariates and gaps in the training data, so that a fit can tell when it extrapolates."""

from typing import NamedTuple

import numpy as np

from tsm_jax.data.cohort import Data, own_history, survey_of, wording
from tsm_jax.data.survey import quantile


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

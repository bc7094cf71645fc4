"""What the training data covered, so that a fit can tell when it is asked about something else."""

from typing import NamedTuple

import numpy as np

from tsm_jax.data.cohort import Data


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


def extent_of(data: Data, means: dict[str, list[float]]) -> Extent:
    low, middle, high = np.quantile((data.right - data.left)[data.state > 1], [0.01, 0.5, 0.99])
    numeric = data.covariates.select_dtypes(float)
    ranges = {str(name): (float(column.min()), float(column.max())) for name, column in numeric.items()}
    return Extent((float(low), float(high)), ranges, means, float(middle))

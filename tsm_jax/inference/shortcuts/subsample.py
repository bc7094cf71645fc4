"""A sample of a large cohort, on which to find the modes roughly. They are then refined on everyone."""

from dataclasses import replace

import jax
import numpy as np

from tsm_jax.core.posterior import Target
from tsm_jax.inference.shortcuts.coreset import People

_SLOW_TO_SEARCH = 8000
_SAMPLE_PER_PARAMETER, _SMALLEST_SAMPLE = 30, 300
_THINNING = 25
"""At most. A smaller sample's mode is so far from everyone's that refining it takes many passes."""


def thinned(target: Target, people: People) -> Target | None:
    """A sample on which to find the modes roughly, in the target's own shape; or None, if that would save little."""
    if target.cost < _SLOW_TO_SEARCH:
        return None
    size, weights = max(_SMALLEST_SAMPLE, _SAMPLE_PER_PARAMETER * len(target.layout.free)), 0 * people.weights
    for group in (np.flatnonzero((people.found == found) & (people.weights > 0)) for found in (False, True)):
        kept = group[: max(size, len(group) // _THINNING)]
        weights[kept] = people.weights[kept] * len(group) / max(len(kept), 1)
    some = people.target(np.flatnonzero(weights), weights[weights > 0]).likelihood
    if some.cost > target.likelihood.cost / 2:
        return None
    return replace(target, likelihood=jax.tree.map(_in_shape_of, some, target.likelihood))


def _in_shape_of(small: np.ndarray, large: np.ndarray) -> np.ndarray:
    margins = [(0, wanted - has) for has, wanted in zip(np.shape(small), np.shape(large), strict=True)]
    return np.pad(small, margins, mode="edge") if margins else small

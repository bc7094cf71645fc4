"""Turnbull's nonparametric maximum likelihood estimate for interval-censored times.

Self-consistency steps alternate with iterative convex minorant steps (Wellner and Zhan, 1997).
Self-consistency alone is slow and can stop short, so the loop ends only on the optimality
condition: no interval's directional derivative is positive.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

TOLERANCE = 1e-8
_MAX_ITERATIONS = 5000


class Estimate(NamedTuple):
    left: np.ndarray
    right: np.ndarray
    mass: np.ndarray
    """The probability of each innermost interval (left, right]."""
    loglik: float
    gap: float
    """The largest directional derivative per person. Times n, it bounds the log-likelihood's shortfall."""

    def cdf(self, times: np.ndarray) -> np.ndarray:
        """Linear inside an interval, where the data leave it open, and level beyond the last finite one."""
        finite = np.isfinite(self.right)
        if not finite.any():
            return np.zeros(len(times))
        total = np.cumsum(self.mass)[finite]
        knots = np.column_stack([self.left[finite], self.right[finite]]).ravel()
        return np.clip(np.interp(times, knots, np.column_stack([total - self.mass[finite], total]).ravel()), 0, 1)


def estimate(left: np.ndarray, right: np.ndarray, weights: np.ndarray | None = None) -> Estimate:
    """From the intervals (left, right], where `right` may be infinite."""
    weights = np.ones(len(left)) if weights is None else weights
    left, right, weights = (column[weights > 0] for column in (left, right, weights))
    starts, ends = np.unique(left), np.unique(right)
    following = ends[np.searchsorted(ends, starts, side="right")]
    innermost = np.append(following[:-1] != following[1:], True)
    low, high = starts[innermost], following[innermost]
    size = len(low) + 1
    # With F the cumulative mass, a person's probability is F[last] − F[first].
    pairs, same = np.unique(
        np.searchsorted(low, left) * size + np.searchsorted(high, right, side="right"), return_inverse=True
    )
    counts = np.bincount(same, weights)
    first, last = np.divmod(pairs, size)

    def loglik(cdf: np.ndarray) -> float:
        chances = cdf[last] - cdf[first]
        return float(counts @ np.log(chances)) if chances.min() > 0 else -np.inf

    def at_ends(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.bincount(first, values, size), np.bincount(last, values, size)

    cdf = np.linspace(0, 1, size)
    for _ in range(_MAX_ITERATIONS):
        opening, closing = at_ends(counts / (cdf[last] - cdf[first]))
        derivatives = np.cumsum(opening - closing)[:-1] / counts.sum()
        gap = float(derivatives.max() - 1)
        if gap <= TOLERANCE:
            break
        cdf = np.append(0, np.cumsum(np.diff(cdf) * derivatives))
        cdf /= cdf[-1]
        chances = cdf[last] - cdf[first]
        opening, closing = at_ends(counts / chances)
        bends = np.add(*at_ends(counts / chances**2))[1:-1]
        goal = isotonic_regression(cdf[1:-1] + (closing - opening)[1:-1] / bends, weights=bends).x
        direction, current = np.r_[0, np.clip(goal, 0, 1), 1] - cdf, loglik(cdf)
        cdf = next((trial for k in range(20) if loglik(trial := cdf + direction / 2**k) >= current), cdf)
    return Estimate(low, high, np.diff(cdf), loglik(cdf), gap)

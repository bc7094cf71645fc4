"""Replace a cohort by a small lattice of people, with other weights under each draw.

With many covariates, no one small set of people serves all draws. But under a single draw, a risk
is a smooth function of a person's two linear predictors alone. Interpolating it from Chebyshev
points turns the cohort's mean into a weighted sum over those points.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

SIZES = (8, 12, 18, 27, 40)
"""Points along each predictor, in the order in which to try them."""


class Lattice(NamedTuple):
    """People and coefficients in the model's own layout, whose predictors fall on the points."""

    draws: np.ndarray
    onset: np.ndarray
    progression: np.ndarray
    weights: np.ndarray
    """(draws, points). Some may be negative."""


def project(
    draws: np.ndarray, betas: tuple[slice, slice], designs: tuple[np.ndarray, np.ndarray], shares: np.ndarray, size: int
) -> Lattice:
    """Under each draw, span the people's range of predictors, and share their weight out over the points.

    The intercept becomes the middle of the range, and the first slope half its width.
    """
    points = [chebyshev.chebpts1(size if len(design) > 1 else 1) for design in designs]
    inverses = [np.linalg.inv(chebyshev.chebvander(axis, len(axis) - 1)) for axis in points]
    moved, weights = draws.copy(), []
    for draw in moved:
        bases = []
        for beta, design, axis in zip(betas, designs, points, strict=True):
            mu = draw[beta] @ design
            middle, half = (mu.max() + mu.min()) / 2, np.ptp(mu) / 2
            bases.append(chebyshev.chebvander((mu - middle) / (half or 1), len(axis) - 1))
            draw[beta] = np.r_[middle, half, np.zeros(len(design))][: len(design)]
        weights.append((inverses[0].T @ ((bases[0].T * shares) @ bases[1]) @ inverses[1]).ravel())
    onset, progression = (
        np.vstack([np.ones(axis.size), axis.ravel(), np.zeros((len(design), axis.size))])[: len(design)]
        for axis, design in zip(np.meshgrid(*points, indexing="ij"), designs, strict=True)
    )
    return Lattice(moved, onset, progression, np.array(weights))

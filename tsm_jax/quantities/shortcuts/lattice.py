"""Replace a cohort by a small lattice of people, with other weights under each draw.

With many covariates, no one small set of people serves all draws. But under a single draw, a risk
is a smooth function of a person's linear predictors alone, one for each part. Interpolating it from Chebyshev
points turns the cohort's mean into a weighted sum over those points.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from tsm_jax.core.parts import Part

SIZES = (8, 12, 18, 27, 40)
"""Points along each predictor, in the order in which to try them."""


class Lattice(NamedTuple):
    """People and coefficients in the model's own layout, whose predictors fall on the points."""

    draws: np.ndarray
    """(draws, parameters)."""
    designs: tuple[np.ndarray, ...]
    """One for each part, (columns, points)."""
    weights: np.ndarray
    """(draws, points). Some may be negative."""


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    """An intercept and a slope, cut or filled with zeros to `count` rows."""
    return np.concatenate([rows, np.zeros((count, *rows.shape[1:]))])[:count]


def _moments(bases: list[np.ndarray], shares: np.ndarray) -> np.ndarray:
    """The people's mean of each product of polynomials, with one axis for each part."""
    *others, last = bases
    products = shares
    for basis in others:
        products = products[..., None, :] * basis.T
    return products @ last


def _at_points(moments: np.ndarray, inverses: list[np.ndarray]) -> np.ndarray:
    """The weights (points,) that have those moments."""
    for inverse in inverses:  # each pass turns the first axis, and puts it last
        moments = np.tensordot(moments, inverse, axes=(0, 0))
    return moments.ravel()


def project(
    draws: np.ndarray, parts: Sequence[Part], designs: Sequence[np.ndarray], shares: np.ndarray, size: int
) -> Lattice:
    """Under each draw, span the people's range of predictors, and share their weight out over the points.

    The intercept becomes the middle of the range, and the first slope half its width.
    """
    axes = [chebyshev.chebpts1(size if part.columns > 1 else 1) for part in parts]
    inverses = [np.linalg.inv(chebyshev.chebvander(axis, len(axis) - 1)) for axis in axes]
    moved, weights = draws.copy(), []
    for draw in moved:
        bases = []  # each (people, polynomials)
        for part, design, axis in zip(parts, designs, axes, strict=True):
            mu = draw[part.beta] @ design
            middle, half = (mu.max() + mu.min()) / 2, np.ptp(mu) / 2
            bases.append(chebyshev.chebvander((mu - middle) / (half or 1), len(axis) - 1))
            draw[part.beta] = _padded(np.array([middle, half]), part.columns)
        weights.append(_at_points(_moments(bases, shares), inverses))
    coordinates = (mesh.ravel() for mesh in np.meshgrid(*axes, indexing="ij"))
    points = (_padded(np.vstack([np.ones_like(x), x]), p.columns) for x, p in zip(coordinates, parts, strict=True))
    return Lattice(moved, tuple(points), np.array(weights))

"""A cubic surrogate of the posterior, which picks from many cheap proposals a few that are worth the likelihood's cost.

The densities met during warm-up are fitted by a cubic. A proposal is then kept with a chance that follows the cubic's
guess at its importance weight. That chance multiplies the proposal's density, so the chain stays exact however
poor the cubic is; and it never falls below a floor, so that no region is shut out.
"""

from itertools import combinations_with_replacement
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.arrays import either, namespace, put
from tsm_jax.inference.samplers.interface import cholesky

OVERSAMPLING = 16
MAX_PARAMETERS = 40
_KEPT = 1 / 12
"""On average, which leaves a chunk some to spare."""
_FLOOR = 0.12 * _KEPT
_RADIUS = 6.0
_POINTS_PER_TERM = 2.2
_MAX_TERMS = 1000


class Surrogate(NamedTuple):
    """In the coordinates of the `Reparameterisation`."""

    surrogate_centre: Any
    surrogate_whitening: Any
    """(free, free)."""
    surrogate_cubic: Any
    """(1 + free,) * 3: the coefficients of the products of three `_features`. All zero until it is fitted."""
    surrogate_radial: Any
    """The coefficient of the squared radius."""

    @classmethod
    def open(cls, size: int) -> "Surrogate":
        return cls(np.zeros(size), np.eye(size), np.zeros((size + 1,) * 3), np.array(0.0))


def _features(whitened: Any) -> tuple[Any, Any]:
    """The coordinates pulled in to a ball, where no polynomial can run away; and the squared radius."""
    squares = (whitened**2).sum(axis=1, keepdims=True)
    return whitened / (1 + squares / (_RADIUS**2 + 2 * whitened.shape[1])) ** 0.5, squares[:, 0]


def _log_density(surrogate: Surrogate, points: Array) -> Array:
    inside, squares = _features((points - surrogate.surrogate_centre) @ surrogate.surrogate_whitening.T)
    ones = jnp.hstack([jnp.ones_like(inside[:, :1]), inside])
    cubic = jnp.einsum("ijk,ni,nj,nk->n", surrogate.surrogate_cubic, ones, ones, ones)
    return cubic + surrogate.surrogate_radial * jnp.log1p(squares / (_RADIUS**2 + 2 * points.shape[1]))


def log_chances(surrogate: Surrogate, points: Array, log_q: Array, pilot: tuple[Array, Array]) -> Array:
    """Of keeping each point. `pilot` is a fixed sample of points and densities, on which the level is set."""

    def chances(log_weights: Array, level: Array) -> Array:
        return _FLOOR + (1 - _FLOOR) * jnp.exp(jnp.minimum(log_weights - level, 0))

    def guessed(points: Array, log_q: Array) -> Array:
        return jnp.where(jnp.any(surrogate.surrogate_cubic != 0), _log_density(surrogate, points) - log_q, 0)

    of_pilot = guessed(*pilot)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        too_many = jnp.mean(chances(of_pilot, middle)) > _KEPT
        return jnp.where(too_many, middle, low), jnp.where(too_many, high, middle)

    level, _ = jax.lax.fori_loop(0, 24, halve, (jnp.min(of_pilot), jnp.max(of_pilot) + 5))
    return jnp.log(chances(guessed(points, log_q), level))


def _terms(size: int, most: int) -> np.ndarray:
    """Triples of features, where 0 is the constant: all of degree two, and then the cubic ones that have room."""
    return np.array(list(combinations_with_replacement(range(size + 1), 3))[:most])


def fit(points: Any, log_densities: Any, weights: Any, first: list[int]) -> Surrogate:
    """To points (draws, free) whose importance weights sum to one. Cubic terms go first to the places in `first`."""
    xp, size = namespace(points), points.shape[1]
    finite = xp.isfinite(log_densities)
    most = finite.sum() / _POINTS_PER_TERM
    can_fit = (most >= (size + 1) * (size + 2) // 2) & (1 / xp.sum(weights**2) >= 3 * size)
    if xp is np and not can_fit:
        return Surrogate.open(size)
    order = np.array([*first, *(place for place in range(size) if place not in first)])
    centre, covariance = weights @ points, xp.atleast_2d(xp.cov(points[:, order].T, aweights=weights))
    whitening = xp.linalg.inv(cholesky(covariance))[:, np.argsort(order)]
    inside, squares = _features((points - centre) @ whitening.T)
    ones = xp.column_stack([xp.ones(len(inside)), inside])
    terms = _terms(size, min(int(len(points) / _POINTS_PER_TERM), _MAX_TERMS))
    products = ones[:, terms].prod(axis=2) * (most >= 1 + np.arange(len(terms)))
    basis = xp.column_stack([products, xp.log1p(squares / (_RADIUS**2 + 2 * size))])

    # Points far below the peak must be seen to be poor, but need not be fitted closely.
    drop = xp.where(finite, xp.max(xp.where(finite, log_densities, -np.inf)) - log_densities, 0)
    trust = finite / (1 + (drop / (4 + size / 2)) ** 3)
    trusted = xp.where(finite[:, None], trust[:, None] * basis, 0)
    solution = xp.linalg.solve(trusted.T @ trusted + 1e-3 * np.eye(basis.shape[1]), trusted.T @ (trust * -drop))
    dense = put(xp.zeros((size + 1,) * 3), tuple(terms.T), solution[:-1])
    fitted = Surrogate(centre, whitening, dense, xp.asarray(solution[-1]))
    return either(can_fit & xp.isfinite(solution).all(), fitted, Surrogate.open(size))

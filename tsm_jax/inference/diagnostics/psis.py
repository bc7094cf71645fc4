"""Pareto k and leave-one-out densities, by Pareto-smoothed importance sampling (Vehtari et al., 2024)."""

import math
from typing import Any

import numpy as np

from tsm_jax.core.arrays import mapped, namespace

UNRELIABLE_K = 0.7
"""Above this tail shape, importance weights cannot be trusted."""


def _fit_pareto(excess: Any) -> tuple[Any, Any]:
    """Shape and scale for each sorted row, by Zhang and Stephens's (2009) estimator."""
    xp, n = namespace(excess), excess.shape[1]
    points = 30 + math.isqrt(n)
    quartile = xp.maximum(excess[:, int(n / 4 + 0.5) - 1], 1e-9 * excess[:, -1])
    offsets = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    rates = 1 / excess[:, -1] + offsets[:, None] / (3 * quartile)
    single = excess.astype(np.float32)  # the grid only weights the candidates
    shapes = mapped(lambda rate: xp.log1p(-rate.astype(np.float32)[:, None] * single).mean(axis=1), rates)
    profile = n * (xp.log(-rates / shapes) - shapes - 1)
    weights = xp.exp(profile - profile.max(axis=0))
    rate = xp.sum(rates * weights, axis=0) / weights.sum(axis=0)
    shape = xp.log1p(-rate[:, None] * excess).mean(axis=1)
    return (n * shape + 5) / (n + 10), -shape / rate


def smooth_tail(log_weights: Any) -> tuple[Any, Any, Any]:
    """For each row: its sorted weights (the largest is 1), their smoothed tail, and its shape k."""
    xp, draws = namespace(log_weights), log_weights.shape[1]
    tail = math.ceil(min(draws / 5, 3 * math.sqrt(draws)))
    ordered = xp.sort(log_weights, axis=1)
    weights = xp.exp(ordered - ordered[:, -1:])
    cutoff = weights[:, -tail - 1, None]
    excess = weights[:, -tail:] - cutoff
    varies = excess[:, -1] > 1e-6
    if tail < 5:
        return weights, weights[:, -tail:], xp.where(varies, np.inf, 0)

    survival = 1 - (np.arange(tail) + 0.5) / tail
    shape, scale = _fit_pareto(xp.where(varies[:, None], excess, -np.log(survival)))
    quantiles = (scale / shape)[:, None] * xp.expm1(-shape[:, None] * np.log(survival))
    smoothed = xp.where(varies[:, None], xp.minimum(cutoff + quantiles, 1), weights[:, -tail:])
    return weights, smoothed, xp.where(varies, shape, 0)


def pareto_k(log_weights: Any) -> Any:
    """Of one vector of weights, in NumPy or in JAX."""
    return smooth_tail(log_weights.reshape(1, -1))[2][0]


def leave_one_out(log_likelihood: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each person's leave-one-out log predictive density and Pareto k, from (people, draws)."""
    weights, smoothed, k = smooth_tail(-log_likelihood)
    body = weights.shape[1] - smoothed.shape[1]
    # An unsmoothed weight times its likelihood is the same for every draw: the smallest likelihood.
    numerator = body + np.sum(smoothed / np.maximum(weights[:, body:], 1e-300), axis=1)
    denominator = weights[:, :body].sum(axis=1) + smoothed.sum(axis=1)
    return log_likelihood.min(axis=1) + np.log(numerator / denominator), k

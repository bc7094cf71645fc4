"""Replace a cohort by a few weighted people who give the same averages.

A marginal curve costs draws × times × people integrals. The people's risks vary along only a few
directions, so a few dozen people with positive weights reproduce the cohort's mean. They are
fitted on a sample of draws and times, and accepted only if they also reproduce a held-out sample.
Positive weights keep curves monotone and inside [0, 1].
"""

from collections.abc import Callable

import numpy as np

from tsm_jax.inference.shortcuts import sparse_weights
from tsm_jax.quantities.risks.by_person import Values, batches

TOLERANCE = 3e-4
"""In units of √(p(1 − p)): the standard error of a risk observed in ten million people."""
_RANKS = (12, 18, 27, 40, 60, 90, 135, 202, 303, 454)
DRAWS, _EQUATIONS = 32, 600
_CANDIDATES = 2048
_PEOPLE_PER_PASS = 8192


def scaled(errors: np.ndarray, risks: np.ndarray) -> np.ndarray:
    """Errors in the units of `TOLERANCE`."""
    return errors / np.sqrt(np.maximum(risks * (1 - risks), 0) + 1e-5)


def _fit(values: np.ndarray, means: np.ndarray, held_out: np.ndarray, most: int) -> np.ndarray | None:
    deviations = scaled(values - means[:, None], means[:, None])
    training = deviations[~held_out]
    ranks = (rank for rank in _RANKS if rank <= min(most, len(training)))
    for weights in sparse_weights.solutions(training, np.zeros(len(training)), ranks, sum_to_one=True):
        if np.max(np.abs(deviations @ weights)) <= TOLERANCE:
            return weights
    return None


def find(
    probabilities: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray],
    draws: int,
    queries: int,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The places and weights of a coreset; everyone, if no smaller set passes.

    `probabilities(draw, query, people)` takes paired indices of draws and queries, and returns an
    array of shape (pairs, people).
    """
    rng, everyone = np.random.default_rng(0), np.arange(len(weights))
    pairs = max(192, 2 * queries)
    for candidates in (_CANDIDATES, 4 * _CANDIDATES):
        if 4 * pairs > draws * queries:
            break
        draw, query = rng.integers(draws, size=pairs), rng.permutation(pairs) % queries
        pool = everyone[:: -(-len(everyone) // candidates)]
        values = probabilities(draw, query, pool)
        means = values @ weights[pool]
        rest = np.setdiff1d(everyone, pool, assume_unique=True)
        for start in range(0, len(rest), _PEOPLE_PER_PASS):
            part = rest[start : start + _PEOPLE_PER_PASS]
            means += probabilities(draw, query, part) @ weights[part]
        found = _fit(values, means, np.arange(pairs) % 3 == 0, len(everyone) // 2)
        if found is not None:
            return pool[found > 0], found[found > 0]
        pairs *= 4
    return everyone, weights


def by_draws(chances: Values, draws: int, weights: np.ndarray, outcomes: int) -> np.ndarray:
    """The same where a draw gives all outcomes at once: everyone's new weight, which for most is zero."""
    rng, stride = np.random.default_rng(0), -(-len(weights) // _CANDIDATES)
    some, means = np.linspace(0, draws - 1, DRAWS).astype(int), np.zeros((DRAWS, outcomes))
    pool: list[np.ndarray] = []
    for people in batches(np.arange(len(weights)), DRAWS * outcomes):
        values = chances(some, people)
        means += np.einsum("dpo,p->do", values, weights[people])
        if not pool:  # outcomes that are the same for everyone teach nothing
            varied = np.flatnonzero(np.ptp(values, axis=1) > TOLERANCE / 100)
            draw, outcome = np.unravel_index(rng.permutation(varied)[:_EQUATIONS], means.shape)
        pool.append(values[draw, :, outcome][:, people % stride == 0])
    found = _fit(np.hstack(pool), means[draw, outcome], draw % 4 == 0, len(weights) // 2) if len(draw) else None
    return weights if found is None else np.bincount(np.arange(0, len(weights), stride), found, len(weights))

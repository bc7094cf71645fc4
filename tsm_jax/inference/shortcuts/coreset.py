"""Replace a cohort by a few of its people, weighted so that they have its log-likelihood where the posterior lives.

People's log-likelihoods move in only a few ways over the posterior. Weights that match the whole cohort in the
strongest hundred or so of those ways therefore match its total, but for a constant. They are fitted on a few hundred
exact evaluations, and are positive, so the result is a cohort like any other and its posterior is proper.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tsm_jax.core.integrals.quadrature import STANDARD
from tsm_jax.core.posterior import Target
from tsm_jax.inference import person_terms
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.inference.samplers.interface import Draws, cholesky
from tsm_jax.inference.shortcuts import sparse_weights

_WORTHWHILE = 2.5e6
"""Integrals that sampling would take. Compiling the search for a coreset, and running it, costs about as much."""
_WORTHWHILE_IN_A_STUDY = 6e5
"""The same where many fits share the compiled programs."""
_FEW_PEOPLE, _MAX_PARAMETERS = 400, 30
_MANY_PEOPLE = 30_000
"""From here on, the weights are so large that they would magnify float32's rounding."""
_DITHER = 2e-6
"""In float32, all people share the rounding of such terms as a probability, so it grows with their number. Dithered, it
grows with the root of that, and the total moves by little more than a constant."""
_REMEMBERED = 5000
"""Up to this many people, everyone's terms are kept during the search."""
_EXAMPLES = (64, 128, 192, 384, 768)
_USUAL_EXAMPLES = 192
_RANKS = (36, 48, 72, 108, 140, 200, 280, 400)
_POOL_PER_EXAMPLE = 4
_HOPELESS = 200
TAIL = 0.05
"""The share of the draws, the least likely, that get half of the attention."""


class People(NamedTuple):
    """The distinct people of a target, in an order that looks random."""

    weights: np.ndarray
    found: np.ndarray
    """Whether each has a finding."""
    target: Callable[[np.ndarray, np.ndarray], Target]
    """From some people's places and new weights, to their own target."""


def is_worthwhile(target: Target, people: People, evaluations: int, in_a_study: bool) -> bool:
    """An accelerator evaluates everyone faster than the host could choose among them."""
    suitable = len(people.weights) >= _FEW_PEOPLE and len(target.layout.free) <= _MAX_PARAMETERS
    enough = _WORTHWHILE_IN_A_STUDY if in_a_study else _WORTHWHILE
    return suitable and devices.on_cpu() and evaluations * target.cost >= enough


def of_people(target: Target, people: People, who: np.ndarray, weights: np.ndarray) -> Target:
    """The target with only these people."""
    some, fine = people.target(who, weights), target.rule.single and people.weights.sum() > _MANY_PEOPLE
    return replace(target, likelihood=some.likelihood, block=some.block, rule=STANDARD if fine else target.rule)


def around(rng: np.random.Generator, target: Target, mode: Mode) -> np.ndarray:
    """Full vectors to learn from, before there are any draws: the Laplace approximation, with heavy tails.

    The last sigma is the most skewed of all, so they reach further along its ridge.
    """
    shape = _EXAMPLES[-1], len(mode.position)
    student = rng.standard_normal(shape) * np.sqrt(6 / rng.chisquare(6, (shape[0], 1)))
    covariance, pivot = np.asarray(mode.covariance, float), max(target.layout.free_sigmas.values(), default=0)
    wider = covariance + np.outer(covariance[pivot], covariance[pivot]) / covariance[pivot, pivot]
    positions = np.asarray(mode.position, float) + student @ cholesky(wider).T
    return np.asarray(parallel.call(Target.fulls, target.bare, positions, brief=True), float)


def tail_and_bulk(draws: Draws, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Distinct full vectors, evenly spread over the least likely draws, and over the others."""
    densities, first = np.unique(draws["log_density"], return_index=True)
    ordered = draws["parameters"].reshape(-1, draws["parameters"].shape[-1])[first].astype(float)
    cut = max(1, int(np.searchsorted(densities, np.quantile(draws["log_density"], TAIL))))
    tail, bulk = (
        part[np.linspace(0, len(part) - 1, min(count, len(part))).astype(int)] for part in np.split(ordered, [cut])
    )
    return tail, bulk


def among(rng: np.random.Generator, draws: Draws, others: np.ndarray | None = None) -> np.ndarray:
    """Full vectors to learn from: draws, with more than their share from the tails; and `others`, if they are few."""
    examples = [*tail_and_bulk(draws, _EXAMPLES[-1] // 2), *([] if others is None else [others])]
    return rng.permutation(np.vstack(examples)[: _EXAMPLES[-1]])


def total_log_likelihoods(target: Target, draws: np.ndarray, sizes: np.ndarray | None = None) -> np.ndarray:
    """The log-likelihood of each draw. How much each person's term varies is added to `sizes`."""
    totals, dither = np.zeros(len(draws)), _DITHER * target.rule.single
    for who, values in person_terms.terms(target.likelihood, target.layout, target.rule, draws, dither):
        totals += values.sum(axis=1, dtype=float)
        if sizes is not None:
            sizes[who] += _variation(values)
    return totals


def _variation(values: np.ndarray) -> np.ndarray:
    """Of each person's terms, (draws, people)."""
    return np.abs(values[:16] - values[16:32]).clip(max=1e3).mean(axis=0)


def _pool(sizes: np.ndarray, count: int) -> np.ndarray:
    """People to choose among, drawn by how much their terms vary (Duffield's priority sampling)."""
    priorities = np.nan_to_num(sizes) / np.random.default_rng(0).random(len(sizes))
    return np.sort(np.argsort(-priorities)[: min(count, np.count_nonzero(priorities))])


def _by_person(target: Target, draws: np.ndarray, people: int) -> np.ndarray:
    return person_terms.by_person(target.likelihood, target.layout, target.rule, draws, people)


def _lessons(target: Target, people: People, draws: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Under more and more of the draws: a pool of people, their unweighted terms, and everyone's totals."""
    size, count = len(target.layout.free), len(people.weights)
    fewest = min(2 * size * (size + 3), _USUAL_EXAMPLES)  # a few for each term of a quadratic
    remembers = count <= _REMEMBERED and people.weights.sum() <= _MANY_PEOPLE
    table, sizes, totals = np.zeros((0, count)), np.zeros(count), np.zeros(0)
    for stop in (stop for stop in _EXAMPLES if fewest <= stop <= len(draws)):
        if remembers:
            table = np.vstack([table, _by_person(target, draws[len(table) : stop], count)])
            pool = _pool(_variation(table), _POOL_PER_EXAMPLE * stop)
            yield pool, table[:, pool] / people.weights[pool], table.sum(axis=1)
        else:
            totals = np.append(totals, total_log_likelihoods(target, draws[len(totals) : stop], sizes))
            pool = _pool(sizes, _POOL_PER_EXAMPLE * stop)
            yield pool, _by_person(of_people(target, people, pool, np.ones(len(pool))), draws[:stop], len(pool)), totals


def _weights(values: np.ndarray, totals: np.ndarray, size: int, tolerance: float) -> tuple[np.ndarray | None, float]:
    """For values (draws, people): the sparsest weights that give the totals on held-out draws; and the least error."""
    # Draws far below the others lie outside the posterior, and need not be matched closely.
    drop = np.maximum(np.quantile(totals, 0.9) - totals - size / 2, 0)
    trust = 1 / (1 + (drop / (size / 2 + 2)) ** 2)
    shares, held_out = trust**2 / np.sum(trust**2), np.arange(len(totals)) % 4 == 0
    moves, wanted = trust[:, None] * (values - shares @ values), trust * (totals - shares @ totals)
    training, least = moves[~held_out], math.inf
    ranks = (rank for rank in _RANKS if len(training) / 6 < rank <= min(training.shape))
    for weights in sparse_weights.solutions(training, wanted[~held_out], ranks):
        misses = (moves @ weights - wanted)[held_out]
        least = min(least, float(np.linalg.norm(misses) / np.linalg.norm(trust[held_out])))
        if least <= tolerance:
            return weights, least
    return None, least


def find(target: Target, people: People, examples: np.ndarray, tolerance: float) -> Target | None:
    """A coreset that is right on held-out `examples`, which are full vectors; or None."""
    wanted = tolerance / 3  # the margin is for the check on the real draws
    for pool, values, totals in _lessons(target, people, target.to_working(examples)):
        if (finite := np.isfinite(totals + values.sum(axis=1))).mean() < 0.9:
            break
        weights, least = _weights(values[finite], totals[finite], len(target.layout.free), wanted)
        if weights is not None:
            found = of_people(target, people, pool[weights > 0], weights[weights > 0])
            offset = np.array(target.offset + np.median((values @ weights - totals)[finite]))
            return replace(found, offset=offset) if found.likelihood.cost < 0.7 * target.likelihood.cost else None
        if len(totals) >= _USUAL_EXAMPLES and least > _HOPELESS * tolerance:
            break
    return None

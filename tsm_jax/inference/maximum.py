"""Maximum likelihood for a list of targets: several starts each, then a verdict on the best."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from tsm_jax.core.chances import Chance
from tsm_jax.core.parts import Share
from tsm_jax.core.posterior import Target, log_likelihood
from tsm_jax.core.quadrature import LADDER
from tsm_jax.errors import DataError
from tsm_jax.inference.ascent import Ascent, Optimiser
from tsm_jax.inference.devices import random_key, spread
from tsm_jax.inference.mode import curvatures
from tsm_jax.inference.rivals import APART, Rival, find_modes
from tsm_jax.inference.sampler import cholesky

_RULES = [rule._replace(single=False) for rule in LADDER]
_STARTS_PER_BATCH = 2
_NEAR_BOUNDARY = 0.02
_AS_HIGH = 1.92
"""A peak this little below the best is inside a 95% likelihood interval."""
METHODS = ("em", "lbfgs")


def _definition(method: str) -> Optimiser:
    """Imported on demand, since optax is slow to import."""
    return importlib.import_module(f"tsm_jax.inference.{method}").OPTIMISER


@cache
def optimiser(method: str) -> Callable[[Target, Array, Array], Ascent]:
    """From a target, starts (starts, free) and a factor (free, free), to each start's end."""
    return jax.vmap(_definition(method).maximise, in_axes=(None, 0, None))


class Maximum(NamedTuple):
    position: np.ndarray
    covariance: np.ndarray
    """The inverse observed information of the position; NaN unless converged."""
    loglik: float
    iterations: int
    rung: int
    """The quadrature rule's place in the ladder."""
    verdict: str
    """ "converged", "boundary", "sigma to zero", "unbounded", "flat", "stalled" or "imprecise"."""
    culprits: list[int]
    """The entries of the position that the verdict is about."""
    rival: Rival | None = None
    """Another maximum that is nearly as high."""
    design_parameters: float | None = None
    """Under a sampling design: what stands for the number of parameters in the AIC; NaN unless converged."""


def _value(target: Target, position: Array) -> Array:
    return log_likelihood(target, target.working(position))


def _extreme_probabilities(target: Target, position: np.ndarray) -> np.ndarray:
    """Which entries are the intercept of a probability that is near 0 or 1."""
    extreme = np.zeros(len(position), bool)
    for part in (part for part in target.layout.parts if isinstance(part, Share)):
        place = target.layout.free.index(part.start)
        extreme[place] = Chance(part.law, -abs(position[place])).probability < _NEAR_BOUNDARY
    return extreme


def _rival(target: Target, ends: Ascent, best: Ascent, covariance: np.ndarray) -> Rival | None:
    """Only the wider models are searched for one."""
    if not any(isinstance(part, Share) for part in target.layout.parts) or not np.isfinite(covariance).all():
        return None
    for position, value, gradient, _ in zip(*ends, strict=True):
        step, drop = position - best.position, float(best.value - value)
        is_peak = gradient @ covariance @ gradient < 1e-2
        if is_peak and drop < _AS_HIGH and step @ np.linalg.solve(covariance, step) > APART**2:
            return Rival(np.asarray(target.full(position), float).tolist(), drop)
    return None


def _judge(target: Target, best: Ascent, information: np.ndarray) -> tuple[str, list[int], np.ndarray]:
    """A small gradient is not enough: it is also small on a ridge that climbs for ever."""
    position, gradient = np.asarray(best.position, float), np.asarray(best.gradient, float)
    if not np.all(np.isfinite(information)) or not np.isfinite(best.value):
        return "stalled", [], np.full(information.shape, np.nan)
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    covariance = vectors / np.maximum(np.abs(values), 1e-14 * max(np.abs(values).max(), 1)) @ vectors.T
    errors, sigma = np.sqrt(np.diag(covariance)), np.logaddexp(0, position)
    is_sigma = np.isin(target.layout.free, target.layout.sigmas)
    # A coefficient is judged against its own part's sigma, or against 1 if that is smaller.
    unit = np.ones(len(position))
    for name, place in target.layout.free_sigmas.items():
        unit[target.layout.blocks[name]] = max(1, sigma[place])
    vague = np.where(is_sigma, errors * special.expit(position) > 5 * sigma, errors > 15 * unit)
    extreme = _extreme_probabilities(target, position)
    culprits = {
        "boundary": extreme & vague,
        "unbounded": np.where(is_sigma, sigma > np.where(vague, 10, 100), np.abs(position) > 100 * unit),
        "sigma to zero": is_sigma & (sigma < 0.05) & (vague | (sigma < 1e-4)),
        "flat": vague,
    }
    for verdict, which in culprits.items():
        if which.any():
            return verdict, np.flatnonzero(which).tolist(), np.nan * covariance
    if values[0] <= 0 or gradient @ covariance @ gradient > (1e-6 if best.value.dtype == np.float64 else 1e-2):
        return "stalled", [int(np.argmax(np.abs(covariance @ gradient)))], np.nan * covariance
    # At a true maximum, two standard errors either way in the vaguest coefficient cost about 2.
    weakest = int(np.argmax(errors * ~is_sigma))
    step = 2 * covariance[weakest] * ~is_sigma / errors[weakest]
    peak, *sides = spread(_value, [(target, position + sign * step) for sign in (0, 1, -1)], brief=True)
    if peak - max(sides) < 0.05:
        return "boundary" if extreme[weakest] else "flat", [weakest], np.nan * covariance
    return "converged", [], covariance


def _climb(
    targets: Sequence[Target], starts: list[np.ndarray], factors: list[np.ndarray], method: str, rung: int
) -> list[Maximum]:
    """Optimise with one rule, and again with a finer one for each target that needs it."""
    ruled = [_definition(method).trim(replace(target, rule=_RULES[rung])) for target in targets]
    width = min(_STARTS_PER_BATCH, len(starts[0]))
    brief = all(map(_definition(method).is_brief, targets))
    batches = -(-len(starts[0]) // width)
    inputs = [
        (target, batch, factor)
        for target, points, factor in zip(ruled, starts, factors, strict=True)
        for batch in np.resize(points, (batches, width, points.shape[1]))
    ]
    outputs, bests, all_ends = spread(optimiser(method), inputs, brief), [], []
    for i in range(len(targets)):
        ends = jax.tree.map(lambda *parts: np.concatenate(parts), *outputs[i * batches : (i + 1) * batches])
        # Among ends that are equally high, take the one with the smallest gradient.
        slopes = np.abs(ends.gradient @ factors[i]).max(axis=1)
        pick = np.argmin(np.where(ends.value >= ends.value.max() - 1e-6, slopes, np.inf))
        all_ends.append(ends)
        bests.append(Ascent(*(column[pick] for column in ends)))

    positions = [np.asarray(best.position, float) for best in bests]
    at_best = curvatures([replace(t, rule=_RULES[rung]) for t in targets], positions, with_prior=False)
    finer_inputs = [(replace(t, rule=_RULES[rung + 1]), best.position) for t, best in zip(targets, bests, strict=True)]
    finer_values = spread(_value, finer_inputs, brief=True)
    results: list[Maximum] = []
    for target, ends, best, local, fine in zip(targets, all_ends, bests, at_best, finer_values, strict=True):
        verdict, culprits, covariance = _judge(
            replace(target, rule=_RULES[rung + 1]), best, np.asarray(local.information, float)
        )
        tolerance = max(3e-4, (1e-7 if fine.dtype == np.float64 else 1e-5) * target.likelihood.integrals)
        rough = tolerance < abs(fine - best.value) < np.inf and verdict in ("converged", "stalled")
        verdict, covariance = ("imprecise", np.nan * covariance) if rough else (verdict, covariance)
        if rough and rung + 2 < len(_RULES):
            (finer,) = _climb([target], [np.asarray(best.position)[None]], [factors[len(results)]], method, rung + 1)
            results.append(finer._replace(rival=_rival(target, ends, best, finer.covariance)))
        else:
            loglik = float(fine) + float(target.offset)
            results.append(
                Maximum(
                    np.asarray(best.position, float),
                    covariance,
                    loglik,
                    int(best.iterations),
                    rung,
                    verdict,
                    culprits,
                    _rival(target, ends, best, covariance),
                )
            )
    return results


def maximise(targets: Sequence[Target], seeds: Sequence[tuple[int, ...]], method: str, starts: int) -> list[Maximum]:
    """The first start is the posterior mode, which always exists; the others are scattered around it.

    Any second modes are starts too.
    """
    for target in targets:
        if refusal := _definition(method).refusal(target):
            raise DataError(refusal)
    peaks = find_modes(targets)
    modes, most = [each[0] for each in peaks], max(map(len, peaks))
    factors, points = [cholesky(mode.covariance) for mode in modes], []
    for (mode, *others), factor, seed in zip(peaks, factors, seeds, strict=True):
        noise = np.random.default_rng(random_key(*seed)).standard_normal((starts, len(factor)))
        noise[0] = 0
        own = np.vstack([np.asarray(mode.position) + 3 * noise @ factor.T, *(other.position for other in others)])
        points.append(np.resize(own, (starts + most - 1, len(factor))))
    centred = [
        replace(t, offset=np.array(np.nan_to_num(mode.value, neginf=0), float))
        for t, mode in zip(targets, modes, strict=True)
    ]
    return _climb(centred, points, factors, method, rung=1)

"""Run EM or L-BFGS from several starts, and again with a finer rule if need be. From the host, or as one program."""

import importlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import curvature
from tsm_jax.core.arrays import namespace
from tsm_jax.core.integrals import quadrature
from tsm_jax.core.posterior import Target, log_likelihood
from tsm_jax.errors import DataError
from tsm_jax.inference.modes.mode import Mode, curvatures
from tsm_jax.inference.modes.multimodality import SecondMode, ascend_all, find_modes
from tsm_jax.inference.optimisers.interface import Ascent, Optimiser
from tsm_jax.inference.optimisers.verdicts import VERDICTS, Judgement, are_second_modes, best_of, judge
from tsm_jax.inference.runtime.devices import random_key
from tsm_jax.inference.runtime.parallel import spread
from tsm_jax.inference.samplers.interface import cholesky

RULES = [rule._replace(single=False) for rule in quadrature.LADDER]
FIRST_RUNG = 1
_STARTS_PER_BATCH = 2
METHODS = ("em", "lbfgs")


def definition(method: str) -> Optimiser:
    """Imported on demand, since optax is slow to import."""
    return importlib.import_module(f"tsm_jax.inference.optimisers.{method}").OPTIMISER


@cache
def optimiser(method: str) -> Callable[[Target, Array, Array], Ascent]:
    """From a target, starts (starts, free) and a factor (free, free), to each start's end."""
    one = definition(method).maximise

    def maximise(target: Target, starts: Array, factor: Array) -> Ascent:
        if target.likelihood.is_costly:  # under vmap, a line search would evaluate every one of its branches
            return jax.lax.map(lambda start: one(target, start, factor), starts)
        return jax.vmap(one, in_axes=(None, 0, None))(target, starts, factor)

    return maximise


class Maximum(NamedTuple):
    position: np.ndarray
    covariance: np.ndarray
    """The inverse observed information of the position; NaN unless converged."""
    loglik: float
    iterations: int
    rung: int
    """The quadrature rule's place in the ladder."""
    verdict: str
    """One of `VERDICTS`."""
    culprits: list[int]
    """The entries of the position that the verdict is about."""
    second_mode: SecondMode | None = None
    """Another maximum that is nearly as high."""
    design_parameters: float | None = None
    """Under a sampling design: what stands for the number of parameters in the AIC; NaN unless converged."""

    @classmethod
    def of(cls, best: Ascent, judgement: Judgement, rung: int) -> "Maximum":
        verdict, culprits, covariance, loglik = judgement
        estimate = np.asarray(best.position, float), np.asarray(covariance, float), float(loglik)
        return cls(*estimate, int(best.iterations), rung, VERDICTS[verdict], np.flatnonzero(culprits).tolist())


def _value(target: Target, position: Array) -> Array:
    return log_likelihood(target, target.working(position))


def _values(target: Target, positions: np.ndarray) -> list[Array]:
    return spread(_value, [(target, position) for position in positions], brief=True)


def _second_mode(target: Target, ends: Ascent, best: Ascent, covariance: np.ndarray) -> SecondMode | None:
    for i in np.flatnonzero(are_second_modes(target.layout, ends, best, covariance)):
        return SecondMode(np.asarray(target.full(ends.position[i]), float).tolist(), float(best.value - ends.value[i]))
    return None


def _ends(targets: Sequence[Target], starts: list[Any], factors: list[Any], method: str) -> list[Ascent]:
    """For each target, where the optimiser stops from each of its starts."""
    width = min(_STARTS_PER_BATCH, len(starts[0]))
    batches = -(-len(starts[0]) // width)
    inputs = [
        (target, batch, factor)
        for target, points, factor in zip(map(definition(method).trim, targets), starts, factors, strict=True)
        for batch in np.resize(points, (batches, width, points.shape[1]))
    ]
    outputs = spread(optimiser(method), inputs, brief=all(map(definition(method).is_brief, targets)))
    each = (outputs[i : i + batches] for i in range(0, len(outputs), batches))
    return [jax.tree.map(lambda *parts: np.concatenate(parts), *own) for own in each]


def _climb(targets: Sequence[Target], starts: list[Any], factors: list[Any], method: str, rung: int) -> list[Maximum]:
    """Optimise with one rule, and again with a finer one for each target that needs it."""
    targets = [replace(target, rule=RULES[rung]) for target in targets]
    all_ends = _ends(targets, starts, factors, method)
    bests = list(map(best_of, all_ends, factors))
    at_best = curvatures(targets, [np.asarray(best.position, float) for best in bests], with_prior=False)
    results = []
    for target, ends, best, local, factor in zip(targets, all_ends, bests, at_best, factors, strict=True):
        finer_values = partial(_values, replace(target, rule=RULES[rung + 1]))
        found = Maximum.of(best, judge(target, best, local.information, finer_values), rung)
        if found.verdict == "imprecise" and rung + 2 < len(RULES):
            (found,) = _climb([target], [best.position[None]], [factor], method, rung + 1)
        results.append(found._replace(second_mode=_second_mode(target, ends, best, found.covariance)))
    return results


def scatter(seed: tuple[int, ...], starts: int, free: int) -> np.ndarray:
    """Where to start, in standard deviations from the posterior mode. The first is that mode, which always exists."""
    noise = 3 * np.random.default_rng(random_key(*seed)).standard_normal((starts, free))
    noise[0] = 0
    return noise


def _starts(modes: list[Mode], scattered: Any) -> Any:
    """Any second modes are starts too."""
    mode, *others = modes
    around = mode.position + scattered @ cholesky(mode.covariance).T
    return namespace(modes).vstack([around, *(other.position for other in others)])


def _centred(target: Target, mode: Mode) -> Target:
    xp = namespace(mode)
    return replace(target, offset=xp.asarray(xp.where(xp.isfinite(mode.value), mode.value, 0), float))


def maximise(targets: Sequence[Target], seeds: Sequence[tuple[int, ...]], method: str, starts: int) -> list[Maximum]:
    for target in targets:
        if refusal := definition(method).refusal(target):
            raise DataError(refusal)
    peaks, points = find_modes(targets), []
    for modes, seed in zip(peaks, seeds, strict=True):
        own = _starts(modes, scatter(seed, starts, len(modes[0].position)))
        points.append(np.resize(own, (starts + max(map(len, peaks)) - 1, own.shape[1])))
    centred = [_centred(target, modes[0]) for target, modes in zip(targets, peaks, strict=True)]
    first = max(FIRST_RUNG, *(quadrature.rung(target.rule) for target in targets))
    return _climb(centred, points, [cholesky(modes[0].covariance) for modes in peaks], method, first)


class Summit(NamedTuple):
    best: Ascent
    judgement: Judgement
    has_second_mode: Any


def in_one_program(method: str, rung: int, target: Target, scattered: Array) -> Summit:
    """`maximise` with one rule. The first two are static, and the target has the shape that the optimiser wants."""
    target = jax.tree.map(jnp.asarray, target)
    modes = ascend_all(target)
    target, factor = replace(_centred(target, modes[0]), rule=RULES[rung]), cholesky(modes[0].covariance)
    ends = optimiser(method)(target, _starts(modes, scattered), factor)
    best = best_of(ends, factor)
    information = curvature.at(target, best.position, with_prior=False).information
    finer_values = partial(jax.lax.map, partial(_value, replace(target, rule=RULES[rung + 1])))
    judgement = judge(target, best, information, finer_values)
    return Summit(best, judgement, are_second_modes(target.layout, ends, best, judgement.covariance).any())

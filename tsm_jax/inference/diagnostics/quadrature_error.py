"""Check a sampler's cheap quadrature rule against a finer one, on its own draws."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.arrays import namespace
from tsm_jax.core.integrals.quadrature import LADDER, Rule, rung
from tsm_jax.core.posterior import Target, log_likelihoods
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.inference.samplers.interface import Draws, cholesky

_CHECKS = 16
_LATEST = 32
_SHARES = 2
"""The checks are evaluated in this many parts, each on a core."""
_DITHER = 1e-4
_WORTH_OPTIMISING = 3e5
"""From this cost of a likelihood on, the checks take longer to run than to compile well."""


def _is_brief(target: Target) -> bool:
    return target.cost < _WORTH_OPTIMISING


def _in_shares(targets: Sequence[Target], fulls: Sequence[np.ndarray]) -> list[tuple[Target, np.ndarray]]:
    pairs = [(target.without_prior, target.to_working(own)) for target, own in zip(targets, fulls, strict=True)]
    return [(target, share) for target, workings in pairs for share in np.split(workings, _SHARES)]


def _evaluated(targets: Sequence[Target], fulls: Sequence[np.ndarray]) -> np.ndarray:
    """Each target's log-likelihoods at its own full vectors, (targets, checks)."""
    values = parallel.spread(log_likelihoods, _in_shares(targets, fulls), brief=all(map(_is_brief, targets)))
    return np.reshape(values, (len(targets), _CHECKS))


def _finer(target: Target) -> Target:
    """The target with the rule that its own is checked against."""
    return replace(target, rule=LADDER[max(rung(target.rule) + 1, LADDER.index(target.likelihood.checking_rule))])


def _references(targets: Sequence[Target], fulls: Sequence[np.ndarray]) -> np.ndarray:
    """By a finer rule and in float64, so that the check sees a float32 fit's rounding too."""
    with devices.precision("float64"):
        return _evaluated(list(map(_finer, targets)), fulls)


def next_rule(target: Target) -> Rule | None:
    """The rule to try if the target's own fails; None if there is none."""
    finer = rung(target.rule) + 1
    return LADDER[finer] if finer <= LADDER.index(target.likelihood.finest_rule) else None


def compile_ahead(target: Target) -> None:
    with devices.precision("float64"):
        inputs = _in_shares([_finer(target)], [np.zeros((_CHECKS, target.layout.size))])
        parallel.compile_ahead(log_likelihoods, inputs, brief=_is_brief(target))


def _low_sigmas(target: Target, mode: Mode) -> dict[str, float]:
    """By part, roughly one standard deviation below the mode."""
    parts, low = target.layout.parts, np.logaddexp(0, mode.position - np.sqrt(np.diag(mode.covariance)))
    stated = {part.name: target.guess[part.scalar_at["sigma"]] for part in parts if part.is_time}
    return stated | {name: low[place] for name, place in target.layout.free_sigmas.items()}


def scouted(rng: np.random.Generator, target: Target, mode: Mode, tolerance: float) -> Rule:
    """The cheapest rule that is likely to hold, by the Laplace approximation. It is checked on the real draws."""
    *cheaper, finest = target.likelihood.candidate_rules(_low_sigmas(target, mode))
    if not cheaper:
        return finest
    positions = mode.position + rng.standard_normal((_CHECKS, len(mode.position))) @ cholesky(mode.covariance).T
    fulls = [np.asarray(parallel.call(Target.fulls, target.bare, positions, brief=True))]
    fine = _references([target], fulls)
    for rule in cheaper:
        if np.std(_evaluated([replace(target, rule=rule)], fulls) - fine) <= tolerance:
            return rule
    return finest


def _picked(target: Target, chunk: Draws) -> Draws:
    """Of the chains' latest draws, those with the extremes of each sigma, and evenly spaced others."""
    latest = {name: values[:, -_LATEST:].reshape(-1, *values.shape[2:]) for name, values in chunk.items()}
    sigmas = latest["parameters"][:, np.array(target.layout.sigmas[: _CHECKS // 4], int)]
    xp = namespace(sigmas)
    extremes = xp.concatenate([sigmas.argmin(axis=0), sigmas.argmax(axis=0)])
    spaced = np.linspace(0, len(sigmas) - 1, _CHECKS - len(extremes)).astype(int)
    return {name: values[xp.concatenate([extremes, spaced])] for name, values in latest.items()}


def misses(targets: Sequence[Target], chunks: Sequence[Draws]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each target, some full vectors of its chunk, and how far their log-likelihoods are above a finer rule's."""
    picks = list(map(_picked, targets, chunks))
    finer = _references(targets, [draws["parameters"] for draws in picks])
    return [
        (draws["parameters"], draws["log_density"] - draws["log_prior"] - fine)
        for draws, fine in zip(picks, finer, strict=True)
    ]


def error(target: Target, chunk: Draws) -> Array:
    """The spread of the `misses`, as pure JAX.

    With no float64, the finer rule is taken a little to either side of each draw. It then has rounding errors of its
    own, which would otherwise cancel the sampler's and hide them.
    """
    draws = _picked(target, chunk)
    workings = target.to_working(draws["parameters"])
    moves = [0] if workings.dtype == np.float64 else [-_DITHER, _DITHER]
    fine = log_likelihoods(_finer(target), jnp.concatenate([workings * (1 + move) for move in moves]))
    return jnp.std(draws["log_density"] - draws["log_prior"] - fine.reshape(len(moves), -1).mean(axis=0))

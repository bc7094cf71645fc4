"""Check a sampler's cheap quadrature rule against a finer one, on its own draws."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import Array

from tsm_jax.core.posterior import Target, log_density
from tsm_jax.core.quadrature import LADDER, STANDARD, Rule, rung
from tsm_jax.inference import devices
from tsm_jax.inference.mode import Mode
from tsm_jax.inference.sampler import Draws, cholesky

_CHECKS = 16
_LATEST = 32
_SHARES = 2
"""The checks are evaluated in this many parts, each on a core."""


def _densities(target: Target, positions: Array) -> Array:
    return jax.lax.map(partial(log_density, target), positions)


def _evaluated(targets: Sequence[Target], positions: Sequence[np.ndarray]) -> np.ndarray:
    """Each target's log densities at its own positions, (targets, checks)."""
    pairs = zip(targets, positions, strict=True)
    inputs = [(target, share) for target, own in pairs for share in np.split(own, _SHARES)]
    return np.reshape(devices.spread(_densities, inputs, brief=True), (len(targets), _CHECKS))


def _finer(target: Target) -> Target:
    """The target with the rule that its own is checked against."""
    return replace(target, rule=LADDER[max(rung(target.rule) + 1, LADDER.index(STANDARD))])


def next_rule(target: Target) -> Rule | None:
    """The rule to try if the target's own fails; None if there is none."""
    finer = rung(target.rule) + 1
    return LADDER[finer] if finer <= LADDER.index(target.likelihood.finest_rule) else None


def compile_ahead(target: Target) -> None:
    positions = np.zeros((_CHECKS // _SHARES, len(target.layout.free)))
    devices.compile_ahead(_densities, _finer(target), positions, brief=True)


def scouted(rng: np.random.Generator, target: Target, mode: Mode, tolerance: float) -> Rule:
    """The cheapest rule that holds on the Laplace approximation. It is checked again on the real draws."""
    *cheaper, finest = target.likelihood.scouted_rules or (target.rule,)
    if not cheaper:
        return finest
    positions = mode.position + rng.standard_normal((_CHECKS, len(mode.position))) @ cholesky(mode.covariance).T
    fine = _evaluated([_finer(target)], [positions])
    for rule in cheaper:
        if np.std(_evaluated([replace(target, rule=rule)], [positions]) - fine) <= tolerance:
            return rule
    return finest


def _picked(target: Target, chunk: Draws) -> Draws:
    """Of the chains' latest draws, those with the extremes of each sigma, and evenly spaced others."""
    latest = {name: values[:, -_LATEST:].reshape(-1, *values.shape[2:]) for name, values in chunk.items()}
    sigmas = latest["parameters"][:, target.layout.sigmas]
    extremes = np.concatenate([sigmas.argmin(axis=0), sigmas.argmax(axis=0)])
    spaced = np.linspace(0, len(sigmas) - 1, _CHECKS - len(extremes)).astype(int)
    return {name: values[np.concatenate([extremes, spaced])] for name, values in latest.items()}


def misses(targets: Sequence[Target], chunks: Sequence[Draws]) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each target, some full vectors of its chunk, and how far their log densities are above a finer rule's."""
    picks = list(map(_picked, targets, chunks))
    finer = _evaluated(list(map(_finer, targets)), [draws["position"] for draws in picks])
    return [(draws["parameters"], draws["log_density"] - fine) for draws, fine in zip(picks, finer, strict=True)]

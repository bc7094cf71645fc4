"""Rough posterior draws from Laplace approximations at a row of values of each sigma.

With many weakly identified coefficients, the mode lies in the neck of the posterior's funnel: a
small σ_t has the highest density but hardly any volume. Each slice's determinant counts that volume.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tsm_jax.core.posterior import Target
from tsm_jax.inference.devices import call
from tsm_jax.inference.mode import Mode, find_mode
from tsm_jax.inference.sampler import cholesky, dispersed

_DRAWS = 6000
_NEGLIGIBLE = 6.0
_MAX_STEPS = 40
_WIDEN = (1.0, 1.15)
"""Progression's coefficients lean on their Student-t priors, whose curvature understates their spread."""


class Slice(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray
    log_mass: float


def _walk(target: Target, mode: Mode, pivot: int, direction: int) -> list[Slice]:
    """Slices on one side of the mode, until their mass is negligible. They widen as sigma grows."""
    held = np.arange(len(mode.position)) == pivot
    position, slices = np.array(mode.position, float), []
    first, unit = np.logaddexp(0, position[pivot]), np.sqrt(mode.covariance[pivot, pivot])
    edge = position[pivot]
    for _ in range(_MAX_STEPS):
        width = unit * max(1, np.sqrt(np.logaddexp(0, edge) / first))
        position[pivot], edge = edge + direction * width / 2, edge + direction * width
        found = call(find_mode, target, position, held)
        if not np.isfinite(found.value):
            break
        position, factor = np.array(found.position, float), cholesky(found.covariance)
        factor[pivot] = 0
        factor[pivot, pivot] = width / 3
        slices.append(Slice(position.copy(), factor, float(found.value) + np.log(np.diag(factor)).sum()))
        if slices[-1].log_mass < max(piece.log_mass for piece in slices) - _NEGLIGIBLE:
            break
    return slices


def _along(rng: np.random.Generator, target: Target, mode: Mode, pivot: int, widen: float) -> np.ndarray:
    slices = [piece for direction in (-1, 1) for piece in _walk(target, mode, pivot, direction)]
    if not slices:
        return dispersed(rng, mode, _DRAWS)
    counts = rng.multinomial(_DRAWS, special.softmax([piece.log_mass for piece in slices]))
    noise = (widen * rng.standard_normal((count, len(mode.position))) for count in counts)
    return np.concatenate([piece.centre + z @ piece.factor.T for piece, z in zip(slices, noise, strict=True)])


def rough_draws(rng: np.random.Generator, target: Target, mode: Mode) -> np.ndarray | None:
    """Positions from slices along σ_t, with onset's means and spreads from slices along σ_x. None if both are fixed."""
    layout = target.layout
    free = [pair for pair in zip(layout.sigmas, _WIDEN, strict=True) if pair[0] in layout.free]
    found = [_along(rng, target, mode, layout.free.index(sigma), widen) for sigma, widen in free]
    if not found:
        return None
    draws, onset = found[-1], found[0][:, layout.blocks[0]]
    own = draws[:, layout.blocks[0]]
    own[:] = onset.mean(axis=0) + (own - own.mean(axis=0)) * onset.std(axis=0) / own.std(axis=0)
    return draws

"""Rough draws to rescue a proposal that is far off, from Laplace approximations at a row of values of each sigma.

With many weakly identified coefficients, the mode lies in the neck of the posterior's funnel: a
small σ_t has the highest density but hardly any volume. Each conditional's determinant counts that volume.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tsm_jax.core.posterior import Target
from tsm_jax.inference.modes.mode import Mode, climb
from tsm_jax.inference.samplers.interface import cholesky, dispersed

_DRAWS = 6000
_NEGLIGIBLE = 6.0
_MAX_STEPS = 40
_WIDEN = {"progression": 1.15}
"""Progression's coefficients lean on their Student-t priors, whose curvature understates their spread."""


class Conditional(NamedTuple):
    centre: np.ndarray
    factor: np.ndarray
    log_mass: float


def _walk(target: Target, mode: Mode, pivot: int, direction: int) -> list[Conditional]:
    """Conditionals on one side of the mode, until their mass is negligible. They widen as sigma grows."""
    position, conditionals = np.array(mode.position, float), []
    first, unit = np.logaddexp(0, position[pivot]), np.sqrt(mode.covariance[pivot, pivot])
    edge = position[pivot]
    for _ in range(_MAX_STEPS):
        width = unit * max(1, np.sqrt(np.logaddexp(0, edge) / first))
        position[pivot], edge = edge + direction * width / 2, edge + direction * width
        (found,) = climb([target], [position], held=pivot)
        if not np.isfinite(found.value):
            break
        position, factor = np.array(found.position, float), cholesky(found.covariance)
        factor[pivot] = 0
        factor[pivot, pivot] = width / 3
        conditionals.append(Conditional(position.copy(), factor, float(found.value) + np.log(np.diag(factor)).sum()))
        if conditionals[-1].log_mass < max(piece.log_mass for piece in conditionals) - _NEGLIGIBLE:
            break
    return conditionals


def _along(rng: np.random.Generator, target: Target, mode: Mode, pivot: int, widen: float) -> np.ndarray:
    conditionals = [piece for direction in (-1, 1) for piece in _walk(target, mode, pivot, direction)]
    if not conditionals:
        return dispersed(rng.standard_normal((_DRAWS, len(mode.position))), mode)
    counts = rng.multinomial(_DRAWS, special.softmax([piece.log_mass for piece in conditionals]))
    noise = (widen * rng.standard_normal((count, len(mode.position))) for count in counts)
    return np.concatenate([piece.centre + z @ piece.factor.T for piece, z in zip(conditionals, noise, strict=True)])


def rough_draws(rng: np.random.Generator, target: Target, mode: Mode) -> np.ndarray | None:
    """Positions (draws, free) from conditionals along the last free sigma; None if there is none.

    Every other part with a free sigma gets the means and spreads that conditionals along its own give.
    """
    sigmas, blocks = target.layout.free_sigmas, target.layout.blocks
    found = {name: _along(rng, target, mode, place, _WIDEN.get(name, 1.0)) for name, place in sigmas.items()}
    if not found:
        return None
    _, draws = found.popitem()
    for name, along_own in found.items():
        wanted, own = along_own[:, blocks[name]], draws[:, blocks[name]]
        own[:] = wanted.mean(axis=0) + (own - own.mean(axis=0)) * wanted.std(axis=0) / own.std(axis=0)
    return draws

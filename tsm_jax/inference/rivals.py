"""Look for second modes. A poor test with a short sojourn can explain the data much as a good one with a long does."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from tsm_jax.core.chances import LINKS
from tsm_jax.core.parts import Share
from tsm_jax.core.posterior import Target
from tsm_jax.inference.devices import spread
from tsm_jax.inference.mode import Mode, climb

APART = 3.0
"""Two peaks are distinct from this many standard deviations."""
_FEW_TILES = 24
_NEGLIGIBLE = 0.02


class Rival(NamedTuple):
    """A second peak. Plain data, so that it can be saved."""

    parameters: list[float]
    """The full vector there, in model units."""
    weight: float
    """Its share of the posterior; or, for a maximum, how far its log-likelihood is below the best."""


def _guesses(target: Target) -> list[np.ndarray]:
    """From the usual guess, in which every probability is mild; with all of them strong; and, if cheap, with each."""
    shares = [part for part in target.layout.parts if isinstance(part, Share)]
    cheap = sum(int(rows.people) for rows in target.likelihood.groups) <= _FEW_TILES
    guesses = [target.guess]
    for strong in [shares] * bool(shares) + [[part] for part in shares if cheap and len(shares) > 1]:
        guess = np.array(target.guess)
        for part in strong:
            guess[part.start] = LINKS[part.law].from_probability(0.3 if part.per_test else 0.6)
        guesses.append(guess)
    return guesses


def _distances(mode: Mode, positions: np.ndarray) -> np.ndarray:
    steps = np.atleast_2d(positions) - np.asarray(mode.position, float)
    return np.sqrt(np.abs(np.sum(steps * np.linalg.solve(np.asarray(mode.covariance, float), steps.T).T, axis=1)))


def _log_mass(mode: Mode) -> float:
    return float(mode.value) + np.linalg.slogdet(np.asarray(mode.covariance, float))[1] / 2


def _distinct(modes: list[Mode]) -> list[Mode]:
    kept: list[Mode] = []
    for mode in sorted((mode for mode in modes if np.isfinite(mode.value)), key=lambda mode: -float(mode.value)):
        if all(_distances(other, np.asarray(mode.position)) > APART for other in kept):
            kept.append(mode)
    return sorted(kept, key=_log_mass, reverse=True) or modes[:1]


def _climbed(targets: Sequence[Target], starts: list[list[Any]]) -> list[list[Mode]]:
    repeated = [target for target, own in zip(targets, starts, strict=True) for _ in own]
    found = iter(climb(repeated, [start for own in starts for start in own]))
    return [_distinct([next(found) for _ in own]) for own in starts]


def find_modes(targets: Sequence[Target], thinned: Sequence[Target | None] = ()) -> list[list[Mode]]:
    """For each target, its distinct modes, the heaviest first.

    Where it has a `thinned` sample of its people, they are searched, and their modes are starts for everyone's.
    """
    samples = thinned or [None] * len(targets)
    starts = [spread(Target.position, [(t.bare, guess) for guess in _guesses(t)], brief=True) for t in targets]
    modes = _climbed([sample or target for target, sample in zip(targets, samples, strict=True)], starts)
    for i, target in enumerate(targets):
        if samples[i] is not None:
            (modes[i],) = _climbed([target], [[mode.position for mode in modes[i]]])
    return modes


def missed(target: Target, modes: list[Mode], parameters: np.ndarray) -> Rival | None:
    """A mode that by Laplace's approximation should hold a fair share of these draws, and does not."""
    if len(modes) < 2:
        return None
    positions = np.asarray(jax.vmap(target.position)(jnp.concatenate(parameters)))
    reach = np.sqrt(special.chdtri(positions.shape[1], 0.01))
    for mode, share in zip(modes, special.softmax(list(map(_log_mass, modes))), strict=True):
        if share > _NEGLIGIBLE and np.mean(_distances(mode, positions) < reach) < share / 5:
            return Rival(np.asarray(target.full(mode.position), float).tolist(), float(share))
    return None

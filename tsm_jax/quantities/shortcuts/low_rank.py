"""Bands for many people from a few draws each.

Over the posterior, people's log risks move in only a few ways. A pilot group, computed under every draw, shows which
draws span those ways, and how to mix them into all the others. The mixture must give the right bands for held-out
people, and for each person the right value under some further draws. Whoever fails that is computed in full.
"""

from collections.abc import Callable

import numpy as np
from scipy import linalg

Values = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From indices of draws and of people to probabilities (draws, people, outcomes)."""
Bands = Callable[[np.ndarray], np.ndarray]
"""From values under every draw to the estimate and the two bounds, on the first axis."""

TOLERANCE = 0.01
"""Of a band, as a share of the interval's width. The Monte Carlo error of a bound is about twice that."""
_PILOT, _CHECKS = 384, 4
_RANKS = (16, 24, 36, 54, 81, 120)
_FLOOR = 1e-5
"""Risks below this count on the plain scale, and those above it on the log scale."""
_CELLS = 1 << 23


def _logs(risks: np.ndarray) -> np.ndarray:
    return np.log1p(risks / _FLOOR)


def _mixed(mixing: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """With the draws adjacent in memory, where quantiles are quick."""
    return np.moveaxis(np.tensordot(logs, mixing, (0, 1)), -1, 0)


def _within(errors: np.ndarray, bands: np.ndarray, tolerance: float) -> np.ndarray:
    """For each person."""
    return np.all(np.abs(errors) <= tolerance * (bands[2] - bands[1] + 0.1), axis=(0, 2))


def _learn(logs: np.ndarray, bands: Bands) -> tuple[np.ndarray, np.ndarray] | None:
    """The draws to compute, those for the checks last; and the matrix that mixes the others into all draws."""
    held_out = np.arange(logs.shape[1]) % 3 == 0
    training, right = logs[:, ~held_out].reshape(len(logs), -1), bands(logs[:, held_out])
    order = linalg.qr(training.T, mode="r", pivoting=True)[1]
    for rank in _RANKS:
        mixing = linalg.lstsq(training[order[:rank]].T, training.T, cond=1e-9)[0].T
        errors = bands(_mixed(mixing, logs[order[:rank]][:, held_out])) - right
        if _within(errors, right, TOLERANCE).mean() > 0.98:
            return order[: rank + _CHECKS], mixing
    return None


def bands_of(values: Values, bands: Bands, draws: int, people: int, outcomes: int) -> np.ndarray:
    """(3, people, outcomes)."""
    result, todo, all_draws = np.empty((3, people, outcomes)), np.ones(people, bool), np.arange(draws)

    def in_batches() -> list[np.ndarray]:
        return np.array_split(np.flatnonzero(todo), min(todo.sum(), -(-todo.sum() * draws * outcomes // _CELLS)))

    pilot = np.linspace(0, people - 1, _PILOT).astype(int)
    worthwhile = people > 3 * _PILOT and draws > 3 * _RANKS[-1] and outcomes <= 100
    if worthwhile and (learnt := _learn(_logs(values(all_draws, pilot)), bands)):
        chosen, mixing = learnt
        for batch in in_batches():
            logs = _logs(values(chosen, batch))
            guessed = _mixed(mixing, logs[:-_CHECKS])
            found = bands(guessed)
            result[:, batch] = np.clip(_FLOOR * np.expm1(found), 0, 1)
            # These draws are the hardest to guess, and one draw's error moves a band little.
            todo[batch] = ~_within(guessed[chosen[-_CHECKS:]] - logs[-_CHECKS:], found, 10 * TOLERANCE)
    for batch in in_batches() if todo.any() else ():
        result[:, batch] = bands(values(all_draws, batch))
    return result

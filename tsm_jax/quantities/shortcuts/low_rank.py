"""Many people's values under every draw, from a few draws each.

Over the posterior, people's log risks and log-likelihoods move in only a few ways. A pilot group, computed under every
draw, shows which draws span those ways, and how to mix them into all the others. Each person is then checked on some
further draws, and whoever fails is computed in full.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from tsm_jax.quantities.risks.by_person import Blocks, Values, batches, in_full

TOLERANCE = 0.02
"""Of a person's own spread over the draws. The Monte Carlo error of her mean is about 0.04 of that."""
_PILOT, _CHECKS = 384, 8
_RANKS = (16, 24, 36, 54, 81, 120)
_PASSING = 0.98
_ROUNDING = 1e-5


class _Mixture(NamedTuple):
    chosen: np.ndarray
    """The draws to compute, with those for the checks last."""
    mixing: np.ndarray
    """(draws, spanning draws)."""

    def guess(self, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From values (chosen, people, outcomes): those under every draw, and who passes the checks."""
        spanning, checks = known[:-_CHECKS], known[-_CHECKS:]
        # With the draws adjacent in memory, where quantiles are quick.
        guessed = spanning[0] + np.moveaxis(np.tensordot(spanning - spanning[0], self.mixing, (0, 1)), -1, 0)
        # The draws of the checks are the hardest to guess, so the others' errors are smaller.
        errors = np.sqrt(np.mean((guessed[self.chosen[-_CHECKS:]] - checks) ** 2, axis=0))
        return guessed, np.all(errors <= TOLERANCE * guessed.std(axis=0) + _ROUNDING, axis=1)


def _learn(pilot: np.ndarray) -> _Mixture | None:
    """The smallest mixture that serves nearly all of the people whom it was not learnt on."""
    held_out = np.arange(pilot.shape[1]) % 4 == 0
    training = pilot[:, ~held_out].reshape(len(pilot), -1)
    training = (training - training.mean(axis=0)) / (training.std(axis=0) + 1e-3)
    training = np.column_stack([np.ones(len(training)), training])
    order = linalg.qr(training.T, mode="r", pivoting=True)[1]
    for rank in _RANKS:
        mixing = linalg.lstsq(training[order[:rank]].T, training.T, cond=1e-6)[0].T
        mixture = _Mixture(order[: rank + _CHECKS], mixing)
        _, passes = mixture.guess(pilot[mixture.chosen][:, held_out])
        if passes.mean() >= (_PASSING if rank < _RANKS[-1] else 0.5):
            return mixture
    return None


def _pilot(kinds: np.ndarray) -> np.ndarray:
    """As many of each kind, so that a rare one is learnt too."""
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    share = _PILOT // len(groups)
    return np.concatenate([group[:: -(-len(group) // share)] for group in groups])


def by_person(values: Values, draws: int, kinds: np.ndarray, outcomes: int) -> Blocks:
    """As `in_full`, to within `TOLERANCE`."""
    everyone, all_draws = np.arange(len(kinds)), np.arange(draws)
    is_worthwhile = len(kinds) > 3 * _PILOT and draws > 3 * _RANKS[-1] and outcomes <= 100
    mixture = _learn(values(all_draws, _pilot(kinds))) if is_worthwhile else None
    if mixture is None:
        yield from in_full(values, draws, everyone, outcomes)
        return
    for computed in batches(everyone, len(mixture.chosen) * outcomes):
        known = values(mixture.chosen, computed)
        for some in batches(np.arange(len(computed)), draws * outcomes):
            guessed, passes = mixture.guess(known[:, some])
            if not passes.all():
                guessed[:, ~passes] = values(all_draws, computed[some[~passes]])
            yield computed[some], guessed

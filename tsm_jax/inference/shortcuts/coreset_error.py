"""How far a coreset's log-likelihood is from everyone's, on the draws.

The spread of that error over the posterior bounds the bias of any posterior mean, as that of a quadrature rule does.
"""

import numpy as np

from tsm_jax.core.posterior import Target
from tsm_jax.inference.samplers.interface import Draws
from tsm_jax.inference.shortcuts.coreset import TAIL, tail_and_bulk, total_log_likelihoods

_CHECKS = 32
_FAILING_SHARE = 0.15


def is_worth_checking_early(target: Target, few: Target, evaluations: int) -> bool:
    """Whether a check costs less than the sampling that it is likely to save."""
    return 2 * _CHECKS * target.cost < _FAILING_SHARE * evaluations * few.cost


def misses(target: Target, few: Target, fulls: np.ndarray) -> np.ndarray:
    """How far its log-likelihood is above everyone's under the same rule, but for a constant."""
    draws = target.to_working(fulls)
    return total_log_likelihoods(few, draws) - total_log_likelihoods(target, draws)


def spread(target: Target, few: Target, draws: Draws) -> float:
    """The spread of its error in the log-likelihood over these draws. Half of the checks go to the least likely."""
    tail, bulk = tail_and_bulk(draws, _CHECKS)
    if not len(bulk):
        return np.inf
    shares = np.repeat([TAIL / len(tail), (1 - TAIL) / len(bulk)], [len(tail), len(bulk)])
    errors = misses(target, few, np.vstack([tail, bulk]))
    return float(np.sqrt(shares @ (errors - shares @ errors) ** 2))

"""`fit.quantile`: the times at which a group's curve reaches given probabilities, by root finding under each draw."""

from typing import Any

import numpy as np
from scipy.optimize.elementwise import bracket_root, find_root

from tsm_jax.inference.runtime import devices
from tsm_jax.quantities.risks.direct import Average, Group, Queries, Risks

_LOG_TIME_RANGE = 700.0
_SCOUT_DRAWS = 16
_SCOUT_PEOPLE = 512


def _log_times(average: Average, curve: str, draw: np.ndarray, wanted: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """For each pair of a draw and a wanted probability, the root; the search starts from (low, high)."""

    def excess(log_time: np.ndarray, draw: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        # Beyond the range of floats, the curve is taken to have reached 0 or 1.
        time = np.exp(np.clip(log_time, -_LOG_TIME_RANGE, _LOG_TIME_RANGE))
        risk = average.paired_mean(draw.ravel().astype(int), Queries.of((curve, time)))
        return np.where(np.abs(log_time) > _LOG_TIME_RANGE, log_time > 0, risk.reshape(time.shape)) - wanted

    bracket = bracket_root(excess, low, high, args=(draw, wanted)).bracket
    return find_root(excess, bracket, args=(draw, wanted), tolerances={"xatol": 1e-7, "fatol": 1e-9}).x


@devices.single_threaded_blas()
def quantiles(risks: Risks, group: Group, curve: str, probabilities: np.ndarray) -> np.ndarray:
    """Times (draws, probabilities): 0 where the curve starts above the probability, and infinite if it stays below."""
    risks = risks.for_work(heavy=group.size > 1)
    draw, query = np.indices((len(risks.draws), len(probabilities))).reshape(2, -1)

    # A few draws on a sample of the group show where the quantiles lie.
    scouts = draw % max(1, len(risks.draws) // _SCOUT_DRAWS) == 0
    sampled = Average(risks, group.thinned(_SCOUT_PEOPLE))
    centre = np.log(risks.structure.time_scale)
    rough = _log_times(sampled, curve, draw[scouts], probabilities[query[scouts]], centre - 1, centre + 1)
    rough = np.clip(rough, -_LOG_TIME_RANGE, _LOG_TIME_RANGE).reshape(-1, len(probabilities))

    average = risks.condensed(Queries.of((curve, np.exp(rough))), group)
    low, high = rough.min(axis=0) - 0.1, rough.max(axis=0) + 0.1
    roots = _log_times(average, curve, draw, probabilities[query], low[query], high[query])
    times = np.where(roots > _LOG_TIME_RANGE - 1, np.inf, np.exp(np.minimum(roots, _LOG_TIME_RANGE)))
    return np.where(roots < 1 - _LOG_TIME_RANGE, 0, times).reshape(len(risks.draws), -1)

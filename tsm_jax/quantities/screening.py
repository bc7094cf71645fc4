"""The outcomes of a screening schedule, and the risk at a next visit. All are the likelihood's own integral."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from tsm_jax.errors import DataError, warn, within
from tsm_jax.model.structure import Structure
from tsm_jax.quantities import requests
from tsm_jax.quantities.extrapolation import check_horizon
from tsm_jax.quantities.result import Result
from tsm_jax.quantities.risks import Average, Group, Queries, Risks

OUTCOMES = ("state1", "state2", "state3", "visits")
_LONGEST_SEARCH = 100
"""In multiples of the longest follow-up."""


def visit_times(structure: Structure, visits: requests.Numbers) -> np.ndarray:
    times = requests.numbers("visits", visits)
    if not np.all(np.isfinite(times)) or np.any(np.diff(times, prepend=0) <= 0):
        raise DataError(
            f"visits must be finite, increasing times after the baseline at 0, as in [3, 6, 9], not {times.tolist()}."
        )
    check_horizon(structure, times)
    return times


def outcomes(risks: Risks, plans: list[np.ndarray], group: Group) -> list[np.ndarray]:
    """For each schedule, `OUTCOMES` under each draw, (draws, outcomes)."""
    requested: list = []
    for visits in plans:
        previous = np.append(0, visits[:-1])
        requested += [("survival", visits), ("total", visits - previous, previous)]
    values = risks.averaged(Queries.of(*requested), group)
    results = []
    for of_plan in np.split(values, np.cumsum([2 * len(visits) for visits in plans])[:-1], axis=1):
        healthy, advanced = np.split(of_plan, 2, axis=1)  # each (draws, visits)
        found = 1 - healthy[:, -1]
        state3 = np.minimum(advanced.sum(axis=1), found)
        results.append(np.column_stack([healthy[:, -1], found - state3, state3, 1 + healthy[:, :-1].sum(axis=1)]))
    return results


def risk_after(risks: Risks, since: float, typical: np.ndarray, group: Group) -> Callable[[np.ndarray], np.ndarray]:
    """A function from waits to the risks (draws, waits) of those in the group who are negative at `since`."""
    start = requests.numbers("since", since)
    if start.shape != (1,) or not np.isfinite(start[0]):
        raise DataError(f"since must be one finite time, not {since!r}.")
    risks, negative = risks.for_work(heavy=group.size > 1), Queries.of(("survival", start))
    average = risks.condensed(Queries.of(("survival", start), ("total", typical, start)), group)
    healthy = average.means(negative)
    # The few who remain need not resemble those who stand in for everyone.
    if average.people is not group and (np.median(healthy) < 0.02 or not np.all(healthy > 0)):
        average = Average(risks, group)
        healthy = average.means(negative)
    if not np.all(healthy > 0):
        raise DataError(f"Under this fit nobody is still negative at time {start[0]:g}. Give an earlier time.")
    return lambda waits: np.minimum(average.means(Queries.of(("total", waits, start))) / healthy, 1)


def longest_wait(result: Result, since: float, threshold: float, at: requests.At, probability: float) -> float:
    threshold, probability = within("threshold", threshold, 0, 1), within("probability", probability, 0, 1)
    horizon = result.structure.horizon
    risk = risk_after(result.risks, since, horizon * np.geomspace(0.005, 2, 10), result.group(at))

    def excess(wait: float) -> float:
        return float(np.quantile(result.uncertain(risk(np.array([wait]))), probability)) - threshold

    at_end = excess(_LONGEST_SEARCH * horizon)
    if np.isnan(at_end):
        raise DataError("This ML fit has not converged, so it has no probabilities to offer. Use the Bayesian fit.")
    if at_end < 0:
        warn(
            f"The risk stays under {threshold:g} for {_LONGEST_SEARCH} times the longest follow-up, which is "
            "extrapolation."
        )
        return float("inf")
    wait = float(optimize.brentq(excess, 0, _LONGEST_SEARCH * horizon, xtol=1e-12 * horizon, rtol=1e-6))
    check_horizon(result.structure, np.array([since + wait]))
    return wait

"""`fit.next_visit` and `fit.longest_wait`: a group's risk of state 3 after negative tests, and how long to wait."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import optimize

from tsm_jax.errors import DataError, warn, within
from tsm_jax.model.statement import probabilities
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.extrapolation import check_horizon
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Average, Group, Queries
from tsm_jax.quantities.risks.undiagnosed import Unfound

_LONGEST_SEARCH = 100
"""In multiples of the longest follow-up."""


def negative_tests(since: requests.Numbers) -> np.ndarray:
    times = requests.numbers("since", since)
    if not np.all(np.isfinite(times)) or np.any(np.diff(times) <= 0):
        raise DataError(f"since must be one finite time, or the increasing times of all negative tests, not {since!r}.")
    return times


def _chances(average: Average, tests: np.ndarray, waits: np.ndarray) -> np.ndarray:
    """Of these negative tests, and then of those and state 3 after each wait: (draws, 1 + waits)."""
    risks = average.risks

    def total(people: Group) -> np.ndarray:
        unfound, finds = Unfound.at_baseline(risks, people.designs), risks.sensitivities(risks.draws, people.designs)
        for time in tests:
            unfound = unfound.after_test(time, finds)
        if risks.structure.model.symptomatic:
            unfound = unfound.without(unfound.states(tests[-1]).state3)
        later = [people.total(unfound.states(tests[-1] + wait).state3) for wait in waits]
        return np.column_stack([people.total(unfound.remaining), *later])

    return np.maximum(average.summed(total, len(tests) + 1), 0)


def risk_after(
    result: Result, tests: np.ndarray, typical: np.ndarray, at: requests.At
) -> Callable[[np.ndarray], np.ndarray]:
    """A function from waits to the risks (draws, waits) of those who were negative at these times."""
    group, last = requests.tested_group(result.structure, result.basis.data, at), tests[-1]
    risks = replace(result.risks, tested=True).for_work(heavy=group.size > 1)
    missed = [("missed", last)] * ("test_sensitivity" in probabilities(result.structure.model))
    average = risks.condensed(Queries.of(("survival", last), ("total", typical, last), *missed), group)
    negative = _chances(average, tests, np.zeros(0))
    # The few who remain need not resemble those who were averaged over.
    if average.people is not group and (np.median(negative) < 0.02 or not np.all(negative > 0)):
        average = Average(risks, group)
        negative = _chances(average, tests, np.zeros(0))
    if not np.all(negative > 0):
        raise DataError(f"Under this fit nobody is still negative at time {last:g}. Give an earlier time.")
    return lambda waits: np.minimum(_chances(average, tests, waits)[:, 1:] / negative, 1)


def longest_wait(result: Result, tests: np.ndarray, threshold: float, at: requests.At, probability: float) -> float:
    threshold, probability = within("threshold", threshold, 0, 1), within("probability", probability, 0, 1)
    horizon = result.structure.horizon
    risk = risk_after(result, tests, horizon * np.geomspace(0.005, 2, 10), at)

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
    if (at_once := excess(0)) >= 0:
        warn(
            f"The tests may have missed state 3, so the risk may be {threshold + at_once:.3g} already. No wait is safe."
        )
        return 0.0
    wait = float(optimize.brentq(excess, 0, _LONGEST_SEARCH * horizon, xtol=1e-12 * horizon, rtol=1e-6))
    check_horizon(result.structure, np.array([tests[-1] + wait]))
    return wait

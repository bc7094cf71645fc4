"""The likelihood of several tests at one visit, and of symptoms within an interval."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special

import tsm_jax as tsm
from tests.histories import P, as_visits, read
from tests.support import cdf

pytestmark = pytest.mark.usefixtures("x64")
ONSET, PROGRESSION = ("weibull", 1.5, 0.7), ("lognormal", 0.4, 0.9)
LAWS = tsm.AFT("weibull"), tsm.AFT("lognormal")
TIMES = {"onset_beta": [1.5], "onset_sigma": 0.7, "progression_beta": [0.4], "progression_sigma": 0.9}


def by_onset(function, cuts):
    """The integral of a function of the onset time, over its density."""
    edges = cdf(np.array([0, *cuts]), *ONSET)

    def integrand(u):
        return function(np.exp(ONSET[1]) * (-np.log1p(-u)) ** ONSET[2])

    return sum(integrate.quad(integrand, *edges[i : i + 2], epsabs=1e-13)[0] for i in range(len(cuts)))


def reached(time, onset):
    return cdf(max(time - onset, 0), *PROGRESSION)


def two_tests_at_two_visits():
    """Every outcome, as one person each."""
    at_a_visit = [pair for state in (2, 3) for pair in product((1, state), repeat=2) if max(pair) > 1]
    results = [[pair] for pair in at_a_visit] + [[(1, 1), pair] for pair in [*at_a_visit, (1, 1)]]
    rows = [
        (person, time, finding, test)
        for person, visits in enumerate(results)
        for time, pair in zip((1.0, 3.0), visits, strict=False)
        for test, finding in zip("ab", pair, strict=True)
    ]
    return results, pd.DataFrame(rows, columns=["id", "time", "finding", "test"])


@pytest.mark.parametrize("separate", [False, True], ids=["one sensitivity", "two"])
def test_tests_at_one_visit_match_direct_integration(separate):
    results, visits = two_tests_at_two_visits()
    betas = {"test_sensitivity": [-0.4, 1.3], **({"state3_sensitivity": [0.9, -0.6]} if separate else {})}
    model = tsm.Model(*LAWS, **dict.fromkeys(betas, P("test")))
    point = TIMES | {f"{name}_beta": beta for name, beta in betas.items()}
    values = np.exp(tsm.pointwise_log_likelihood(model, read(visits, baseline=0, test="test"))(point))
    finds = {2: special.expit(np.cumsum(betas["test_sensitivity"])), 3: special.expit(np.cumsum([*betas.values()][-1]))}

    def chance(pair, state):
        if state == 1 or max(pair) not in (1, state):
            return float(pair == (1, 1) and state == 1)
        return np.prod(np.where(np.array(pair) > 1, finds[state], 1 - finds[state]))

    def of_person(pairs):
        def given(onset):
            by_1, by_3, past = reached(1, onset), reached(3, onset), 1 + (onset < 1)
            paths = {(3, 3): by_1, (past, 3): by_3 - by_1, (past, 2): 1 - by_3}
            return sum(mass * np.prod([*map(chance, pairs, path)]) for path, mass in paths.items())

        return by_onset(given, [1, 3]) + (1 - cdf(3, *ONSET)) * (pairs == [(1, 1), (1, 1)])

    np.testing.assert_allclose(values, list(map(of_person, results)), rtol=1e-7)
    assert values.sum() == pytest.approx(1)


def test_a_negative_first_visit_selects_by_all_its_tests():
    results, visits = two_tests_at_two_visits()
    enrolled = visits[visits["id"].map(lambda person: len(results[person]) == 2)]
    data = read(enrolled, baseline=0, test="test", truncated=True)
    pointwise = tsm.pointwise_log_likelihood(tsm.Model(*LAWS, test_sensitivity=P("test")), data)
    assert np.exp(pointwise(TIMES | {"test_sensitivity_beta": [-0.4, 1.3]})).sum() == pytest.approx(1)


def test_a_perfect_test_cannot_miss_beside_a_finding():
    data = read(two_tests_at_two_visits()[1], baseline=0, test="test")
    with pytest.raises(
        tsm.DataError, match=r"8 people have a negative test at the time of their finding.*ties='worst'"
    ):
        tsm.fit_ml(tsm.Model(*LAWS), data)


@pytest.mark.parametrize("sensitivity", [0.7, None])
def test_symptoms_within_an_interval_match_direct_integration(sensitivity):
    histories = [[(0, "untested"), (2, 3)], [(1, 1), (2, 1), (4, 3)], [(1, 1), (2.5, "untested"), (2.75, 3)]]
    data = read(as_visits(histories), baseline=0, interval_censored=[3])
    model = tsm.Model(*LAWS, test_sensitivity=sensitivity, indolent=0.2, symptomatic=True)

    def of_person(history):
        (start, _), (end, _) = history[-2:]
        tests = np.array([time for time, finding in history if finding == 1])

        def given(onset):
            return (1 - (sensitivity or 1)) ** np.sum(tests > onset) * (reached(end, onset) - reached(start, onset))

        joins = 1 - 0.8 * by_onset(lambda onset: reached(history[0][0], onset), [history[0][0]])
        return 0.8 * by_onset(given, [time for time, _ in history]) / joins

    values = np.exp(tsm.pointwise_log_likelihood(model, data)(TIMES))
    np.testing.assert_allclose(values, list(map(of_person, histories)), rtol=1e-6)
    with pytest.raises(tsm.DataError, match=r"symptoms within an interval.*symptomatic=True"):
        tsm.fit_ml(tsm.Model(*LAWS), data)

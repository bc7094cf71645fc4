"""What a graph's fit says, against matrix exponentials, integrals and simulated people."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, special, stats

import tsm_jax as tsm
from tests.graphs import CASES, case_model, case_panel, known, read
from tests.histories import as_visits
from tsm_jax.model.simulation.built_in import GRAPHS
from tsm_jax.model.simulation.loading import load_scenario
from tsm_jax.quantities.graphs import passes
from tsm_jax.quantities.risks.direct import Risks

heavy = pytest.mark.heavy


def of_case(number):
    case = CASES[number - 1]
    return known(case_model(case), case_panel(case), case["parameters"])


def generator(z):
    matrix, states = np.zeros((4, 4)), case_model(CASES[0]).states
    for name, beta in CASES[0]["parameters"].items():
        matrix[tuple(map(states.index, name.removesuffix("_beta").split(" -> ")))] = np.exp(
            -np.dot(beta, [1, z][: len(beta)])
        )
    return matrix - np.diag(matrix.sum(axis=1))


def test_a_mean_stay_beyond_the_follow_up_is_doubted_except_in_the_first_state():
    model = tsm.Multistate(dict.fromkeys(["a -> b", "b -> c"], tsm.AFT("exponential")))
    data = read(as_visits([[(0, "a"), (4, "b")], [(0, "a"), (5, "c")]]))
    stays = known(model, data, {"a -> b_beta": [4], "b -> c_beta": [0]}).sojourn()
    np.testing.assert_allclose(stays.query("statistic == 'mean'")["estimate"], np.exp([4, 0]), rtol=1e-3)
    with pytest.warns(tsm.FitWarning, match="mean stay in b is extrapolation"):
        known(model, data, {"a -> b_beta": [4], "b -> c_beta": [3]}).sojourn()


def test_occupancy_first_entries_and_stays_match_matrix_exponentials():
    fit, times, rates = of_case(1), [7, 0, 1, 2.5, 3, 12, 1], generator(0.5)
    expected = np.array([linalg.expm(rates * time)[1] for time in times]).T.ravel()
    np.testing.assert_allclose(fit.occupancy(times, at={"z": 0.5}, start_in="b")["estimate"], expected, atol=2e-5)
    entered = [linalg.expm(5 * rates * (np.arange(4) != state)[:, None])[0, state] for state in (1, 2, 3)]
    np.testing.assert_allclose(fit.cif(5, at={"z": 0.5})["estimate"], entered, atol=2e-5)
    stay = fit.sojourn(at={"z": 0.5}).query("state == 'b'").set_index("statistic")["estimate"]
    mean = -1 / rates[1, 1]
    assert dict(stay) == pytest.approx(
        {"mean": mean, "median": mean * np.log(2), "to a": mean * rates[1, 0], "to c": mean * rates[1, 2]}, rel=1e-3
    )
    cohort = np.mean([linalg.expm(4 * generator(z))[0] for z in fit.data.covariates["z"]], axis=0)
    np.testing.assert_allclose(fit.occupancy(4)["estimate"], cohort, atol=2e-5)
    each = fit.predict(pd.DataFrame({"z": [0.5, 0, 0.5]}), 5)
    np.testing.assert_allclose(each.query("row == 3")["estimate"], entered, atol=2e-5)


def test_states_and_risks_given_a_history_match_matrix_exponentials():
    fit, rates = of_case(1), generator(1.0)
    rows = as_visits([[(0, "a"), (1, "untested"), (3, "c"), (4, "untested")], [(0, "a"), (2, "dead")]]).assign(z=1.0)
    through = linalg.expm(rates)[0] * linalg.expm(2 * rates)[:, 2]
    alive = linalg.expm(rates)[2] * [1, 1, 1, 0]
    states = fit.states(read(rows), id="id").set_index(["id", "time"])["estimate"]
    np.testing.assert_allclose(states[0, 1.0], through / through.sum(), atol=1e-4)
    np.testing.assert_allclose(states[1, 2.0], [0, 0, 0, 1], atol=1e-6)
    expected = [alive / alive.sum() @ linalg.expm(wait * rates) for wait in (2, 0)]  # the dead get no row
    np.testing.assert_allclose(fit.risk(rows.assign(confirmed=0), [2, 0])["estimate"], np.ravel(expected), atol=1e-4)


@heavy
def test_stays_and_curves_of_semi_markov_laws_match_integrals():
    fit, at = of_case(7), {"z": 0}
    progression, never = stats.weibull_min(1 / 1.4, scale=np.exp(1.36)), special.expit(-1.45)
    stay = fit.sojourn(at=at).query("state == 'b'")["estimate"]
    np.testing.assert_allclose(stay, [progression.mean(), progression.median(), 1 - never, never], rtol=1e-3)

    def onset(time):
        hazards, spans = np.exp(np.cumsum([-1.44, 0.1, 0.42])), np.clip(time - np.array([0, 3, 6]), 0, [3, 3, np.inf])
        return hazards[np.searchsorted([3, 6], time)] * np.exp(-hazards @ spans)

    ever_b = integrate.quad(onset, 0, 8, points=[3, 6])[0]
    symptoms = (1 - never) * integrate.quad(lambda x: onset(x) * progression.cdf(8 - x), 0, 8, points=[3, 6])[0]
    np.testing.assert_allclose(fit.cif(8, at=at)["estimate"], [ever_b, symptoms], atol=5e-4)


def test_shares_are_those_of_the_multinomial_logit():
    table = of_case(2).probabilities(at={"modality": 1}).set_index("part")["estimate"]
    odds = np.exp([-1.05 + 0.57, -1.05])
    expected = [0.03, *odds / (1 + odds.sum()), 0.98 * special.expit(-0.34), 0.02]
    assert list(table.index) == ["a as b", "b as a", "b as c", "c as b", "c as a"]
    np.testing.assert_allclose(table, expected, rtol=1e-6)


def truth_of(scenario, visits, **changes):
    truth = load_scenario(scenario)
    by_part = {name: each for name, each in truth.parts.items() if not isinstance(each, float)}
    parameters = {f"{name}_beta": list(each.beta.values()) for name, each in by_part.items()}
    for name, each in truth.transitions.items():
        parameters |= {f"{name}_sigma": each.sigma, f"{name}_steps": each.steps}
    return known(truth.model(), tsm.read(visits), parameters | changes)


@pytest.mark.parametrize("name", [pytest.param("cervix", marks=heavy), "barretts", pytest.param("bowel", marks=heavy)])
def test_simulated_people_pass_the_check_under_their_truth_and_fail_it_under_another(name):
    visits = tsm.simulate(name, n=12_000)
    check = truth_of(name, visits).check_fit()
    assert check["p_value"].min() > 0.01 / check["variable"].nunique() and check["observed"].max() > 1000
    second = list(GRAPHS[name]["transitions"])[1]
    faster = {f"{second}_beta": [GRAPHS[name]["transitions"][second]["beta"]["Intercept"] - 0.5]}
    assert truth_of(name, visits, **faster).check_fit()["p_value"].min() < 1e-4


def test_the_check_says_that_it_groups_an_exact_state_by_the_start_of_its_gap():
    deaths, visits, end = np.random.default_rng(0).exponential(10, 300), [0, 2, 5], 9
    rows = [(i, time, "alive") for i, death in enumerate(deaths) for time in [*visits, end] if time < death]
    rows += [(i, death, "dead") for i, death in enumerate(deaths) if death < end]
    data = tsm.read_panel(pd.DataFrame(rows, columns=["id", "t", "seen"]), person="id", time="t", finding="seen")
    model = tsm.Multistate({"alive -> dead": tsm.AFT("exponential")}, exact=["dead"])
    check = known(model, data, {"alive -> dead_beta": [np.log(10)]}).check_fit()
    assert "dead by time since baseline" not in set(check["variable"])
    by_start = check[check["variable"] == "dead by time at the gap's start"]
    for start, stop, row in zip(visits, [*visits[1:], end], by_start.itertuples(), strict=True):
        edges = [float(edge) for edge in re.findall(r"[\d.]+", row.group)]
        low, high = [-np.inf, *edges] if "≤" in row.group else [*edges, np.inf][:2]
        assert low < start <= high and row.observed == np.sum((start < deaths) & (deaths < stop))
        assert row.expected == pytest.approx(np.sum(deaths.clip(start, stop) - start) / 10, rel=1e-3)


@heavy
def test_the_chances_of_hidden_states_are_calibrated_on_simulated_people():
    visits = tsm.simulate("cervix", n=1500, latent=True)
    chances = truth_of("cervix", visits).states().query("state == 'cin2'")["estimate"].to_numpy()
    is_so = (visits["state"] == "cin2").to_numpy()
    for low, high in ((0, 0.02), (0.02, 0.1), (0.1, 0.9)):
        some = (low < chances) & (chances <= high)
        assert abs(is_so[some].sum() - chances[some].sum()) < 4 * np.sqrt(chances[some].sum()) < some.sum() / 2


def test_a_coreset_gives_the_mean_over_everyone():
    case, rng = CASES[0], np.random.default_rng(0)
    rows = as_visits([[(0, "a"), (2, "b")]] * 300).assign(z=np.repeat(rng.normal(size=300), 2))
    fit = known(case_model(case), read(rows), case["parameters"])
    fast = fit._result.__dict__["risks"] = replace(
        fit._result.risks, draws=fit._result.risks.draws[0] + rng.normal(0, 0.1, (96, 13))
    )
    ours = fit.occupancy([1, 5])
    fit._result.__dict__["risks"] = Risks(**vars(fast))
    pd.testing.assert_frame_equal(ours, fit.occupancy([1, 5]), atol=2e-4, rtol=0)


def test_a_resolution_that_fails_is_refined_and_at_last_warned_of():
    risks = of_case(1)._result.risks.for_work(heavy=True)
    finer, pieces = passes.resolved(
        risks, lambda risks, pieces: np.array([0.5 + 20 / (risks.rule.nodes * pieces) ** 2])
    )
    assert finer.rule.nodes * pieces >= 128
    with pytest.warns(tsm.FitWarning, match="may be off by"):
        passes.resolved(risks, lambda risks, pieces: np.array([0.5 + 5 / (risks.rule.nodes * pieces)]))


def test_questions_of_three_states_are_refused_with_what_to_use_instead():
    fit = of_case(1)
    for question in (lambda: fit.best_schedule(2, 5), lambda: fit.quantile(), lambda: tsm.frontier(fit, [2], 5)):
        with pytest.raises(tsm.DataError, match=r"for a tsm\.Model"):
            question()

from itertools import combinations

import numpy as np
import pytest

import tsm_jax as tsm
from tests.quantities.natural_history.test_curves import laws_at
from tests.support import ERRORS, cdf, finding, fitted, fitted_ml, frame
from tsm_jax.quantities.policy import plans, schedules

AT = {"z1": -0.5, "z2": 1}


def ml_laws(z1=AT["z1"], z2=AT["z2"]):
    return laws_at(fitted_ml().summary()["estimate"], z1, z2)


@pytest.mark.parametrize("at", [None, AT])
def test_outcomes_match_a_simulation_of_people_and_visits(at):
    rng, visits, n = np.random.default_rng(0), np.array([1.5, 4, 5, 9]), 800_000
    people = np.tile(frame("weibull").assign(**at or {})[["z1", "z2"]].to_numpy(), (1000, 1))
    x, t = (np.exp(mu + sigma * ERRORS[law].rvs(size=n, random_state=rng)) for law, mu, sigma in ml_laws(*people.T))
    state, attended = np.ones(n), np.zeros(n)
    for visit in visits:
        attended += state == 1
        state = np.where((state == 1) & (x <= visit), np.where(x + t <= visit, 3, 2), state)
    simulated = np.array([state == 1, state == 2, state == 3, attended, (state != 2) & (x + t <= visits[-1])])
    table = fitted_ml().schedule(visits, at=at)
    assert list(table["outcome"]) == ["state1", "state2", "state3", "visits", "reached 3"]
    assert np.all(np.abs(table["estimate"] - simulated.mean(axis=1)) < 4 * simulated.std(axis=1) / np.sqrt(n))
    assert table["estimate"][:3].sum() == pytest.approx(1, abs=1e-12)


def test_every_draw_sums_to_one_and_differences_are_taken_draw_by_draw():
    fit = fitted("weibull")
    asked = [plans.Plan(np.array(visits), 6, plans.Period()) for visits in ([2.0, 4, 6], [6.0])]
    tallies = [schedules.tallied(schedules.average_for(fit._result, asked, AT), plan) for plan in asked]
    often, seldom = (
        np.column_stack([each[name] for name in ("state1", "state2", "state3", "visits", "reached 3")])
        for each in tallies
    )
    np.testing.assert_allclose(often[:, :3].sum(axis=1), 1)
    table = fit.schedule([2, 4, 6], at=AT, versus=[6])
    np.testing.assert_allclose(
        table[["estimate", "lower", "upper"]].T, np.quantile(often - seldom, [0.5, 0.025, 0.975], axis=0), atol=1e-12
    )
    assert table["upper"][2] < 0 and table["upper"][0] == 0


def test_the_next_visits_risk_is_conditional_on_being_negative():
    onset, progression = ml_laws()
    expected = finding(3, 5, 3, onset, progression) / (1 - cdf(3, *onset))
    assert list(fitted_ml().next_visit(3, [0, 2], at=AT)["estimate"]) == pytest.approx([0, expected], abs=1e-7)
    # In a cohort, those who are still negative are the slower ones.
    z1, z2 = frame("weibull")[["z1", "z2"]].to_numpy().T
    onset, progression = ml_laws(z1, z2)
    edges = np.linspace(3, 5, 1001)[:, None]
    joint = (np.diff(cdf(edges, *onset), axis=0) * cdf(5 - (edges[1:] + edges[:-1]) / 2, *progression)).sum(axis=0)
    assert fitted_ml().next_visit(3, 2)["estimate"][0] == pytest.approx(
        joint.mean() / (1 - cdf(3, *onset)).mean(), abs=2e-4
    )


def test_the_longest_wait_puts_the_chosen_quantile_on_the_threshold():
    fit = fitted("weibull")
    wait = fit.longest_wait(3, 0.02, at=AT, probability=0.9)
    assert fit.next_visit(3, wait, at=AT, level=0.8)["upper"][0] == pytest.approx(0.02, rel=1e-4)
    assert fit.longest_wait(3, 0.02, at=AT, probability=0.5) > wait


@pytest.mark.parametrize("min_gap", [0, 3.5])
def test_the_best_schedule_matches_an_exhaustive_search(min_gap):
    grid = np.arange(0, 12.01, 0.25)
    onset, progression = ml_laws()

    def state3(left, right):
        edges = np.linspace(left, right, 2001)
        return np.diff(cdf(edges, *onset)) @ cdf(right - (edges[1:] + edges[:-1]) / 2, *progression)

    cost = {pair: state3(*pair) if pair[1] - pair[0] >= min_gap else np.inf for pair in combinations(grid, 2)}
    value, *times = min((cost[0, a] + cost[a, b] + cost[b, 12], a, b) for a, b in combinations(grid[1:-1], 2))
    best = fitted_ml().best_schedule(3, 12, at=AT, min_gap=min_gap)
    np.testing.assert_allclose(best, [*times, 12], atol=0.25)
    assert np.diff([0, *best]).min() >= min_gap - 1e-9
    assert value - 1e-3 < fitted_ml().schedule(best, at=AT)["estimate"][2] <= value + 1e-6


def test_the_best_schedule_is_never_worse_than_even_spacing():
    result = tsm.frontier(fitted("weibull"), [1, 2, 4], 12, groups={"$cohort$": None, "one": AT}, min_gap=0.5)
    wide = result.table.pivot(index=["group", "planned"], columns="spacing", values="state3")
    assert (wide["best"] <= wide["even"]).all() and (wide["best"] < wide["even"]).sum() == 4
    assert len(result.plot().axes) == 2


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.schedule([3, 3]), "increasing"),
        (lambda fit: fit.schedule([0, 3]), "after the baseline"),
        (lambda fit: fit.best_schedule(5, 4, min_gap=1), "do not fit"),
        (lambda fit: fit.longest_wait(1, 5), "threshold must be"),
        (lambda fit: fit.next_visit(-1, 2), "since must be"),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises(tsm.DataError, match=message):
        ask(fitted_ml())


def test_the_fit_check_passes_on_well_specified_data():
    for name in ("weibull", "sim_strong"):
        table = fitted(name).check_fit()
        assert not table["flagged"].any()
        assert list(table.groupby("variable")["findings"].sum()) == [np.sum(frame(name)["state"] > 1)] * 3


@pytest.mark.heavy
def test_the_fit_check_flags_an_exponential_fitted_to_a_diffuse_loglogistic():
    scenario = {
        "onset": {"law": "weibull", "beta": {"Intercept": 2.0}, "sigma": 0.8},
        "progression": {"law": "loglogistic", "beta": {"Intercept": 0.5}, "sigma": 2.5},
        "visits": {"min_gap": 0.5, "max_gap": 6, "mean_follow_up": 15},
    }
    people = tsm.simulate(scenario, n=3000)
    wrong, right = (
        tsm.fit(tsm.Model(tsm.AFT("weibull"), tsm.AFT(law)), people).check_fit()
        for law in ("exponential", "loglogistic")
    )
    assert wrong["flagged"].all() and wrong["observed"][0] > wrong["upper"][0]
    assert not right["flagged"].any()

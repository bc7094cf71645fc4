"""Schedules, waits and sojourn times of every kind of model, against brute force and closed forms."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import tsm_jax as tsm
from tests.data.cases import no_warning
from tests.lives import LIFE_TABLE, WORLDS, World, Z, assert_mean_of, fit_at, found, lives, screen
from tests.quantities.test_wider import fitted
from tests.support import cdf
from tsm_jax.model.binding import bind
from tsm_jax.model.simulation.loading import load_scenario
from tsm_jax.quantities.policy import plans, schedules
from tsm_jax.quantities.questions.ages import UserClock

EVERYONE = np.tile(Z, 3000)
SHARES = ["state1", "state2", "state3", "missed", "died"]


def estimates(table):
    return table.set_index(table.columns[0])["estimate"]


@pytest.mark.parametrize("age", [None, 68])
@pytest.mark.parametrize("name", WORLDS)
@pytest.mark.parametrize(("visits", "start", "horizon"), [([0.0, 2, 5, 6], 0, 6), ([7.0, 9, 12.5], 6, 17)])
def test_every_outcome_matches_brute_force(name, age, visits, start, horizon):
    world = WORLDS[name]
    visits = visits[int(start == 0 and "prevalent" not in world.parts) :]
    table = estimates(
        fit_at(world).schedule(visits, start=start, horizon=horizon, mortality=age and LIFE_TABLE, age=age)
    )
    simulated = screen(world, EVERYONE, visits, start, horizon, age, np.random.default_rng(0))
    for outcome, value in table.items():
        assert_mean_of(value, simulated[outcome], outcome)
    optional = [name for name in ("missed", "died", "overdiagnosed") if simulated[name].any()]
    optional += ["lead_time"] * bool(world.progression and (age or world.symptomatic))
    optional += ["reached 3"] * bool(world.progression)
    assert list(table.index) == ["state1", "state2", "state3", "visits", *optional]
    assert table.filter(SHARES).sum() == pytest.approx(1, abs=1e-9)


def test_constant_hazards_give_the_closed_form_of_overdiagnosis_and_lead_time():
    """State 2 then has no memory, so whoever is found faces a fresh race between state 3 and death."""
    fit = fit_at(World(("weibull", 2, 0, 0.6), ("weibull", np.log(3), 0, 1), {"test_sensitivity": (1, 0)}, True))
    for hazard in (0, 0.002, 0.1):
        mortality = pd.DataFrame({"age": [0], "hazard": [hazard]})
        table = estimates(fit.schedule([4, 4.1, 9], start=4, at={"z": 0}, mortality=mortality, age=50))
        assert table["lead_time"] == pytest.approx(1 / (hazard + 1 / 3), rel=1e-3)
        assert table["overdiagnosed"] / table["state2"] == pytest.approx(hazard / (hazard + 1 / 3), abs=1e-4)


@pytest.mark.heavy
def test_the_shares_sum_to_one_in_every_draw_and_the_rounds_add_up():
    fit, at = fitted(), {"z": 0.5, "digital": 1}
    period = plans.period_of(UserClock.of(fit._structure, False, 60), 0, LIFE_TABLE)
    plan = plans.plan_of(fit._structure, [0, 3], 5, period)
    average = schedules.average_for(fit._result, [plan], at)
    whole, rounds = (schedules.tallied(average, plan, by_round) for by_round in (False, True))
    np.testing.assert_allclose(sum(whole[name] for name in SHARES), 1, atol=1e-9)
    for name in ("state2", "state3", "visits", "died", "overdiagnosed"):
        np.testing.assert_allclose(rounds[name].sum(axis=1), whole[name])
    with pytest.raises(tsm.DataError, match="depends on digital, which changes"):
        fit.schedule([0, 3])


def test_a_round_is_what_it_adds_to_the_schedule_before():
    fit = fit_at(WORLDS["symptoms"])
    table = fit.schedule([5, 7], start=5, horizon=9, by_round=True).set_index(["time", "outcome"])["estimate"]
    second, third = (estimates(fit.schedule([5, 7], start=5, horizon=h, versus=v)) for h, v in ((7, [5]), (9, [])))
    np.testing.assert_allclose(table[7][["state2", "visits"]], second[["state2", "visits"]], atol=1e-4)
    assert second.equals(estimates(fit.schedule([5, 7], start=5, versus=[5]))) and second["state3"] == pytest.approx(0)
    assert table[5, "visits"] == 1 and table[9, "visits"] == 0 and np.isnan(table[9, "lead_time"])
    assert third["state3"] < 0 and third["state1"] == pytest.approx(0, abs=1e-12) and third["lead_time"] > 0


@pytest.mark.parametrize("name", ["tests", "one test", "symptoms"])
def test_the_next_visit_is_conditional_on_every_negative_test(name):
    world, rng = WORLDS[name], np.random.default_rng(0)
    x, y = lives(world, EVERYONE, rng)
    negative = np.all([found(world, EVERYONE, x, y, time, rng) == 1 for time in (2, 5)], axis=0)
    fit, y = fit_at(world), y[negative & ((y > 5) | (not world.symptomatic))]
    for wait, risk in estimates(fit.next_visit([2, 5], [0, 1, 4])).items():
        assert_mean_of(risk, y <= 5 + wait)


def test_the_longest_wait_is_zero_if_state_3_may_have_been_missed():
    fit, at = fitted(), {"z": 0, "digital": 0}
    wait = fit.longest_wait([0, 3], 0.25, at=at)
    assert fit.next_visit([0, 3], wait, at=at, level=0.9)["upper"][0] == pytest.approx(0.25, rel=1e-4)
    with pytest.warns(tsm.FitWarning, match="No wait is safe"):
        assert fit.longest_wait(0, 0.001, at=at) == 0


@pytest.mark.parametrize("name", ["tests", "symptoms"])
@pytest.mark.heavy
def test_the_best_schedule_beats_a_grid_and_the_frontier_counts_what_is_prevented(name):
    world, at, setting = WORLDS[name], {"z": 1}, {"start": 4, "mortality": LIFE_TABLE, "age": 60}
    fit, period = fit_at(world), plans.period_of(UserClock.of(fit_at(world)._structure, False, 60), 4, LIFE_TABLE)
    best = fit.best_schedule(3, 14, at=at, min_gap=1, **setting)
    asked = [plans.Plan(np.array(v), 14, period) for v in (best, *((*p, 14) for p in combinations(range(4, 14), 2)))]
    average = schedules.average_for(fit._result, asked[:1], at)
    own, *others = (schedules.tallied(average, plan)["reached 3"][0] for plan in asked)
    assert own < min(others) + 1e-4 and best[0] >= 4 and best[-1] == 14 and np.diff(best).min() > 1 - 1e-9

    frontier = tsm.frontier(fit, [3], 14, groups={"one": at}, min_gap=1, **setting)
    screened, unscreened = (screen(world, 1 + 0 * EVERYONE, v, 4, 14, 60, np.random.default_rng(0)) for v in (best, []))
    assert_mean_of(frontier.table["prevented"][0], 1.0 * unscreened["reached 3"] - screened["reached 3"])
    assert_mean_of(frontier.table["overdiagnosed"][0], screened["overdiagnosed"])
    assert frontier.table["times"][1] == "4 9 14"
    assert frontier.plot("overdiagnosed").axes[0].lines[0].get_xdata() == frontier.table["overdiagnosed"][0]


def test_the_sojourn_time_is_that_of_those_who_progress():
    world = WORLDS["tests"]
    x, y = lives(world, EVERYONE, np.random.default_rng(0))
    times, table = y[np.isfinite(y) & (y > 0)] - x[np.isfinite(y) & (y > 0)], estimates(fit_at(world).sojourn())
    assert_mean_of(table["mean"], times)
    assert_mean_of(0.5, times < table["median"])


@pytest.mark.parametrize("law", ["weibull", "loglogistic", "lognormal"])
def test_one_persons_sojourn_time_matches_scipy(law):
    fit = fit_at(World(("weibull", 2, 0, 1), (law, 0.2, 0.3, 0.4), {}))
    with no_warning():
        mean, median = fit.sojourn(at={"z": 1})["estimate"]
    assert mean == pytest.approx(integrate.quad(lambda t: 1 - cdf(t, law, 0.5, 0.4), 0, np.inf)[0], rel=1e-6)
    assert median == pytest.approx(optimize.brentq(lambda t: cdf(t, law, 0.5, 0.4) - 0.5, 0.1, 9), rel=1e-6)


def test_an_infinite_or_extrapolated_mean_is_said_to_be_so():
    endless = fit_at(World(("weibull", 2, 0, 1), ("loglogistic", 1, 0, 1.2), {}, symptomatic=True))
    with pytest.warns(tsm.FitWarning, match="infinite in 100% of the draws"):
        assert list(endless.sojourn()["estimate"]) == pytest.approx([np.inf, np.e])
    assert estimates(endless.schedule([3]))["lead_time"] == np.inf
    assert estimates(endless.schedule([3], mortality=LIFE_TABLE, age=50))["lead_time"] < 20
    with pytest.warns(tsm.FitWarning, match=f"{np.exp(-12 / 30):.0%} of the mean sojourn time lies beyond .*12"):
        fit_at(World(("weibull", 2, 0, 1), ("weibull", np.log(30), 0, 1), {})).sojourn()


@pytest.mark.parametrize(
    ("name", "ask", "message"),
    [
        ("paper", lambda fit: fit.schedule([3], mortality=LIFE_TABLE), "needs age="),
        ("paper", lambda fit: fit.schedule([3], mortality=pd.read_csv(LIFE_TABLE)[11:], age=50), "needed from 50"),
        ("paper", lambda fit: fit.schedule([3], age=50), "Give that as mortality="),
        ("paper", lambda fit: fit.schedule([3], start=4), "from the start at 4 on"),
        ("paper", lambda fit: fit.schedule([3], horizon=2), "horizon must not lie before"),
        ("paper", lambda fit: fit.schedule([3], versus=[2], by_round=True), "do not share their rounds"),
        ("paper", lambda fit: fit.next_visit([3, 1], 1), "increasing times of all negative tests"),
        ("two states", lambda fit: fit.sojourn(), "progression=None"),
        ("two states", lambda fit: tsm.frontier(fit, [2], 5), "progression=None"),
    ],
)
def test_bad_questions_are_refused(name, ask, message):
    with pytest.raises(tsm.DataError, match=message):
        ask(fit_at(WORLDS[name]))


def on_the_age_scale():
    visits = tsm.simulate("mammography", n=2000)
    structure, _ = bind(load_scenario("mammography").model(), tsm.read(visits))
    result = fit_at(WORLDS["symptoms"])._result
    own = replace(result.structure, wording=structure.wording, extent=structure.extent, horizon=45)
    return tsm.MLFit(replace(result, basis=replace(result.basis, structure=own)), [])


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.schedule([20, 22, 24], horizon=45, mortality=LIFE_TABLE), None),
        (lambda fit: fit.schedule([20, 35], start=20), r"gap of 15 is outside .* to 2\.\d"),
        (lambda fit: fit.schedule([20], mortality=pd.read_csv(LIFE_TABLE).query("age <= 70")), "ends at age 70"),
        (lambda fit: fit.schedule([20], mortality=pd.DataFrame({"age": [0], "qx": [0.99]})), "99% of people aged 30"),
    ],
)
def test_likely_mistakes_are_warned_of(ask, message):
    fit = on_the_age_scale()
    with pytest.warns(tsm.FitWarning, match=message) if message else no_warning():
        assert len(ask(fit))


@pytest.mark.parametrize(("name", "versus"), [("paper", [4]), ("paper", []), ("tests", [4]), ("tests", [4, 12])])
def test_a_comparison_counts_all_disease(name, versus):
    world = WORLDS[name]
    reached = estimates(fit_at(world).schedule([4, 8, 12], versus=versus))["reached 3"]
    as_a_strategy = estimates(fit_at(world).schedule([4, 8, 12], versus=versus, attendance=1))["reached 3"]
    assert reached == pytest.approx(as_a_strategy, abs=1e-3)
    own, rival = (screen(world, EVERYONE, each, 0, 12, None, np.random.default_rng(0)) for each in ([4, 8, 12], versus))
    assert_mean_of(reached, 1.0 * own["reached 3"] - rival["reached 3"])


@pytest.mark.parametrize("ask", [lambda fit: fit.schedule([50, 52], start=50), lambda fit: fit.next_visit(55, 2)])
def test_ages_given_as_times_are_refused(ask):
    with pytest.raises(tsm.DataError, match=r"means age 8[25].*ages=True"):
        ask(on_the_age_scale())


def test_a_model_with_loadings_counts_all_disease_too():
    result = fit_at(WORLDS["paper"])._result
    structure = replace(result.structure, model=replace(result.structure.model, loadings=(0.2, 0.2)))
    fit = tsm.MLFit(replace(result, basis=replace(result.basis, structure=structure)), [])
    prevented = estimates(fit.schedule([3, 6], versus=[6]))["state3"]  # a last visit prevents nothing
    assert estimates(fit.schedule([3, 6], versus=[]))["reached 3"] == pytest.approx(prevented, abs=1e-4)

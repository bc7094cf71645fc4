"""A graph's schedules, against simulated lives, closed forms and the three-state model."""

import tomllib
from dataclasses import replace
from unittest import mock

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import tsm_jax as tsm
from tests import graph_lives, lives
from tests.data.cases import no_warning
from tests.graph_lives import BOWEL, BREAST, CERVIX, Law, World
from tests.graphs import known
from tests.lives import LIFE_TABLE, assert_mean_of
from tests.support import ROOT
from tsm_jax.fits.schedules import course_of
from tsm_jax.model.priors.outside import Stream, draws_of
from tsm_jax.quantities.shortcuts.fast_risks import FastRisks
from tsm_jax.quantities.strategies import expectations, outcomes

heavy = pytest.mark.heavy
STOOL = {"adenoma as healthy": 0.8, "preclinical as healthy": 0.3, "healthy as adenoma": 0.04}
CASES = {
    "bowel": (
        BOWEL,
        ["clinical", "detected", "dead"],
        {"stool": [10, 12, 17, 19, 21, 27], "scope": [15, 25]},
        {"start": 8, "horizon": 45, "after": {"adenoma": (3, "scope")}, "tests": {"stool": STOOL, "scope": {}}}
        | {"surveillance_until": 28},
    ),
    "cervix": (
        CERVIX,
        ["cancer", "dead"],
        {"smear": [0, 3, 6, 9, 14, 19]},
        {"start": 0, "horizon": 19, "after": {"cin2": 1, "cin3": 2.5}, "tests": {"smear": {}}},
    ),
    "breast": (
        BREAST,
        ["clinical", "treated", "dead"],
        {"mammogram": [20, 22, 24, 26.5, 29]},
        {"start": 20, "horizon": 40, "after": {}, "tests": {"mammogram": {}}},
    ),
}
FLAT = World(
    {"a -> b": Law("exponential", np.log(10)), "b -> c": Law("exponential", np.log(4))},
    {"b as a": 0.25},
    exact=("c",),
    treated={"b": "cured"},
)


def estimates(table):
    return table.set_index("outcome")["estimate"]


def constant_life(hazard):
    return {"mortality": pd.DataFrame({"age": [0], "hazard": [hazard]}), "age": 50}


@pytest.mark.parametrize("name", ["bowel", pytest.param("cervix", marks=heavy), pytest.param("breast", marks=heavy)])
def test_every_outcome_matches_simulated_lives(name):
    world, ends, visits, how = CASES[name]
    how = how | {"attendance": 0.7, "discount": 0.03, "age": 40}
    roles = {"disease": world.disease, "disease_deaths": ["dead"] * (world is BREAST)}
    table = estimates(world.extended().schedule(visits, mortality=LIFE_TABLE, **roles, **how))
    simulated = graph_lives.simulate(world, ends, visits, **how)
    assert {"tests", "reached dead", "died", "time alive", "overdiagnosed", "lead_time"} <= set(table.index)
    for outcome, value in table.items():
        assert_mean_of(value, simulated[outcome], outcome)


def test_one_test_has_the_closed_form_of_constant_hazards():
    onset, progression, death, visit = 0.1, 0.25, 0.05, 3.0
    table = estimates(FLAT.fit().schedule([visit], horizon=6, attendance=0.8, **constant_life(death)))
    healthy = np.exp(-onset * visit)
    ill = onset / (progression - onset) * (healthy - np.exp(-progression * visit))
    comes = 0.8 * np.exp(-death * visit)
    expected = {
        "tests": comes * (healthy + ill),
        "found b": comes * ill * 0.75,
        "wrongly found a": comes * ill * 0.25,
        "time in a": -np.expm1(-6 * (onset + death)) / (onset + death),
        "time in cured": comes * ill * 0.75 * -np.expm1(-3 * death) / death,
        "died": -np.expm1(-6 * death),
        "overdiagnosed_share": death / (death + progression),
        "lead_time": 1 / (death + progression),
    }
    np.testing.assert_allclose(table[list(expected)], list(expected.values()), rtol=1e-3)


def test_rounds_add_up_and_differences_are_from_the_rival():
    fit, how = FLAT.fit(), {"horizon": 6, "after": {"b": None}, "discount": 0.05, **constant_life(0.05)}
    whole, none = (estimates(fit.schedule(visits, **how)) for visits in ([1, 3], []))
    rounds = fit.schedule([1, 3], by_round=True, **how)
    assert list(rounds["time"].unique()) == [1, 3, 6]
    sums = rounds.groupby("outcome")["estimate"].sum().drop(["lead_time", "overdiagnosed_share"])
    np.testing.assert_allclose(sums, whole[sums.index], rtol=1e-4)
    gained = estimates(fit.schedule([1, 3], versus=[], **how))
    np.testing.assert_allclose(gained, whole - none.fillna(0), atol=2e-5)
    assert gained["reached c"] < 0 and gained["time alive"] == pytest.approx(0, abs=1e-6)


@heavy
@pytest.mark.parametrize("name", ["tests", "symptoms", "one test", "two states"])
def test_a_model_has_its_released_outcomes_through_its_graph(name):
    fit, how = lives.fit_at(lives.WORLDS[name]), {"start": 6, "horizon": 17, "mortality": LIFE_TABLE, "age": 68}
    released, graph = (estimates(fit.schedule([7, 9, 12.5], **how, **new)) for new in ({}, {"attendance": 1}))
    same = {"visits": "tests", "state2": "found 2", "overdiagnosed": "overdiagnosed", "lead_time": "lead_time"}
    same |= {} if name == "two states" else {"state3": "reached 3" if name == "symptoms" else "found 3"}
    same = {old: new for old, new in same.items() if old in released}
    np.testing.assert_allclose(graph[list(same.values())], released[list(same)], rtol=3e-3)


@heavy
def test_a_models_people_return_to_state_1_if_they_are_to_be_tested_again():
    fit = lives.fit_at(lives.World(("weibull", 2.6, -0.4, 0.7), ("weibull", 1.0, 0.2, 0.8), {}, symptomatic=True))
    table = fit.schedule([4, 8], at={"z": 1}, horizon=12, after={2: 3}, discount=0.01, mortality=LIFE_TABLE, age=50)
    laws = {"1 -> 2": Law("weibull", 2.2, 0.7, clock="baseline"), "2 -> 3": Law("weibull", 1.2, 0.8)}
    world = World(laws, {}, treated={"2": "1"}, precursors=("2",), disease="3")
    simulated = graph_lives.simulate(world, ["3"], {"any": [4, 8]}, 0, 12, 50, 1, {"2": 3}, 0.01, {"any": {}})
    for outcome, value in estimates(table).items():
        assert_mean_of(value, simulated[outcome], outcome)
    assert any("new onset" in note for note in table.attrs["notes"])


def test_a_lesion_that_would_regress_is_overdiagnosed_though_another_may_follow():
    laws = {"a -> b": Law("exponential", 2.5), "b -> a": Law("exponential", 1.5), "b -> c": Law("exponential", 1.5)}
    fit = World(laws, {}, treated={"b": "a"}).fit()
    assert estimates(fit.schedule([2, 4, 6]))["overdiagnosed_share"] == pytest.approx(0.5, abs=1e-3)


@pytest.mark.slow
def test_with_half_of_the_precursors_regressing_the_interval_of_overdiagnosis_covers_a_half():
    scenario = tomllib.loads((ROOT / "configs" / "graphs.toml").read_text())["scenarios"]["regression"]
    ways = dict.fromkeys(scenario["transitions"], tsm.AFT("exponential"))
    model = tsm.Multistate(ways, seen_as={"precursor as healthy": tsm.Probability()})
    fit = tsm.fit(model, tsm.simulate(scenario, n=3000)).extend(treated={"precursor": "healthy"})
    share = fit.schedule([2, 4, 6]).set_index("outcome").loc["overdiagnosed_share"]
    assert 0.3 < share["lower"] < 0.5 < share["upper"] < 0.7, share


def test_what_is_taken_for_granted_is_said_and_a_likely_slip_is_warned_of(monkeypatch):
    monkeypatch.setattr(outcomes, "table", lambda *_: pd.DataFrame())
    with no_warning():
        notes = FLAT.fit().schedule([1, 2], discount=0.03).attrs["notes"]
    assert all(words in " ".join(notes) for words in ("from time 0 to 2", "3% a year", "b cures for good"))
    with pytest.warns(tsm.FitWarning, match="A finding of preclinical is not treated"):
        BOWEL.fit().schedule([10])
    with pytest.raises(tsm.DataError, match="would count twice"):
        BREAST.extended().schedule([10], **constant_life(0.05))


def test_results_rest_on_a_stated_test_and_extensions_add_up():
    death = {"c -> dead": tsm.AFT("exponential", median=3)}
    assert (
        FLAT.fit().extend(death).extend(treated={"b": "a"}).model == FLAT.fit().extend(death, treated={"b": "a"}).model
    )
    table = FLAT.fit().schedule([3], tests={"new": {"b as a": 0.5}}).set_index("outcome")
    assert table.loc["reached c", "rests_on"] == "the accuracy of new"


@heavy
def test_a_coreset_of_a_continuous_covariate_gives_everyones_outcomes():
    model = tsm.ready_made("bowel", "z")
    visits = tsm.simulate("bowel", n=150).pipe(lambda rows: rows.assign(z=np.sin(rows["id"])))
    data = tsm.read_panel(visits, **tsm.simulate("bowel", n=5).attrs["read_panel"])
    values = {
        "healthy -> adenoma_beta": [-4, 0.8],
        "healthy -> adenoma_steps": [0.6, 0.1],
        "adenoma -> preclinical_beta": [2.9],
        "adenoma -> preclinical_sigma": [0.6],
        "preclinical -> clinical_beta": [1.4],
        "adenoma as healthy_beta": [-1.4],
    }
    fit = known(model, data, values)
    few = fit._result.risks.draws
    vars(fit._result)["risks"] = replace(
        fit._result.risks, draws=np.random.default_rng(0).normal(few[0], 0.1, (70, len(few[0])))
    )
    plans, how = (
        {"none": [], "once": [15], "thrice": [10, 15, 20]},
        {"horizon": 30, "effects": {"reached clinical": -1}},
    )
    sizes, total = [], expectations.Passes.total
    with mock.patch.object(
        expectations.Passes, "total", lambda self, *a: sizes.append(len(self._weights)) or total(self, *a)
    ):
        fast = tsm.strategies(fit, plans, **how).effects
    with mock.patch.object(FastRisks, "reweighted", lambda self, chances, weights, outcomes: weights):
        everyone = tsm.strategies(fit, plans, **how).effects
    assert max(sizes) < 40
    np.testing.assert_allclose(fast, everyone, rtol=1e-3)


def test_outside_priors_have_the_ranges_that_are_stated():
    stream = Stream(0, 4001)
    _, draws = draws_of("a -> b", tsm.AFT("weibull", median=(3, 6), priors={"sigma": dist.Uniform(0.5, 2)}), 7, stream)
    medians = 7 * np.exp(draws[:, 0]) * np.log(2) ** draws[:, 1]
    np.testing.assert_allclose(np.quantile(medians, [0.025, 0.975]), [3, 6], rtol=1e-3)
    assert medians[0] == pytest.approx(18**0.5) and stats.kstest(draws[:, 1], stats.uniform(0.5, 1.5).cdf).pvalue > 0.5
    _, logits = draws_of("never", tsm.Probability(mean=0.3, sd=0.05), 7, stream)
    chances = 1 / (1 + np.exp(-logits))
    np.testing.assert_allclose([chances.mean(), chances.std()], [0.3, 0.05], rtol=2e-3)
    _, hazards = draws_of("a -> b", tsm.Piecewise([5], fixed={"Intercept": -2, "step at 5": 1}), 7, stream)
    np.testing.assert_allclose(hazards[3], [-2 + np.log(7), 1])


def test_deaths_and_the_disease_are_recognised_and_new_states_end_testing():
    bowel, cervix = course_of(BOWEL.extended()), course_of(CERVIX.fit())
    assert bowel.roles == (["adenoma", "preclinical"], ["clinical"], ["dead"])
    assert cervix.roles == (["cin2"], ["cin3"], []) and bowel.findings == ["healthy", "adenoma", "preclinical"]
    watched = BOWEL.fit().extend(
        {"at risk -> adenoma": tsm.AFT("exponential", median=9)}, treated={"adenoma": "at risk"}
    )
    assert "at risk" in course_of(watched).findings
    of_death = {"clinical -> dead": {"clinical", "dead"}, "detected -> dead": {"detected", "dead"}}
    assert bowel.outside == of_death | {"treating preclinical": {"preclinical", "clinical", "detected", "dead"}}


@pytest.mark.parametrize(
    ("transitions", "treated", "message"),
    [
        ({"c -> dead": tsm.AFT("exponential")}, {}, "Intercept must be stated. Give a 95% range"),
        ({"c -> dead": tsm.AFT("weibull", median=3)}, {}, "sigma must be stated"),
        ({"c -> dead": tsm.AFT("exponential", "z", median=3)}, {}, "takes no formula"),
        ({"c -> dead": tsm.AFT("exponential", median=3, never=tsm.Probability())}, {}, "mean= and sd="),
        ({"b -> c": tsm.AFT("exponential", median=3)}, {}, "estimated 'b -> c' already"),
        (
            {"see -> dead": tsm.AFT("exponential", median=3)},
            {},
            "Unknown state to leave: 'see'. The choices are 'a', 'b'",
        ),
        ({}, {"bb": "a"}, "Did you mean 'b'"),
        (["c -> dead"], {}, "must be mappings"),
    ],
)
def test_outside_knowledge_that_is_not_whole_is_refused(transitions, treated, message):
    with pytest.raises(tsm.DataError, match=message):
        FLAT.fit().extend(transitions, treated=treated)


def test_a_transition_that_the_cohort_could_have_shown_draws_a_warning():
    with pytest.warns(tsm.FitWarning, match="as if 'b -> a' never happens"):
        FLAT.fit().extend({"b -> a": tsm.AFT("exponential", median=3)})
    with no_warning():
        FLAT.fit().extend({"c -> dead": tsm.AFT("exponential", median=3)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"attendance": 70}, "attendance must be a number from 0 to 1"),
        ({"discount": 3}, "0.03 for 3%"),
        ({"after": {"bb": 3}}, "Did you mean 'b'"),
        ({"after": {"b": 0}}, "interval after 'b' must be a finite number above 0"),
        ({"after": {"b": (3, "scope")}}, "Say what the kind of test 'scope' is"),
        ({"after": {"a": 0.001}}, "over 400 different times"),
        ({"tests": {"stool": {"test_sensitivity": 0.9}}}, "as in {'b as a': 0.2}"),
        ({"unit": "months"}, "in years, and not in months"),
        ({"tests": ["stool"]}, "tests must name"),
        ({"tests": {"stool": {"b as z": 0.5}}}, "Unknown state 'z'"),
        ({"tests": {"stool": {"b as a": 5}}}, "a number from 0 to 1"),
        ({"visits": {"x": [1], "y": [1]}, "tests": {"x": {}, "y": {}}}, "increasing"),
        ({"visits": []}, "Say until when"),
        ({"visits": [0]}, "ends at baseline"),
        ({"dead": "b"}, "has a way out"),
        ({"disease": "cancer"}, "Unknown state in disease"),
    ],
)
def test_a_senseless_schedule_is_refused(arguments, message):
    with pytest.raises(tsm.DataError, match=message):
        FLAT.fit().schedule(**{"visits": [1, 2]} | arguments)

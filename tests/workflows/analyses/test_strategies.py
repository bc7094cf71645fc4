"""Strategies side by side, against single schedules and closed forms."""

from functools import cache

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from click.testing import CliRunner

import tsm_jax as tsm
from tests.graph_lives import Law, World
from tests.support import FIXTURES
from tsm_jax.cli.main import main
from tsm_jax.quantities.strategies import groups

LIFE = {"mortality": pd.DataFrame({"age": [0], "hazard": [0.05]}), "age": 50}
COMMON = {"horizon": 12, "attendance": 0.8, **LIFE}
BY_GROUP = [{"among": {"z": 1}, "visits": [2, 4, 6]}, {"among": {"z": {"below": 1}}, "visits": []}]
PLANS = {"none": {"visits": []}, "once": {"visits": [4]}, "=thrice": {"visits": [2, 4, 6]}, "by group": BY_GROUP}
WORLD = World(
    {"a -> b": Law("exponential", 2.3, slope=-0.7), "b -> c": Law("exponential", 1.4)},
    {"b as a": 0.25},
    exact=("c",),
    treated={"b": "a"},
)


@cache
def extended():
    return WORLD.fit().extend({"c -> dead": tsm.AFT("exponential", median=(2, 5))})


@cache
def choice():
    return tsm.strategies(extended(), PLANS, costs={"tests": 10, "reached c": dist.Gamma(100, 2)}, **COMMON)


def test_totals_are_the_prices_of_each_schedules_outcomes():
    fit, prices = WORLD.fit(), {"costs": {"tests": 10, "found b": 50}, "effects": {"reached c": -1}}
    table = tsm.strategies(fit, PLANS, **prices, **COMMON).table.set_index("strategy")

    def priced(visits, at=None):
        values = fit.schedule(visits, at=at, **COMMON).set_index("outcome")["estimate"]
        return np.array([10 * values["tests"] + 50 * values["found b"], -values["reached c"]])

    expected = {name: priced(PLANS[name]["visits"]) for name in ("none", "once", "=thrice")}
    expected["by group"] = priced([2, 4, 6], {"z": 1}) / 3 + priced([], {"z": 0}) * 2 / 3
    np.testing.assert_allclose(table.loc[list(expected), ["cost", "effect"]], list(expected.values()), rtol=3e-4)


def test_a_strategy_may_set_a_covariate_for_everyone():
    plans = {
        "all": {"visits": [4], "at": {"z": 1}},
        "as they are": {"visits": [4]},
        "no": {"visits": [4], "at": {"z": 0}},
    }
    with pytest.warns(tsm.FitWarning, match="for different people, since at= sets z"):
        effects = tsm.strategies(extended(), plans, **COMMON).effects
    np.testing.assert_allclose(effects["as they are"], effects["all"] / 3 + effects["no"] * 2 / 3, rtol=1e-5)
    assert np.all(effects["all"] < effects["no"])


def test_the_times_in_all_states_and_after_death_add_up_to_the_horizon_in_every_draw():
    everything = dict.fromkeys(["time in a", "time in b", "time in c", "time in dead", "time after death"], 1)
    found = tsm.strategies(extended(), PLANS, costs=everything, start=1, **COMMON)
    assert found.effects["once"].std() > 0.01
    np.testing.assert_allclose(found.costs, 11, rtol=1e-5)


def test_outside_uncertainty_reaches_the_results_that_rest_on_it_and_no_others():
    table = choice().outcomes(versus="none").query("strategy == 'once'").set_index("outcome")
    rests, is_uncertain = table["rests_on"] == "c -> dead", table["upper"] - table["lower"] > 1e-5
    assert {"effect", "time alive", "reached dead", "time in c"} <= set(table.index[rests])
    assert set(table.index[rests != is_uncertain]) == {"cost"}
    assert table.loc["reached dead", "upper"] < 0 < table.loc["effect", "lower"]
    assert "The effect rests on outside knowledge of c -> dead." in choice().notes


def test_an_uncertain_price_has_its_distribution():
    price = dist.Uniform(10, 20)
    costs = tsm.strategies(extended(), PLANS, costs={"found a": price, "found b": price}, **COMMON).costs
    tests = choice().outcomes().query("strategy == 'once' and outcome == 'tests'")["estimate"].item()
    np.testing.assert_allclose(sorted(costs["once"] / tests), [12.5, 17.5], atol=0.05)  # two draws are the quartiles
    np.testing.assert_allclose(costs["once"] / costs["=thrice"], costs["once"][0] / costs["=thrice"][0], rtol=0.02)


def test_the_choice_changes_at_the_frontiers_ratios():
    efficient = choice().table.query("status == 'efficient'")
    above = choice().value_of_information(efficient["icer"].fillna(0).to_numpy() * 1.001)
    assert len(efficient) > 2 and list(above["chosen"]) == list(efficient["strategy"]) and np.all(above["evpi"] >= 0)
    np.testing.assert_allclose(choice().acceptability().groupby("threshold")["probability"].sum(), 1)
    assert f"{len(efficient)} of 4 strategies are efficient" in repr(choice())
    assert [len(choice().plot(kind).axes) for kind in ("frontier", "acceptability")] == [1, 2]


def test_the_draws_are_exported_with_a_column_for_each_strategy(tmp_path):
    choice().export(tmp_path)
    costs = pd.read_csv(tmp_path / "costs.csv")
    assert list(costs) == ["none", "once", "'=thrice", "by group"]
    np.testing.assert_allclose(costs, choice().costs)
    with pytest.raises(tsm.DataError, match="already exists"):
        choice().export(tmp_path)


def test_a_life_table_gives_a_lifetime_and_progress_is_shown(capsys, monkeypatch):
    monkeypatch.setattr("tsm_jax.fits.progress.is_watched", lambda: True)
    none = {"none": {"visits": []}}
    found = tsm.strategies(WORLD.fit(), none, effects={"time in a": 1}, at={"z": 0}, progress=True, **LIFE)
    np.testing.assert_allclose(found.effects, 1 / (0.05 + np.exp(-2.3)), rtol=1e-3)
    assert "100%" in capsys.readouterr().err


def test_a_grid_names_each_schedule_once():
    grid = tsm.strategy_grid([50, 60], [55, 70, 75], [10], test="scope", attendance=0.5)
    visits = {name.removesuffix(", attendance 0.5"): each["visits"] for name, each in grid.items()}
    assert visits == {
        "no screening": [],
        "scope, once at 50": {"scope": [50]},
        "scope, 50 to 70 every 10": {"scope": [50, 60, 70]},
        "scope, 60 to 70 every 10": {"scope": [60, 70]},
    }
    assert tsm.strategy_grid(0, 0.3, 0.1)["0 to 0.3 every 0.1"] == {"visits": [0, 0.1, 0.2, 0.3]}
    assert list(tsm.strategy_grid(1, 1, 1, test="scope", label="half come"))[1] == "half come, once at 1"
    for arguments, message in (((70, 50, 2), "before every start"), ((1, 2, 0), "above 0"), ((0, 1e9, 1), "over 400")):
        with pytest.raises(tsm.DataError, match=message):
            tsm.strategy_grid(*arguments)


@pytest.mark.parametrize(
    ("plans", "options", "message"),
    [
        ([[1, 2]], {}, "must map 1 to"),
        ({"a": "yearly"}, {}, "arguments such as"),
        ({"a": {"visit": [1]}}, {}, "Did you mean 'visits'"),
        ({"a": {}}, {}, "needs visits"),
        ({"a": {"visits": [1], "discount": 0.03}, "b": {"visits": [], "discount": 0}}, {}, "share one discount"),
        ({"a": {"visits": [2, 1]}}, {}, "In 'a': visits must be"),
        (PLANS, {"horizon": None}, "Say until when"),
        (PLANS, {"costs": {"test": 1}}, "Did you mean 'tests'"),
        (PLANS, {"costs": {"overdiagnosed_share": 1}}, "Unknown outcome"),
        (PLANS, {"effects": {"tests": "1"}}, "'tests' in effects must be a number or a NumPyro"),
        (PLANS, {"dead": []}, "Nobody dies of the disease"),
        ({"a": BY_GROUP[:1]}, {}, "66.7% of people are in no group, such as those with {'z': 0"),
        ({"a": [*BY_GROUP, {"visits": []}]}, {}, "in several groups"),
        ({"a": [*BY_GROUP, {"among": {"z": 2}, "visits": []}]}, {}, "nobody is among"),
        ({"a": {"among": {"zz": 1}, "visits": []}}, {}, "Did you mean 'z'"),
        ({"a": {"among": {"z": {"above": 1}}, "visits": []}}, {}, "Only numbers have bounds"),
    ],
)
def test_a_senseless_comparison_is_refused_before_any_work(plans, options, message, monkeypatch):
    monkeypatch.setattr(groups.expectations, "totals", None)
    with pytest.raises(tsm.DataError, match=message):
        tsm.strategies(extended(), plans, **{"horizon": 12} | options)


def test_the_command_gives_what_python_does(tmp_path):
    WORLD.fit().save(tmp_path / "fit.nc")
    config, loaded = FIXTURES / "formats" / "strategies-v1.toml", tsm.load(tmp_path / "fit.nc")
    result = CliRunner().invoke(main, ["strategies", str(tmp_path / "fit.nc"), str(config), "--out", str(tmp_path)])
    assert result.exit_code == 0 and "efficient" in result.stdout and len(list(tmp_path.glob("*.png"))) == 2, (
        result.output
    )
    plans = tsm.strategy_grid([2], [4, 6], [2]) | {"by group": BY_GROUP, "once": {"visits": [4], "after": {"b": None}}}
    fit, costs = loaded.extend({"c -> dead": tsm.AFT("exponential", median=(2, 5))}), {"tests": dist.Gamma(100, 10)}
    expected = tsm.strategies(fit, plans, costs=costs, draws=40, horizon=12, discount=0.03)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "costs.csv")[list(plans)], expected.costs)
    assert list(pd.read_csv(tmp_path / "information.csv")["threshold"]) == [0, 100]

    flags = ["--visits=2,4", "--horizon=12", "--attendance=0.8", "--after=b=1", "--discount=0.03", f"--out={tmp_path}"]
    assert CliRunner().invoke(main, ["schedule", str(tmp_path / "fit.nc"), *flags]).exit_code == 0
    table = loaded.schedule([2, 4], horizon=12, attendance=0.8, after={"b": 1}, discount=0.03)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "schedule.csv")["estimate"], table["estimate"])

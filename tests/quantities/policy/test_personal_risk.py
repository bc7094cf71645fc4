"""Each person's risks and return interval."""

import io

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.cli.test_commands import run
from tests.histories import as_visits, read
from tests.lives import LIFE_TABLE, WORLDS, assert_mean_of, fit_at, found, lives
from tests.quantities.test_wider import SCENARIO, fitted
from tsm_jax.quantities.shortcuts import low_rank

HISTORIES = [[(0, 1), (2, 1), (5, 1)], [(3, "untested")], [(1, "untested"), (4, 1), (6.5, "untested")]]
PEOPLE = as_visits(HISTORIES).assign(z=lambda rows: rows["id"] - 1.0)


@pytest.mark.parametrize("name", WORLDS)
def test_risks_match_brute_force(name):
    world, rng = WORLDS[name], np.random.default_rng(0)
    table = fit_at(world).risk(read(PEOPLE, baseline=0), [0, 3])
    assert list(table.columns) == ["row", "wait", "outcome", "estimate", "lower", "upper"]
    assert len(table) == (12 if world.progression else 6)
    for row, history in enumerate(HISTORIES, 1):
        z, last = np.full(500_000, row - 2.0), history[-1][0]
        x, y = lives(world, z, rng)
        like_her = (y > last) | (not world.symptomatic)
        for time in (time for time, finding in history if finding == 1):
            like_her &= found(world, z, x, y, time, rng) == 1
        for wait, outcome, risk in table[table["row"] == row][["wait", "outcome", "estimate"]].to_numpy():
            state = 1 + (x <= last + wait) + (y <= last + wait)
            assert_mean_of(risk, state[like_her] == int(outcome[-1]), (row, wait, outcome))


def test_each_test_counts_with_its_own_sensitivity_and_a_shareable_fit_serves(tmp_path):
    """A person's risk after two tests is the group's, if both were of one kind, and lies between if they differed."""
    fitted().save(tmp_path / "fit.nc", shareable=True)
    visits = as_visits([[(0, 1), (2, 1)]] * 3).assign(z=0.5, digital=[0, 0, 0, 1, 1, 1])
    table = tsm.load(tmp_path / "fit.nc").risk(read(visits), 3, id="id").query("outcome == 'state3'")
    film, digital = (fitted().next_visit([0, 2], 3, at={"z": 0.5, "digital": kind}) for kind in (0, 1))
    np.testing.assert_allclose(table.iloc[[0, 2], -3:], pd.concat([film, digital]).iloc[:, -3:], rtol=1e-3)
    assert table["estimate"].is_monotonic_decreasing and list(table["id"]) == [0, 1, 2]
    with pytest.raises(tsm.DataError, match="'digital' is missing at a test"):
        fitted().risk(read(visits.assign(digital=[0, 0, 0, 1, 1, np.nan])), 3)


def test_someone_who_was_never_tested_needs_no_kind_of_test():
    visits = PEOPLE.assign(digital=np.where(PEOPLE["id"] == 1, np.nan, 1))
    together, alone = (fitted().risk(read(rows, baseline=0), 2) for rows in (visits, PEOPLE[PEOPLE["id"] == 1]))
    np.testing.assert_allclose(together["estimate"][2:4], alone["estimate"], rtol=1e-4)
    with pytest.warns(tsm.FitWarning, match="same unit of time"):
        fitted().risk(read(visits.assign(time=12 * visits["time"]), baseline=0), 2)


def test_many_people_get_the_bands_of_all_the_draws():
    visits = tsm.simulate(SCENARIO | {"immune": 0.8}, n=2000, seed=3)
    many = fitted().risk(visits, [0, 3], found="skip")
    some = many[many["row"].isin(many["row"].unique()[1::40])]
    exact = fitted().risk(read(visits[visits["id"].isin(some["row"])], baseline=0), [0, 3])
    errors = np.abs(some.iloc[:, -3:].to_numpy() - exact.iloc[:, -3:].to_numpy()).max(axis=1)
    assert many["row"].nunique() > 1200 and 0 < np.max(errors / (exact["upper"] - exact["lower"] + 1e-6)) < 0.02


@pytest.mark.parametrize("odd", [[], [7], range(2000)])
def test_whoever_does_not_follow_the_pattern_is_computed_in_full(odd):
    rng, work = np.random.default_rng(0), []
    truth = 0.1 * np.exp(0.05 * rng.normal(size=(500, 5)) @ rng.normal(size=(5, 2000)))[..., None]
    truth[:, odd] = rng.uniform(0.1, 0.2, (500, len(odd), 1))

    def values(draws, people):
        work.append(len(draws) * len(people))
        return np.log(truth[np.ix_(draws, people)])

    def bands(values):
        return np.quantile(values, [0.5, 0.025, 0.975], axis=0)

    found = np.concatenate([block for _, block in low_rank.by_person(values, 500, np.zeros(2000), 1)], axis=1)
    np.testing.assert_allclose(bands(np.exp(found)), bands(truth), rtol=1e-3)
    assert (sum(work) < 0.3 * truth.size) == (len(odd) < 2000)


def test_return_intervals_follow_the_most_urgent_rule_that_is_met():
    data = read(PEOPLE.assign(digital=1), baseline=0)
    risks = fitted().risk(data, [0, 5]).set_index(["outcome", "wait"]).sort_index()
    now, later = (risks.loc[key]["estimate"].to_numpy() for key in (("state2", 0), ("state3", 5)))
    assert now.argmax() == 1 and later[0] < later[2]
    rules = [("state3", 5, later[2] * 0.999, 1), ("state2", 0, now[1] * 0.999, 0)]
    table = fitted().return_intervals(data, rules, 5)
    assert table.to_numpy().tolist() == [[1, 5, 5, 5], [2, 0, 0, 1], [3, 1, 1, 5]]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.risk(read(as_visits([[(0, 1), (1, 2)]]).assign(z=0)), 1), "1 person has a finding.*'skip'"),
        (
            lambda fit: fit.risk(pd.DataFrame({"left": [1], "right": [np.inf], "state": [1], "z": [0]}), 1),
            "whole history",
        ),
        (lambda fit: fit.risk(read(PEOPLE.drop(columns="z")), 1), "The model needs z"),
        (
            lambda fit: fit.risk(PEOPLE.drop(columns="time"), 1),
            "read as the fit's were, with baseline=0, finding='finding'",
        ),
        (lambda fit: fit.return_intervals(read(PEOPLE), [("state3", 5, 0.1)], 5), "rules must be a list"),
        (lambda fit: fit.return_intervals(read(PEOPLE), [("state3", 5, 4, 1)], 5), "risk must be .* below 1"),
        (lambda fit: fit.return_intervals(read(PEOPLE), [("state3", 5, 0.1, 3)], 1), "at least 3"),
    ],
)
def test_bad_questions_are_refused(ask, message):
    with pytest.raises(tsm.DataError, match=message):
        ask(fit_at(WORLDS["tests"]))


def test_the_commands_give_what_the_methods_do(tmp_path):
    fit, people, saved = fitted(), PEOPLE.assign(digital=1), tmp_path / "fit.nc"
    fit.save(saved)
    people.to_csv(tmp_path / "people.csv", index=False)
    reading = [
        tmp_path / "people.csv",
        *["--person", "id", "--time", "time", "--finding", "finding", "--untested", "untested", "--baseline", "0"],
    ]
    risks = pd.read_csv(io.StringIO(run("predict", saved, *reading, "--waits", "0,5").stdout))
    np.testing.assert_allclose(risks["estimate"], fit.risk(read(people, baseline=0), [0, 5])["estimate"])
    said = run("predict", saved, *reading, "--rule", "state3,5,0.001,1", "--otherwise", 3).stdout
    assert said.splitlines()[:2] == ["row,id,interval,shortest,longest", "1,0,1.0,1.0,1.0"]
    assert "goes with --waits" in run("predict", saved, *reading, "--times", 5, code=2).stderr

    asked = ["--at", "z=0,digital=1", "--mortality", LIFE_TABLE, "--age", 60, "--start", 2, "--horizon", 6]
    run("schedule", saved, "--visits", "2,4", "--versus", "", *asked, "--out", tmp_path)
    setting = {"at": {"z": 0, "digital": 1}, "mortality": LIFE_TABLE, "age": 60, "start": 2, "horizon": 6}
    expected = fit.schedule([2, 4], versus=[], **setting)["estimate"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "schedule.csv")["estimate"], expected, atol=1e-12)

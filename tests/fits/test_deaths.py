"""Who is dead follows from the graph's shape or is stated, whatever a state is called."""

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.fits.cohorts import (
    CERVIX,
    FOLDER,
    LIFE,
    X,
    by_outcome,
    cervix,
    illness,
    panel,
    screened,
    table,
    with_survival,
)

VISITS = [2, 4, 6, 8]


def years_gained(course, **options):
    return by_outcome(course.schedule(VISITS, versus=[], horizon=20, discount=0.03, **options))["time alive"]


@pytest.mark.parametrize("name", ["deceased", "verstorben", "4"])
def test_a_death_is_known_by_its_place(name):
    assert years_gained(with_survival(screened(), dead=(name, name))) == pytest.approx(0.257, abs=1e-3)


def test_final_states_that_may_be_deaths_must_be_stated():
    course = with_survival(screened(), dead=("mort", "décès"))
    with pytest.raises(tsm.DataError, match="dead="):
        years_gained(course)
    assert years_gained(course, dead=["mort", "décès"]) == pytest.approx(0.257, abs=1e-3)


@pytest.mark.parametrize("name", ["dead", "Tod"])
def test_a_forgotten_exact_is_refused(name):
    rows = table("start_first_schedule").replace({"state": {"dead": name}})
    with pytest.raises(tsm.DataError, match=rf"exact=\['{name}'\]"):
        tsm.fit_ml(illness(dead=name, exact=[]), panel(rows))


@pytest.mark.parametrize("name", ["overleden", "emigrated"])
def test_rows_after_an_end_that_is_not_declared_are_refused(name):
    rows = table("screening")
    exits = rows.query("state == 'exit' and id <= 300")
    rows.loc[exits.index, "state"] = name
    rows = pd.concat([rows, exits.assign(time=exits["time"] + 5)])
    with pytest.raises(tsm.DataError, match="ends="):
        tsm.fit_ml(screened().model, panel(rows, untested=["exit", name]))
    declared = tsm.fit_ml(screened().model, panel(rows, ends=[name]))
    assert declared.loglik == pytest.approx(screened().loglik, abs=1e-3)


def test_deaths_from_other_causes_cannot_count_twice():
    fit = tsm.fit_ml(illness(), panel(table("start_first_schedule")))
    with pytest.raises(tsm.DataError, match=r"count twice.*disease_deaths=\['dead'\]"):
        fit.schedule(VISITS, mortality=LIFE, age=50)
    with pytest.raises(tsm.DataError, match="count twice"):
        tsm.strategies(fit, {"none": [], "some": VISITS}, mortality=LIFE, age=50)
    assert by_outcome(fit.schedule(VISITS, mortality=LIFE, age=50, disease_deaths="dead"))["died"] > 0


def test_the_dead_of_a_graph_get_no_risks():
    rows = table("start_first_schedule")
    fit, some = tsm.fit_ml(illness(), panel(rows)), rows.query("id <= 20")
    dead = set(some.query("state == 'dead'")["id"])
    with pytest.warns(tsm.FitWarning, match=f"{len(dead)} people are known to have died"):
        risks = fit.risk(some, [1], id="id")
    assert set(risks["id"]) == set(some["id"]) - dead


def test_the_dead_of_a_model_get_no_risks_and_no_return_interval():
    fit = tsm.fit_ml(tsm.Model(X, X), tsm.read_visits(cervix(), **CERVIX))

    def people(end, **options):
        rows = pd.DataFrame({"id": [1, 1, 1, 2, 2], "result": ["normal", "normal", end, "normal", "normal"]})
        rows["date"] = ["2010-01-01", "2013-01-01", "2014-01-01", "2010-01-01", "2013-06-01"]
        return tsm.read_visits(rows, **CERVIX, **options)

    for data in (people("died", ends=["died"]), people("avliden", dead=["avliden"])):
        with pytest.warns(tsm.FitWarning, match="1 person is known to have died"):
            assert set(fit.risk(data, [1], id="id")["id"]) == {2}
        assert list(fit.return_intervals(data, [("state3", 5, 0.001, 1)], 5, id="id")["id"]) == [2]
    for end in ("avliden", "exitus", "end of life"):
        with pytest.raises(tsm.DataError, match="dead="):
            fit.risk(people(end, ends=[end]), [1])
    assert len(set(fit.risk(people("alive, not deceased", ends=["alive, not deceased"]), [1])["row"])) == 2
    assert len(set(fit.risk(people("flyttad", ends=["flyttad"], dead=[]), [1])["row"])) == 2


def test_a_living_state_needs_a_utility():
    course, plans = with_survival(screened()), {"none": [], "every 2": VISITS}

    def gained(effects):
        choice = tsm.strategies(course, plans, effects=effects, horizon=20, discount=0.03)
        return by_outcome(choice.outcomes(versus="none"))["effect"]

    utilities = {"time in healthy": 1, "time in early": 1, "time in clinical": 0.8}
    with pytest.raises(tsm.DataError, match="no utility for 'detected'"):
        gained(utilities)
    with pytest.raises(tsm.DataError, match="no utility for 'early', 'clinical'"):
        gained({"time in healthy": 1, "time in detected": 0.9})
    whole = gained(utilities | {"time in detected": 1})
    assert whole == pytest.approx(gained({"time alive": 1, "time in clinical": -0.2}))
    assert whole == pytest.approx(0.324, abs=0.005)


@pytest.mark.parametrize("order", [1, -1])
def test_a_death_and_its_diagnosis_on_one_day_come_in_either_order(order):
    fit = tsm.fit_ml(illness(exact=["ill", "dead"]), panel(table("same_day_order")[::order]))
    assert np.exp(-fit.summary()["estimate"].iloc[-1]) == pytest.approx(0.2016, abs=1e-4)


def test_each_group_has_its_own_life_table():
    course, tables = with_survival(screened()), {1: FOLDER / "life_men.csv", 0: LIFE}
    groups = [{"among": {"male": male}, "mortality": life, "visits": [2, 4]} for male, life in tables.items()]
    together = tsm.strategies(course, {"twice": groups}, age=50, horizon=40, draws=50).effects["twice"]
    men, women = (
        tsm.strategies(course, {"twice": [2, 4]}, age=50, horizon=40, draws=50, mortality=life).effects["twice"]
        for life in tables.values()
    )
    share = table("screening").groupby("id")["male"].first().mean()
    np.testing.assert_allclose(together, share * men + (1 - share) * women, rtol=1e-5)

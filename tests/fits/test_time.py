"""A cohort knows its unit of time, whether that is an age, and when each covariate held."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg

import tsm_jax as tsm
from tests.fits.cohorts import LIFE, X, by_outcome, illness, panel, rate, screened, table, with_survival

VISITS = np.array([2, 4, 6, 8])


@pytest.mark.parametrize(
    ("in_a_year", "column", "unit"),
    [(1, "time", None), (12, "months", None), (12, "t", "months"), (365.25, "t", "days")],
)
def test_a_discount_and_a_life_table_are_by_the_year(in_a_year, column, unit):
    course = with_survival(screened(in_a_year, column, unit), in_a_year)
    visits, horizon = in_a_year * VISITS, in_a_year * 20
    assert by_outcome(course.schedule(visits, horizon=horizon, discount=0.03))["tests"] == pytest.approx(
        3.259, abs=1e-3
    )
    dying = by_outcome(course.schedule(visits, horizon=horizon, mortality=LIFE, age=50))
    assert dying["tests"] == pytest.approx(3.688, abs=1e-3)
    assert dying["time alive"] * 12 / in_a_year == pytest.approx(216.9, abs=0.06)


@pytest.mark.parametrize("by_the_year", [{"discount": 0.03}, {"mortality": LIFE, "age": 50}])
def test_times_that_cannot_be_years_need_a_unit(by_the_year):
    course = with_survival(screened(12, "fu_mo"), 12)
    with pytest.raises(tsm.DataError, match="unit="):
        course.schedule(12 * VISITS, horizon=240, **by_the_year)
    stated = course.schedule(12 * VISITS, horizon=240, unit="months", **by_the_year)
    in_years = with_survival(screened()).schedule(VISITS, horizon=20, **by_the_year)
    assert by_outcome(stated)["tests"] == pytest.approx(by_outcome(in_years)["tests"], rel=1e-4)


def test_a_stated_unit_is_saved_and_cannot_be_contradicted(tmp_path):
    screened(12, "t", "months").save(tmp_path / "fit.nc", shareable=True)
    course = with_survival(tsm.load(tmp_path / "fit.nc"), 12)
    assert by_outcome(course.schedule(12 * VISITS, horizon=240, discount=0.03))["tests"] == pytest.approx(
        3.259, abs=1e-3
    )
    with pytest.raises(tsm.DataError, match="are in months, and not in years"):
        course.schedule(VISITS, discount=0.03, unit="years")


@pytest.mark.parametrize("discount", [1, 0.5, 3])
def test_a_discount_in_per_cent_is_refused(discount):
    with pytest.raises(tsm.DataError, match=r"0\.03 for 3%"):
        with_survival(screened()).schedule(VISITS, horizon=20, discount=discount)


def test_ages_given_as_times_are_refused_and_the_remedy_is_right():
    course, plans = with_survival(screened()), tsm.strategy_grid([52], [58], [2])
    common = {"costs": {"tests": 50}, "mortality": LIFE, "age": 50, "discount": 0.03}
    with pytest.raises(tsm.DataError, match="ages=True"):
        tsm.strategies(course, plans, **common)
    with pytest.raises(tsm.DataError, match="ages=True"):
        course.schedule([25, 28, 31], mortality=LIFE, age=25)
    gained = by_outcome(tsm.strategies(course, plans, ages=True, **common).outcomes(versus="no screening"))
    assert gained["tests"] == pytest.approx(3.20, abs=0.01)
    assert gained["time alive"] == pytest.approx(0.505, abs=0.005)


def lived_and_died(visits, step=0.001):
    """By year 20, in small steps, where the hazard after symptoms is 0.4, then 0.1 from a year, and 0.01 from five."""
    onset, progression = np.exp(-screened().summary()["estimate"])
    moves = linalg.expm(step * np.array([[-onset, onset, 0], [0, -progression, progression], [0, 0, 0]]))
    left = np.arange(0, 20 + step / 2, step)
    lasting = np.exp(-np.interp(left, [0, 1, 5, 20], [0, 0.4, 0.8, 0.95])), np.exp(-0.02 * left)
    ill, found = (
        np.stack([left - integrate.cumulative_trapezoid(each, left, initial=0), 1 - each]) for each in lasting
    )
    states, lost = np.array([1.0, 0, 0]), np.zeros(2)
    for to_go in range(len(left) - 2, -1, -1):
        states = states * [1, 1, 0] @ moves
        lost += states[2] * ill[:, to_go : to_go + 2].mean(axis=1)
        if np.isclose(20 - left[to_go], visits, rtol=0).any():
            lost += 0.8 * states[1] * found[:, to_go]
            states[1] *= 0.2
    return np.array([20 - lost[0], lost[1]])


def test_survival_after_a_diagnosis_must_state_its_clock():
    def extended(breaks, fixed, **clock):
        ways = {"clinical -> dead": tsm.Piecewise(breaks, fixed=fixed, **clock), "detected -> dead": rate(0.02)}
        return screened().extend(ways, treated={"early": "detected"})

    steps = {"Intercept": np.log(0.4), "step at 1": np.log(0.25), "step at 5": np.log(0.1)}
    with pytest.raises(tsm.DataError, match="clock='entry'"):
        extended([1, 5], steps)
    gained = by_outcome(extended([1, 5], steps, clock="entry").schedule(VISITS, versus=[], horizon=20))
    by_hand = lived_and_died(VISITS) - lived_and_died([])
    np.testing.assert_allclose(gained[["time alive", "reached dead"]], by_hand, rtol=2e-3)
    np.testing.assert_allclose(by_hand, [0.337, -0.027], atol=0.003)  # as simulated lives gave

    level = extended([3], {"Intercept": np.log(0.15), "step at 3": 0}, clock="entry").schedule(VISITS, horizon=20)
    constant = with_survival(screened()).schedule(VISITS, horizon=20)
    np.testing.assert_allclose(level["estimate"], constant["estimate"], rtol=1e-3, atol=1e-6)


def test_a_fitted_hazard_by_time_since_entry_is_the_integral_over_the_entry():
    model = tsm.Multistate({"a -> b": X, "b -> c": tsm.Piecewise([1], clock="entry")})
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 4, 0, 4], "state": ["a", "b", "a", "c"]})
    given = {"a -> b_beta": [1.0], "b -> c_beta": [np.log(0.8)], "b -> c_steps": [np.log(0.25)]}
    found = np.exp(tsm.pointwise_log_likelihood(model, panel(rows, untested=[]))(given))

    def staying(entry):
        return np.exp(-1 - entry / np.e - 0.8 * min(4 - entry, 1) - 0.2 * max(3 - entry, 0))

    in_b = integrate.quad(staying, 0, 4, points=[3])[0]
    np.testing.assert_allclose(found, [in_b, 1 - np.exp(-4 / np.e) - in_b], rtol=2e-3)


def test_a_break_at_an_age_names_the_baseline():
    rows = table("advancing_age").assign(age=lambda rows: rows["time"] + rows.groupby("id")["age"].transform("first"))
    with pytest.raises(tsm.DataError, match="baseline=0"):
        tsm.fit_ml(illness(tsm.Piecewise([65])), panel(rows.drop(columns="time"), time="age"))


@pytest.mark.parametrize(("column", "scale"), [("age", 1), ("decades", 10)])
def test_a_covariate_that_advances_with_time_does_so_in_predictions(column, scale, tmp_path):
    rows = table("advancing_age")
    rows[column] = (rows.pop("age") / scale).round(3)
    fit = tsm.fit_ml(illness(tsm.AFT("exponential", column)), panel(rows))
    at = {column: 60 / scale}
    np.testing.assert_allclose(fit.cif([8, 15], at=at, curves="ill")["estimate"], [0.221, 0.458], atol=0.003)

    fit.save(tmp_path / "fit.nc", shareable=True)
    shared = tsm.load(tmp_path / "fit.nc")
    reached = by_outcome(shared.schedule([], horizon=15, at=at, disease="ill"))["reached ill"]
    assert reached == pytest.approx(0.458, abs=0.003)
    her = pd.DataFrame({"id": 1, "time": [0, 2], "state": "well", column: np.array([58, 60]) / scale})
    still_well = [
        answer.query("state == 'well'")["estimate"].item()
        for answer in (shared.risk(her, [15]), fit.occupancy(15, at=at))
    ]
    assert still_well[0] == pytest.approx(still_well[1], abs=0.003)


@pytest.mark.parametrize(
    ("derive", "cause"),
    [
        (lambda age: {"age": age, "x": 1 * (age > 65)}, r"'x' follows from 'age'.*I\(age > 65\)"),
        (lambda age: {"x": age.clip(upper=72)}, "not at one rate"),
        (lambda age: {"x": age // 5 * 5 + 2.5}, "not at one rate"),
    ],
)
def test_an_age_that_cannot_be_carried_on_gives_estimates_and_no_predictions(derive, cause):
    rows = table("advancing_age")
    fit = tsm.fit_ml(illness(tsm.AFT("exponential", "x")), panel(rows.assign(**derive(rows.pop("age")))))
    assert fit.summary(hazard_ratios=True)["lower"].item() > 1
    for ask in (lambda: fit.cif(5), lambda: fit.schedule([2]), lambda: fit.risk(fit.data, [1])):
        with pytest.raises(tsm.DataError, match=cause):
            ask()


def test_months_that_count_both_their_ends_are_starts_and_stops():
    rows = pd.DataFrame(
        [(i, 12 * k + 1, 12 * k + 12) for i in range(6) for k in range(3)], columns=["id", "tstart", "time"]
    )
    assert panel(rows.assign(state="well"), baseline=0, untested=[])._history.columns_held_before


def test_rows_with_a_start_and_a_stop():
    def hazard_ratio(rows, **columns):
        fit = tsm.fit_ml(illness(tsm.AFT("exponential", "x"), start={}), panel(rows, baseline=0, **columns))
        return fit.summary(hazard_ratios=True)["estimate"].item()

    rows = table("start_stop")
    assert hazard_ratio(rows, time="tstop") == pytest.approx(2.514, abs=1e-3)
    assert hazard_ratio(rows, time="tstop", entry="tstart") == pytest.approx(2.514, abs=1e-3)
    in_days = rows.assign(
        tstart=(365 * rows["tstart"]).round() + (rows["tstart"] > 0), tstop=(365 * rows["tstop"]).round()
    )
    assert hazard_ratio(in_days, time="tstop") == pytest.approx(2.514, abs=5e-3)  # each starts the day after
    renamed = rows.rename(columns={"tstart": "von", "tstop": "bis"}).sample(frac=1, random_state=0)
    with pytest.raises(tsm.DataError, match="start='von'"):
        hazard_ratio(renamed, time="bis")
    assert hazard_ratio(renamed, time="bis", start="von") == pytest.approx(2.514, abs=1e-3)

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tsm_jax as tsm
from tests.support import ERRORS, ROOT
from tsm_jax.data.cohort import history_of, wording
from tsm_jax.data.visits.reading import visits_in
from tsm_jax.model.simulation.built_in import BUILT_IN
from tsm_jax.model.simulation.loading import load_scenario
from tsm_jax.workflows.simulation.simulating import simulate_many

SHARES = {
    "p0-medium": [0.368, 0.426, 0.206],
    "p2-medium": [0.370, 0.426, 0.204],
    "p0-strong": [0.600, 0.298, 0.103],
    "p2-strong": [0.601, 0.296, 0.103],
}


@pytest.mark.parametrize("scenario", SHARES)
def test_the_papers_state_shares(scenario):
    states = tsm.simulate(scenario, n=300_000)["state"]
    np.testing.assert_allclose([np.mean(states == k) for k in (1, 2, 3)], SHARES[scenario], atol=0.005)


def test_the_synthetic_hpv_cohort_resembles_the_papers_table():
    people = tsm.simulate("hpv", n=300_000)
    table = tsm.read(people).describe().set_index(["variable", "statistic"])
    assert people.attrs["synthetic"] and len(tsm.simulate("hpv")) == 1454
    np.testing.assert_allclose(table.loc["people", "% of total"][1:], [81.3, 6.6, 12.1], atol=1.5)
    assert table.loc["time of last visit", "mean"]["state1"] == pytest.approx(8.6, abs=0.3)
    assert table.loc["time of last visit", "max"]["total"] <= 14.3
    np.testing.assert_allclose(people[["hpv16", "hpv18", "hpv31"]].mean(), [0.280, 0.091, 0.156], atol=0.005)


def test_latent_times_follow_their_laws_and_explain_the_findings():
    people = tsm.simulate(ROOT / "configs" / "scenario.toml", latent=True)
    assert list(people.columns) == ["left", "right", "state", "age", "smoker", "onset", "progression"]
    residuals = (np.log(people["onset"]) - 4 + 0.02 * people["age"] + 0.4 * people["smoker"]) / 0.7
    assert stats.kstest(residuals, ERRORS["weibull"].cdf).pvalue > 1e-3
    found = people[people["state"] > 1]
    assert (
        people["onset"].between(people["left"], people["right"]).all()
        and (found["right"] - found["left"]).between(1, 5).all()
    )
    assert np.array_equal(found["onset"] + found["progression"] <= found["right"], found["state"] == 3)


def test_loadings_correlate_the_two_times():
    people = tsm.simulate(BUILT_IN["p0-medium"] | {"loadings": [0.2, -0.3]}, n=300_000, latent=True)
    assert np.log(people[["onset", "progression"]]).corr().iloc[0, 1] == pytest.approx(-0.5, abs=0.005)


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("p2-strang", "Did you mean 'p2-strong'"),
        (BUILT_IN["hpv"] | {"visit": {}}, "Did you mean 'visits'"),
        (BUILT_IN["hpv"] | {"covariates": {}}, "Unknown term in beta: 'age_z'"),
        (BUILT_IN["hpv"] | {"version": 2}, "newer"),
        (BUILT_IN["hpv"] | {"visits": {"min_gap": 1e-9, "max_gap": 1e-9, "mean_follow_up": 9}}, "thousands of visits"),
    ],
)
def test_bad_scenarios_are_refused(scenario, message):
    with pytest.raises(tsm.DataError, match=message):
        tsm.simulate(scenario)


PROGRAMME = {
    "onset": {"law": "weibull", "beta": {"Intercept": 2.6, "x": -0.4}, "sigma": 0.7},
    "progression": {"law": "lognormal", "beta": {"Intercept": 1.5}, "sigma": 0.8},
    "covariates": {"x": {"kind": "bernoulli"}, "m": {"kind": "normal", "per_visit": True}},
    "test_sensitivity": {"beta": {"Intercept": 1, "m": 0.5}},
    "prevalent": 0.1,
    "visits": {"min_gap": 1, "max_gap": 5, "mean_follow_up": 9, "first": [0, 0], "tested_first": 0.7},
}
LATE_ENTRY = {"first": [1, 9], "truncated": True, "baseline_age": 30}


@pytest.mark.parametrize("excludes", [False, True])
@pytest.mark.parametrize(
    "stated", ["p2-strong", PROGRAMME, PROGRAMME | {"symptomatic": True, "visits": PROGRAMME["visits"] | LATE_ENTRY}]
)
def test_a_grid_gets_the_cohort_that_reading_the_table_gives(stated, excludes):
    scenario, table = load_scenario(stated), tsm.simulate(stated, n=400, seed=2)
    made = simulate_many(scenario, 400, [(2,)])[0].data(scenario, excludes)
    if not scenario.has_histories:
        pd.testing.assert_frame_equal(made.to_frame(), tsm.read(table).to_frame())
        return
    read = visits_in(table, **table.attrs["read_visits"] | {"prevalent": "exclude" if excludes else "keep"})
    pd.testing.assert_frame_equal(made.to_frame(), read.to_frame().drop(columns="id"))
    pd.testing.assert_frame_equal(history_of(made).columns, history_of(read).columns.reset_index(drop=True))
    for name in ("person", "time", "finding", "truncated"):
        np.testing.assert_allclose(getattr(history_of(made), name), getattr(history_of(read), name))
    assert wording(made) == wording(read)

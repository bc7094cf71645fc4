"""The simulator of whole histories, and grids and commands on them."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tsm_jax as tsm
from tests.cli.test_commands import run
from tests.histories import P
from tests.support import data_path
from tsm_jax.cli.job import make_job
from tsm_jax.cli.options import PART
from tsm_jax.model.binding import bind
from tsm_jax.model.simulation.built_in import BUILT_IN
from tsm_jax.model.simulation.loading import load_scenario
from tsm_jax.model.statement import with_each

TWO_STATES = {
    "n": 400,
    "onset": {"law": "weibull", "beta": {"Intercept": 2.0}, "sigma": 0.7},
    "progression": {"law": "none"},
    "test_sensitivity": 0.7,
    "prevalent": 0.2,
    "visits": {"first": [0, 0], "min_gap": 1, "max_gap": 3, "mean_follow_up": 10, "max_time": 15},
}
SCENARIOS = {
    "mammography": BUILT_IN["mammography"],
    "colonoscopy": BUILT_IN["colonoscopy"] | {"state3_sensitivity": 0.95, "immune": 0.2, "indolent": 0.3},
    "truncated": TWO_STATES
    | {"visits": TWO_STATES["visits"] | {"first": [1, 6], "tested_first": 0.5, "truncated": True}},
}


@pytest.mark.parametrize("name", SCENARIOS)
@pytest.mark.heavy
def test_the_likelihoods_score_has_mean_zero_at_the_simulators_truth(x64, name):
    """The two share no code but the laws, and a wrong part in either would show as a drift."""
    scenario, data = load_scenario(SCENARIOS[name]), tsm.read(tsm.simulate(SCENARIOS[name], n=12_000))
    model = scenario.model()
    model = with_each(model, lambda part: tsm.AFT(part.law, scenario.columns) if isinstance(part, tsm.AFT) else part)
    structure, _ = bind(model, data)
    pointwise, truth = (
        tsm.pointwise_log_likelihood(model, data),
        np.array([scenario.parameters()[n] for n in structure.names]),
    )
    centre = pointwise(structure.by_site(truth))
    scores = np.array(
        [
            pointwise(structure.by_site(truth + step)) - centre
            for step in 1e-6 * np.eye(len(truth))[list(structure.layout.free)]
        ]
    )
    total = scores.sum(axis=1)
    assert len(data) == 12_000 and stats.chi2.sf(total @ np.linalg.solve(scores @ scores.T, total), len(total)) > 1e-3


@pytest.mark.parametrize(
    ("name", "n", "rows", "total_time"),
    [("colonoscopy", 7, 13, 37.6167), ("colonoscopy", 5000, 12226, 62778.2273), ("mammography", 7, 35, 2220.2399)],
)
def test_a_seed_keeps_the_cohort_that_release_6147381_gave(name, n, rows, total_time):
    visits = tsm.simulate(name, n=n, seed=3)
    assert len(visits) == rows
    assert visits.iloc[:, 1].sum() == pytest.approx(total_time, abs=1e-4)


def test_a_simulated_history_agrees_with_its_latent_times():
    visits = tsm.simulate("mammography", n=3000, latent=True)
    time, total = visits["age"] - 30, visits["onset"] + visits["progression"]
    np.testing.assert_allclose(time[visits["finding"] == "3"], total[visits["finding"] == "3"])
    assert np.all((total > time)[visits["finding"] != "3"]) and np.all(
        (visits["onset"] <= time)[visits["finding"] == "2"]
    )
    assert visits.equals(tsm.simulate("mammography", n=3000, latent=True)) and visits.attrs["synthetic"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indolent": 0.2}, "no place for indolent"),
        ({"immune": "yes"}, "Give a number"),
        ({"prevalent": {"beta": {"Intercept": 0, "zz": 1}}}, "term in beta"),
        ({"covariates": {"time": {"kind": "normal"}}}, "distinct names"),
    ],
)
def test_bad_scenarios_are_refused(change, message):
    with pytest.raises(tsm.DataError, match=message):
        tsm.simulate(TWO_STATES | change)


@pytest.mark.heavy
def test_a_grid_fits_the_true_model_or_others_and_resumes(tmp_path):
    config = {"replicates": 2, "estimators": ["auto"], "times": [5], "scenarios": {"two": TWO_STATES}}
    config["models"] = {"true": {}}
    results = tsm.grid(config, tmp_path / "true")
    assert list(results.parameters["transition"]) == ["onset", "onset", "test_sensitivity", "prevalent"]
    np.testing.assert_allclose(results.parameters["truth"], [2, 0.7, np.log(7 / 3), np.log(1 / 4)])
    assert results.curves["truth"].tolist() == pytest.approx([1 - 0.8 * np.exp(-((5 / np.exp(2)) ** (1 / 0.7)))])
    assert tsm.grid(config | {"replicates": 3}, tmp_path / "true").status["converged"].tolist() == [3]
    with pytest.raises(tsm.DataError, match="em has no place for test_sensitivity, prevalent"):
        tsm.grid(config | {"estimators": ["em"]}, tmp_path / "em")


def test_flags_and_configs_state_the_same_model(tmp_path):
    (tmp_path / "job.toml").write_text(
        "[model]\nsymptomatic = true\nimmune = 0.1\nindolent = {}\nonset.law = 'weibull'\nprogression.law = 'weibull'\n"
        "[model.test_sensitivity]\nlink = 'probit'\n"
    )
    parts = [
        PART.convert(text, None, None)
        for text in ("test_sensitivity = 0.8 +- 0.05 ~ C(kind)", "prevalent", "immune=0.2")
    ]
    sensitivity = P("C(kind)", link="probit", mean=0.8, sd=0.05)
    expected = tsm.Model(
        *[tsm.AFT("weibull")] * 2,
        test_sensitivity=sensitivity,
        prevalent=P(),
        immune=0.2,
        indolent=P(),
        symptomatic=True,
    )
    assert make_job({"config": tmp_path / "job.toml", "parts": parts}).model.build() == expected


@pytest.mark.filterwarnings("always::tsm_jax.errors.FitWarning")
@pytest.mark.heavy
def test_the_commands(tmp_path):
    reading = (
        "--person id --time time --finding finding --states negative=1,positive=2 --untested untested --prevalent keep"
    )
    data = [data_path("pim_visits"), *reading.split(), "--part", "prevalent ~ z1 + z2", "--part", "test_sensitivity"]
    laws = ["--onset", "weibull", "--progression", "none", "--covariates", "z1,z2"]
    assert "Did you mean 'immune'" in run("check", *data, "--part", "imune", code=2).output
    assert "given twice" in run("check", *data, "--part", "test_sensitivity=0.8", code=2).output
    assert "cannot hold" in run("check", *data, "--out", tmp_path / "people.csv", code=2).output
    run("fit", *data, *laws, "--out", tmp_path)
    assert 0.6 < pd.read_csv(tmp_path / "probabilities.csv").set_index("part")["estimate"]["test_sensitivity"] < 0.85
    run("compare", *data, *laws, "--without", "test_sensitivity", "--min-ess", 400, "--out", tmp_path)
    assert list(pd.read_csv(tmp_path / "comparison.csv")["model"]) == ["as stated", "no test_sensitivity"]
    said = run("simulate", "colonoscopy", "--n", 300, "--out", tmp_path / "visits.csv").output
    flags = said.strip().splitlines()[-1].split()
    checked = run("check", tmp_path / "visits.csv", *flags, "--part", "prevalent").output
    assert re.search(r"people +count +300\b", checked) and "No problems were found" in checked

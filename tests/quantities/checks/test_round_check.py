"""The check of whole histories by round."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tsm_jax as tsm
from tests.histories import P, fitted_programme
from tests.lives import WORLDS, fit_at
from tests.support import fitted_ml
from tests.workflows.simulation.test_programmes import TWO_STATES
from tsm_jax.model.simulation.built_in import BUILT_IN
from tsm_jax.quantities.checks import round_check
from tsm_jax.quantities.risks.screened import Screened


@pytest.mark.parametrize("name", ["tests", "symptoms", "two states"])
@pytest.mark.parametrize("truncated", [False, True])
def test_at_the_truth_every_count_is_as_expected(name, truncated):
    world = WORLDS[name]
    scenario = {part: {"beta": {"Intercept": a, "z": b}} for part, (a, b) in world.parts.items()}
    for part, law in (("onset", world.onset), ("progression", world.progression)):
        scenario[part] = law and {"law": law[0], "beta": {"Intercept": law[1], "z": law[2]}, "sigma": law[3]}
    visits = {"first": [0, 6], "tested_first": 0.6, "min_gap": 1, "max_gap": 4, "mean_follow_up": 8, "max_time": 25}
    scenario |= {"covariates": {"z": {"kind": "normal"}}, "visits": visits | {"truncated": truncated}}
    data, truth = tsm.read(tsm.simulate(scenario | {"symptomatic": world.symptomatic}, n=20_000)), fit_at(world)._result
    screened = Screened.of(truth.structure, data)
    observed, cuts, *_ = round_check._observed(screened, np.ones(20_000))
    mean, variance = round_check._expected(screened, truth.risks.for_work(True), np.arange(20_000), cuts).sum(
        axis=(1, 2)
    )
    by_round_too = world.symptomatic * np.sum((data.state == 3) & (screened.history.negatives > 0))
    assert observed.sum() == 2 * np.sum(data.state > 1) + by_round_too and np.sum(mean > 100) > 3
    assert np.all(np.abs(observed.sum(axis=0) - mean) <= 4 * np.sqrt(variance))


@pytest.mark.parametrize("name", ["pim", *(pytest.param(n, marks=pytest.mark.slow) for n in ("missed", "breast"))])
def test_true_models_pass(name):
    fit = fitted_programme(name)
    table = fit.check_fit()
    assert not table["flagged"].any() and table["observed"].between(table["lower"], table["upper"]).mean() > 0.85
    assert table["findings"][table["variable"].str.contains("by round|symptoms")].sum() == np.sum(fit.data.state > 1)


@pytest.mark.slow
def test_its_p_values_are_calibrated():
    model = tsm.Model(tsm.AFT("weibull"), None, test_sensitivity=0.7, prevalent=P())
    fits = (tsm.fit_ml(model, tsm.simulate(TWO_STATES, n=1000, seed=seed), starts=1) for seed in range(300))
    p_values = np.array([fit.check_fit()["p_value"][0] for fit in fits])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01 and np.sum(p_values < 0.05) <= stats.binom.ppf(
        0.99, 300, 0.05
    )


@pytest.mark.heavy
def test_the_papers_model_is_told_of_prevalent_cases_that_had_no_test_at_baseline():
    scenario = BUILT_IN["colonoscopy"] | {"test_sensitivity": 1, "prevalent": 0.3}
    visits = tsm.simulate(scenario | {"visits": scenario["visits"] | {"tested_first": 0}}, n=1500)
    laws = tsm.AFT("exponential", "age_z + male"), tsm.AFT("weibull", "age_z + male")
    with pytest.warns(
        tsm.FitWarning, match=r"(?s)does not reproduce the state . by round.*The group '\d' has .*A part may be missing"
    ):
        tsm.fit(tsm.Model(*laws), visits)


@pytest.mark.slow
def test_a_perfect_test_is_flagged_on_a_symptomatic_cohort_whose_test_finds_60_percent():
    data = tsm.read(tsm.simulate(BUILT_IN["mammography"] | {"test_sensitivity": 0.6}, n=50_000))
    perfect = tsm.Model(tsm.AFT("weibull", "dense"), tsm.AFT("exponential"), indolent=P(), symptomatic=True)
    for wrong in (perfect, replace(perfect, progression=tsm.AFT("weibull"), indolent=None)):
        with pytest.warns(tsm.FitWarning, match="does not reproduce"):
            assert tsm.fit_ml(wrong, data, starts=1).check_fit()["flagged"].any()
    assert not tsm.fit_ml(replace(perfect, test_sensitivity=P()), data, starts=1).check_fit()["flagged"].any()


def women_whose_onset_flattens(from_age, n=200_000):
    """Counted histories of three screens, two years apart. The hazard of onset is Weibull's until that age."""
    rng, knee = np.random.default_rng(3), from_age - 30
    level, at_knee = rng.exponential(size=n), (knee / 62) ** 4
    onset = 30 + np.where(level < at_knee, 62 * level**0.25, knee + (level - at_knee) / (4 * at_knee / knee))
    symptoms, ages = onset + rng.exponential(3, n), rng.integers(50, 73, n)[:, None] + [0, 2, 4, 6]
    finding = np.where((onset[:, None] < ages) & (rng.random((n, 4)) < 0.85), "2", "1").astype(object)
    finding[:, 3] = "untested"
    finding[symptoms[:, None] < ages] = "3"
    counted = pd.DataFrame(finding).assign(first=ages[:, 0])[finding[:, 0] != "3"].value_counts().reset_index()
    visits = counted.reset_index().melt(["index", "first", "count"])
    visits["t"] = visits["first"] + 2 * visits["variable"].astype(int)
    reading = {"person": "index", "time": "t", "finding": "value", "untested": "untested", "interval_censored": [3]}
    return tsm.read_visits(visits[["index", "t", "value", "count"]], **reading, baseline=30, count="count")


@pytest.mark.heavy
def test_onset_that_flattens_with_age_is_seen_by_age_and_not_by_round():
    model = tsm.Model(tsm.AFT("weibull"), tsm.AFT("exponential"), test_sensitivity=P(), symptomatic=True)
    with pytest.warns(tsm.FitWarning, match="does not reproduce the findings by age"):
        tsm.fit_ml(model, women_whose_onset_flattens(60), starts=1)
    assert not tsm.fit_ml(model, women_whose_onset_flattens(100), starts=1).check_fit()["flagged"].any()


def test_it_needs_every_test():
    with pytest.raises(tsm.DataError, match="needs every test"):
        fitted_ml().check_fit(part="rounds")

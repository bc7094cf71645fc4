"""What a fit of the wider model gives, against closed forms and the pure likelihood."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special

import tsm_jax as tsm
from tests.histories import P, fitted_programme, programme, true_model
from tests.output.report.test_html_page import Page
from tests.support import draws_of

pytestmark = pytest.mark.filterwarnings("ignore::tsm_jax.errors.FitWarning")
SCENARIO = {
    "n": 1200,
    "onset": {"law": "exponential", "beta": {"Intercept": 1.5}},
    "progression": {"law": "exponential", "beta": {"Intercept": 1.0}},
    "test_sensitivity": {"beta": {"Intercept": 0.5, "digital": 1.5}},
    "prevalent": {"link": "probit", "beta": {"Intercept": -1.0, "z": 0.4}},
    "prevalent_state3": 0.25,
    "immune": 0.3,
    "indolent": 0.2,
    "covariates": {"z": {"kind": "normal"}, "digital": {"kind": "bernoulli", "per_visit": True}},
    "visits": {"first": [0, 0], "tested_first": 0.8, "min_gap": 1, "max_gap": 6, "mean_follow_up": 20, "max_time": 20},
}
LAWS = tsm.AFT("exponential"), tsm.AFT("exponential")
MODEL = tsm.Model(*LAWS, test_sensitivity=P("digital"), prevalent=P("z", link="probit"), immune=P(), indolent=0.2)


@cache
def fitted():
    return tsm.fit(MODEL, tsm.simulate(SCENARIO), seed=1)


def used_draws(fit):
    """Those behind the curves, by site."""
    sample = fit._result
    return sample.structure.by_site(sample.structure.to_user(np.concatenate(sample.used())))


def test_the_simulators_truth_is_recovered():
    summary = fitted().summary(level=0.999)
    truth = [1.5, 1.0, 0.5, 1.5, -1.0, 0.4, *special.logit([0.25, 0.3])]
    assert fitted().converged and np.all((summary["lower"] < truth) & (truth < summary["upper"]))
    assert fitted().summary(time_ratios=True).empty and fitted().data.synthetic


def test_probabilities_average_over_people_or_over_tests():
    fit, visits = fitted(), tsm.simulate(SCENARIO)
    draws, table = used_draws(fit), fit.probabilities().set_index("part")
    digital = visits["digital"][visits["finding"] != "untested"].mean()
    sensitivity = special.expit(draws["test_sensitivity_beta"] @ [[1, 1], [0, 1]])
    prevalent = special.ndtr(draws["prevalent_beta"] @ [np.ones(1200), fit.data.covariates["z"]]).mean(axis=1)
    for name, values in (("test_sensitivity", sensitivity @ [1 - digital, digital]), ("prevalent", prevalent)):
        np.testing.assert_allclose(table.loc[name], np.quantile(values, [0.5, 0.025, 0.975]), atol=1e-9)
    assert list(table.index) == ["test_sensitivity", "prevalent", "prevalent_state3", "immune", "indolent"]
    assert list(table.loc["indolent"]) == [0.2] * 3
    assert fit.probabilities(at={"digital": 1})["estimate"][0] == pytest.approx(np.median(sensitivity[:, 1]))


def closed_form_curves(draws, z, time):
    """(curves, draws, people), for constant hazards."""
    a, b = np.exp(-draws["onset_beta"]), np.exp(-draws["progression_beta"])
    prevalent, immune = (
        special.ndtr(draws["prevalent_beta"] @ [np.ones_like(z), z]),
        special.expit(draws["immune_beta"]),
    )
    already, progression = special.expit(draws["prevalent_state3_beta"]), 0.8 * -np.expm1(-b * time)
    both = 0.8 * (1 - (b * np.exp(-a * time) - a * np.exp(-b * time)) / (b - a))
    at_risk = (1 - prevalent) * (1 - immune)
    total = at_risk * both + prevalent * (already + (1 - already) * progression)
    return np.array([prevalent - at_risk * np.expm1(-a * time), progression + 0 * prevalent, total])


@pytest.mark.parametrize("time", [0, 4, np.inf])
def test_curves_start_at_the_prevalence_and_level_off(time):
    fit, draws = fitted(), used_draws(fitted())
    marginal = closed_form_curves(draws, fit.data.covariates["z"].to_numpy(), time).mean(axis=2)
    np.testing.assert_allclose(fit.cif(time)["estimate"], np.median(marginal, axis=1), atol=2e-4)
    own = closed_form_curves(draws, np.array([1.0, -1.0]), time)
    predicted = fit.predict(pd.DataFrame({"z": [1.0, -1.0]}), time)  # which needs no kind of test
    np.testing.assert_allclose(predicted["estimate"], np.median(own, axis=1).T.ravel(), atol=1e-5)
    difference = fit.contrast({"z": 1}, {"z": -1}, time)["estimate"][:3]
    np.testing.assert_allclose(difference, np.median(own[..., 0] - own[..., 1], axis=1), atol=1e-5)


def test_quantiles_are_zero_below_the_prevalence_and_infinite_above_the_plateau():
    fit, at = fitted(), {"z": 0}
    early, middle, never = fit.quantile([0.05, 0.5, 0.95], at=at, curves="onset")["estimate"]
    assert (early, never) == (0, np.inf)
    assert fit.cif(middle, at=at, curves="onset")["estimate"][0] == pytest.approx(0.5, abs=1e-4)


def test_criteria_and_arviz_hold_each_persons_likelihood(x64):
    fit = fitted()
    exported, pointwise = fit.to_arviz(log_likelihood=True), tsm.pointwise_log_likelihood(MODEL, fit.data)
    first, mean = (
        {name: pick(values) for name, values in exported.posterior.items()}
        for pick in (lambda v: v[0, 0].to_numpy(), lambda v: v.mean(["chain", "draw"]).to_numpy())
    )
    values = exported.log_likelihood["state"].to_numpy()
    np.testing.assert_allclose(values[0, 0], pointwise(first), atol=1e-3)
    assert fit.criteria()["dic"] == pytest.approx(-4 * values.sum(axis=2).mean() + 2 * pointwise(mean).sum(), abs=1)


def test_a_saved_fit_does_all_that_the_fresh_one_did(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "fit.nc")
    fit.save(tmp_path / "shared.nc", shareable=True)
    loaded, shared, at = tsm.load(tmp_path / "fit.nc"), tsm.load(tmp_path / "shared.nc"), {"z": 0, "digital": 1}
    assert (
        loaded.model == MODEL
        and loaded.probabilities().equals(fit.probabilities())
        and loaded.criteria() == fit.criteria()
    )
    assert np.array_equal(draws_of(loaded.resume(min_ess=1500)), draws_of(fit.resume(min_ess=1500)))
    assert shared.probabilities(at=at).equals(fit.probabilities(at=at))
    with xr.open_dataset(tmp_path / "shared.nc", engine="scipy") as saved:
        assert "immune_beta" in saved and not {"person", "visit"} & set(saved.dims)


@pytest.mark.heavy
def test_derivatives_plots_and_the_report_follow(tmp_path):
    fit = fitted()
    settings = set(fit.sensitivity([5])["setting"])
    assert {"onset_lam", "prevalent_beta_scale"} <= settings and "prevalent_lam" not in settings
    assert [len(fit.plot(kind).axes) for kind in ("curves", "forest", "trace", "prior")] == [3, 6, 8, 8]
    fit.report(tmp_path / "report.html")
    text = Page(tmp_path / "report.html").text
    assert (
        f"{fit.probabilities()['estimate'][0]:.1%}" in text and "20.0%, fixed" in text and "a perfect test" not in text
    )
    assert set(tsm.prior_predictive(MODEL, fit.data, [0]).table["estimate"] > 0) == {True, False}
    for call in (fit.latent_times, lambda: fit.sensitivity(loadings=True)):
        with pytest.raises(tsm.DataError, match="no place for test_sensitivity"):
            call()


def test_two_states_have_one_curve(tmp_path):
    fit = fitted_programme("pim")
    assert set(fit.cif([1, 5])["curve"]) == set(fit.quantile(0.5, at={"z1": 0, "z2": 0})["curve"]) == {"onset"}
    with pytest.raises(tsm.DataError, match="progression=None has no total curve"):
        fit.cif(5, curves="total")
    fit.save(tmp_path / "fit.nc")
    tsm.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    assert "Two-state screening model" in Page(tmp_path / "report.html").text


@pytest.mark.heavy
def test_compare_finds_the_missing_part_and_refuses_unlike_models():
    right, data = true_model("pim"), programme("pim")
    result = tsm.compare({"perfect": replace(right, test_sensitivity=None), "misses": right}, data, min_ess=400)
    assert list(result.table["model"]) == ["misses", "perfect"] and result.table["waic1_diff"][1] > 5
    assert list(result.table["progression"]) == ["none"] * 2 and len(result.plot().axes) == 4
    with pytest.raises(tsm.DataError, match="predict different things"):
        tsm.compare({"two": right, "three": replace(right, progression=LAWS[1])}, data)
    with pytest.raises(tsm.DataError, match=r"healthy: .* a finding at baseline"):
        tsm.compare({"right": right, "healthy": replace(right, prevalent=None)}, data)

"""Fits of whole histories, against other software and the truth."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import tsm_jax as tsm
from tests.histories import P, as_visits, fitted_programme, programme, read, true_model
from tests.support import data_path, draws_of, reference
from tsm_jax.core.integrals.quadrature import QUICK
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.shortcuts import surrogate

slow = pytest.mark.slow
MARKOV = tsm.AFT("exponential"), tsm.AFT("exponential")


def ml_case(name):
    if name == "cav-missed":
        data = tsm.read_visits(data_path("cav_visits"), person="PTNUM", time="years", finding="state", ignore=[4])
        return tsm.Model(*MARKOV, test_sensitivity=0.8, state3_sensitivity=1), data
    if name == "breast-markov":
        data = read(data_path("breast_visits"), time="age")
        return tsm.Model(*MARKOV, test_sensitivity=P(), prevalent=P(), symptomatic=True), data
    if name == "missed-markov":
        return tsm.Model(*MARKOV, test_sensitivity=P(), state3_sensitivity=0.9, prevalent=P()), programme("missed")
    return true_model("breast"), programme("breast")


@pytest.mark.filterwarnings("ignore::tsm_jax.errors.FitWarning")
@pytest.mark.parametrize(
    "name", ["cav-missed", *(pytest.param(n, marks=slow) for n in ("breast-markov", "missed-markov", "breast-age"))]
)
def test_maximum_likelihood_matches_the_reference(name):
    expected, fit = reference("history_ml").query("case == @name"), tsm.fit_ml(*ml_case(name), starts=1)
    summary = fit.summary()
    assert (fit.converged, fit.method) == (True, "lbfgs") and list(summary["transition"]) == list(
        expected["transition"]
    )
    assert fit.loglik == pytest.approx(expected["loglik"].iloc[0], abs=1e-3)
    np.testing.assert_allclose(summary["se"], expected["se"], rtol=0.03)
    assert np.all(np.abs(summary["estimate"] - expected["estimate"].to_numpy()) < 0.02 * summary["se"])


def assert_matches_bayespim(fit):
    draws, expected = draws_of(fit)[..., [0, 1, 2, 3, 5, 6, 7, 4]], reference("bayespim_posterior")
    draws[..., -1] = special.expit(draws[..., -1])
    error = np.hypot(convergence.mcse_mean(draws), expected["mcse_mean"])
    assert fit.converged and np.all(np.abs(draws.mean(axis=(0, 1)) - expected["mean"]) < 4 * error)


def test_the_posterior_and_the_likelihood_match_bayespim(x64):
    fit = fitted_programme("pim")
    assert_matches_bayespim(fit)
    assert (fit.method, fit.notes) == ("independence", [])
    truth = {"onset_beta": [2.7, 0.3, -0.4], "onset_sigma": 0.6, "test_sensitivity_beta": [special.logit(0.8)]}
    truth["prevalent_beta"] = [special.ndtri(0.15), 0.3, 0.4]
    assert tsm.pointwise_log_likelihood(fit.model, fit.data)(truth).sum() == pytest.approx(-1975.709234, abs=1e-5)


@slow
def test_float32_matches_bayespim_too():
    assert_matches_bayespim(tsm.fit(true_model("pim"), programme("pim"), precision="float32"))


@slow
def test_the_posterior_matches_baclavas():
    """Its means have Monte Carlo errors of about a tenth of their SD, and are given to two or three digits."""
    model = replace(true_model("breast"), onset=tsm.AFT("weibull", sigma=0.5, beta_scale=10))
    draws = np.concatenate(draws_of(tsm.fit(model, programme("breast"))))
    draws[:, 2:] = special.expit(draws[:, 2:])
    means, sds = np.array([4.63, 1.06, 0.79, 0.18]), np.array([0.021, 0.15, 0.046, 0.044])
    assert np.all(np.abs(draws.mean(axis=0) - means) < 0.4 * sds + 0.005)
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=0.2)


TRUTH = {
    "missed": [2.6, -0.4, 0.7, 1.5, -0.3, 0.8, *special.logit([0.7, 0.95]), -2.2, 0.5, special.logit(0.2)],
    "breast": [4.6, 0.5, np.log(3), *special.logit([0.8, 0.15])],
}


@slow
@pytest.mark.parametrize("name", ["missed", "breast"])
def test_auto_recovers_the_truth_on_the_fast_path(name):
    fit = fitted_programme(name)
    summary = fit.summary(level=0.995)
    assert (fit.converged, fit.method, fit.notes, fit._basis.rule) == (True, "independence", [], QUICK)
    assert np.all((summary["lower"] < TRUTH[name]) & (TRUTH[name] < summary["upper"]))


@slow
@pytest.mark.parametrize("name", ["pim", "missed", "breast"])
def test_auto_and_nuts_agree_in_the_tails(name):
    ours, theirs = (
        draws_of(fitted_programme(name)),
        draws_of(tsm.fit(true_model(name), programme(name), method="nuts", min_ess=300, max_rhat=1.03, chains=2)),
    )
    for cut in np.quantile(ours, [0.05, 0.5, 0.95], axis=(0, 1)):
        below = [(draws < cut).astype(float) for draws in (ours, theirs)]
        error = np.hypot(*map(convergence.mcse_mean, below))
        assert np.all(np.abs(below[0].mean(axis=(0, 1)) - below[1].mean(axis=(0, 1))) < 4 * error)


def test_a_useless_surrogate_only_costs_draws(monkeypatch):
    fit = surrogate.fit

    def tilted(points, log_densities, *rest):
        return fit(points, log_densities + 0.7 * (points[:, 0] - points[:, 0].mean()) / points[:, 0].std(), *rest)

    monkeypatch.setattr(surrogate, "fit", tilted)
    assert_matches_bayespim(misled := tsm.fit(true_model("pim"), programme("pim"), min_ess=2000))
    assert misled._draws["acceptance"].mean() < fitted_programme("pim")._draws["acceptance"].mean() - 0.05


@pytest.mark.heavy
def test_the_short_cut_gives_way_when_progression_is_sharp():
    scenario = {
        "n": 500,
        "onset": {"law": "exponential", "beta": {"Intercept": 2.0}},
        "progression": {"law": "lognormal", "beta": {"Intercept": 0.0}, "sigma": 0.05},
        "visits": {"min_gap": 1, "max_gap": 9, "mean_follow_up": 15},
    }
    model = tsm.Model(tsm.AFT("exponential"), tsm.AFT("lognormal", sigma=0.05), immune=1e-9)
    wider, paper = (tsm.fit(each, tsm.simulate(scenario)) for each in (model, replace(model, immune=None)))
    assert wider.converged and wider._basis.rule != QUICK
    error = np.hypot(*(convergence.mcse_mean(draws_of(fit)) for fit in (wider, paper)))
    assert np.all(np.abs(wider.summary()["mean"] - paper.summary()["mean"]) < 4 * error)


def exponential_onsets(n, rate, visits, seed=0):
    onsets = np.random.default_rng(seed).exponential(1 / rate, n)
    return as_visits([[(t, 1 + (t >= x)) for k, t in enumerate(visits) if k == 0 or visits[k - 1] < x] for x in onsets])


@pytest.mark.heavy
def test_a_probability_at_its_boundary_is_named_with_the_value_to_fix():
    data = read(exponential_onsets(300, 1.0, [0, 1, 2, 3, 30]))
    model = tsm.Model(tsm.AFT("exponential"), None, immune=P())
    with pytest.warns(tsm.FitWarning, match="boundary, at immune=0"):
        fit = tsm.fit_ml(model, data)
    assert not fit.converged and fit.summary()["se"].isna().all() and fit.probabilities()["estimate"][0] < 1e-3
    assert fit.loglik == pytest.approx(tsm.fit_ml(replace(model, immune=0), data).loglik, abs=1e-3)


@pytest.mark.heavy
def test_parts_that_the_data_cannot_tell_apart_are_named():
    """With one test each, only the product of being at risk and of onset by then is known."""
    data = read(exponential_onsets(500, 0.1, [0, 3]))
    with pytest.warns(tsm.FitWarning, match="can hardly tell apart onset and immune"):
        fit = tsm.fit(tsm.Model(tsm.AFT("exponential"), None, prior="paper", immune=P()), data)
    assert any("depend on the prior" in note and "trade off" in note for note in fit.notes)


def test_the_other_prior_counts_one_more_immune_person():
    """Follow-up is so long that all 30 are known not to be immune, and the posterior is a Beta."""
    fit = tsm.fit(
        tsm.Model(tsm.AFT("exponential"), None, immune=P()), read(exponential_onsets(30, 1.0, [0, 1, 2, 3, 30]))
    )
    row = fit.prior_dependence().set_index("quantity").loc["immune"]
    shares = stats.beta.cdf([row["estimate"], row["other"]], [1, 2], 31)
    np.testing.assert_allclose(shares, 0.5, atol=4 * 0.5 / 500**0.5)


@pytest.mark.heavy
def test_a_second_mode_is_found_and_spoils_the_verdict():
    """The prior has two narrow peaks, and the data hardly mind which."""
    peaks = dist.MixtureSameFamily(dist.Categorical(jnp.array([0.5, 0.5])), dist.Normal(jnp.array([-2.2, 0.4]), 0.02))
    model = tsm.Model(tsm.AFT("exponential"), None, immune=P(priors={"Intercept": peaks}))
    with pytest.warns(tsm.FitWarning, match=r"(?s)miss a second mode.*It may hold \d+% .*immune Intercept"):
        fit = tsm.fit(model, read(exponential_onsets(300, 0.05, [0, 3])))
    assert not fit.converged and 0.2 < fit._result.chains.second_mode.weight <= 0.5

from dataclasses import replace

import numpy as np
import pytest

import tsm_jax as tsm
from tests.support import draws_of, fitted, frame, model
from tsm_jax.inference import diagnostics

AT = {"age_z": 0, "hpv16": 1, "hpv18": 0, "hpv31": 0}


def means(fit, at):
    """The posterior means of the parameters and of the three 20-year risks, and their Monte Carlo errors."""
    risks = fit._curve_draws(np.array([20.0]), at, ["onset", "progression", "total"]).reshape(4, -1, 3)
    return (
        np.concatenate([f(draws_of(fit)), f(risks)]) for f in (lambda d: d.mean(axis=(0, 1)), diagnostics.mcse_mean)
    )


def assert_agrees(table, setting, refits, weights, at):
    rows = table[table["setting"] == setting]
    values, errors = (np.array(part) for part in zip(*(means(fit, at) for fit in refits), strict=True))
    difference, error = weights @ values, np.hypot(np.sqrt(weights**2 @ errors**2), rows["mcse"])
    assert np.all(np.abs(rows["derivative"] - difference) < 4 * error)
    assert np.any(np.abs(difference) > 8 * error), "the comparison must be sharp enough to mean something"


@pytest.mark.parametrize(
    ("setting", "step"), [("progression_lam", 0.5), ("onset_tau", 1.0), ("progression_beta_scale", 0.2)]
)
def test_prior_derivatives_agree_with_refits(setting, step):
    base, (transition, name) = model("hpv_like"), setting.split("_", 1)
    aft = getattr(base, transition)
    models = (
        replace(base, **{transition: replace(aft, **{name: getattr(aft, name) + shift})}) for shift in (step, -step)
    )
    refits = [tsm.fit(each, frame("hpv_like"), min_ess=8000, seed=seed) for seed, each in enumerate(models, 2)]
    assert_agrees(fitted("hpv_like").sensitivity(20, at=AT), setting, refits, np.array([1, -1]) / (2 * step), AT)


def test_second_derivatives_in_the_loadings_match_the_lognormal_identity():
    """A loading a on a lognormal time only turns σ² into σ² + a², so with much data d²σ/da² = −1/σ."""
    fit = tsm.fit(model("sim_strong"), frame("sim_strong"))
    table = fit.sensitivity(20, at={"z1": 0, "z2": 0}, loadings=True).set_index(["setting", "quantity", "term"])
    sigma, risk = (table.loc["onset_loading^2", *key] for key in (("onset", "sigma"), ("onset_risk", "")))
    assert abs(sigma["derivative"] + 1 / sigma["mean"]) < 4 * sigma["mcse"] < 0.3 / sigma["mean"]
    assert abs(risk["derivative"]) < 4 * risk["mcse"]
    assert (table.loc[["onset_loading", "progression_loading"], "derivative"] == 0).all()


@pytest.mark.slow
def test_loading_derivatives_agree_with_refits():
    at, a, b = {"z1": 0, "z2": 0}, 0.2, 0.2

    def refit(seed, *loadings):
        return tsm.fit(replace(model("weibull"), loadings=loadings), frame("weibull"), min_ess=8000, seed=seed)

    table = fitted("weibull").sensitivity(20, at=at, loadings=True)
    assert_agrees(table, "onset_loading^2", [refit(2, a, 0), refit(3, 0, 0)], np.array([2, -2]) / a**2, at)
    table = refit(4, 0.3, 0.3).sensitivity(20, at=at, loadings=True)
    assert_agrees(table, "onset_loading", [refit(5, 0.35, 0.3), refit(6, 0.25, 0.3)], np.array([10, -10]), at)
    rows = fitted("weibull").sensitivity(loadings=True).query("setting == 'onset_loading*progression_loading'")
    (up, up_error), (down, down_error) = (means(refit(seed, a, sign * b), at) for seed, sign in ((7, 1), (8, -1)))
    error = np.hypot(np.hypot(up_error, down_error)[:8] / (2 * a * b), rows["mcse"])
    assert np.all(np.abs(rows["derivative"] - (up - down)[:8] / (2 * a * b)) < 4 * error)


def test_the_summary_warns_of_parameters_led_by_the_prior_and_only_of_those():
    with pytest.warns(tsm.FitWarning, match="Progression .*sigma.* led by the prior"):
        fitted("hpv_like").summary()
    assert fitted("weibull").notes == fitted("sim_strong").notes == []

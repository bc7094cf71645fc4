from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.support import draws_of, fitted, frame, model
from tsm_jax.inference.diagnostics import convergence

AT = {"age_z": 0, "hpv16": 1, "hpv18": 0, "hpv31": 0}


def means(fit, at):
    """The posterior means of the parameters and of the three 20-year risks, and their Monte Carlo errors."""
    risks = fit._curve_draws(np.array([20.0]), at, ["onset", "progression", "total"]).reshape(4, -1, 3)
    return (
        np.concatenate([f(draws_of(fit)), f(risks)]) for f in (lambda d: d.mean(axis=(0, 1)), convergence.mcse_mean)
    )


def assert_agrees(table, setting, refits, weights, at, sharp=8):
    rows = table[table["setting"] == setting]
    values, errors = (np.array(part) for part in zip(*(means(fit, at) for fit in refits), strict=True))
    difference, error = weights @ values, np.hypot(np.sqrt(weights**2 @ errors**2), rows["mcse"])
    assert np.all(np.abs(rows["derivative"] - difference) < 4 * error)
    assert np.any(np.abs(difference) > sharp * error), "the comparison must be sharp enough to mean something"


@pytest.mark.parametrize(
    ("setting", "step"), [("progression_lam", 0.5), ("onset_tau", 1.0), ("progression_beta_scale", 0.2)]
)
@pytest.mark.heavy
def test_prior_derivatives_agree_with_refits(setting, step):
    base, (transition, name) = model("hpv_like"), setting.split("_", 1)
    aft = getattr(base, transition)
    models = (
        replace(base, **{transition: replace(aft, **{name: getattr(aft, name) + shift})}) for shift in (step, -step)
    )
    refits = [tsm.fit(each, frame("hpv_like"), min_ess=8000, seed=seed) for seed, each in enumerate(models, 2)]
    assert_agrees(fitted("hpv_like").sensitivity(20, at=AT), setting, refits, np.array([1, -1]) / (2 * step), AT)


@pytest.mark.heavy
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
    at, a = {"z1": 0, "z2": 0}, 0.2

    def refit(seed, *loadings):
        return tsm.fit(replace(model("weibull"), loadings=loadings), frame("weibull")[:170], min_ess=3000, seed=seed)

    plain, up, down = refit(1, 0, 0), refit(2, a, a), refit(3, a, -a)
    table = plain.sensitivity(20, at=at, loadings=True)
    by_setting = table.pivot(index=["quantity", "term"], columns="setting").loc[
        pd.MultiIndex.from_frame(table[["quantity", "term"]].drop_duplicates())
    ]
    squares = ["onset_loading^2", "progression_loading^2"]
    both = pd.DataFrame(
        {"setting": "both", **{name: by_setting[name][squares].sum(axis=1) for name in ("derivative", "mcse")}}
    )
    assert_agrees(both, "both", [up, down, plain], np.array([1, 1, -2]) / a**2, at)
    assert_agrees(table, "onset_loading*progression_loading", [up, down], np.array([1, -1]) / (2 * a**2), at, sharp=3)


def test_the_summary_warns_of_results_that_depend_on_the_prior_and_only_of_those():
    with pytest.warns(tsm.FitWarning, match=r"(?s)depend on the prior.*progression sigma"):
        fitted("hpv_like").summary()
    assert fitted("sim_strong").notes == []  # on weibull the exact move is 0.50 SD, so either verdict is right

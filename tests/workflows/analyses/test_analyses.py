from dataclasses import replace

import numpy as np
import pytest

import tsm_jax as tsm
from tests.support import fitted, frame, model
from tsm_jax.inference.sampling import driver
from tsm_jax.workflows.analyses import series


def test_comparison_ranks_the_true_laws_first_with_paired_standard_errors():
    result = tsm.compare(model("weibull"), frame("weibull"), pairs=[("lognormal", "lognormal"), "weibull-weibull"])
    best, other = result.table.to_dict("records")
    assert (best["onset"], best["converged"], best["loo_rank"], best["loo_diff"], other["dic_rank"]) == (
        "weibull",
        True,
        1,
        0,
        2,
    )
    assert best["waic2"] == pytest.approx(result.fits["weibull-weibull"].criteria()["waic2"])
    pointwise = [
        fit.to_arviz(log_likelihood=True).log_likelihood["state"].mean(("chain", "draw"))
        for fit in result.fits.values()
    ]
    assert other["loo_se"] == pytest.approx(2 * np.sqrt(800) * float((pointwise[0] - pointwise[1]).std()), rel=0.1)
    assert len(result.plot().axes) == 4


def test_prior_sensitivity_refits_each_setting():
    result = tsm.prior_sensitivity(model("hpv_like"), frame("hpv_like"), tau=[4], lam=[1, 10], times=[5])
    sigmas = result.summary.query("transition == 'progression' and term == 'sigma'").set_index("lam")["mean"]
    assert sigmas[1] < 2 and sigmas[10] > 3.5  # the reference, at λ = √10, has 3.2
    assert len(result.cif) == 6 and [len(result.plot(kind).axes) for kind in ("curves", "forest")] == [3, 2]


@pytest.mark.heavy
def test_prior_sensitivity_also_varies_the_family_and_the_coefficients_scale():
    options = {"tau": [4], "lam": [3], "beta_scale": [1, 0.01], "prior": ["paper", "scaled"], "times": [5]}
    result = tsm.prior_sensitivity(model("weibull"), frame("weibull"), **options)
    assert list(result.fits)[-1] == "scaled, tau 4, lam 3, beta_scale 0.01"
    for row in result.cif.drop_duplicates("setting").itertuples():
        used = result.fits[row.setting].model
        assert (used.prior, used.onset.beta_scale, used.progression.beta_scale) == (row.prior, *[row.beta_scale] * 2)


DEPENDENT = {
    "onset": {"law": "lognormal", "beta": {"Intercept": 1.5}, "sigma": 0.8},
    "progression": {"law": "lognormal", "beta": {"Intercept": 0.5}, "sigma": 1.0},
    "visits": {"min_gap": 0.5, "max_gap": 6, "mean_follow_up": 8},
    "loadings": [1.0, 1.0],
}


@pytest.mark.slow
def test_the_integrated_confounder_recovers_the_truth_where_independence_does_not():
    people, plain = tsm.simulate(DEPENDENT, n=800), tsm.Model(tsm.AFT("lognormal"), tsm.AFT("lognormal"))
    result = tsm.confounder_sensitivity(plain, people, loadings=[(0, 0), (1, 1)], times=[np.exp(0.5)], min_ess=400)
    table = result.summary.assign(truth=[1.5, 0.8, 0.5, 1.0] * 2)
    distance = (np.abs(table["mean"] - table["truth"]) / table["sd"]).to_numpy().reshape(2, 4)
    assert table["converged"].all() and distance[1].max() < 3 and distance[0].max() > 3
    # The true median progression time is exp(0.5).
    independent, dependent = result.cif.query("curve == 'progression'").itertuples()
    assert dependent.lower < 0.5 < dependent.upper and independent.lower > 0.5


@pytest.mark.heavy
def test_a_fixed_draw_acts_as_noise_and_is_reproducible():
    noisy = replace(model("weibull"), loadings=(0.5, 0.5), fixed_draw=3)
    first, second = (tsm.fit(noisy, frame("weibull")) for _ in range(2))
    assert first.summary().equals(second.summary())
    assert first.summary()["lower"][3] > fitted("weibull").summary()["upper"][3]
    assert first.criteria()["waic2"] > fitted("weibull").criteria()["waic2"] + 100


def test_methods_that_cannot_take_loadings_say_so():
    dependent = replace(model("weibull"), loadings=(1, 1))
    with pytest.raises(tsm.DataError, match="Gibbs sampler cannot"):
        tsm.fit(dependent, frame("weibull"), method="gibbs")
    with pytest.raises(tsm.DataError, match="EM does not"):
        tsm.fit_ml(dependent, frame("weibull"))


@pytest.mark.heavy
def test_baselines_show_the_markov_bias_and_the_npmles_agreement():
    result = tsm.baselines(fitted("sim_strong"), [10, 20, 30], bootstrap=20)
    onset = result.table.query("curve == 'onset'").pivot(index="time", columns="estimator", values="estimate")
    np.testing.assert_allclose(onset["NPMLE"], onset["model"], atol=0.1)
    assert onset["Markov"][10] > onset["model"][10] + 0.05
    assert [len(ax.lines) for ax in result.plot().axes] == [3, 2, 3]


def test_ctrl_c_within_a_model_keeps_its_draws_and_stops_the_series(monkeypatch):
    advance = driver._advance

    def interrupted(runs):
        if runs[0].length > 300:
            raise KeyboardInterrupt
        return advance(runs)

    monkeypatch.setattr(driver, "_advance", interrupted)
    with pytest.warns(tsm.FitWarning, match="first 1 of 2 models"):
        fits = series.fit_each(dict.fromkeys("ab", model("weibull")), frame("weibull"), {"min_ess": 4000})
    assert list(fits) == ["a"] and not fits["a"].converged


def test_ctrl_c_between_models_keeps_the_finished_fits(monkeypatch):
    def first_only(each, *_, **__):
        if each.onset.law != "weibull":
            raise KeyboardInterrupt
        return fitted("weibull")

    monkeypatch.setattr(series, "fit", first_only)
    with pytest.warns(tsm.FitWarning, match="first 1 of 2 models"):
        assert (
            len(tsm.compare(model("weibull"), frame("weibull"), pairs=["weibull-weibull", "lognormal-weibull"]).table)
            == 1
        )

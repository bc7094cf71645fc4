"""How far results move under another prior, against long refits."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import tsm_jax as tsm
from tests.output.report.test_html_page import Page
from tests.support import fitted, frame, model
from tsm_jax.inference.independence import kernel
from tsm_jax.inference.sampling import driver
from tsm_jax.quantities.sensitivity import prior_dependence, prior_warning

SMALL = {
    "n": 400,
    "onset": {"law": "lognormal", "beta": {"Intercept": 2.5, "z1": -0.4}, "sigma": 1.0},
    "progression": {"law": "lognormal", "beta": {"Intercept": 1.0, "z1": 0.3}, "sigma": 0.8},
    "covariates": {"z1": {"kind": "normal"}, "z2": {"kind": "bernoulli", "p": 0.1}},
    "visits": {"min_gap": 1, "max_gap": 5, "mean_follow_up": 15, "max_time": 15},
}
LARGE = SMALL | {"n": 3000, "visits": SMALL["visits"] | {"min_gap": 0.3, "max_gap": 8}}
LOGNORMAL = tsm.Model(tsm.AFT("lognormal", "z1 + z2"), tsm.AFT("lognormal", "z1 + z2"), prior="paper")


def spoken(fit):
    return [note for note in fit.notes if note.startswith(prior_warning.DEPENDS)]


@cache
def small_fits():
    return [tsm.fit(LOGNORMAL, tsm.simulate(SMALL, seed=seed)) for seed in range(6)]


@pytest.mark.parametrize("route", ["as it comes", "by refits alone"])
def test_the_table_matches_long_fits_under_both_priors(monkeypatch, route):
    people = tsm.simulate(SMALL)
    if route == "by refits alone":
        monkeypatch.setattr(prior_dependence, "_weights", lambda *_: None)
    table = tsm.fit(LOGNORMAL, people).prior_dependence()
    assert table.attrs["other"] == "the scaled one" and list(table["time"][:3]) == [10] * 3
    spread = (table["upper"] - table["lower"]) / 3.92
    for column, prior in (("estimate", "paper"), ("other", "scaled")):
        long = tsm.fit(replace(LOGNORMAL, prior=prior), people, min_ess=4000, seed=1)
        expected = [*long.cif(10)["estimate"], *long.summary()["median"]]
        # A median of 800 effective draws has a Monte Carlo error of 0.045 standard deviations.
        assert np.all(np.abs(table[column] - expected) < 4 * 0.05 * spread)


def test_it_says_which_way_and_how_much_in_notes_files_and_the_report(tmp_path):
    warned = [fit for fit in small_fits() if spoken(fit)]
    assert len(warned) >= 3
    fit = max(warned, key=lambda fit: fit.prior_dependence()["shift"].abs().max())
    total = fit.prior_dependence().set_index("quantity").loc["total_risk"]
    assert total["other"] > total["estimate"] + 0.02
    words = f"the total risk by time 10 from {total['estimate']:.0%} to {total['other']:.0%}"
    assert words in spoken(fit)[0] and "--priors paper,scaled" in spoken(fit)[0]
    fit.save(tmp_path / "fit.nc", shareable=True)
    assert tsm.load(tmp_path / "fit.nc").prior_dependence().equals(fit.prior_dependence())
    fit.report(tmp_path / "report.html")
    assert "With the scaled one" in (text := Page(tmp_path / "report.html").text) and f"{total['other']:.1%}" in text


def test_a_close_verdict_does_not_hang_on_the_seed():
    first, *again = (tsm.fit(LOGNORMAL, tsm.simulate(LARGE), seed=seed) for seed in range(3))
    assert first.prior_dependence()["shift"].abs().max() == pytest.approx(prior_dependence.MATTERS, abs=0.15)
    assert all(spoken(fit) == spoken(first) for fit in again)
    assert all(fit.prior_dependence().equals(first.prior_dependence()) for fit in again)


def test_it_is_quiet_where_the_priors_agree_and_then_needs_no_refit(monkeypatch):
    sample, calls = driver.sample, []
    monkeypatch.setattr(driver, "sample", lambda *arguments: calls.append(sample(*arguments)))
    # With σ known, there is no ridge for the two priors to disagree on.
    known = replace(LOGNORMAL, progression=tsm.AFT("lognormal", "z1 + z2", sigma=0.8))
    for prior in ("paper", "scaled"):
        fit = tsm.fit(replace(known, prior=prior), tsm.simulate(LARGE))
        assert fit.notes == [] and not fit.prior_dependence()["matters"].any()
    assert len(calls) == 2 and fit.prior_dependence().attrs["other"] == "its scales doubled"


@pytest.mark.parametrize(
    ("n", "onset"),
    [
        (1454, {"law": "lognormal", "beta": {"Intercept": 7.94, "z2": -3.04}, "sigma": 4.96}),
        (3000, {"law": "lognormal", "beta": {"Intercept": 10.0, "z2": -4.0}, "sigma": 2.6}),
    ],
    ids=["diffuse", "under 1% events"],
)
@pytest.mark.heavy
def test_a_large_effect_on_a_rare_onset_is_named_and_the_scaled_prior_shrinks_it_less(n, onset):
    cohorts = [tsm.simulate(SMALL | {"onset": onset}, n=n, seed=seed) for seed in range(4)]
    paper = [tsm.fit(LOGNORMAL, people) for people in cohorts]
    assert sum("onset z2" in " ".join(spoken(fit)) for fit in paper) >= 2
    rows = [fit.prior_dependence().query("quantity == 'onset' and term == 'z2'").iloc[0] for fit in paper]
    # The median, since a cohort with no event among the unexposed has no finite estimate.
    errors = np.median([[row["estimate"], row["other"]] for row in rows], axis=0) - onset["beta"]["z2"]
    assert abs(errors[1]) < errors[0]


@pytest.mark.heavy
def test_a_prior_of_the_users_own_is_set_beside_the_default():
    stubborn = replace(model("weibull"), progression=tsm.AFT("weibull", ["z1", "z2"], median=(19, 21)), prior="scaled")
    (note,) = spoken(tsm.fit(stubborn, frame("weibull")))
    assert "The other prior leaves out what you stated" in note and "progression Intercept" in note


def test_a_risk_that_a_designs_adjustment_takes_out_of_range_is_clipped():
    own, other = np.tile([[0.02], [0.01], [0.04]], 11), np.tile([[-0.01], [-0.02], [0.01]], 11)
    table = prior_dependence._table(fitted("weibull")._result, 10, own, other)
    assert list(table["other"]) == [0] * 3 + [-0.01] * 8


def test_a_refit_that_stays_in_doubt_is_reported_and_never_goes_to_nuts(monkeypatch):
    sample = tsm.fit(LOGNORMAL, tsm.simulate(SMALL))._result
    doubting = kernel.SAMPLER._replace(doubt=lambda _: "forced", retry=lambda *_: None, fallback="no such sampler")
    monkeypatch.setattr(kernel, "SAMPLER", doubting)
    monkeypatch.setattr(prior_dependence, "_weights", lambda *_: None)
    (note,) = prior_warning.notes(replace(sample))
    assert "under another prior the sampler did not converge" in note


def test_ctrl_c_during_the_checks_keeps_the_fit(monkeypatch):
    expected = fitted("weibull").summary()

    def interrupted(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(prior_dependence, "_work_out", interrupted)
    with pytest.warns(tsm.FitWarning, match="Interrupted before the checks"):
        assert tsm.fit(model("weibull"), frame("weibull"), min_ess=4000, seed=1).summary().equals(expected)

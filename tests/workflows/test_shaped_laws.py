"""The gamma and generalised gamma laws, from the likelihood to a fit."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import integrate, stats

import tsm_jax as tsm
from tests.support import assert_matches_posterior, cdf, draws_of, finding, frame, model, reference
from tsm_jax.core.priors import log_prior_terms
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.model.binding import bind
from tsm_jax.model.priors import joint
from tsm_jax.model.priors.marginals import density
from tsm_jax.model.priors.of_model import make_prior
from tsm_jax.workflows.analyses.comparison import with_other_laws

slow = pytest.mark.slow
SCENARIO = {
    "onset": {"law": "gengamma", "beta": {"Intercept": 2, "z": -0.4}, "sigma": 0.7, "shape": -0.5},
    "progression": {"law": "gamma", "beta": {"Intercept": 1}, "sigma": 0.6},
    "covariates": {"z": {"kind": "bernoulli"}},
    "visits": {"min_gap": 1, "max_gap": 6, "mean_follow_up": 25},
}
TRUE_MODEL, TRUTH = tsm.Model(tsm.AFT("gengamma", "z"), tsm.AFT("gamma"), prior="scaled"), [2, -0.4, 0.7, -0.5, 1, 0.6]


@cache
def fitted(method="auto"):
    people = tsm.simulate(SCENARIO, n=1000)
    return tsm.fit_ml(TRUE_MODEL, people) if method == "ml" else tsm.fit(TRUE_MODEL, people, method=method, min_ess=500)


@pytest.mark.parametrize("laws", [("gengamma", "gamma"), pytest.param(("gamma", "gengamma"), marks=slow)])
@pytest.mark.heavy
def test_the_likelihood_matches_adaptive_quadrature(x64, laws):
    rng, count = np.random.default_rng(0), 8
    left, state = rng.choice([0, 2.5], count), rng.choice([2, 3], count)
    right, numbers = left + rng.uniform(1, 5, count), rng.uniform([0.5, 0.15, -1.5], [2, 1.6, 2.5], (2, count, 3))
    onset, progression = ((law, *each.T[: 2 + (law == "gengamma")]) for law, each in zip(laws, numbers, strict=True))
    values = tsm.log_likelihood(left, right, state, onset=onset, progression=progression)
    for i, value in enumerate(values):
        own = ((law, *(column[i] for column in rest)) for law, *rest in (onset, progression))
        assert np.exp(value) == pytest.approx(finding(left[i], right[i], state[i], *own), rel=1e-6, abs=1e-11)


def test_the_simulator_draws_from_scipys_laws():
    people = tsm.simulate(SCENARIO, n=1000, latent=True)
    assert stats.kstest(cdf(people["onset"], "gengamma", 2 - 0.4 * people["z"], 0.7, -0.5), "uniform").pvalue > 0.01
    assert stats.kstest(people["progression"], stats.gamma(0.6**-2, scale=np.e * 0.6**2).cdf).pvalue > 0.01


@pytest.mark.heavy
def test_auto_recovers_the_truth_and_its_quantities_follow_the_shape(tmp_path):
    fit, summary = fitted(), fitted().summary()
    assert fit.converged and fit.method == "independence" and summary["term"][3] == "shape"
    assert np.all(np.abs(summary["mean"] - TRUTH) < 3 * summary["sd"])
    assert list(fit.summary(time_ratios=True)["term"]) == ["z"] and not fit.check_fit(part="onset")["flagged"].any()
    draws = fit._structure.reported(np.concatenate(fit._result.used()))
    risks = [cdf(9, "gengamma", intercept + slope, sigma, shape) for intercept, slope, sigma, shape in draws[:, :4]]
    assert fit.cif([9], at={"z": 1}, curves="onset")["estimate"][0] == pytest.approx(np.median(risks), abs=1e-7)
    sojourn = stats.gamma(draws[:, 5] ** -2, scale=np.exp(draws[:, 4]) * draws[:, 5] ** 2)
    np.testing.assert_allclose(fit.sojourn()["estimate"], np.median([sojourn.mean(), sojourn.median()], axis=1), 1e-5)
    fit.save(tmp_path / "fit.nc")
    tsm.load(tmp_path / "fit.nc").report(tmp_path / "report.html")
    assert "normal prior on the shape" in (tmp_path / "report.html").read_text(encoding="utf-8")


@slow
def test_nuts_and_lbfgs_agree_with_auto():
    ours, theirs, maximum = draws_of(fitted()), draws_of(fitted("nuts")), fitted("ml")
    error = np.hypot(convergence.mcse_mean(ours), convergence.mcse_mean(theirs))
    assert np.all(np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error)
    assert maximum.converged and maximum.method == "lbfgs"
    assert np.all(np.abs(maximum.summary()["estimate"] - ours.mean(axis=(0, 1))) < 0.5 * ours.std(axis=(0, 1)))
    np.testing.assert_allclose(maximum.summary()["se"][:4], ours.std(axis=(0, 1))[:4], rtol=0.15)


@slow
def test_a_shape_fixed_at_one_gives_the_weibull_references():
    fixed = model("weibull", ("gengamma", "gengamma"), shape=1)
    assert_matches_posterior(draws_of(tsm.fit(fixed, frame("weibull"), min_ess=2000)), "weibull")
    summary = tsm.fit_ml(fixed, frame("weibull")).summary()
    np.testing.assert_allclose(summary[["estimate", "se"]], reference("ml", "weibull")[["estimate", "se"]], rtol=0.01)


@pytest.mark.parametrize("prior", ["paper", "scaled"])
def test_the_shapes_prior_is_one_normal(x64, prior):
    structure, _ = bind(tsm.Model(tsm.AFT("gengamma"), None, prior=prior), tsm.read(frame("weibull")))
    terms = log_prior_terms(structure.layout, make_prior(structure), np.array([0.3, 2.0, -0.4]))
    assert terms[2] == pytest.approx(stats.norm(0.5, 1).logpdf(-0.4))


def under_the_scaled_prior(law, **fixed):
    return bind(tsm.Model(tsm.AFT(law, **fixed), None, prior="scaled"), tsm.read(frame("weibull")))[0]


def log_prior(structure, values):
    return np.asarray(log_prior_terms(structure.layout, make_prior(structure), np.array(values), normalised=True))


@pytest.mark.parametrize("law", ["gamma", "gengamma"])
def test_the_scaled_prior_is_on_the_spread_that_the_shape_widens(x64, law):
    structure = under_the_scaled_prior(law)
    draws = joint.draw(structure, 20_000, 0)
    intercept, sigma, shape = draws[:, [0, 1, -1]].T
    spread = sigma * (1 - shape**2 + shape**4) ** 0.25
    assert stats.kstest(spread, stats.lognorm(1.25).cdf).pvalue > 0.01
    assert stats.kstest(intercept / spread, stats.t(4, scale=2.5).cdf).pvalue > 0.01
    for point in draws[:5]:
        each = [joint.given(structure, make_prior(structure), i, point).log_prob(x) for i, x in enumerate(point)]
        np.testing.assert_allclose(log_prior(structure, point), each, atol=1e-9)
    grid = np.linspace(0.5, 3, 201)
    for index in (0, 1):
        mass = integrate.trapezoid(density(structure, index, grid), grid)
        assert mass == pytest.approx(np.mean((draws[:, index] > 0.5) & (draws[:, index] < 3)), abs=0.02)


def test_at_its_special_cases_the_scaled_prior_is_that_of_the_plain_law(x64):
    plain = log_prior(under_the_scaled_prior("weibull"), [0.4, 2])
    for shape in (0, 1):
        np.testing.assert_allclose(log_prior(under_the_scaled_prior("gengamma", shape=shape), [0.4, 2]), plain)
    exponential = log_prior(under_the_scaled_prior("exponential"), [0.4])
    np.testing.assert_allclose(log_prior(under_the_scaled_prior("gamma", sigma=1), [0.4]), exponential)


@slow
def test_where_the_data_are_silent_the_scaled_prior_favours_no_extreme_shape():
    def last_term(law):
        stated = replace(model("hpv_like", ("weibull", law)), prior="scaled")
        return tsm.fit(stated, frame("hpv_like")).summary().iloc[-1]

    assert last_term("gengamma")["sd"] < 1  # that of the shape's prior
    # Near zero, a gamma law is like a Weibull law with the square of its sigma.
    sigma = last_term("weibull")
    assert sigma["lower"] < last_term("gamma")["median"] ** 2 < sigma["upper"]


def test_compare_keeps_its_sixteen_pairs_and_takes_these_by_name():
    stated = tsm.Model(tsm.AFT("gengamma", shape=0.5), tsm.AFT("gamma", sigma=0.5))
    assert len(pairs := with_other_laws(stated, None)) == 16 and not any("gamma" in name for name in pairs)
    assert with_other_laws(stated, ["gengamma-gamma"]) == {"gengamma-gamma": stated}


def test_a_covariate_called_shape_keeps_its_name_under_other_laws():
    people = tsm.read(frame("weibull").rename(columns={"z1": "shape"}))
    assert ("onset", "shape") in bind(tsm.Model(tsm.AFT("gamma", "shape"), None), people)[0].names
    with pytest.raises(tsm.DataError, match="Rename that covariate"):
        bind(tsm.Model(tsm.AFT("gengamma", "shape"), None), people)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: tsm.AFT("gamma", shape=2), "no term shape"),
        (lambda: tsm.AFT("gengamma", median=5), "moves with its shape"),
        (lambda: tsm.fit(model("weibull", ("gamma", "weibull")), frame("weibull"), method="gibbs"), "the gamma law"),
        (lambda: tsm.fit_ml(model("weibull", ("weibull", "gengamma")), frame("weibull"), method="em"), "gengamma law"),
        (lambda: tsm.log_likelihood(0, 1, 2, onset=("gengamma", 0, 1), progression=("gamma", 0, 1)), "sigma, shape"),
        (lambda: tsm.simulate(SCENARIO | {"onset": SCENARIO["progression"] | {"law": "gengamma"}}), "needs a shape"),
    ],
)
def test_what_has_no_place_for_them_says_so(attempt, message):
    with pytest.raises(tsm.DataError, match=message):
        attempt()

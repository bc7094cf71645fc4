"""`tsm.pure`, against the references, `tsm.fit` and refits."""

import warnings
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.histories import P, fitted_programme, programme, true_model
from tests.support import assert_matches_posterior, draws_of, fitted_ml, frame, model, reference
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.sampling.one_program import Flag

heavy, slow = pytest.mark.heavy, pytest.mark.slow
KEY = jax.random.key(0)
POINT = {"onset_beta": [2, 0, 0], "onset_sigma": 1, "progression_beta": [1, 0, 0], "progression_sigma": 1}


@cache
def pure_of(name):
    return tsm.pure(model(name), frame(name))


@cache
def scenario_pure():
    return tsm.pure(model("weibull"), scenario="p2-medium", n=100)


def table(pure, parameters):
    """By name, to (..., free) in the order of a summary."""
    sites = pure._structure.by_site(np.zeros(99))
    return np.concatenate(
        [np.asarray(parameters[s])[(...,) if np.ndim(v) else (..., None)] for s, v in sites.items()], -1
    )


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param("cav", "auto", marks=heavy),
        *(pytest.param(*case, marks=slow) for case in [("cav", "gibbs"), ("weibull", "auto"), ("weibull", "nuts")]),
    ],
)
def test_sixteen_fits_under_jit_and_vmap_match_the_reference(name, method):
    pure = pure_of(name)
    many = jax.jit(jax.vmap(lambda key: pure.sample(key, pure.cohort, method=method)))(jax.random.split(KEY, 16))
    draws = table(pure, many.parameters)
    assert draws.shape[:3] == (16, 4, 500) and many.ok.sum() >= 14
    assert_matches_posterior(np.concatenate(draws[np.asarray(many.ok)]).astype(float), name)
    np.testing.assert_allclose(many.mean(lambda p: p["onset_sigma"]), many.parameters["onset_sigma"].mean((1, 2)), 1e-5)


def test_the_diagnostics_are_those_of_the_draws():
    pure = pure_of("weibull")
    draws = pure.sample(KEY)
    mixing = convergence.ess_and_r_hat(table(pure, draws.parameters).astype(float))
    assert draws.ok and draws.pareto_k < 0.7 and draws.rule_error < 0.02
    np.testing.assert_allclose(table(pure, draws.ess), mixing.ess, rtol=0.01)
    np.testing.assert_allclose(table(pure, draws.r_hat), mixing.r_hat, rtol=1e-3)
    assert_matches_posterior(table(pure, draws.parameters).astype(float), "weibull")


def test_a_failure_is_a_code():
    pure = pure_of("weibull")
    assert pure.sample(KEY, lam=-1.0).code == pure.sample(KEY, tau=-1.0).code == Flag.NO_START
    sharp = tsm.simulate("p2-strong", n=len(frame("weibull")), seed=1).query("state > 1")
    sharp = sharp.assign(state=np.where(sharp["z1"] > 0, 2, 3))  # separated, so sigma runs to zero
    assert not pure.sample(KEY, pure.pack(sharp)).ok


@slow
def test_chains_are_thinned_until_they_meet_the_goal_or_the_cap():
    pure = pure_of("weibull")
    longer = pure.sample(KEY, draws=150, min_ess=500)
    assert longer.ok and longer.parameters["onset_sigma"].shape == (4, 150) and table(pure, longer.ess).min() >= 500
    assert pure.sample(KEY, draws=150, min_ess=500, max_draws=150).code == Flag.MIXING


def test_a_posterior_means_derivatives_in_the_priors_match_refits():
    pure = pure_of("weibull")

    def fit(key, log_settings):
        lam, beta_scale = jnp.exp(log_settings)
        return pure.sample(key, lam=lam, beta_scale=beta_scale)

    def mean(key, log_settings):
        return fit(key, log_settings).mean(lambda p: jnp.array([p["progression_sigma"], p["progression_beta"][0]]))

    centre, keys = jnp.log(jnp.array([0.25, 0.3])), jax.random.split(KEY, 4)
    slopes = np.array([jax.jacrev(mean, argnums=1)(key, centre) for key in keys])
    for i, step in enumerate(0.25 * np.eye(2)):
        refits = np.array([(mean(key, centre + step) - mean(key, centre - step)) / 0.5 for key in keys])
        assert_agree(slopes[..., i], refits)


def assert_agree(slopes, refits):
    """Within Monte Carlo error and a tenth; and that error is small enough to tell."""
    error = np.hypot(slopes.std(axis=0, ddof=1), refits.std(axis=0, ddof=1)) / len(slopes) ** 0.5
    assert np.all(np.abs(slopes.mean(axis=0) - refits.mean(axis=0)) < 4 * error + 0.1 * np.abs(refits.mean(axis=0)))
    assert np.any(np.abs(refits.mean(axis=0)) > 6 * error)


@slow
def test_a_posterior_means_derivatives_in_the_loadings_match_refits():
    pure, keys = tsm.pure(model("weibull"), frame("weibull")[:300]), jax.random.split(KEY, 4)

    def mean(key, size):
        return pure.sample(key, loadings=(size, size)).mean(lambda p: jnp.array([p["onset_sigma"], p["onset_beta"][0]]))

    slopes = np.array([jax.jacrev(mean, argnums=1)(key, 0.3) for key in keys])
    assert_agree(slopes, np.array([(mean(key, 0.36) - mean(key, 0.24)) / 0.12 for key in keys]))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param("sim_strong", "em", marks=heavy),
        pytest.param("weibull", "lbfgs", marks=heavy),
        *(pytest.param(*case, marks=slow) for case in [("weibull", "em"), ("hpv_like", "em"), ("hpv_like", "lbfgs")]),
    ],
)
def test_maximise_matches_the_reference(x64, name, method):
    expected = reference("ml", name)
    pure = tsm.pure(model(name, (expected["onset"][0], expected["progression"][0])), frame(name))
    best = jax.jit(lambda cohort: pure.maximise(cohort, method=method))(pure.cohort)
    assert best.ok and best.loglik == pytest.approx(expected["loglik"][0], abs=1e-3)
    np.testing.assert_allclose(table(pure, best.parameters), expected["estimate"], atol=1e-3)


@slow
def test_a_maximums_derivatives_match_refits(x64):
    pure = tsm.pure(model("weibull", ("lognormal", "exponential")), frame("weibull")[:200])

    def maximum(size):
        best = pure.maximise(loadings=(size, -size))
        return jnp.append(
            best.parameters["onset_beta"], jnp.array([best.parameters["onset_sigma"], best.loglik, best.ok])
        )

    assert maximum(0.3)[-1]
    np.testing.assert_allclose(jax.jacfwd(maximum)(0.3), (maximum(0.31) - maximum(0.29)) / 0.02, rtol=0.01, atol=1e-3)


def test_curves_are_those_of_a_fit_even_for_other_people(x64):
    fit, pure, times = fitted_ml(), pure_of("weibull"), np.array([0, 2.0, 10])
    point = pure._structure.by_site(fit.summary()["estimate"].to_numpy())
    for curve, expected in fit.cif(times).groupby("curve"):
        np.testing.assert_allclose(pure.cif(point, pure.cohort, times, curve=curve), expected["estimate"], atol=2e-5)
    alike = pure.pack(frame("weibull")[:50].assign(z1=0.5, z2=1))
    expected = fit.cif([10], at={"z1": 0.5, "z2": 1}).query("curve == 'total'")["estimate"].item()
    assert pure.cif(point, alike, 10) == pytest.approx(expected, abs=2e-5)


@heavy
def test_whole_histories_match_fit():
    fit, pure = fitted_programme("missed"), tsm.pure(true_model("missed"), programme("missed"))
    draws = pure.sample(KEY)
    own, others = table(pure, draws.parameters).astype(float), draws_of(fit)
    error = np.hypot(convergence.mcse_mean(own), convergence.mcse_mean(others))
    assert draws.ok and np.all(np.abs(own.mean(axis=(0, 1)) - others.mean(axis=(0, 1))) < 4 * error)
    risk = draws.mean(lambda p: pure.cif(p, pure.cohort, 10.0))
    assert risk == pytest.approx(fit.cif([10]).query("curve == 'total'")["estimate"].item(), rel=0.02)


def test_one_model_serves_both_precisions_in_one_process():
    pure = tsm.pure(tsm.Model(tsm.AFT("lognormal", "z1"), tsm.AFT("weibull")), scenario="p2-medium", n=100)
    density = tsm.log_posterior(pure._structure.model, tsm.simulate("p2-medium", n=100))
    point = {"onset_beta": np.ones(2), "onset_sigma": 1, "progression_beta": np.ones(1), "progression_sigma": 1}

    def everything(key, by):
        moved = {name: by * np.array(value) for name, value in point.items()}
        draws = pure.sample(key, pure.cohort).parameters["onset_sigma"]
        return draws, pure.cif(moved, pure.simulate(key, moved), 5), pure.cif(moved, pure.cohort, 5), density(moved)

    kept = []
    for x64 in (True, False):
        with jax.enable_x64(x64):
            kept.append(jax.jit(everything).lower(KEY, 1.0))
        assert ("f64>" in kept[-1].as_text()) == x64


@pytest.mark.parametrize("change", [{"onset_beta": [40, 0, 0]}, {"onset_sigma": -1}, {"progression_sigma": np.nan}])
def test_a_cohort_with_no_events_or_impossible_parameters_cannot_be_fitted(change):
    pure = scenario_pure()
    assert np.isfinite(pure.simulate(KEY, POINT).likelihood.groups[0].weight).all()
    assert all(np.isnan(rows.weight).all() for rows in pure.simulate(KEY, POINT | change).likelihood.groups)
    assert np.isnan(pure.cif(POINT | change, pure.cohort, 5)) == ("onset_beta" not in change)


@heavy
def test_a_cohort_with_no_likelihood_has_no_estimates():
    pure = scenario_pure()
    best = pure.maximise(pure.simulate(KEY, POINT | {"onset_sigma": -1}))
    assert not best.ok and np.isnan(table(pure, best.parameters)).all()


def test_packed_cohorts_can_be_stacked():
    pure = tsm.pure(model("weibull"), tsm.simulate("p2-strong", n=300))
    scenario = tsm.pure(
        tsm.Model(tsm.AFT("weibull"), tsm.AFT("weibull"), test_sensitivity=P()), scenario="mammography", n=900
    )
    for own, name, n in [(pure, "p2-medium", 300), (scenario, "mammography", 900)]:
        for seed in range(1, 4):
            other = own.pack(tsm.simulate(name, n=n, seed=seed))
            assert jax.tree.map(np.shape, other) == jax.tree.map(np.shape, own.cohort)


def test_a_smaller_cohort_of_like_histories_fits_the_shapes_of_a_larger():
    regular = {"min_gap": 2, "max_gap": 2, "mean_follow_up": 10, "max_time": 10, "decimals": 0}
    time = {"law": "weibull", "beta": {"Intercept": 2.0}}
    scenario = {"onset": time, "progression": time, "test_sensitivity": 0.7, "visits": regular}
    pure = tsm.pure(tsm.Model(tsm.AFT("weibull"), tsm.AFT("weibull"), test_sensitivity=P()), scenario=scenario, n=5000)
    smaller = pure.pack(tsm.simulate(scenario, n=4000))
    assert jax.tree.map(np.shape, smaller) == jax.tree.map(np.shape, pure.cohort)
    with pytest.raises(tsm.DataError, match="Read the visits first"):
        pure.pack(pd.DataFrame(tsm.simulate(scenario, n=10).to_dict()))


def test_a_cohort_in_another_unit_of_time_is_packed_with_a_warning():
    people = frame("weibull")
    with warnings.catch_warnings(action="error", category=tsm.FitWarning):
        pure_of("weibull").pack(people[:200])
    with pytest.warns(tsm.FitWarning, match="same unit of time"):
        pure_of("weibull").pack(people.assign(left=12 * people["left"], right=12 * people["right"]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda pure: pure.pack(tsm.simulate("p2-strong", n=5000)), "larger than.*Give this one to tsm.pure"),
        (lambda pure: pure.pack(frame("weibull").drop(columns="z1")), "needs z1"),
        (lambda pure: pure.pack(tsm.read(frame("weibull").assign(k=2), count="k")), "counts or weights"),
        (lambda pure: pure.sample(0), "one JAX key"),
        (lambda pure: pure.sample(jax.random.split(KEY)), "one JAX key"),
        (lambda pure: pure.sample(KEY, frame("weibull")), "must come from pure.cohort"),
        (lambda pure: pure.sample(KEY, jax.tree.map(lambda a: a[None], pure.cohort)), "stack of cohorts"),
        (lambda pure: pure.maximise(tsm.pure(model("weibull"), frame("weibull")[1:]).cohort), "another tsm.pure"),
        (lambda pure: pure.cif(POINT, pure.cohort, 1, curve=["onset", "total"]), "curve"),
        (lambda pure: pure.cif(POINT | {"onset_sigma": np.ones(2)}, pure.cohort, 1), "one number for each"),
        (lambda pure: pure.cif(POINT | {"indolent_beta": [0]}, pure.cohort, 1), "Unknown parameter 'indolent_beta'"),
        (lambda pure: pure.cif({"onset_sigam": 1}, pure.cohort, 1), "Did you mean 'onset_sigma'"),
        (lambda pure: pure.sample(KEY, lambda_=1), "setting"),
        (lambda pure: pure.sample(KEY, lam=np.ones(5)), "one for each of the 2 parts"),
        (lambda pure: pure.sample(KEY, method="gibbs", loadings=(1, 1)), "cannot integrate out"),
        (lambda pure: pure.maximise(method="em", loadings=(1, 1)), "Use method='lbfgs'"),
        (lambda pure: pure.simulate(KEY), "scenario="),
        (lambda pure: tsm.pure(model("weibull")), "either data, or a scenario"),
        (
            lambda pure: tsm.pure(
                replace(model("weibull"), onset=tsm.AFT("weibull", "I(z1**2)")), scenario="p2-strong"
            ).simulate(KEY),
            "plain columns",
        ),
    ],
)
def test_misuse_is_refused_with_a_remedy(call, message):
    with pytest.raises(tsm.DataError, match=message):
        call(pure_of("weibull"))

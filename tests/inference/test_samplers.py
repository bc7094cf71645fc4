from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest

import tsm_jax as tsm
from tests.support import MODELS, assert_matches_posterior, data_path, draws_of, fitted, frame, model, reference
from tsm_jax.data.packing import make_target
from tsm_jax.data.structure import bind
from tsm_jax.inference import diagnostics, independence, proposal

slow = pytest.mark.slow


@pytest.mark.parametrize("name", MODELS)
def test_auto_matches_the_reference_posterior_tails_included(name):
    fit, expected = fitted(name), reference("posterior", name)
    assert fit.converged and fit.method == "independence"
    assert fit.summary()[["transition", "term"]].equals(expected[["transition", "term"]])
    assert_matches_posterior(draws_of(fit), name)
    for column, share in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        below = (draws_of(fit) < expected[column].to_numpy()).astype(float)
        error = np.hypot(diagnostics.mcse_mean(below), np.sqrt(share * (1 - share) / 20_000))
        assert np.all(np.abs(below.mean(axis=(0, 1)) - share) < 4 * error)
    if name != "sim_strong":
        assert_matches_posterior(draws_of(fit), name, "bayestsm_posterior")


@pytest.mark.parametrize(
    ("method", "name", "min_ess"),
    [
        ("nuts", "weibull", 400),
        ("gibbs", "weibull", 400),
        *(pytest.param(method, name, 2000, marks=slow) for method in ("nuts", "gibbs") for name in MODELS),
        pytest.param("gibbs-plain", "weibull", 100, marks=slow),
    ],
)
def test_the_other_samplers_match_the_reference_posterior(method, name, min_ess):
    fit = fitted(name, method, min_ess)
    assert fit.converged and fit.method == method
    assert_matches_posterior(draws_of(fit), name)
    if method != "nuts":
        assert fit._draws["acceptance"].mean() == pytest.approx(0.234, abs=0.04)


@pytest.mark.parametrize(
    ("method", "name"),
    [
        ("auto", "hpv_like"),
        *(pytest.param("auto", name, marks=slow) for name in MODELS if name != "hpv_like"),
        pytest.param("nuts", "weibull", marks=slow),
        pytest.param("gibbs", "weibull", marks=slow),
    ],
)
def test_float32_matches_the_reference_posterior(method, name):
    fit = tsm.fit(model(name), data_path(name), method=method, precision="float32", min_ess=2000)
    assert fit.converged and fit._draws["parameters"].dtype == np.float32
    assert_matches_posterior(draws_of(fit), name)
    assert fit.criteria()["waic2"] == pytest.approx(fitted(name).criteria()["waic2"], abs=1.5)


def test_a_poor_proposal_falls_back_to_nuts_and_says_so(monkeypatch):
    def too_narrow(previous, *_):
        return previous._replace(factor=previous.factor / 2)

    monkeypatch.setattr(proposal, "refit", too_narrow)
    monkeypatch.setattr(independence, "_MAX_WARM_UP_DRAWS", 1000)
    with pytest.warns(tsm.FitWarning, match="could not vouch.*NUTS was used"):
        fit = tsm.fit(model("weibull"), frame("weibull"), min_ess=400)
    assert fit.method == "nuts" and fit.converged
    assert_matches_posterior(draws_of(fit), "weibull")


def test_gibbs_proposals_are_frozen_after_warm_up():
    fit = fitted("weibull", "gibbs", 400)
    longer = fit.resume(max_draws=draws_of(fit).shape[1] + 128)
    for before, after in zip(fit._chains.states, longer._chains.states, strict=True):
        assert not np.array_equal(before["position"], after["position"])
        for name in ("onset_factor", "centred_factor", "residual_factor"):
            np.testing.assert_array_equal(before[name], after[name])


def test_divergences_are_reported():
    fit = fitted("weibull", "nuts", 400)
    states = [state | {"step_size": np.array(30.0)} for state in fit._chains.states]
    wild = tsm.Fit(fit._basis, fit._goal, type(fit._chains)(**vars(fit._chains) | {"states": states}))
    with pytest.warns(tsm.FitWarning, match="transitions diverged"):
        assert wild.resume(max_draws=draws_of(fit).shape[1] + 64).divergences > 100


def test_the_proposals_scale_for_onsets_sigma_inverts_with_the_right_jacobian(x64):
    target = make_target(*bind(replace(model("weibull"), loadings=(1, 1)), tsm.read(frame("weibull"))))
    positions = np.linspace(-9, 3, 13)[:, None] + np.zeros(8)
    points = independence._straighten(target, positions)
    restored, log_jacobian = independence._bend(target, jnp.asarray(points))
    slopes = (independence._straighten(target, positions + 1e-6) - points)[:, 3] / 1e-6
    np.testing.assert_allclose(restored, positions, atol=1e-9)
    np.testing.assert_allclose(log_jacobian, -np.log(slopes), atol=1e-5)

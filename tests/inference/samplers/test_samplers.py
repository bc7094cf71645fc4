from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import tsm_jax as tsm
from tests.support import MODELS, assert_matches_posterior, data_path, draws_of, fitted, frame, model, reference
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.independence import conditional_laplace, kernel, proposal
from tsm_jax.inference.independence.reparameterisation import Reparameterisation
from tsm_jax.inference.modes.multimodality import find_modes
from tsm_jax.inference.sampling import driver
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_target
from tsm_jax.model.simulation.built_in import BUILT_IN

slow = pytest.mark.slow


@pytest.mark.parametrize("name", MODELS)
def test_auto_matches_the_reference_posterior_tails_included(name):
    fit, expected = fitted(name), reference("posterior", name)
    assert fit.converged and fit.method == "independence"
    assert fit.summary()[["transition", "term"]].equals(expected[["transition", "term"]])
    assert_matches_posterior(draws_of(fit), name)
    for column, share in (("lower", 0.025), ("median", 0.5), ("upper", 0.975)):
        below = (draws_of(fit) < expected[column].to_numpy()).astype(float)
        error = np.hypot(convergence.mcse_mean(below), np.sqrt(share * (1 - share) / 20_000))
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
@pytest.mark.heavy
def test_float32_matches_the_reference_posterior(method, name):
    fit = tsm.fit(model(name), data_path(name), method=method, precision="float32", min_ess=2000)
    assert fit.converged and fit._draws["parameters"].dtype == np.float32
    assert_matches_posterior(draws_of(fit), name)
    assert fit.criteria()["waic2"] == pytest.approx(fitted(name).criteria()["waic2"], abs=1.5)


@pytest.mark.heavy
def test_a_poor_proposal_falls_back_to_nuts_and_says_so(monkeypatch):
    def too_narrow(previous, *_):
        return previous._replace(factor=previous.factor / 2)

    monkeypatch.setattr(proposal, "refit", too_narrow)
    monkeypatch.setattr(kernel, "_MAX_WARM_UP_DRAWS", 1000)
    with pytest.warns(tsm.FitWarning, match=r"could not vouch.*NUTS was used"):
        fit = tsm.fit(model("weibull"), frame("weibull"), min_ess=400)
    assert fit.method == "nuts" and fit.converged
    assert_matches_posterior(draws_of(fit), "weibull")


@pytest.mark.heavy
def test_chains_that_stick_despite_good_weights_fall_back_to_nuts(monkeypatch):
    advance, stuck_at = driver._advance, {}

    def sticky(runs):
        ((states, chunk),) = advance(runs)
        for name in ("parameters", "log_density", "log_prior") if runs[0].sampler == "independence" else ():
            chunk[name][0] = stuck_at.setdefault((runs[0].seed, name), chunk[name][0, -1].copy())
        return [(states, chunk)]

    monkeypatch.setattr(driver, "_advance", sticky)
    short, ample = (tsm.fit(model("weibull"), frame("weibull"), min_ess=400, max_draws=cap) for cap in (1000, 5000))
    assert short.method == "independence" and not short.converged
    assert ample.method == "nuts" and ample.converged and "had not converged after 5,000" in ample.notes[0]
    assert_matches_posterior(draws_of(ample), "weibull")


@pytest.mark.parametrize("ratios", [False, True])
@pytest.mark.parametrize("rest", [3, 14])
def test_the_proposals_density_is_that_of_its_draws(x64, rest, ratios):
    """Weighted by a normal density over the proposal's own, the draws must have that normal's moments."""
    rng = np.random.default_rng(0)
    factor = np.tril(0.15 * rng.standard_normal((rest, rest)), -1) + np.eye(rest)
    knots, trend = special.ndtri(proposal._LEVELS), np.zeros((3, rest))
    family = proposal.Proposal(*map(jnp.asarray, (knots, [0.8, 0.5], trend, factor, rng.uniform(0, 0.1, rest))))
    points, log_q, _ = map(np.asarray, proposal.sample(jax.random.key(0), family, 0, 40_000, ratios))
    sds = np.r_[1, 2, np.ones(rest - 1)]  # one heavy direction, which only the proposal's tails cover
    z = np.column_stack([points[:, 0], np.linalg.solve(factor, points[:, 1:].T).T]) / sds
    weights = special.softmax(-np.sum(z**2, axis=1) / 2 - log_q)
    for values in (z, z**2 - 1, np.mean(z**2, axis=1, keepdims=True) - 1):
        assert np.all(np.abs(weights @ values) < 4 * np.sqrt(weights**2 @ values**2))


@pytest.mark.heavy
def test_slices_find_the_bulk_of_a_funnel_whose_mode_is_in_its_neck(x64):
    structure, data = bind(model("hpv_like"), tsm.read(frame("hpv_like")))
    target, expected = make_target(structure, data), reference("posterior", "hpv_like")
    ((mode,),) = find_modes([target])
    positions = np.vstack([mode.position, conditional_laplace.rough_draws(np.random.default_rng(0), target, mode)])
    values = structure.reported(np.asarray(jax.vmap(target.full)(positions)))
    errors = np.abs([values[0], values[1:].mean(axis=0)] - expected["mean"].to_numpy()) / expected["sd"].to_numpy()
    assert errors[1].max() < 0.5 < errors[0].max()
    np.testing.assert_allclose(values[1:].std(axis=0), expected["sd"], rtol=0.3)


@slow
def test_with_sixteen_covariates_auto_needs_no_nuts_and_agrees_with_it():
    covariates = BUILT_IN["hpv"]["covariates"] | {f"x{i}": {"kind": "normal"} for i in range(12)}
    data = tsm.read(tsm.simulate(BUILT_IN["hpv"] | {"covariates": covariates}))
    wide = tsm.Model(*(tsm.AFT(law, list(data.covariates)) for law in MODELS["hpv_like"]))
    fast = tsm.fit(wide, data)
    # Squares are skewed, so a short run that underrates a variance underrates its error too.
    nuts = tsm.fit(wide, data, method="nuts", min_ess=4000)
    assert fast.method == "independence" and fast.converged
    centre = draws_of(nuts).mean(axis=(0, 1))
    for power in (1, 2):
        ours, theirs = ((draws_of(fit) - centre) ** power for fit in (fast, nuts))
        error = np.hypot(convergence.mcse_mean(ours), convergence.mcse_mean(theirs))
        assert np.all(np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error)


def test_gibbs_proposals_are_frozen_after_warm_up():
    fit = fitted("weibull", "gibbs", 400)
    longer = fit.resume(max_draws=draws_of(fit).shape[1] + 128)
    for before, after in zip(fit._result.chains.states, longer._result.chains.states, strict=True):
        assert not np.array_equal(before["position"], after["position"])
        for name in ("onset_factor", "centred_factor", "residual_factor"):
            np.testing.assert_array_equal(before[name], after[name])


def test_divergences_are_reported():
    fit = fitted("weibull", "nuts", 400)
    states = [state | {"step_size": np.array(30.0)} for state in fit._result.chains.states]
    wild = tsm.Fit(replace(fit._result, chains=replace(fit._result.chains, states=states)), [])
    with pytest.warns(tsm.FitWarning, match="transitions diverged"):
        assert wild.resume(max_draws=draws_of(fit).shape[1] + 64).divergences > 100


def test_the_non_centred_form_inverts_with_the_right_jacobian(x64):
    target, rng = make_target(*bind(model("weibull"), tsm.read(frame("weibull")))), np.random.default_rng(0)
    coordinates, positions = Reparameterisation.of(target, True, rng.normal(size=8)), 3 * rng.normal(size=(5, 8))
    points = jnp.asarray(coordinates.points(positions))
    restored, log_jacobian = jax.jit(coordinates.positions)(points)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda point: coordinates.positions(point[None])[0][0])))(points)
    np.testing.assert_allclose(restored, positions, atol=1e-9)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobians)[1], atol=1e-9)


def test_a_doubted_proposal_tries_the_non_centred_form_before_nuts(monkeypatch):
    doubts = iter(["a doubt"] * 3)
    monkeypatch.setattr(kernel, "SAMPLER", kernel.SAMPLER._replace(doubt=lambda _: next(doubts, None)))
    fit = tsm.fit(model("weibull"), frame("weibull"), min_ess=2000)
    assert fit.method == "independence" and fit._result.chains.states[0]["ratios"]
    assert_matches_posterior(draws_of(fit), "weibull")


@pytest.mark.parametrize("method", ["gibbs", pytest.param("nuts", marks=slow)])
@pytest.mark.heavy
def test_the_other_samplers_agree_with_auto_under_the_scaled_prior(method):
    scaled, people = replace(model("weibull"), prior="scaled"), frame("weibull")[:700]
    ours, theirs = (draws_of(tsm.fit(scaled, people, method=m, min_ess=n)) for m, n in (("auto", 2000), (method, 400)))
    error = np.hypot(convergence.mcse_mean(ours), convergence.mcse_mean(theirs))
    assert np.all(np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) < 4 * error)


def test_the_proposals_scale_for_onsets_sigma_inverts_with_the_right_jacobian(x64):
    target = make_target(*bind(replace(model("weibull"), loadings=(1, 1)), tsm.read(frame("weibull"))))
    positions = np.linspace(-9, 3, 13)[:, None] + np.zeros(8)
    points = Reparameterisation.of(target).points(positions)
    restored, log_jacobian = Reparameterisation.of(target).positions(jnp.asarray(points))
    slopes = (Reparameterisation.of(target).points(positions + 1e-6) - points)[:, 3] / 1e-6
    np.testing.assert_allclose(restored, positions, atol=1e-9)
    np.testing.assert_allclose(log_jacobian, -np.log(slopes), atol=1e-5)


@pytest.mark.heavy
@pytest.mark.parametrize("method", ["auto", pytest.param("nuts", marks=pytest.mark.slow)])
def test_a_model_with_one_parameter_has_the_posterior_of_a_grid(method, tmp_path):
    people = tsm.read(tsm.simulate("p0-medium", n=300))
    only_onset = tsm.Model(tsm.AFT("exponential"), None, standardize=False)
    fit = tsm.fit(only_onset, people, method=method)
    grid = np.linspace(2, 5, 3001)
    rates = np.exp(-grid)[:, None]
    log_density = np.log(np.exp(-rates * people.left) - np.exp(-rates * people.right)).sum(axis=1)
    weights = np.exp(log_density - log_density.max()) * (1 + grid**2 / 4) ** -2.5
    mean = np.average(grid, weights=weights)
    (row,) = fit.summary().to_dict("records")
    assert fit.converged and row["mean"] == pytest.approx(mean, abs=4 * row["sd"] / row["ess_bulk"] ** 0.5)
    assert row["sd"] == pytest.approx(np.average((grid - mean) ** 2, weights=weights) ** 0.5, rel=0.1)
    assert tsm.fit_ml(only_onset, people).loglik == pytest.approx(log_density.max(), abs=1e-3)
    fit.report(tmp_path / "report.html")

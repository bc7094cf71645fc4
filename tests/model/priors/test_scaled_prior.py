"""The scaled prior, and priors in the user's own units, against SciPy."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro.infer.util import log_density
from scipy import integrate, optimize, stats

import tsm_jax as tsm
from tests.support import ERRORS, draws_of, frame, model
from tsm_jax.core import posterior
from tsm_jax.inference.modes.multimodality import find_modes
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_target
from tsm_jax.model.priors import joint
from tsm_jax.model.priors.marginals import density

PEOPLE = frame("weibull")[:60]
VALUES = np.array([2, 0.5, -0.4, 0.6, 1, 0.3, 0.5, 0.8])
POINT = {
    "onset_beta": VALUES[:3],
    "onset_sigma": VALUES[3],
    "progression_beta": VALUES[4:7],
    "progression_sigma": VALUES[7],
}
SITES = [f"{name}:{term}" for name in ("onset", "progression") for term in ("Intercept", "z1", "z2", "sigma")]
WIDTHS = np.array([2.5, 2.5, 2.5, 2.5, 1.5, 1.5])


def paper(values):
    betas, sigmas = np.delete(values, [3, 7]), values[[3, 7]]
    return stats.t.logpdf(betas, 4).sum() + stats.halfnorm.logpdf(sigmas, scale=10**0.5).sum()


def scaled(values, tau=4, lam=10**0.5, beta_scale=1):
    betas, sigmas = np.delete(values, [3, 7]), values[[3, 7]]
    of_betas = stats.t.logpdf(betas, tau, scale=beta_scale * WIDTHS * np.repeat(sigmas, 3))
    return of_betas.sum() + stats.lognorm.logpdf(sigmas, 1.25, scale=lam / 10**0.5).sum()


def test_the_scaled_density_in_the_pure_function_and_in_numpyro(x64):
    settings = {"tau": 7.0, "lam": 2.0, "beta_scale": 1.5}
    plain, own = model("weibull"), replace(model("weibull", **settings), prior="scaled")
    likelihood = float(jax.jit(tsm.log_posterior(plain, PEOPLE))(POINT)) - paper(VALUES)
    density_of, three_state = tsm.log_posterior(own, PEOPLE), tsm.numpyro_model(own, PEOPLE)
    value, by_lam = jax.jit(jax.value_and_grad(lambda lam: density_of(POINT, lam=lam)))(2.0)
    assert value == pytest.approx(likelihood + scaled(VALUES, **settings), abs=1e-9)
    assert by_lam == pytest.approx((scaled(VALUES, lam=2.0001) - scaled(VALUES, lam=1.9999)) / 2e-4, abs=1e-6)
    sites = dict(zip(SITES, VALUES, strict=True))
    assert jax.jit(lambda: log_density(three_state, (), {}, sites)[0])() == pytest.approx(float(value), abs=1e-6)


def test_on_standardised_units_progression_is_centred_on_the_typical_gap(x64):
    found = PEOPLE[PEOPLE["state"] > 1]
    gap, follow_up = (found["right"] - found["left"]).median(), PEOPLE["right"].replace(np.inf, np.nan)
    typical = follow_up.fillna(PEOPLE["left"]).loc[lambda last: last > 0].median()
    own = tsm.Model(tsm.AFT("weibull"), tsm.AFT("weibull"), prior="scaled")
    point = {"onset_beta": VALUES[:1], "onset_sigma": 0.6, "progression_beta": VALUES[4:5], "progression_sigma": 0.8}
    laws = {"onset": ("weibull", 2, 0.6), "progression": ("weibull", 1, 0.8)}
    expected = tsm.log_likelihood(*PEOPLE.to_numpy().T[:3], **laws).sum() + stats.lognorm.logpdf([0.6, 0.8], 1.25).sum()
    expected += stats.t.logpdf([2, 1], 4, np.log([typical, gap]), 2.5 * np.array([0.6, 0.8])).sum()
    assert jax.jit(tsm.log_posterior(own, PEOPLE))(point) == pytest.approx(float(expected), abs=1e-4)


@pytest.mark.heavy
def test_the_posterior_under_it_matches_a_grid(x64):
    """With onset all but fixed, so that the grid has only progression's intercept and sigma."""
    people = frame("weibull")[:120]
    onset = tsm.AFT("weibull", sigma=0.7, priors={"Intercept": dist.Normal(1.7, 1e-3)})
    own = tsm.Model(onset, tsm.AFT("weibull"), False, prior="scaled")
    ratio, log_sigma = np.meshgrid(np.linspace(-2, 12, 85), np.linspace(-3, 3, 41))
    sigma, found = np.exp(log_sigma), people[people["state"] > 1].to_numpy().T[:3]
    laws = {"onset": ("weibull", 1.7, 0.7), "progression": ("weibull", (ratio * sigma)[..., None], sigma[..., None])}
    log_weights = np.asarray(tsm.log_likelihood(*found, **laws)).sum(axis=-1) + stats.t.logpdf(ratio, 4, scale=2.5)
    weights = np.exp(log_weights + stats.norm.logpdf(log_sigma / 1.25) - log_weights.max())
    draws = draws_of(fit := tsm.fit(own, people, min_ess=4000))
    error = 4 / np.sqrt(fit.summary()["ess_bulk"].min())
    for grid, values in ((log_sigma, np.log(draws[..., 2])), (ratio, draws[..., 1] / draws[..., 2])):
        assert abs(values.mean() - np.average(grid, weights=weights)) < error * values.std()


def test_samplers_start_at_the_peak_in_ratios_and_not_in_the_funnels_neck(x64):
    own = replace(model("weibull"), prior="scaled")
    target, density_of = make_target(*bind(own, tsm.read(PEOPLE))), jax.jit(tsm.log_posterior(own, PEOPLE))

    def at(ratios_and_log_sigmas):
        blocks = ratios_and_log_sigmas.reshape(2, 4)
        sigmas = np.exp(blocks[:, 3])
        betas = blocks[:, :3] * sigmas[:, None]
        return dict(zip(POINT, (betas[0], sigmas[0], betas[1], sigmas[1]), strict=True))

    peak = optimize.minimize(lambda x: -density_of(at(x)) - 4 * (x[3] + x[7]), np.zeros(8)).x
    ((mode,),) = find_modes([target])
    wanted = target.position(np.hstack(list(at(peak).values())))
    assert np.all(np.abs(mode.position - wanted) < 0.15 * np.sqrt(np.diag(mode.covariance)))
    assert mode.value == pytest.approx(float(jax.jit(posterior.log_density)(target, mode.position)), abs=0.01)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("prior", ["paper", "scaled"])
@pytest.mark.heavy
def test_priors_in_the_users_units_mean_what_they_say(x64, standardize, prior):
    people = PEOPLE.assign(z1=60 + 10 * PEOPLE["z1"], left=365 * PEOPLE["left"], right=365 * PEOPLE["right"])
    progression = tsm.AFT("weibull", "z1 * z2", median=3650, time_ratios={"z1": (0.9, 1.05), "z2": (0.2, 3)})
    own = tsm.Model(tsm.AFT("exponential"), progression, standardize, prior=prior)
    structure, _ = bind(own, tsm.read(people))
    full = joint.draw(structure, 20_000, 0)
    *beta, sigma = structure.to_user(full)[:, 2:].T
    average = [1, people["z1"].mean(), people["z2"].mean(), (people["z1"] * people["z2"]).mean()]
    log_median = average @ np.array(beta) + sigma * ERRORS["weibull"].median()
    for values, limits in ((log_median, (1825, 7300)), (beta[1], (0.9, 1.05)), (beta[2], (0.2, 3))):
        low, high = np.log(limits)
        assert stats.kstest(values, stats.norm((low + high) / 2, (high - low) / 3.92).cdf).pvalue > 1e-3

    # The samplers' density and NumPyro's are written separately, and must be the same one.
    density_of, three_state = jax.jit(tsm.log_posterior(own, people)), tsm.numpyro_model(own, people)
    in_numpyro = jax.jit(lambda sites: log_density(three_state, (), {}, sites)[0])
    point = full[np.argmin(np.abs(full).max(axis=1))]
    sites = {":".join(name): value for name, value in zip(structure.names, point, strict=True)}
    assert density_of(structure.by_site(structure.to_user(point))) == pytest.approx(float(in_numpyro(sites)), rel=1e-7)


@pytest.mark.parametrize("index", [0, 3, 4, 5])
def test_the_plotted_density_is_that_of_the_priors_draws(index):
    own = tsm.Model(tsm.AFT("weibull", "z1 + z2"), tsm.AFT("weibull", "z1", median=(1, 30)), prior="scaled")
    structure, _ = bind(own, tsm.read(PEOPLE))
    draws, grid = joint.draw(structure, 20_000, 1)[:, index], np.linspace(0.2, 1.5, 201)
    mass = integrate.trapezoid(density(structure, index, grid), grid)
    assert mass == pytest.approx(np.mean((draws > 0.2) & (draws < 1.5)), abs=0.02)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: replace(model("weibull"), prior="scale"), "Did you mean 'scaled'"),
        (lambda: tsm.AFT("weibull", median=(20, 5)), "two rising numbers"),
        (lambda: tsm.AFT("weibull", median=0), "median must be"),
        (lambda: tsm.AFT("weibull", time_ratios={"z1": 2}), "95% range"),
        (lambda: tsm.AFT("weibull", median=3, priors={"Intercept": dist.Normal()}), "Keep one"),
        (lambda: bind(model("weibull", time_ratios={"z11": (1, 2)}), tsm.read(PEOPLE)), "Did you mean 'z1'"),
    ],
)
def test_bad_priors_are_refused(build, message):
    with pytest.raises(tsm.DataError, match=message):
        build()

"""The architecture page's recipe for a new part, followed for a cure fraction: a share who never have onset."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, special, stats

import tsm_jax as tsm
from tsm_jax.core import cause
from tsm_jax.core.cohort import Likelihood
from tsm_jax.core.last_interval import LastIntervals
from tsm_jax.core.parts import Part
from tsm_jax.model import packing
from tsm_jax.model.statement import Regression


# 1. The definition: what the likelihood is handed, and what the user states.
class Logit(NamedTuple):
    mu: Any


@dataclass(frozen=True)
class Share(Part):
    def given(self, mu):
        return Logit(mu)


@dataclass(frozen=True)
class Logistic(Regression):
    formula: str | None = None
    tau: float = 4.0
    lam: float = 1.0
    beta_scale: float = 1.0
    priors: Mapping = field(default_factory=dict)

    def _as_part(self, name, columns, start):
        return Share(name, "logit", columns, start)


# 2. Its field in the model.
@dataclass(frozen=True)
class CureModel(tsm.Model):
    immune: Logistic = field(default_factory=Logistic)


# 3. Its place in the likelihood.
@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class WithCure(Likelihood):
    def terms(self, parts, rows, rule, integrals=cause):
        times = dict(parts)
        logit = times.pop("immune").mu
        at_risk = jax.nn.log_sigmoid(-logit) + LastIntervals((), None, False).terms(times, rows, rule, integrals)
        return at_risk if rows.needs_quadrature else jnp.logaddexp(jax.nn.log_sigmoid(logit), at_risk)


@pytest.fixture(autouse=True)
def chosen_likelihood(monkeypatch):
    monkeypatch.setattr(packing, "make_likelihood", lambda *bound: WithCure(packing.last_intervals(*bound).groups))


def simulated(n=1500):
    rng = np.random.default_rng(0)
    z, gap, visits = rng.normal(2, 3, n), rng.uniform(1, 4, n), rng.integers(2, 8, n)
    x = np.where(rng.random(n) < special.expit(-1 + 0.2 * z), np.inf, rng.exponential(3, n))
    passed = np.minimum(np.floor(x / gap), visits)
    right = np.where(passed < visits, gap * (passed + 1), np.inf)
    state = np.where(passed == visits, 1, np.where(x + rng.exponential(2, n) <= right, 3, 2))
    return pd.DataFrame({"left": gap * passed, "right": right, "state": state, "z": z})


PEOPLE = simulated()
MODEL = CureModel(tsm.AFT("exponential"), tsm.AFT("exponential"), False, immune=Logistic("z"))
NAMES = [["onset", "Intercept"], ["progression", "Intercept"], ["immune", "Intercept"], ["immune", "z"]]


def closed_form(parameters):
    """Each person's log-likelihood."""
    mu_x, mu_t, intercept, slope = parameters
    (left, right, state, z), a, b = PEOPLE.to_numpy().T, np.exp(-mu_x), np.exp(-mu_t)
    healthy, width, immune = np.exp(-a * left), right - left, special.expit(intercept + slope * z)
    state2 = healthy * a / (b - a) * (np.exp(-a * width) - np.exp(-b * width))
    at_risk = np.select([state == 1, state == 2], [healthy, state2], healthy - np.exp(-a * right) - state2)
    return np.log((1 - immune) * at_risk + immune * (state == 1))


def test_its_maximum_and_standard_errors_match_the_closed_form():
    best = optimize.minimize(lambda p: -closed_form(p).sum(), [1, 0.5, 0, 0])

    def bend(u, v):
        return sum(s * t * closed_form(best.x + s * u + t * v).sum() for s, t in product((1, -1), repeat=2)) / 4e-6

    steps = 1e-3 * np.eye(4)
    covariance = np.linalg.inv([[-bend(u, v) for u in steps] for v in steps])
    fit = tsm.fit_ml(MODEL, PEOPLE, method="lbfgs")
    summary = fit.summary()
    assert fit.converged and summary[["transition", "term"]].to_numpy().tolist() == NAMES
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    np.testing.assert_allclose(summary["estimate"], best.x, atol=1e-3)
    np.testing.assert_allclose(summary["se"], np.sqrt(np.diag(covariance)), rtol=0.01)


def test_sampling_criteria_exports_storage_and_plots_follow_from_it(tmp_path):
    fit = tsm.fit(MODEL, PEOPLE)
    summary = fit.summary()
    assert fit.converged and fit.method == "independence" and "no place for immune" in fit.notes[0]
    assert np.all(np.abs(summary["mean"] - [np.log(3), np.log(2), -1, 0.2]) < 3.5 * summary["sd"])

    exported = fit.to_arviz(log_likelihood=True)
    draw = np.concatenate([exported.posterior[f"{name}_beta"][0, 0] for name in ("onset", "progression", "immune")])
    np.testing.assert_allclose(exported.log_likelihood["state"][0, 0], closed_form(draw), atol=1e-4)
    assert fit.criteria()["dic"] == pytest.approx(-2 * closed_form(summary["mean"]).sum() + 2 * 4, abs=1)

    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", engine="scipy") as saved:
        assert float(saved["immune_beta"].sel(immune_term="z").mean()) == pytest.approx(summary["mean"][3])
    assert [len(fit.plot(kind).axes) for kind in ("forest", "trace", "prior")] == [3, 4, 4]
    assert "immune_beta_scale" in set(fit.sensitivity()["setting"])
    with pytest.raises(TypeError, match="immune"):  # curves have no place for it yet, and do not ignore it
        fit.cif(5)


def test_the_pure_log_posterior_follows_from_it(x64):
    point = {"onset_beta": [1.0], "progression_beta": [0.6], "immune_beta": [-0.8, 0.1]}
    values = np.concatenate(list(point.values()))
    expected = closed_form(values).sum() + stats.t.logpdf(values, 4).sum()
    assert jax.jit(tsm.log_posterior(MODEL, PEOPLE))(point) == pytest.approx(expected, abs=1e-5)


def test_methods_that_know_only_the_papers_likelihood_refuse_it():
    with pytest.raises(tsm.DataError, match="Gibbs sampler fits the paper's model only"):
        tsm.fit(MODEL, PEOPLE, method="gibbs")
    with pytest.raises(tsm.DataError, match="EM fits the paper's model only"):
        tsm.fit_ml(MODEL, PEOPLE)
    with pytest.raises(tsm.DataError, match="Only the paper's model takes loadings"):
        tsm.fit(replace(MODEL, loadings=(2, 2)), PEOPLE)

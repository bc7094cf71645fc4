"""Reference data, shared fits, and independent answers from SciPy."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import tsm_jax as tsm
from tsm_jax.inference.diagnostics import convergence

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
LAWS = ("exponential", "weibull", "loglogistic", "lognormal")
MODELS = {
    "sim_strong": ("lognormal", "lognormal"),
    "hpv_like": ("lognormal", "loglogistic"),
    "weibull": ("weibull", "weibull"),
    "cav": ("weibull", "weibull"),
}
ERRORS = {
    "exponential": stats.gumbel_l,
    "weibull": stats.gumbel_l,
    "loglogistic": stats.logistic,
    "lognormal": stats.norm,
}


def data_path(name):
    if not name.startswith("cav"):
        return FIXTURES / "data" / f"{name}.csv"
    path = Path(os.environ.get("TSM_CAV_FOLDER", ROOT.parent / "shared" / "data")) / f"{name}.csv"
    if not path.exists():
        pytest.skip("the cav data are GPL and not in this repository; set TSM_CAV_FOLDER")
    return path


def frame(name):
    return pd.read_csv(data_path(name))


def reference(table, name=None):
    rows = pd.read_csv(FIXTURES / "reference" / f"{table}.csv")
    return rows if name is None else rows[rows["data"] == name].reset_index(drop=True)


def model(name, laws=None, standardize=False, **aft):
    columns = list(frame(name).columns[3:])
    return tsm.Model(*(tsm.AFT(law, columns, **aft) for law in laws or MODELS[name]), standardize, prior="paper")


@cache
def fitted(name, method="auto", min_ess=4000):
    return tsm.fit(model(name), data_path(name), method=method, min_ess=min_ess, seed=1)


@cache
def fitted_ml(name="weibull", method="lbfgs"):
    return tsm.fit_ml(model(name), data_path(name), method=method)


def draws_of(fit):
    """(chains, draws, parameters), in the order of the summary."""
    return fit._result.values


def assert_matches_posterior(draws, name, table="posterior"):
    """The tolerances that come with the reference tables."""
    expected = reference(table, name)
    error = np.hypot(convergence.mcse_mean(draws), expected["mcse_mean"])
    assert np.all(np.abs(draws.mean(axis=(0, 1)) - expected["mean"]) < 4 * error)
    if table == "posterior" and convergence.ess_and_r_hat(draws)[0].min() >= 2000:
        np.testing.assert_allclose(draws.std(axis=(0, 1)), expected["sd"], rtol=0.1)


def log_gamma_error(shape):
    """Prentice's error, from SciPy's logarithm of a gamma variable."""
    law, sign = stats.loggamma(shape**-2, np.log(shape**2) / abs(shape), 1 / abs(shape)), np.sign(shape)
    below, inverse = (law.cdf, law.ppf) if shape > 0 else (law.sf, law.isf)
    return SimpleNamespace(
        logpdf=lambda z: law.logpdf(sign * z), cdf=lambda z: below(sign * z), ppf=lambda u: sign * inverse(u)
    )


def error_of(law, sigma, shape=None):
    return ERRORS[law] if law in ERRORS else log_gamma_error(sigma if law == "gamma" else shape)


def cdf(time, law, mu, sigma, shape=None):
    with np.errstate(divide="ignore", over="ignore"):
        return error_of(law, sigma, shape).cdf((np.log(time) - mu) / sigma)


def finding(left, right, state, onset, progression):
    """P(state 2 or 3 in (left, right]) by adaptive quadrature over onset's own CDF."""
    law, mu, sigma, *shape = onset
    error = error_of(law, sigma, *shape)

    def integrand(u):
        progressed = cdf(max(right - np.exp(mu + sigma * error.ppf(u)), 0), *progression)
        return progressed if state == 3 else 1 - progressed

    return integrate.quad(integrand, cdf(left, *onset), cdf(right, *onset), epsabs=1e-12, epsrel=1e-9, limit=200)[0]


def command(*arguments):
    return [sys.executable, "-m", "tsm_jax", *map(str, arguments)]


def run_python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment, cwd=ROOT
    )
    assert done.returncode == 0, done.stderr
    return done.stdout

from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import tsm_jax as tsm
from tests.support import reference, run_python
from tsm_jax.core.integrals import finding as finding_integral
from tsm_jax.core.integrals.quadrature import LADDER
from tsm_jax.core.laws import EXTREME, Time

pytestmark = pytest.mark.usefixtures("x64")
PAIRS = list(product(("weibull", "loglogistic", "lognormal"), repeat=2))
PARAMETERS = ["onset_mu", "onset_sigma", "progression_mu", "progression_sigma"]


def cases(pair):
    table = reference("loglik")
    return table[(table["onset_law"] == pair[0]) & (table["progression_law"] == pair[1])]


def evaluate(pair, rows, p):
    outcome = (rows[name].to_numpy() for name in ("left", "right", "state"))
    return tsm.log_likelihood(*outcome, onset=(pair[0], p[0], p[1]), progression=(pair[1], p[2], p[3]))


@pytest.mark.parametrize("pair", PAIRS, ids="-".join)
def test_matches_the_reference_in_every_regime_with_correct_gradients(pair):
    rows = cases(pair)
    p = rows[PARAMETERS].to_numpy().T
    assert rows["regime"].nunique() == 6
    # Far inside the reference's tolerance of 1e-5 for 99% and 1e-3 for all.
    np.testing.assert_allclose(evaluate(pair, rows, p), rows["loglik"], rtol=0, atol=1e-7)

    gradient = jax.jit(jax.grad(lambda p: evaluate(pair, rows, p).sum()))(p)
    assert np.isfinite(gradient).all()
    for k in range(4):
        step = 1e-4 * p[k | 1] * np.eye(4)[k, :, None]
        difference = (evaluate(pair, rows, p + step) - evaluate(pair, rows, p - step)) / 2e-4
        np.testing.assert_allclose(gradient[k] * p[k | 1], difference, rtol=1e-4, atol=1e-4)


def test_two_exponentials_match_the_closed_form_under_vmap():
    a, b, left, right = 0.3, 1.1, 2.0, 5.0
    state2 = np.exp(-a * left) * a / (b - a) * (np.exp(-a * (right - left)) - np.exp(-b * (right - left)))
    expected = [np.exp(-a * left), state2, np.exp(-a * left) - np.exp(-a * right) - state2]
    laws = {"onset": ("exponential", -np.log(a), 7.0), "progression": ("exponential", -np.log(b), 1.0)}
    values = jax.vmap(lambda state: tsm.log_likelihood(left, right, state, **laws))(jnp.array([1, 2, 3]))
    np.testing.assert_allclose(np.exp(values), expected, rtol=1e-10)


def test_has_no_floor_deep_in_the_tails():
    """State 3 by time 2 when both times are sharply near 3: about exp(-3000)."""
    x = np.linspace(0.5, 1.5, 200_001)
    z = [(np.log(time) - np.log(3)) / 0.02 for time in (x, 2 - x)]
    expected = special.logsumexp(stats.norm.logpdf(z[0]) - np.log(0.02 * x) + stats.norm.logcdf(z[1])) + np.log(
        x[1] - x[0]
    )
    sharp = ("lognormal", np.log(3), 0.02)
    assert tsm.log_likelihood(0.0, 2.0, 3, onset=sharp, progression=sharp) == pytest.approx(expected, rel=1e-3)
    assert tsm.log_likelihood(1e3, np.inf, 1, onset=sharp, progression=sharp) == pytest.approx(
        stats.norm.logsf(np.log(1e3 / 3) / 0.02)
    )


@cache
def value_and_gradient(pair):
    def total(p, left, right, state):
        values = tsm.log_likelihood(left, right, state, onset=(pair[0], p[0], p[1]), progression=(pair[1], p[2], p[3]))
        return values.sum(), values

    return jax.jit(jax.grad(total, has_aux=True))


@pytest.mark.parametrize(
    "pair", [("weibull", "lognormal"), ("lognormal", "loglogistic"), ("loglogistic", "weibull")], ids="-".join
)
@given(
    mu=st.tuples(st.floats(-3, 5), st.floats(-3, 5)),
    log_sigma=st.tuples(st.floats(-3, 2), st.floats(-3, 2)),
    gaps=st.lists(st.sampled_from([1e-9, 0.01, 1.0, 3.0, 20.0]), min_size=4, max_size=4),
)
def test_the_outcomes_of_any_schedule_sum_to_one_with_finite_gradients(pair, mu, log_sigma, gaps):
    visits = np.cumsum([0.0, *gaps])
    left, right = np.r_[visits[:-1], visits[:-1], visits[-1]], np.r_[visits[1:], visits[1:], np.inf]
    p = np.array([mu[0], np.exp(log_sigma[0]), mu[1], np.exp(log_sigma[1])])
    gradient, values = value_and_gradient(pair)(p, left, right, np.array([2] * 4 + [3] * 4 + [1]))
    assert np.exp(values).sum() == pytest.approx(1, abs=1e-6)
    assert np.isfinite(gradient).all() and np.isfinite(values).all()


def test_no_follow_up_adds_nothing_and_impossible_rows_are_nan():
    laws = {"onset": ("weibull", 1.0, 0.5), "progression": ("weibull", 1.0, 0.5)}
    values = tsm.log_likelihood([0, 2, -1, 1, 1], [np.inf, 1, 2, np.inf, 2], [1, 2, 3, 2, 4], **laws)
    assert values[0] == 0 and np.isnan(values[1:]).all()
    with pytest.raises(tsm.DataError, match="Did you mean 'weibull'"):
        tsm.log_likelihood(0, 1, 2, onset=("weibul", 0, 1), progression=("weibull", 0, 1))


def test_float32_inputs_give_float32_that_is_close():
    rows = cases(("lognormal", "weibull")).query("regime != 'narrow_interval'")
    single = rows.astype(dict.fromkeys(["left", "right", *PARAMETERS], np.float32))
    values = evaluate(("lognormal", "weibull"), single, single[PARAMETERS].to_numpy().T)
    assert values.dtype == np.float32
    np.testing.assert_allclose(values, rows["loglik"], atol=1e-3)


@pytest.mark.parametrize(
    ("loadings", "sigma_x", "sigma_t"),
    [
        ((0.8, 0.6), 0.7, 0.5),
        ((-3.0, 3.0), 0.7, 0.5),
        ((3.0, 3.0), 0.02, 0.5),
        ((1.0, 3.0), 2.0, 0.02),
        ((0.0, 0.0), 0.7, 0.5),
    ],
)
def test_the_integrated_confounder_matches_the_bivariate_normal(loadings, sigma_x, sigma_t):
    mu_x, mu_t = 1.5, 0.3
    sd_x, sd_t = np.hypot(sigma_x, loadings[0]), np.hypot(sigma_t, loadings[1])
    rho = loadings[0] * loadings[1] / (sd_x * sd_t)

    def exact(left, right, advanced):
        def integrand(z):
            t = stats.norm(mu_t + rho * sd_t * z, sd_t * np.sqrt(1 - rho**2))
            return stats.norm.pdf(z) * (t.cdf if advanced else t.sf)(np.log(right - np.exp(mu_x + sd_x * z)))

        return integrate.quad(integrand, (np.log(left) - mu_x) / sd_x if left else -9, (np.log(right) - mu_x) / sd_x)[0]

    laws = {"onset": ("lognormal", mu_x, sigma_x), "progression": ("lognormal", mu_t, sigma_t), "loadings": loadings}
    values = tsm.log_likelihood([2.0, 2, 0, 4], [5.0, 5, 3, np.inf], [2, 3, 3, 1], **laws)
    expected = [exact(2, 5, False), exact(2, 5, True), exact(0, 3, True), stats.norm.sf(np.log(4), mu_x, sd_x)]
    np.testing.assert_allclose(np.exp(values), expected, rtol=1e-6)
    assert tsm.cumulative_incidence(3.0, **laws) == pytest.approx(expected[2], rel=1e-5)


def test_using_the_package_changes_no_global_setting():
    code = "import jax, tsm_jax as tsm; tsm.simulate('hpv', n=5); tsm.fit, tsm.grid; print(jax.numpy.ones(1).dtype)"
    assert run_python(code).strip() == "float32"


def test_second_derivatives_stay_finite_in_float32():
    """A maximum's implicit derivative needs them."""
    rng = np.random.default_rng(0)
    mu, left, width = (rng.uniform(*ends, 2000).astype(np.float32) for ends in [(-3, 3), (-1, 2), (0.1, 0.5)])
    left, advanced, one = np.maximum(left, 0), rng.random(2000) < 0.5, np.ones_like(mu)

    def total(mu):
        times = Time(EXTREME, mu, 0.55 * one), Time(EXTREME, -one, one)
        return finding_integral.log_finding(*times, left, width, advanced, LADDER[1]).sum()

    assert np.isfinite(jax.jit(lambda mu: jax.jvp(jax.grad(total), (mu,), (one,))[1])(mu)).all()

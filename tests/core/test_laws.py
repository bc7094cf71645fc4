import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from tests.support import ERRORS
from tsm_jax.core import latent
from tsm_jax.core.integrals import intervals
from tsm_jax.core.laws import LAWS, Time
from tsm_jax.core.special import normal

pytestmark = pytest.mark.usefixtures("x64")
DISTINCT = ("weibull", "loglogistic", "lognormal")


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 2e-6), (np.float64, 1e-12)])
def test_normal_functions_match_scipy_far_into_the_tails(dtype, tolerance):
    z = np.concatenate([np.linspace(-40, 9, 2001), [-1e3, -1e6]]).astype(dtype)
    log_p = -np.geomspace(0.6932, 1e9, 2001).astype(dtype)
    np.testing.assert_allclose(jax.jit(normal.log_cdf)(z), special.log_ndtr(z.astype(float)), tolerance, tolerance)
    np.testing.assert_allclose(
        jax.jit(normal.lower_quantile)(log_p), special.ndtri_exp(log_p.astype(float)), tolerance, tolerance
    )


@pytest.mark.parametrize("law", [name for name, law in LAWS.items() if not law.is_shaped])
def test_every_law_matches_scipy_and_inverts(law):
    error, expected, z = LAWS[law].error, ERRORS[law], jnp.linspace(-30, 5, 141)
    np.testing.assert_allclose(jax.jit(error.log_pdf)(z), expected.logpdf(z), rtol=1e-12, atol=1e-12)
    for upper, exact in ((True, expected.logsf(z)), (False, expected.logcdf(z))):
        np.testing.assert_allclose(jax.jit(error.log_tail)(z, upper), exact, rtol=1e-11, atol=1e-11)
        small = exact < np.log(0.5)
        np.testing.assert_allclose(jax.jit(error.tail_quantile)(exact[small], upper), z[small], atol=1e-10)


@jax.jit
def truncated(key, time, start, length):
    return latent.draw(key, time, intervals.between(time, start, length)), latent.draw(
        key, time, intervals.beyond(time, start)
    )


@pytest.mark.parametrize("law", DISTINCT)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@given(
    mu=st.floats(-20, 20),
    log_sigma=st.floats(-4, 2),
    start=st.sampled_from([0, 1e-6, 1, 1e4]),
    log_length=st.floats(-20, 8),
)
def test_truncated_draws_stay_inside_their_bounds(law, dtype, mu, log_sigma, start, log_length):
    full = lambda value: np.full(500, value, dtype)  # noqa: E731
    time = Time(LAWS[law].error, full(mu), full(np.exp(log_sigma)))
    inside, beyond = map(np.asarray, truncated(jax.random.key(0), time, full(start), full(np.exp(log_length))))
    slack = 200 * np.finfo(dtype).eps
    low = np.log(start) if start else -np.inf
    assert np.isfinite(inside).all() and np.isfinite(beyond).all()
    assert inside.min() >= low - slack and inside.max() <= np.log(start + np.exp(log_length)) + slack
    assert beyond.min() >= low - slack


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (12, 12.5), (-40, -39.9)])
def test_truncated_draws_have_the_right_distribution_even_where_the_cdf_rounds_to_one(low, high):
    ones = np.ones(20_000)
    time = Time(LAWS["lognormal"].error, 0 * ones, ones)
    draws, _ = truncated(jax.random.key(1), time, np.exp(low) * ones, (np.exp(high) - np.exp(low)) * ones)
    assert stats.kstest(np.asarray(draws), stats.truncnorm(low, high).cdf).pvalue > 1e-3

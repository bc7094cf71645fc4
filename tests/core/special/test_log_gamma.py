"""The error of the gamma and generalised gamma laws, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

from tests.support import log_gamma_error
from tsm_jax.core.laws import EXTREME, NORMAL
from tsm_jax.core.special import log_gamma

pytestmark = pytest.mark.usefixtures("x64")
SHAPES = np.array([-3, -1, -0.31, -0.29, -0.01, 0.01, 0.1, 0.29, 0.31, 0.44, 0.46, 0.7, 1, 2, 3])[:, None]
Z = np.linspace(-36, 36, 1441)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 3e-5)])
def test_the_density_and_both_tails_match_scipy_and_invert(dtype, tolerance):
    z, shapes = Z.astype(dtype), SHAPES.astype(dtype)
    k = shapes.astype(float) ** -2
    x = k * np.exp(shapes * z.astype(float))
    with np.errstate(divide="ignore"):
        below, above = np.log(special.gammainc(k, x)), np.log(special.gammaincc(k, x))
    density = np.array([log_gamma_error(float(shape)).logpdf(z.astype(float)) for (shape,) in shapes])
    seen = density > -600
    np.testing.assert_allclose(np.asarray(log_gamma.log_pdf(z, shapes))[seen], density[seen], tolerance, tolerance)
    for upper in (False, True):
        exact = np.where((shapes > 0) == upper, above, below)
        np.testing.assert_allclose(
            np.asarray(log_gamma.log_tail(z, upper, shapes))[seen], exact[seen], tolerance, tolerance
        )
        small = seen & (exact < np.log(0.5))
        inverted = log_gamma.tail_quantile(np.where(small, exact, -1).astype(dtype), upper, shapes)
        np.testing.assert_allclose(np.asarray(inverted)[small], (z + 0 * shapes)[small], tolerance, tolerance)


@pytest.mark.parametrize(("shape", "error"), [(0.0, NORMAL), (1e-13, NORMAL), (-1e-13, NORMAL), (1.0, EXTREME)])
def test_it_is_lognormal_at_zero_and_weibull_at_one(shape, error):
    z, log_p = np.linspace(-60, 12, 145), -np.geomspace(0.7, 1e5, 145)
    np.testing.assert_allclose(log_gamma.log_pdf(z, shape), error.log_pdf(z), 1e-10)
    for upper in (False, True):
        np.testing.assert_allclose(log_gamma.log_tail(z, upper, shape), error.log_tail(z, upper), 1e-10, 1e-13)
        np.testing.assert_allclose(
            log_gamma.tail_quantile(log_p, upper, shape), error.tail_quantile(log_p, upper), 1e-10
        )
    assert log_gamma.log_mean(np.array(0.7), np.array(shape)) == pytest.approx(error.log_mean(np.array(0.7)))


@pytest.mark.heavy
def test_gradients_match_differences_through_zero_and_stay_finite_far_out():
    @jax.jit
    def both(x, shape):
        return log_gamma.log_tail(x, x > 0, shape) + log_gamma.log_pdf(x, shape), log_gamma.tail_quantile(
            -0.7 - x * x, x > 0, shape
        )

    slopes = jax.jit(jax.vmap(jax.jacrev(both, (0, 1))))
    x, shape = (each.ravel() for each in np.meshgrid([-4, -0.2, 0.5, 3], [-1, -0.3, -1e-9, 0, 1e-4, 0.3, 2]))
    for i, (step, turn) in enumerate(1e-5 * np.eye(2)):
        differences = (np.array(both(x + step, shape + turn)) - np.array(both(x - step, shape - turn))) / 2e-5
        np.testing.assert_allclose(np.array(slopes(x, shape))[:, i], differences, rtol=1e-5, atol=1e-5)
    far = (each.ravel() for each in np.meshgrid([-1e7, -1e3, 1e3, 1e7], [-50, -1, -1e-9, 0, 1e-4, 0.3, 50]))
    assert np.isfinite(slopes(*far)).all()


@pytest.mark.parametrize("shape", [-0.8, -9e-4, 2e-3, 0.5, 2])
def test_the_mean_is_the_integral(shape):
    mean = integrate.quad(lambda z: np.exp(0.6 * z + log_gamma_error(shape).logpdf(z)), -60, 60, points=[-3, 0, 3])[0]
    assert log_gamma.log_mean(np.array(0.6), np.array(shape)) == pytest.approx(np.log(mean), abs=1e-7)
    assert log_gamma.log_mean(np.array(1.3), np.array(-0.8)) == np.inf


def test_the_reference_error_is_scipys_generalised_gamma():
    for shape in (-0.7, 1.5):
        law = stats.gengamma(shape**-2, shape, scale=(shape**2) ** (1 / shape))
        np.testing.assert_allclose(log_gamma_error(shape).cdf(np.log([0.2, 3])), law.cdf([0.2, 3]))

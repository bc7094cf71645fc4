import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsm_jax as tsm
from tests.support import finding

pytestmark = pytest.mark.usefixtures("x64")


def test_the_papers_estimates_give_its_published_risks():
    """HPV-16, -18, -31 and other, at mean age."""
    laws = {
        "onset": ("lognormal", 7.94 + np.array([-3.04, -1.40, -1.37, 0]), 4.96),
        "progression": ("loglogistic", -0.02 + np.array([-2.12, -0.47, -0.33, 0]), 2.71),
    }
    np.testing.assert_allclose(tsm.cumulative_incidence(20.0, **laws), [0.2989, 0.1795, 0.1758, 0.1147], atol=5e-4)
    progression = tsm.cumulative_incidence(10.0, curve="progression", **laws)
    np.testing.assert_allclose(progression, [0.8374, 0.7370, 0.7269, 0.7020], atol=5e-4)


@pytest.mark.parametrize("curve", ["onset", "progression", "total"])
@given(mu=st.tuples(st.floats(-3, 5), st.floats(-3, 5)), log_sigma=st.tuples(st.floats(-3, 2), st.floats(-3, 2)))
def test_curves_rise_within_zero_and_one(curve, mu, log_sigma):
    times, sigma = np.r_[0, np.geomspace(1e-4, 1e6, 60), np.inf], np.exp(log_sigma)
    laws = {"onset": ("weibull", mu[0], sigma[0]), "progression": ("loglogistic", mu[1], sigma[1])}
    risks = np.asarray(tsm.cumulative_incidence(times, curve=curve, **laws))
    assert risks[0] == 0 and risks[-1] == 1 and risks.max() <= 1
    assert np.diff(risks).min() > -1e-7


def test_the_total_curve_and_its_gradient_match_adaptive_quadrature():
    def exact(mu):
        return finding(0, 6, 3, ("weibull", 1.5, 0.6), ("lognormal", mu, 0.8))

    value, slope = jax.value_and_grad(
        lambda mu: tsm.cumulative_incidence(6.0, onset=("weibull", 1.5, 0.6), progression=("lognormal", mu, 0.8))
    )(0.5)
    assert value == pytest.approx(exact(0.5), abs=1e-7)
    assert slope == pytest.approx((exact(0.501) - exact(0.499)) / 0.002, rel=1e-4)

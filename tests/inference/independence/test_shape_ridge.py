"""The reparameterisation that straightens a free shape's ridge."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import tsm_jax as tsm
from tests.support import cdf, frame, model
from tsm_jax.inference.independence.reparameterisation import Reparameterisation
from tsm_jax.inference.independence.shape_ridge import Shear
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_target


def target_of(*transitions):
    return make_target(*bind(tsm.Model(*transitions, standardize=False), tsm.read(frame("weibull"))))


def keeping(levels, shape):
    """The mu and sigma under which this shape has the quantiles of mu 1, sigma 0.8 and shape 0.5."""

    def quantiles(shape):
        return [optimize.brentq(lambda z, p=p: cdf(np.exp(z), "gengamma", 0, 1, shape) - p, -60, 20) for p in levels]

    return np.linalg.solve(np.column_stack([[1, 1], quantiles(shape)]), 1 + 0.8 * np.array(quantiles(0.5)))


@pytest.mark.parametrize("levels", [(0.01, 0.15), (0.1, 0.9)])
def test_a_ridge_that_keeps_two_quantiles_becomes_straight(x64, levels):
    shapes = np.array([0.5, 0.51, -0.5, 2])
    ridge = np.array([[*keeping(levels, shape), shape] for shape in shapes])
    ridge[:, 1] = np.log(np.expm1(ridge[:, 1]))
    along = (ridge[1] - ridge[0]) / 0.01
    shear = Shear.around(target_of(tsm.AFT("gengamma"), None), Mode(ridge[0], np.outer(along, along), 0))
    sheared = shear.applied(ridge)
    np.testing.assert_allclose(sheared[0], ridge[0], atol=1e-9)
    assert np.ptp(sheared[:, :2], axis=0).max() < 0.1 * np.ptp(ridge[:, :2], axis=0).max()


@pytest.mark.parametrize("ratios", [False, True])
def test_the_sheared_reparameterisation_inverts_with_the_right_jacobian(x64, ratios):
    target, rng = target_of(tsm.AFT("gengamma", "z1"), tsm.AFT("gengamma")), np.random.default_rng(0)
    factor, positions = rng.normal(size=(7, 7)), 2 * rng.normal(size=(6, 7))
    shear = Shear.around(target, Mode(rng.normal(size=7), factor @ factor.T, 0))
    assert len(shear.places) == 2 and np.isfinite(shear.tables).all() and shear.tables[:, 1].min() > 0
    coordinates = Reparameterisation.of(target, ratios, rng.normal(size=7), shear.tables)
    restored, log_jacobian = jax.jit(coordinates.positions)(points := jnp.asarray(coordinates.points(positions)))
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda point: coordinates.positions(point[None])[0][0])))(points)
    np.testing.assert_allclose(restored, positions, atol=1e-7)
    np.testing.assert_allclose(log_jacobian, np.linalg.slogdet(jacobians)[1], atol=1e-7)


def test_a_fixed_shape_or_sigma_leaves_no_ridge():
    for fixed in ({"shape": 1}, {"sigma": 1}):
        assert not Shear.around(target_of(tsm.AFT("gengamma", **fixed), None), Mode(np.zeros(2), np.eye(2), 0)).places


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_shape_that_few_findings_leave_open_stays_on_the_fast_path(seed):
    fit = tsm.fit(model("hpv_like", ("gengamma", "weibull")), frame("hpv_like"), seed=seed)
    assert fit.converged and fit.method == "independence" and fit._draws["acceptance"].mean() > 0.7

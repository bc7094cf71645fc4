from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy import stats

import tsm_jax as tsm
from tests.support import frame, model, reference
from tsm_jax.core import parameters
from tsm_jax.core.integrals.quadrature import LADDER, STANDARD
from tsm_jax.core.likelihoods.rows import cast
from tsm_jax.core.parts import Transition
from tsm_jax.core.posterior import log_density, log_likelihood, log_likelihoods, plain_log_likelihood
from tsm_jax.inference.modes.mode import curvatures
from tsm_jax.inference.runtime import parallel
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_target

pytestmark = pytest.mark.usefixtures("x64")
MEANS = reference("posterior", "weibull")["mean"].to_numpy()


def target_of(people, rule=STANDARD):
    return make_target(*bind(model("weibull"), tsm.read(people)), rule)


def test_the_blocked_density_is_the_sum_over_people_plus_the_papers_prior():
    people, target = frame("weibull"), target_of(frame("weibull"))
    design = np.column_stack([np.ones(len(people)), people[["z1", "z2"]]])
    laws = {
        "onset": ("weibull", design @ MEANS[:3], MEANS[3]),
        "progression": ("weibull", design @ MEANS[4:7], MEANS[7]),
    }
    total = tsm.log_likelihood(*people.to_numpy().T[:3], **laws).sum()
    betas, sigmas = np.delete(MEANS, [3, 7]), MEANS[[3, 7]]
    prior = (stats.t.logpdf(betas, 4) - stats.t.logpdf(0, 4)).sum() + stats.halfnorm.logpdf(sigmas, scale=10**0.5).sum()
    jacobian = np.log(1 - np.exp(-sigmas)).sum()
    for each in (target, target.trimmed()):
        assert parallel.call(log_density, each, target.position(MEANS)) == pytest.approx(
            float(total) + prior + jacobian, abs=1e-5
        )


@pytest.mark.parametrize("copies", [1, 12])
def test_each_position_of_a_chunk_has_its_own_total_whatever_the_batch(copies):
    """A larger cohort has larger blocks, and takes the chunk in several batches."""
    people = frame("weibull").loc[np.tile(np.arange(800), copies)]
    target = target_of(people.assign(z1=people["z1"] + np.arange(len(people)) * 1e-5), LADDER[0]._replace(single=False))
    assert (target.batch < 128) == (copies > 1)
    workings = target.to_working(MEANS * np.linspace(0.9, 1.1, 128)[:, None])
    some = [0, 63, 64, 127]
    expected = [parallel.call(plain_log_likelihood, target, workings[i]) for i in some]
    np.testing.assert_allclose(parallel.call(log_likelihoods, target, workings)[some], expected, rtol=1e-10)


def test_curvature_by_differences_matches_automatic_gradients():
    target = target_of(frame("weibull"))
    position, gradient = np.asarray(target.position(MEANS)), jax.jit(jax.grad(log_density, argnums=1))
    (local,) = curvatures([target], [position], with_prior=True)
    hessian = (
        np.array([gradient(target, position + step) - gradient(target, position - step) for step in 1e-5 * np.eye(8)])
        / 2e-5
    )
    np.testing.assert_allclose(local.gradient, gradient(target, position), atol=0.02)
    np.testing.assert_allclose(local.information, -hessian, rtol=1e-3, atol=0.02)


@pytest.mark.heavy
def test_a_float32_total_over_a_million_people_keeps_its_decimals():
    """The people are all distinct. Identical people share their rounding errors, which no way of summing mends."""
    people = frame("weibull").loc[np.tile(np.arange(800), 1250)]
    large = target_of(people.assign(z1=people["z1"] + np.linspace(-0.05, 0.05, 10**6)), LADDER[1])
    points = [
        np.asarray(large.working(large.position(MEANS + shift)), np.float32).astype(float) for shift in (0, 1e-4, -1e-4)
    ]
    double = replace(large, rule=LADDER[1]._replace(single=False))
    exact = np.array(parallel.spread(log_likelihood, [(double, point) for point in points]))
    single = cast(replace(large, offset=np.array(round(exact[0]), float)), np.float32)
    with jax.enable_x64(False):
        totals = np.array([parallel.call(log_likelihood, single, point.astype(np.float32)) for point in points])
    # The total is near -1.4 million, where float32 steps by 0.125.
    np.testing.assert_allclose(totals - totals[0], exact - exact[0], atol=0.02)


def test_every_kind_of_support_maps_onto_the_line_and_back():
    parts = Transition("onset", "weibull", 1, 0), Transition("progression", "weibull", 1, 2)
    layout = parameters.Layout(parts, (0, 1, 2, 3), ((-np.inf, np.inf), (0, np.inf), (-np.inf, 2), (1, 3)))
    position = np.array([-1.0, 0.3, 1.2, -0.7])
    values, log_jacobian = parameters.constrain(layout, position)
    np.testing.assert_allclose(parameters.unconstrain(layout, values), position)
    slopes = np.diag(jax.jacfwd(lambda p: parameters.constrain(layout, p)[0])(position))
    np.testing.assert_allclose(log_jacobian, np.log(np.abs(slopes)), atol=1e-12)

"""A prior's support is its true one, in fits, in NumPyro and after saving."""

import json

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro import handlers
from numpyro.distributions import constraints
from numpyro.distributions.transforms import AffineTransform, ExpTransform

import tsm_jax as tsm
from tests.support import draws_of, frame, model
from tsm_jax.model.priors import distributions

PRIORS = {
    "improper": (lambda: dist.ImproperUniform(constraints.positive, (), ()), (0, np.inf)),
    "improper interval": (lambda: dist.ImproperUniform(constraints.interval(-1, 2), (), ()), (-1, 2)),
    "domain": (
        lambda: dist.TransformedDistribution(dist.Beta(2, 2), AffineTransform(1, -3, constraints.unit_interval)),
        (-2, 1),
    ),
    "no domain": (lambda: dist.TransformedDistribution(dist.HalfNormal(1), AffineTransform(0, 2)), (0, np.inf)),
    "two steps": (
        lambda: dist.TransformedDistribution(dist.Normal(), [ExpTransform(), AffineTransform(1, -1)]),
        (-np.inf, 1),
    ),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_support_is_found_and_survives_saving(name):
    build, bounds = PRIORS[name]
    restored = distributions.rebuild(json.loads(json.dumps(distributions.describe("z", build()))))
    assert distributions.support("z", build()) == distributions.support("z", restored) == bounds
    assert distributions.declared_bounds(restored.support) == distributions.declared_bounds(build().support)

    three_state = tsm.numpyro_model(model("weibull", priors={"z2": build()}), frame("weibull")[:20])
    point = {f"{part}:{term}": 0.5 for part in ("onset", "progression") for term in ("Intercept", "z1", "z2", "sigma")}

    @jax.jit
    def traced_bounds():
        support = handlers.trace(handlers.substitute(three_state, point)).get_trace()["onset:z2"]["fn"].support
        support = getattr(support, "base_constraint", support)
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)

    assert tuple(map(float, traced_bounds())) == bounds


@pytest.mark.heavy
def test_a_coefficient_that_must_be_positive_stays_so_against_the_data(tmp_path):
    """Onset's z2 is -0.4 in truth."""
    onset = tsm.AFT("weibull", "z2", priors={"z2": PRIORS["improper"][0]()})
    tsm.fit(tsm.Model(onset, tsm.AFT("exponential")), frame("weibull")[:200], min_ess=200).save(tmp_path / "fit.nc")
    slopes = draws_of(tsm.load(tmp_path / "fit.nc").resume())[..., 1]
    assert slopes.min() > 0 and np.median(slopes) < 0.1

"""The likelihood of whole histories, against the references, SciPy and the laws of probability."""

from dataclasses import replace
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, special

import tsm_jax as tsm
from tests.histories import CASES, P, as_visits, case_model, case_visits, read
from tests.support import ERRORS, LAWS, cdf
from tsm_jax.core.integrals import quick_finding, symptoms
from tsm_jax.core.integrals.quadrature import PRECISE, QUICK, STANDARD
from tsm_jax.core.likelihoods.one_person import as_times
from tsm_jax.core.posterior import log_likelihood
from tsm_jax.inference.modes.mode import curvatures
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_likelihood, make_target

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("ignore::tsm_jax.errors.FitWarning")]


def cases(quick):
    marks = {True: (), False: pytest.mark.slow}
    return [
        pytest.param(case, id=f"{case['case']}-{case['name']}", marks=marks[case["case"] in quick]) for case in CASES
    ]


def case_data(case):
    return read(case_visits(case), baseline=0, truncated=case["truncated"])


@pytest.mark.parametrize("case", cases(range(23)))
def test_each_person_matches_the_reference(case):
    values = tsm.pointwise_log_likelihood(case_model(case), case_data(case))(case["parameters"])
    np.testing.assert_allclose(values, case["loglik"], atol=1e-8)


@pytest.mark.parametrize("case", cases((10, 11, 17)))
@pytest.mark.heavy
def test_gradients_are_finite_and_agree_with_differences(case):
    pointwise = tsm.pointwise_log_likelihood(case_model(case), case_data(case))
    point, unravel = ravel_pytree(jax.tree.map(jnp.asarray, case["parameters"], is_leaf=lambda x: isinstance(x, list)))
    weights = np.random.default_rng(0).uniform(0.5, 1.5, 40)

    def total(point):
        return weights @ pointwise(unravel(point))

    differences = [(total(point + step) - total(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(jax.grad(total)(point), differences, rtol=1e-5, atol=1e-5)


@pytest.mark.heavy
def test_a_fit_sees_the_same_likelihood_with_the_right_curvature_and_the_short_cut_is_close():
    case = CASES[8]
    structure, data = bind(case_model(case, prevalent_state3=P()), case_data(case))
    target, parameters = make_target(structure, data, STANDARD), case["parameters"] | {"prevalent_state3_beta": [-0.85]}
    in_user_units = np.concatenate([np.ravel(parameters[site]) for site in structure.by_site(np.zeros(99))])
    position = np.asarray(
        target.position(np.linalg.solve(structure.to_user.matrix, in_user_units - structure.to_user.shift))
    )
    value = jax.jit(lambda target, position: log_likelihood(target, target.working(position)))
    (local,) = curvatures([target], [position], with_prior=False)
    expected = float(tsm.pointwise_log_likelihood(structure.model, data)(parameters).sum())
    assert local.value == pytest.approx(expected, abs=1e-6)
    assert value(replace(target, rule=QUICK), position) == pytest.approx(expected, abs=2e-3)
    for direction in np.random.default_rng(0).standard_normal((5, len(position))):
        down, middle, up = (float(value(target, position + step * direction)) for step in (-1e-3, 0, 1e-3))
        assert local.gradient @ direction == pytest.approx((up - down) / 2e-3, rel=1e-3)
        assert direction @ local.information @ direction == pytest.approx((2 * middle - up - down) / 1e-6, rel=1e-3)


VISITS = [0.0, 1.3, 3.0, 3.4]
EVERYTHING = {"test_sensitivity": P(), "prevalent": P(link="probit"), "immune": P()}
LAWS_OF_BOTH = tsm.AFT("weibull"), tsm.AFT("loglogistic")


def outcomes(symptomatic, truncated):
    """Every way through `VISITS`, as histories; and the weights that add them up, which integrate over symptoms."""
    histories, weights = [[(time, 1) for time in VISITS]], [1.0]
    points, masses = np.polynomial.legendre.leggauss(40)
    for k, time in list(enumerate(VISITS))[truncated:]:
        negatives = [(earlier, 1) for earlier in VISITS[:k]]
        for finding in (2,) if symptomatic else (2, 3):
            histories, weights = [*histories, [*negatives, (time, finding)]], [*weights, 1.0]
        for u, mass in zip((points + 1) / 2, masses / 2, strict=True) if symptomatic and k else ():
            gap = time - VISITS[k - 1]
            histories, weights = (
                [*histories, [*negatives, (VISITS[k - 1] + gap * u**4, 3)]],
                [*weights, 4 * u**3 * gap * mass],
            )
    return as_visits(histories), np.array(weights)


def random_parameters(structure, rng):
    full = rng.normal(0.5, 1, len(structure.names))
    full[list(structure.layout.sigmas)] = rng.uniform(0.4, 1.6, len(structure.layout.sigmas))
    return structure.by_site(full)


@pytest.mark.parametrize(
    ("model", "truncated"),
    [
        (tsm.Model(*LAWS_OF_BOTH, **EVERYTHING, indolent=P()), False),
        (tsm.Model(*LAWS_OF_BOTH, **EVERYTHING, indolent=P(), state3_sensitivity=P()), False),
        (tsm.Model(*LAWS_OF_BOTH, **EVERYTHING, state3_sensitivity=1), True),
        (tsm.Model(*LAWS_OF_BOTH, prevalent=0.2, state3_sensitivity=P()), False),
        (tsm.Model(*LAWS_OF_BOTH, **EVERYTHING, indolent=0.3, symptomatic=True), False),
        (tsm.Model(*LAWS_OF_BOTH, **EVERYTHING, symptomatic=True), True),
    ],
)
@pytest.mark.parametrize("baseline", [0, pytest.param(-2.5, marks=pytest.mark.slow)])
def test_the_outcomes_of_a_schedule_sum_to_one(model, truncated, baseline):
    visits, weights = outcomes(model.symptomatic, truncated)
    data = read(visits, baseline=baseline, truncated=truncated)
    pointwise, (structure, _) = tsm.pointwise_log_likelihood(model, data), bind(model, data)
    for seed in range(10):
        chances = np.exp(pointwise(random_parameters(structure, np.random.default_rng(seed))))
        assert weights @ chances == pytest.approx(1, abs=1e-5)


def test_each_part_at_its_neutral_value_gives_the_papers_model():
    """Whether it is fixed there, or estimated and sent there."""
    case = CASES[0]
    data, paper = case_data(case), replace(case_model(case), test_sensitivity=None)
    (a, b), (c, d), z = case["parameters"]["onset_beta"], case["parameters"]["progression_beta"], data.covariates["z"]
    laws = {
        "onset": ("loglogistic", (a + b * z).to_numpy(), 2.0),
        "progression": ("loglogistic", (c + d * z).to_numpy(), 2.5),
    }
    expected = tsm.log_likelihood(data.left, data.right, data.state, **laws)
    neutral = {"test_sensitivity": 1, "state3_sensitivity": 1, "prevalent": 0, "immune": 0, "indolent": 0}
    fixed = tsm.pointwise_log_likelihood(replace(paper, **neutral), data)
    np.testing.assert_allclose(fixed(case["parameters"]), expected, atol=1e-9)
    far = {f"{name}_beta": [80 * value - 40] for name, value in neutral.items()} | {"prevalent_state3_beta": [0]}
    estimated = tsm.pointwise_log_likelihood(replace(paper, **dict.fromkeys(neutral, P())), data)
    np.testing.assert_allclose(estimated(case["parameters"] | far), expected, atol=1e-8)


def test_delayed_entry_divides_by_the_chance_of_being_healthy_then():
    people = pd.DataFrame(
        {"left": [3, 5, 0, 4], "right": [np.inf, 7, 2, np.inf], "state": [1, 3, 2, 1], "entry": [1, 5, 0, 4]}
    )
    parameters = {"onset_beta": [1.5], "onset_sigma": 0.7, "progression_beta": [0.5], "progression_sigma": 1.1}
    values = tsm.pointwise_log_likelihood(tsm.Model(*LAWS_OF_BOTH), tsm.read(people, entry="entry"))(parameters)
    laws = {"onset": ("weibull", 1.5, 0.7), "progression": ("loglogistic", 0.5, 1.1)}
    expected = tsm.log_likelihood(*people.to_numpy().T[:3], **laws) - np.log1p(
        -cdf(people["entry"].to_numpy(), *laws["onset"])
    )
    np.testing.assert_allclose(values, expected, atol=1e-9)


@pytest.mark.parametrize("laws", [("weibull", "lognormal"), ("loglogistic", "weibull")])
def test_the_density_of_symptoms_matches_scipy_for_sharp_and_singular_laws(laws):
    rng = np.random.default_rng(0)
    mu, sigma = rng.normal(1, 0.7, (2, 60)), np.exp(rng.uniform(np.log(0.1), np.log(3), (2, 60)))
    left, width = np.where(rng.random(60) < 0.4, 0, rng.uniform(0, 4, 60)), np.exp(rng.uniform(-2, 2.5, 60))
    times = as_times(*zip(laws, mu, sigma, strict=True))
    values = jax.jit(symptoms.log_density, static_argnums=4)(*times, left, width, PRECISE)

    def reference(i):
        """Over the logit of the share of the interval that passes before onset."""
        shares = np.linspace(-120, 120, 200_001)
        x, t = left[i] + width[i] * special.expit(shares), width[i] * special.expit(-shares)
        logs = [
            ERRORS[law].logpdf((np.log(v) - m) / s) - np.log(s * v)
            for law, v, m, s in zip(laws, (x, t), mu[:, i], sigma[:, i], strict=True)
        ]
        return special.logsumexp(sum(logs) + np.log(t) + special.log_expit(shares)) + np.log(240 / 200_000)

    with np.errstate(over="ignore"):
        expected = np.array([reference(i) for i in range(60)])
    assert np.sum(expected > -200) > 40
    np.testing.assert_allclose(values[expected > -200], expected[expected > -200], atol=1e-4)


@pytest.mark.parametrize("laws", list(pairwise([*LAWS, LAWS[0]])))
def test_the_short_cut_is_close_for_smooth_laws(laws):
    x, t = (laws[0], 2.0, 1.0), (laws[1], 1.0, 1.0)
    for left, width, advanced in [(0, 3, True), (2, 1, False), (20, 4, True), (6, 0.01, True), (0, 12, False)]:
        arguments = (jnp.array(value) for value in (float(left), float(width), advanced))

        def integrand(onset, left=left, width=width, advanced=advanced):
            reached = cdf(left + width - onset, *t)
            return ERRORS[laws[0]].pdf(np.log(onset) - 2) / onset * (reached if advanced else 1 - reached)

        expected = np.log(integrate.quad(integrand, left, left + width, epsabs=0)[0])
        assert quick_finding.log_finding(*as_times(x, t), *arguments) == pytest.approx(expected, abs=5e-3)


def test_one_long_history_pads_nobody_and_a_longer_one_is_refused():
    rng, model = np.random.default_rng(0), tsm.Model(*LAWS_OF_BOTH, test_sensitivity=P())
    short = [[(0, 1), (time, 1), (time + 1, 1 + i % 2)] for i, time in enumerate(rng.uniform(1, 3, 5000))]

    def size(histories):
        groups = make_likelihood(*bind(model, read(as_visits(histories)))).groups
        return sum(leaf.size for leaf in jax.tree.leaves(groups))

    assert size([*short, [(k / 20, 1) for k in range(100)]]) < 1.05 * size(short)
    with pytest.raises(tsm.DataError, match=r"1 person has more than the limit of 100 tests: row 5001"):
        size([*short, [(k / 20, 1) for k in range(101)]])


def test_the_order_of_the_people_changes_no_tile():
    case = CASES[17]
    visits = case_visits(case).assign(z=lambda rows: rows["z"].round())
    model = replace(case_model(case), standardize=False)
    targets = [make_target(*bind(model, read(rows, baseline=0)), STANDARD) for rows in (visits, visits[::-1])]
    for own, other in zip(*(target.likelihood.groups for target in targets), strict=True):
        for name in ("cell", "move", "weight", "span"):
            np.testing.assert_array_equal(getattr(own, name), getattr(other, name))

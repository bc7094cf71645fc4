"""The forward pass, against the references, sums to one, matrix exponentials and the three-state integrals."""

from itertools import pairwise, product

import jax
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from scipy import linalg

import tsm_jax as tsm
from tests import histories
from tests.graphs import CASES, EXPONENTIAL, P, case_model, case_panel, read
from tsm_jax.core.integrals.quadrature import LADDER, STANDARD
from tsm_jax.core.posterior import log_likelihood, log_likelihoods, plain_log_likelihood
from tsm_jax.model.binding import bind
from tsm_jax.model.graphs import rows
from tsm_jax.model.graphs.three_states import PARTS
from tsm_jax.model.packing import panels
from tsm_jax.model.packing.targets import make_likelihood, make_target
from tsm_jax.workflows.pure.arguments import full_vector

heavy, slow = pytest.mark.heavy, pytest.mark.slow


def named(cases, quick, others):
    return [pytest.param(case, id=case["name"], marks=() if case["case"] in quick else others) for case in cases]


@pytest.mark.parametrize("case", named(CASES, (1, 3, 6, 8), heavy))
def test_each_person_matches_the_reference(x64, case):
    values = tsm.pointwise_log_likelihood(case_model(case), case_panel(case))(case["parameters"])
    np.testing.assert_allclose(values, case["loglik"], atol=2e-5)


@pytest.mark.parametrize("case", named(CASES, (1,), slow))
def test_gradients_agree_with_differences(x64, case):
    pointwise = tsm.pointwise_log_likelihood(case_model(case), case_panel(case))
    point, unravel = ravel_pytree({name: np.array(values) for name, values in case["parameters"].items()})

    def total(at):
        return pointwise(unravel(at)).sum()

    differences = [(total(point + step) - total(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(jax.grad(total)(point), differences, rtol=1e-5, atol=1e-6)


def test_a_samplers_value_and_gradient_are_those_of_the_plain_likelihood(x64):
    structure, data = bind(case_model(CASES[0]), case_panel(CASES[0]))
    target, point = make_target(structure, data, STANDARD), full_vector(structure, CASES[0]["parameters"])
    value, gradient = jax.jit(jax.value_and_grad(log_likelihood, argnums=1))(target, point)
    exact, free = jax.jit(jax.grad(plain_log_likelihood, argnums=1))(target, point), list(structure.layout.free)
    assert value == pytest.approx(sum(CASES[0]["loglik"]), abs=1e-4)
    np.testing.assert_allclose(np.array(gradient)[free], np.array(exact)[free], atol=1e-6)


def random_graph(rng):
    """With a cycle, a misreport, a share at baseline and a treatment; and the rest by chance."""
    laws = ["exponential", "weibull", "loglogistic", "lognormal"]
    names = ["a -> b", "b -> a", "b -> c", *(name for name in ("a -> c", "c -> b") if rng.random() < 0.5)]
    transitions, parameters = {}, {"b as a_beta": rng.normal(size=2), "start b_beta": rng.normal(size=1)}
    for name in names:
        law, kind = laws[rng.integers(4)], rng.integers(4)
        transitions[name] = (
            tsm.AFT(law, clock="baseline") if kind == 0 else tsm.AFT(law, never=0.3 if kind == 1 else None)
        )
        parameters |= {f"{name}_beta": rng.normal(0.7, 0.5, 1), f"{name}_sigma": rng.uniform(0.4, 1.5)}
    transitions["a -> b"], parameters["a -> b_steps"] = tsm.Piecewise([1.7]), rng.normal(size=1)
    parameters["a -> b_beta"] *= -1
    seen_as = {"b as a": P("time_in_state"), "b as c": 0.1, "a as b": 0.05, "c as a": 0.2}
    return tsm.Multistate(transitions, seen_as=seen_as, start={"b": P()}, treated={"c": "b"}), parameters


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=slow) for seed in range(1, 6))])
def test_all_outcomes_of_a_schedule_sum_to_one(x64, monkeypatch, seed):
    model, parameters = random_graph(np.random.default_rng(seed))
    monkeypatch.setattr(rows, "problems", lambda *_: [])  # the impossible ones must come to nothing
    outcomes = enumerate(product("abc", repeat=4))
    visits = [(i, time, finding) for i, own in outcomes for time, finding in zip((0, 1, 2.5, 3), own, strict=True)]
    values = tsm.pointwise_log_likelihood(model, read(pd.DataFrame(visits, columns=["id", "time", "finding"])))
    assert np.exp(values(parameters)).sum() == pytest.approx(1, abs=1e-6)


@heavy
@pytest.mark.parametrize(
    "more, steps",
    [
        ({}, [2, 5, 4]),
        ({"treated": {"b": "b"}}, [2, 6, 4]),
        ({"seen_as": {"c as b": 0.1}}, [2, 6, 5]),
        ({"back": ["b -> a"]}, [4, 7, 4]),
    ],
)
def test_rows_that_their_neighbours_imply_are_left_out_at_no_loss(x64, monkeypatch, more, steps):
    ways = ["a -> b", "b -> c", *more.get("back", [])]
    model = tsm.Multistate(dict.fromkeys(ways, EXPONENTIAL), **{key: more[key] for key in more.keys() - {"back"}})
    data = read(histories.as_visits([list(enumerate(own)) for own in ("aaaa", "aaabbbc", "abccc")]))
    assert list(make_likelihood(*bind(model, data)).groups[0].count) == steps
    point = {f"{name}_beta": [0.3 * i] for i, name in enumerate(ways)}
    values = tsm.pointwise_log_likelihood(model, data)(point)
    monkeypatch.setattr(panels, "_without_implied", lambda _, rows: rows)
    np.testing.assert_allclose(values, tsm.pointwise_log_likelihood(model, data)(point), atol=1e-8)


def test_a_large_cohort_starts_with_finer_cells_however_its_people_are_counted():
    structure, data = bind(tsm.ready_made("cervix"), tsm.read(tsm.simulate("cervix", n=200)))
    few, many = (make_likelihood(structure, data, np.full(len(data), count)) for count in (1, 100))
    assert (few.first_rule.nodes, many.first_rule.nodes) == (16, 24)


def test_constant_hazards_give_matrix_exponentials_also_through_an_exact_state(x64):
    rates = {"a -> b": 0.4, "b -> a": 0.7, "b -> ill": 0.5, "ill -> a": 0.9, "ill -> dead": 0.2}
    model = tsm.Multistate(dict.fromkeys(rates, EXPONENTIAL), exact=["ill", "dead"], start="first")
    history = [(2, "b"), (3, "a"), (4.5, "ill"), (6, "b"), (30, "ill"), (31, "dead")]
    data = read(histories.as_visits([history, [(0, "a"), (1, "a")]]))
    generator = np.zeros((4, 4))
    for name, rate in rates.items():
        generator[tuple(model.states.index(state) for state in name.split(" -> "))] = rate
    watched, expected = generator * [1, 1, 0, 0] - np.diag(generator.sum(axis=1)), 0
    for (start, state), (end, finding) in pairwise(history):
        chances = linalg.expm(watched * (end - start))[model.states.index(state)]
        expected += np.log((chances @ generator if finding in model.exact else chances)[model.states.index(finding)])
    values = tsm.pointwise_log_likelihood(model, data)({f"{name}_beta": [-np.log(r)] for name, r in rates.items()})
    assert values[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, id=str(c["case"]), marks=heavy if i % 6 == 3 else slow) for i, c in enumerate(histories.CASES)],
)
def test_a_models_graph_has_its_likelihood_at_random_parameters(x64, case):
    model, rng = histories.case_model(case), np.random.default_rng(case["case"])
    data = histories.read(histories.case_visits(case), baseline=0, truncated=case["truncated"])
    own, of_graph = (tsm.pointwise_log_likelihood(each, data) for each in (model, model.as_multistate()))
    for _ in range(5):
        point = {name: np.array(v) * rng.uniform(0.7, 1.3, np.shape(v)) for name, v in case["parameters"].items()}
        renamed = {
            f"{part}_{kind}": point[f"{name}_{kind}"] * (-1 if " as " in part else 1)
            for (part, name), kind in product(PARTS.items(), ("beta", "sigma"))
            if f"{name}_{kind}" in point
        }
        np.testing.assert_allclose(of_graph(renamed), own(point), atol=1e-3)


@heavy
def test_float32_and_few_cells_stay_close_and_finite_far_from_the_data(x64):
    case = CASES[10]
    structure, data = bind(case_model(case), case_panel(case))
    target, point = make_target(structure, data, LADDER[1]), np.asarray(full_vector(structure, case["parameters"]))
    value = jax.jit(log_likelihood)
    assert value(target, point) == pytest.approx(sum(case["loglik"]), abs=0.02)
    for far in np.random.default_rng(0).normal(0, 20, (50, len(point))):
        far[list(structure.layout.sigmas)] = np.exp(far[list(structure.layout.sigmas)] / 8)
        assert np.isfinite(value(target, far))


@heavy
def test_in_float32_a_batch_of_draws_has_the_density_of_an_exact_state(x64):
    """The first of 8 cells is exactly as wide as a narrow one may be, so rounding decides which it is."""
    laws = {"a -> b": (2.3, 0.7), "b -> c": (1.1, 0.9), "c -> dead": (1.2, 0.8), "b -> dead": (2.5, 0.6)}
    model = tsm.Multistate(dict.fromkeys(laws, tsm.AFT("weibull")), exact=["dead"])
    point = {
        f"{name}_{kind}": [v] for name, own in laws.items() for kind, v in zip(("beta", "sigma"), own, strict=True)
    }
    times = np.cumsum(np.random.default_rng(0).uniform(0.5, 2, (64, 2)), axis=1)
    data = read(histories.as_visits([[(0, "a"), (seen, "b"), (died, "dead")] for seen, died in times]))
    structure, bound = bind(model, data)
    draws = np.tile(full_vector(structure, point), (2, 1))
    values = jax.jit(log_likelihoods)(make_target(structure, bound, LADDER[1]), draws)
    np.testing.assert_allclose(values, tsm.pointwise_log_likelihood(model, data)(point).sum(), atol=0.02)


@pytest.mark.parametrize("rates", [(0.2, 4), (2, 6), (30, 60)])
def test_a_fast_cycle_keeps_its_balance_over_a_long_gap(x64, rates):
    model = tsm.Multistate({"a -> b": EXPONENTIAL, "b -> a": EXPONENTIAL})
    pointwise = tsm.pointwise_log_likelihood(model, read(histories.as_visits([[(60, "b")], [(60, "a")]])))
    values = pointwise({f"{name}_beta": [-np.log(rate)] for name, rate in zip(model.transitions, rates, strict=True)})
    np.testing.assert_allclose(np.exp(values), np.array(rates) / sum(rates), rtol=1e-8)

import re

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import tsm_jax as tsm
from tests.histories import CASES, case_model, case_visits, read
from tests.support import frame, model, run_python
from tsm_jax.core import curvature
from tsm_jax.core.laws import NORMAL, Time
from tsm_jax.core.quadrature import LADDER
from tsm_jax.core.rows import cast
from tsm_jax.inference import devices, driver, maximum
from tsm_jax.inference.mode import Mode
from tsm_jax.model.binding import bind
from tsm_jax.model.packing import make_target
from tsm_jax.quantities import planning

slow = pytest.mark.slow


def scaled(x, by):
    return {"product": x * by}


@pytest.mark.parametrize("limit", [1, 4])
def test_spread_is_a_map_whether_or_not_it_stacks(monkeypatch, limit):
    monkeypatch.setattr(devices, "batch_limit", lambda: limit)
    shared = np.float32(3)
    inputs = [(np.arange(2 + i % 2, dtype=np.float32) + i, shared) for i in range(11)]
    for (x, by), output in zip(inputs, devices.spread(scaled, inputs), strict=True):
        np.testing.assert_array_equal(output["product"], x * by)


SHARDED = """
import jax, numpy as np, tsm_jax as tsm
from tests.support import *
from tsm_jax.inference import devices

used, run_batch = set(), devices._run_batch

def recording(function, batch, brief):
    used.add((function.__name__, jax.numpy.zeros(1).device.id, len(batch)))
    return run_batch(function, batch, brief)

devices._run_batch, devices.batch_limit = recording, lambda: 16   # stack, as on an accelerator
fit = tsm.fit(model("weibull"), frame("weibull"), chains=6)
assert_matches_posterior(draws_of(fit), "weibull")
from tsm_jax.model.scenarios import load_scenario
from tsm_jax.workflows.simulating import simulate_many
cohorts = simulate_many(load_scenario("p0-medium"), 50, [(seed,) for seed in range(6)])
np.testing.assert_allclose(cohorts[4].frame(load_scenario("p0-medium"), False), tsm.simulate("p0-medium", n=50, seed=4))
for name in ("propose", "accept", "screen"):
    assert {(name, device, 2) for device in range(3)} <= used, used
print("sharded")
"""


@pytest.mark.heavy
def test_chains_and_data_sets_are_stacked_and_sharded_over_several_devices():
    assert "sharded" in run_python(SHARDED, JAX_NUM_CPU_DEVICES="3")


def test_a_tpu_gets_float32(monkeypatch):
    assert devices.resolve_precision("auto") == "float64"
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert devices.resolve_precision("auto") == "float32"


@pytest.mark.parametrize(("platform", "dtype"), [("cuda", np.float64), ("tpu", np.float32)])
@pytest.mark.parametrize("name", ["mode", "independence", "nuts", "gibbs", "gibbs-plain", "em", "lbfgs"])
def test_it_lowers_for_accelerators_without_host_callbacks(platform, dtype, name):
    standardised = model("weibull", ("lognormal", "weibull"), standardize=True)
    assert_lowers(make_target(*bind(standardised, tsm.read(frame("weibull")))), platform, dtype, name)


@pytest.mark.parametrize(("platform", "dtype"), [pytest.param("cuda", np.float64, marks=slow), ("tpu", np.float32)])
@pytest.mark.parametrize("name", ["independence", *(pytest.param(n, marks=slow) for n in ("mode", "nuts", "lbfgs"))])
@pytest.mark.parametrize("case", [CASES[10], CASES[17]], ids=["found by tests", "symptomatic"])
def test_whole_histories_lower_too(platform, dtype, name, case):
    data = read(case_visits(case), baseline=0, truncated=case["truncated"])
    assert_lowers(make_target(*bind(case_model(case), data)), platform, dtype, name)


def programs(target, name):
    """Functions, each followed by its arguments."""
    start, factor = np.full(len(target.layout.free), 0.5), np.eye(len(target.layout.free))
    if name == "mode":
        return [(curvature.surroundings, target, start), (curvature.of_likelihood, target, target.guess)]
    if name in maximum.METHODS:
        return [(maximum.optimiser(name), target, start[None], factor)]
    sampler = driver.get_sampler(name)
    state = {"position": start, **sampler.start(target, Mode(start, factor, 0))}
    return [(sampler.step, devices.random_key(0), target, state, np.array(True))]


def assert_lowers(target, platform, dtype, name):
    """This proves lowering and nothing more."""
    for function, *arguments in programs(target, name):
        assert_one_lowers(devices.as_traced(function), arguments, platform, dtype)


def assert_one_lowers(function, arguments, platform, dtype):
    with jax.enable_x64(dtype == np.float64):
        exported = jax.export.export(
            jax.jit(
                lambda *leaves: jax.tree.leaves(function(*jax.tree.unflatten(jax.tree.structure(arguments), leaves)))
            ),
            platforms=[platform],
        )(*jax.tree.leaves(cast(arguments, dtype)))
    text = exported.mlir_module()
    assert exported.platforms == (platform,) and not re.search(r"custom_call @\w*callback", text)
    assert ("xf64>" in text) == (dtype == np.float64)
    assert rough_products(text) == []


def rough_products(text):
    """The matrix products of a lowered program that an accelerator may take in TF32 or bfloat16."""
    return [line for line in text.splitlines() if "stablehlo.dot" in line and line.count("HIGHEST") < 2]


def test_the_pure_functions_and_the_schedule_search_multiply_in_full_precision():
    def lowered(function, *arguments):
        text = jax.jit(function).trace(*arguments).lower(lowering_platforms=("tpu",)).as_text()
        assert "stablehlo.dot" in text
        return text

    assert rough_products(lowered(lambda a: a @ a, np.eye(2, dtype=np.float32))), "the check must see a plain product"
    standardised, people = model("weibull", standardize=True), frame("weibull")[:30]
    point = {
        f"{name}_{what}": np.ones(size, np.float32)
        for name in ("onset", "progression")
        for what, size in (("beta", 3), ("sigma", ()))
    }
    sites = {f"{name}:{term}": 0.5 for name in ("onset", "progression") for term in ("Intercept", "z1", "z2", "sigma")}
    three_state = tsm.numpyro_model(standardised, people)
    search = devices.as_traced(planning._kernel(LADDER[0]))
    time = Time(NORMAL, *np.ones((2, 8), np.float32))
    for text in (
        lowered(jax.grad(tsm.log_posterior(standardised, people)), point),
        lowered(jax.grad(lambda sites: log_density(three_state, (), {}, sites)[0]), sites),
        lowered(search, np.ones(2, np.float32), planning._Cases(time, time, time.mu), None),
    ):
        assert rough_products(text) == []


def test_results_do_not_depend_on_jaxs_default_generator():
    code = "import tsm_jax as tsm; print(tsm.simulate('p0-medium', n=5, seed=1).to_json())"
    assert run_python(code, JAX_DEFAULT_PRNG_IMPL="rbg").strip() == tsm.simulate("p0-medium", n=5, seed=1).to_json()

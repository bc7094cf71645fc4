import re
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import tsm_jax as tsm
from tests.histories import CASES, case_model, case_visits, programme, read, true_model
from tests.support import ROOT, frame, model, run_python
from tsm_jax.core import curvature
from tsm_jax.core.integrals.quadrature import LADDER
from tsm_jax.core.laws import NORMAL, Time
from tsm_jax.core.likelihoods.rows import cast
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.optimisers import maximum
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.inference.samplers.interface import cholesky
from tsm_jax.inference.sampling import driver
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_target
from tsm_jax.quantities.policy import schedule_search

slow = pytest.mark.slow


def scaled(x, by):
    return {"product": x * by}


@pytest.mark.parametrize(("platform", "batch"), [("cpu", None), ("gpu", None), ("gpu", 4)])
def test_spread_is_a_map_whether_or_not_it_stacks(monkeypatch, platform, batch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)
    shared = np.float32(3)
    inputs = [(np.arange(2 + i % 2, dtype=np.float32) + i, shared) for i in range(11)]
    for (x, by), output in zip(inputs, parallel.spread(scaled, inputs, batch=batch), strict=True):
        np.testing.assert_array_equal(output["product"], x * by)


SHARDED = """
import tempfile, jax, numpy as np, pandas as pd, tsm_jax as tsm
from tests.support import *
from tsm_jax.core import posterior
from tsm_jax.inference.runtime import parallel

jax.default_backend = lambda: "gpu"
posterior.cast = lambda tree, _: tree  # a sharded program rounds otherwise, which in float32 would hide a fault
used, program = set(), parallel._program

def recording(function, *settings):
    def call(*arguments):
        outputs = program(function, *settings)(*arguments)
        used.add((getattr(function, "__name__", ""), len(jax.tree.leaves(outputs)[0].devices())))
        return outputs
    return call

parallel._program = recording

def on_eight_and_on_one(work):
    eight = work()
    parallel.available = lambda: jax.local_devices()[:1]
    return eight, work()
"""
SHARDED_GRID = """
config = {"replicates": 11, "times": [10], "scenarios": {"p0-medium": {"n": 500}}, "fit": {"bands": True}}
eight, one = on_eight_and_on_one(lambda: tsm.grid(config, tempfile.mkdtemp()).results)
assert {("sampled", 8), ("screen", 1), ("sampled", 1)} <= used, used
assert set(eight["status"]) == {"converged"}
pd.testing.assert_frame_equal(eight.drop(columns="r_hat"), one.drop(columns="r_hat"), rtol=1e-6)
np.testing.assert_allclose(eight["r_hat"], one["r_hat"], rtol=1e-3)  # the two draws beside a median tie when folded
"""
SHARDED_FIT = """
eight, one = on_eight_and_on_one(lambda: draws_of(tsm.fit(model("weibull"), frame("weibull"), chains=6)))
assert {("step", 8), ("step", 1)} <= used, used
assert_matches_posterior(eight, "weibull")
np.testing.assert_allclose(eight, one, atol=1e-6)
"""


@pytest.mark.parametrize(
    "work",
    [
        pytest.param(SHARDED_GRID, id="grid", marks=pytest.mark.heavy),
        pytest.param(SHARDED_FIT, id="fit", marks=pytest.mark.heavy),
    ],
)
def test_eight_devices_on_the_accelerators_path_give_the_results_of_one(work):
    run_python(SHARDED + work, JAX_NUM_CPU_DEVICES="8")


def total_weight(rows, by):
    return by * rows.weight.sum()


def test_an_accelerator_is_sent_few_spare_rows_and_only_once(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    uploads, upload = [], jax.device_put
    monkeypatch.setattr(jax, "device_put", lambda rows, *where: uploads.append(rows.capacity) or upload(rows, *where))
    groups = make_target(*bind(model("weibull"), tsm.read(frame("weibull")))).likelihood.groups
    for _ in range(3):
        totals = parallel.spread(total_weight, [(rows, np.float32(by)) for rows in groups for by in range(4)])
    assert totals[3] == 3 * groups[0].weight.sum() and uploads == [896, 896]  # for 800 people


def test_people_are_never_uploaded_in_two_precisions_at_once(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    steps, upload = [], jax.device_put

    def slowly(*arguments):
        steps.append("begins")
        time.sleep(0.2)
        steps.append("ends")
        return upload(*arguments)

    def total(precision):
        with devices.precision(precision):
            return parallel.call(total_weight, rows, np.float32(1))

    rows = make_target(*bind(model("weibull"), tsm.read(frame("weibull")))).likelihood.groups[0]
    monkeypatch.setattr(jax, "device_put", slowly)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(total, ["float32", "float64"])) == [rows.weight.sum()] * 2
    assert steps == ["begins", "ends"] * 2


def test_an_accelerators_tiles_suit_the_cohort(monkeypatch):
    def size():
        likelihood = make_target(*bind(true_model("missed"), programme("missed"))).likelihood
        return sum(leaf.nbytes for leaf in jax.tree.leaves(likelihood))

    on_cpu = size()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert size() < 2 * on_cpu


def test_a_tpu_gets_float32_and_leaves_float64_to_its_host(monkeypatch):
    assert devices.resolve_precision("auto") == "float64"
    cohort = tsm.simulate("p2-strong", n=50)
    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    assert devices.resolve_precision("auto") == "float32"
    with devices.precision("float64"):
        assert devices.on_cpu()
    assert not devices.on_cpu() and tsm.simulate("p2-strong", n=50).equals(cohort)


def test_the_users_default_device_is_the_one_that_works(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        assert devices.on_cpu()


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
        assert_one_lowers(parallel.as_traced(function), arguments, platform, dtype)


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
    search = parallel.as_traced(schedule_search._kernel(LADDER[0]))
    time = Time(NORMAL, *np.ones((2, 8), np.float32))
    for text in (
        lowered(jax.grad(tsm.log_posterior(standardised, people)), point),
        lowered(jax.grad(lambda sites: log_density(three_state, (), {}, sites)[0]), sites),
        lowered(search, np.ones(2, np.float32), schedule_search._Cases(time, time, time.mu), None),
    ):
        assert rough_products(text) == []


def test_results_do_not_depend_on_jaxs_default_generator():
    code = "import tsm_jax as tsm; print(tsm.simulate('p0-medium', n=5, seed=1).to_json())"
    assert (
        run_python(code, JAX_DEFAULT_PRNG_IMPL="rbg", JAX_THREEFRY_PARTITIONABLE="0").strip()
        == tsm.simulate("p0-medium", n=5, seed=1).to_json()
    )


@pytest.fixture
def traces(monkeypatch):
    """A new function for an accelerator, and the shapes that it has been traced for."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(parallel, "_keeper", None)
    seen = []

    def doubled(x):
        seen.append(x.shape)
        return 2 * x

    return doubled, seen


@pytest.mark.parametrize(("batch", "counts", "programs"), [(None, [2, 3, 4, 5, 9, 17, 35], 2), (6, [1, 2, 7, 13], 1)])
def test_an_accelerator_compiles_few_sizes_of_batch(traces, batch, counts, programs):
    doubled, _ = traces
    compiled, before = [], parallel._program.cache_info().misses
    for count in counts:
        inputs = [(np.float32(i),) for i in range(count)]
        assert parallel.spread(doubled, inputs, batch=batch) == [2 * i for i in range(count)]
        compiled += [(each.size, each.axes) for each in parallel._batches(inputs, batch, parallel._Manner.here(False))]
    assert len(set(compiled)) == programs and parallel._program.cache_info().misses == before + 1


def test_an_accelerators_program_that_was_compiled_ahead_is_the_one_that_runs(traces, monkeypatch):
    doubled, seen = traces
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    monkeypatch.setattr(parallel, "_pool", lambda *_: pool)
    compiles = []

    def count(event, _, **about):
        if event.endswith("backend_compile_duration") and "doubled" in about["fun_name"]:
            compiles.append(event)

    jax.monitoring.register_event_duration_secs_listener(count)
    with ThreadPoolExecutor(1) as pool:
        parallel.compile_ahead(doubled, [(np.zeros(3, np.float32),)], batch=5)
        pool.submit(int).result()
        assert len(compiles) == 1
        parallel.spread(doubled, [(np.full(3, i, np.float32),) for i in range(7)], batch=5)
    jax.monitoring.unregister_event_duration_listener(count)
    assert len(compiles) == 1 and seen == [(3,)]


def test_two_callers_compile_for_an_accelerator_at_once(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    both = threading.Barrier(2, timeout=60)

    def meeting(by):
        return parallel.call(lambda x: by * x + 0 * both.wait(), np.float32(1))

    with ThreadPoolExecutor(2) as callers:
        assert list(callers.map(meeting, [2, 3])) == [2, 3]


@pytest.mark.parametrize("scenario", ["p0-medium", "colonoscopy", "barretts"])
def test_cohorts_are_simulated_on_the_host(monkeypatch, scenario):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    platforms, here = set(), parallel._Manner.here
    monkeypatch.setattr(parallel._Manner, "here", lambda brief: platforms.add(here(brief).platform) or here(brief))
    assert len(tsm.simulate(scenario, n=20)) >= 20 and platforms <= {"cpu"}


def test_no_nan_reaches_an_eigenvalue_solver(monkeypatch):
    """cuSOLVER may raise, where LAPACK gives NaN."""
    given, solver = [], jax.numpy.linalg.eigh
    monkeypatch.setattr(jax.numpy.linalg, "eigh", lambda matrix: given.append(matrix) or solver(matrix))
    assert np.isnan(np.diag(cholesky(jax.numpy.full((3, 3), np.nan)))).all()
    assert len(given) == 1 and np.isfinite(given[0]).all()
    users = [
        path.name for path in (ROOT / "tsm_jax").rglob("*.py") if re.search(r"[xj]n?p\.linalg\.eig", path.read_text())
    ]
    assert users == ["arrays.py"]


def test_the_command_shares_a_gpu_and_keeps_xlas_autotuner_out_of_the_cache(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    code = """
import os, jax
from tsm_jax.cli import main
main._set_up_jax()
print(os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"], jax.config.jax_persistent_cache_enable_xla_caches)
"""
    assert run_python(code).split() == ["false", "none"]


def test_a_gpus_kernels_are_not_chosen_by_timing(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert parallel._Manner.here(False).compiler_options == {
        "xla_gpu_autotune_level": 0,
        "xla_gpu_enable_triton_gemm": False,
    }

"""Compile every program, in an accelerator's shapes, with XLA's real compiler for an A100 or a TPU v5e.

It needs no device, and runs nothing on one. Give it an environment of its own, with jax[cuda12] or jax[tpu]:

    python experiments/compile_for_accelerators.py gpu
    unshare -n python experiments/compile_for_accelerators.py tpu

Each workload runs on the CPU while JAX claims to have the accelerator, and every program that it would send there is
compiled. It fails if one needs over 16 GB, calls back to the host, or asks a TPU for float64.
"""

import argparse
import os
import re
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

os.environ |= {
    "JAX_PLATFORMS": "cpu",
    "TPU_SKIP_MDS_QUERY": "1",  # or the TPU's library asks a cloud service about the machine
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
}

import jax
import numpy as np
from jax.experimental import topologies

import tsm_jax as tsm
from tsm_jax.inference.runtime import parallel
from tsm_jax.workflows.grid.plan import Chunk, Plan
from tsm_jax.workflows.grid.replicates import run_chunk

CONFIGS = Path(__file__).parents[1] / "configs"
MOST_BYTES = 16e9
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "shared_memory_per_block": 49152,
    "shared_memory_per_block_optin": 166912,
    "shared_memory_per_core": 167936,
    "threads_per_core_limit": 2048,
    "core_count": 108,
    "fpus_per_core": 64,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 65535,
    "block_dim_limit_z": 65535,
    "memory_bandwidth": 1555200000000,
    "l2_cache_size": 41943040,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 42331013120,
    "registers_per_core_limit": 65536,
    "registers_per_block_limit": 65536,
    "cuda_compute_capability": "{ major: 8 }",
}
"""From the card's public specification."""
SLOW_ON_A_CPU = ("sampled", "maximised", "step of gibbs", "step of nuts")


class Enough(Exception):
    """The workload has shown its last program."""


def absent_device(platform: str) -> Any:
    if platform == "tpu":
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    card = " ".join(f"{name}: {value}" for name, value in A100.items())
    config = f'gpu_device_info {{ {card} }} platform_name: "CUDA" device_description_str: "A100"'
    return topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x1").devices[0]


class Compiler:
    def __init__(self, platform: str) -> None:
        self.platform, self.sharding = platform, jax.sharding.SingleDeviceSharding(absent_device(platform))
        self.workload, self.seen, self.faults = "", set[Any](), 0

    def check(self, name: str, jitted: Any, *arguments: Any) -> None:
        def shape_of(leaf: Any) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf), sharding=self.sharding)

        shapes = jax.tree.map(shape_of, arguments)
        if (signature := (jitted, repr(shapes))) in self.seen:
            return
        self.seen.add(signature)
        began = time.perf_counter()
        with jax.default_device(None):
            lowered = jitted.lower(*shapes)
            memory, text = lowered.compile().memory_analysis(), lowered.as_text()
        size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        faults = {
            "too large": size > MOST_BYTES,
            "callback": re.search(r"custom_call @\w*callback", text),
            "float64": self.platform == "tpu" and "f64>" in text,
        }
        verdict = ", ".join(fault for fault, is_found in faults.items() if is_found)
        self.faults += bool(verdict)
        seconds = time.perf_counter() - began
        print(f"{self.workload:28} {name:18} {size / 1e6:9.1f} MB {seconds:6.1f} s  {verdict or 'ok'}", flush=True)

    def intercept(self) -> None:
        """Stand between `parallel.spread` and its programs."""
        real = parallel._program

        def program(function: Any, axes: Any, manner: Any) -> Callable[..., Any]:
            jitted, plain = real(function, axes, manner), getattr(function, "func", function)
            name = plain.__name__ + (f" of {plain.__module__.rpartition('.')[2]}" if plain.__name__ == "step" else "")

            def call(*arguments: Any) -> Any:
                if not manner.on_cpu:
                    self.check(name.replace("independence", "auto"), jitted, *arguments)
                if name in SLOW_ON_A_CPU:
                    raise Enough
                return jitted(*arguments)

            return call

        parallel._program = program  # type: ignore[assignment]
        parallel.compile_ahead = lambda *_, **__: None


def first_chunk(config: str, estimator: str, batch: int) -> None:
    stated = Plan.load(CONFIGS / config).model_dump(mode="json")
    plan = Plan.parse(stated | {"estimators": [estimator], "replicates": batch, "chunk": batch, "memory_gb": 16})
    cell = plan.cells()[-1]
    run_chunk(plan.model_dump(mode="json"), Chunk(cell, 0, 2))


def analyse(model: tsm.Model, cohort: Any) -> None:
    fit = tsm.fit(model, cohort, min_ess=200)
    (
        fit.cif([2, 10]),
        fit.criteria(),
        fit.sojourn(),
        fit.schedule([2, 4, 6]),
        fit.sensitivity(loadings=model.test_sensitivity is None),
    )
    with tempfile.TemporaryDirectory() as folder:
        fit.save(Path(folder) / "fit.nc")


def of_a_graph(name: str) -> None:
    visits = tsm.simulate(name, n=300)
    fit = tsm.fit(tsm.ready_made(name), visits, min_ess=100, max_rhat=1.1)
    some = visits[visits["id"] <= 5]
    fit.cif([2, 5]), fit.criteria(), fit.sojourn(), fit.risk(some, 2), fit.states(some)


def workloads(compiler: Compiler, batch: int) -> Iterator[tuple[str, Callable[[], Any]]]:
    paper = tsm.Model(tsm.AFT("weibull", "z1 + z2"), tsm.AFT("lognormal", "z1 + z2"))
    wider = tsm.Model(
        tsm.AFT("weibull"), tsm.AFT("lognormal"), test_sensitivity=tsm.Probability(), prevalent=tsm.Probability()
    )
    people, visits, key = tsm.simulate("p2-medium", n=1000), tsm.simulate("colonoscopy", n=1500), np.zeros(2, np.uint32)
    for estimator in ("auto", "em", "markov", "gibbs", "gibbs-plain", "nuts"):
        yield f"paper's grid, {estimator}", lambda: first_chunk("paper-simulation.toml", estimator, batch)  # noqa: B023
    yield "grid of histories", lambda: first_chunk("missed-and-prevalent.toml", "auto", batch)

    def study(pure: Any) -> Any:
        def replicate(key: Any) -> Any:
            cohort = pure.simulate(key)

            def risk(lam: Any) -> Any:
                return pure.sample(key, cohort, lam=lam).mean(lambda parameters: pure.cif(parameters, cohort, 10.0))

            return jax.value_and_grad(risk)(3.0), pure.maximise(cohort)

        compiler.check("a whole study", jax.jit(jax.vmap(replicate)), np.tile(key, (batch, 1)))

    yield "tsm.pure", lambda: study(tsm.pure(paper, scenario="p2-medium", n=1000))
    yield "tsm.pure, histories", lambda: study(tsm.pure(wider, scenario="colonoscopy", n=1500))
    yield "a graph", lambda: of_a_graph("cervix")
    yield "a graph with constant hazards", lambda: of_a_graph("barretts")
    yield "tsm.fit", lambda: analyse(paper, people)
    yield "tsm.fit, histories", lambda: analyse(wider, visits)
    for method in ("nuts", "gibbs", "gibbs-plain"):
        yield f"tsm.fit, {method}", lambda: tsm.fit(paper, people, method=method)  # noqa: B023
    for method in ("em", "lbfgs"):
        yield f"tsm.fit_ml, {method}", lambda: tsm.fit_ml(paper, people, method=method)  # noqa: B023


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("platform", choices=["gpu", "tpu"])
    parser.add_argument("--only", default="", help="a pattern for the workloads' names")
    parser.add_argument("--batch", type=int, default=64, help="replicates in one program")
    options = parser.parse_args()
    compiler = Compiler(options.platform)
    jax.default_backend = lambda: options.platform
    compiler.intercept()
    warnings.simplefilter("ignore", tsm.FitWarning)
    for name, work in workloads(compiler, options.batch):
        if re.search(options.only, name):
            compiler.workload = name
            with suppress(Enough):
                work()
    print(f"{len(compiler.seen)} programs, {compiler.faults} at fault")
    sys.exit(bool(compiler.faults))


if __name__ == "__main__":
    main()

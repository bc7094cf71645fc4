"""Measure tsm_jax, beside BayesTSM where R has it installed, on whichever device JAX finds.

    python experiments/benchmark.py [samplers] [numpyro] [process] [results] [growth]

With no names, it runs every part. Run nothing else meanwhile. `docs/performance.md` gives the method.
"""

import argparse
import json
import os
import platform
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import tsm_jax as tsm
from tsm_jax.inference import devices, diagnostics, gibbs
from tsm_jax.model.scenarios import BUILT_IN
from tsm_jax.output.formatting import as_text

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SPEEDS = pd.read_csv(FIXTURES / "reference" / "bayestsm_speed.csv", index_col="data")
Row = dict[str, Any]


def path_of(name: str) -> Path:
    real = Path(os.environ.get("TSM_CAV_FOLDER", ROOT.parent / "shared" / "data"))
    return (real if name == "cav" else FIXTURES / "data") / f"{name}.csv"


def problems() -> Iterator[tuple[str, tsm.Model, tsm.Data]]:
    for name, laws in SPEEDS[["onset", "progression"]].iterrows():
        if not path_of(name).exists():
            print(f"{name} is skipped: its data are absent. Set TSM_CAV_FOLDER.")
            continue
        data = tsm.read(path_of(name))
        yield name, tsm.Model(*(tsm.AFT(law, list(data.covariates)) for law in laws), standardize=False), data


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


@cache
def has_bayestsm() -> bool:
    probe = ["Rscript", "-e", "library(BayesTSM)"]
    return shutil.which("Rscript") is not None and subprocess.run(probe, capture_output=True).returncode == 0


@cache
def bayestsm_iterations_per_second(name: str, sampler: str) -> float:
    """Of two chains side by side, from the difference between a long and a short run."""
    if not has_bayestsm():
        return np.nan
    short, long = 200, 4200 if sampler == "slice" else 20_200
    arguments = [path_of(name), *SPEEDS.loc[name, ["onset", "progression"]], sampler, short, long]
    script = Path(__file__).with_name("time_bayestsm.R")
    output = subprocess.run(["Rscript", script, *map(str, arguments)], capture_output=True, text=True, check=True)
    first, second = map(float, output.stdout.rpartition("seconds")[2].split())
    return (long - short) / (second - first)


def bayestsm_ess_per_second(name: str) -> float:
    return SPEEDS.loc[name, "ess_per_iteration"] * bayestsm_iterations_per_second(name, "slice")


def ess_per_second(model: tsm.Model, data: tsm.Data, method: str, min_ess: int, seeds: int) -> float:
    """Compiled, warm-up included; all seeds' ESS over all their time, so that no slow fit is hidden."""
    tsm.fit(model, data, method=method, max_draws=20)
    runs = [timed(tsm.fit, model, data, method=method, min_ess=min_ess, seed=seed) for seed in range(1, seeds + 1)]
    return sum(fit.summary()["ess_bulk"].min() for _, fit in runs) / sum(seconds for seconds, _ in runs)


def plain_sweeps_per_second(model: tsm.Model, data: tsm.Data) -> float:
    first = tsm.fit(model, data, method="gibbs-plain", chains=2, max_draws=128)
    return 512 * gibbs.PLAIN_THINNING / timed(first.resume, max_draws=128 + 512)[0]


def samplers() -> list[Row]:
    rows = []
    for name, model, data in problems():
        theirs = bayestsm_ess_per_second(name)
        row = {"data": name, "BayesTSM ESS/s": theirs}
        for method, min_ess, seeds in (("auto", 4000, 5), ("gibbs", 400, 1), ("nuts", 400, 1)):
            ours = ess_per_second(model, data, method, min_ess, seeds)
            row |= {f"{method} ESS/s": ours, f"{method} ratio": ours / theirs}
        theirs, ours = bayestsm_iterations_per_second(name, "metropolis"), plain_sweeps_per_second(model, data)
        rows.append(row | {"Metropolis sweeps/s": theirs, "plain sweeps/s": ours, "plain ratio": ours / theirs})
    return [*rows, {"data": "geometric mean", **np.exp(np.log(pd.DataFrame(rows).iloc[:, 1:]).mean())}]


def stock_nuts(model: tsm.Model, data: tsm.Data, draws: int = 150) -> float:
    """ESS per second of two compiled chains of NumPyro's default NUTS, with as much warm-up as draws."""
    from numpyro.infer import NUTS

    kernel = NUTS(tsm.numpyro_model(model, data))
    with devices.precision(devices.resolve_precision("auto")):
        first = kernel.init(jax.random.PRNGKey(0), draws, model_args=(), model_kwargs={})

        def chain(key: jax.Array, steps: jax.Array) -> jax.Array:
            def step(i: jax.Array, carry: Any) -> Any:
                state = kernel.sample(carry[0], (), {})
                return state, carry[1].at[i].set(jax.numpy.stack(list(state.z.values())))

            empty = jax.numpy.zeros((2 * draws, len(first.z)))
            return jax.lax.fori_loop(0, steps, step, (first._replace(rng_key=key), empty))[1]

        devices.call(chain, devices.random_key(0), np.array(0))
        seconds, chains = timed(devices.spread, chain, [(devices.random_key(i), np.array(2 * draws)) for i in (1, 2)])
    return diagnostics.ess_and_r_hat(np.array(chains)[:, draws:])[0].min() / seconds


def numpyro() -> list[Row]:
    speeds = {name: stock_nuts(model, data) for name, model, data in problems()}
    return [
        {"data": name, "NumPyro ESS/s": s, "ratio": s / bayestsm_ess_per_second(name)} for name, s in speeds.items()
    ]


def process() -> list[Row]:
    theirs = 400 / bayestsm_ess_per_second("hpv_like")
    fit = ["fit", path_of("hpv_like"), "--onset", "lognormal", "--progression", "loglogistic", "--no-standardize"]
    fit += ["--covariates", "age_z,hpv16,hpv18,hpv31", "--overwrite", "--out"]
    seconds: dict[str, list[float]] = {"tsm fit, cold cache": [], "tsm fit, warm cache": [], "tsm --help": []}
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(Path(folder) / "cache")}
            for label, arguments in zip(seconds, ([*fit, folder], [*fit, folder], ["--help"]), strict=True):
                command = [sys.executable, "-m", "tsm_jax", *arguments]
                seconds[label].append(
                    timed(subprocess.run, command, env=environment, capture_output=True, check=True)[0]
                )
    rows = [
        {"command": label, "seconds": np.median(s), "BayesTSM / ours": theirs / np.median(s)}
        for label, s in seconds.items()
    ]
    return [{"command": "BayesTSM to ESS 400", "seconds": theirs, "BayesTSM / ours": 1.0}, *rows]


def stages(model: tsm.Model, data: tsm.Data, seed: int) -> Row:
    seconds, fit = timed(tsm.fit, model, data, seed=seed)
    after = {"criteria s": timed(fit.criteria)[0], "curves s": timed(fit.cif)[0]}
    return {"sampler": fit.method, "converged": fit.converged, "fit s": seconds, **after}


def results() -> list[Row]:
    rows = []
    for name, model, data in problems():
        stages(model, data, 0)
        row = pd.DataFrame([stages(model, data, seed) for seed in (1, 2, 3)]).filter(like=" s").median().to_dict()
        row["(criteria + curves) / fit"] = (row["criteria s"] + row["curves s"]) / row["fit s"]
        for method in ("em", "lbfgs"):
            tsm.fit_ml(model, data, method=method)
            row[f"{method} s"] = timed(tsm.fit_ml, model, data, method=method, seed=1)[0]
        rows.append({"data": name, **row})
    return rows


def peak_bytes() -> float:
    """This process's own peak. Linux's `ru_maxrss` would include its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def one_size(people: int, extra: int) -> Row:
    """The synthetic hpv cohort, with `extra` more covariates that have no effect."""
    scenario = BUILT_IN["hpv"] | {
        "covariates": BUILT_IN["hpv"]["covariates"] | {f"x{i}": {"kind": "normal"} for i in range(extra)}
    }
    data = tsm.read(tsm.simulate(scenario, n=people))
    model = tsm.Model(*(tsm.AFT(law, list(data.covariates)) for law in ("lognormal", "loglogistic")))
    if people < 10**6:  # at a million, compiling is a few per cent of the time and stays in it
        stages(model, data, 0)
    row = {"people": people, "covariates": 4 + extra, **stages(model, data, 1)}
    return row | {"all s": row["fit s"] + row["criteria s"] + row["curves s"], "peak GB": peak_bytes() / 1e9}


def growth() -> list[Row]:
    """Each size runs in a process of its own, to measure its memory."""
    rows = []
    for people, extra in ((10**3, 0), (10**4, 0), (10**5, 0), (10**6, 0), (10**4, 26)):
        command = [sys.executable, __file__, "--size", str(people), str(extra)]
        rows.append(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))
    return rows


def main() -> None:
    parts = {part.__name__: part for part in (samplers, numpyro, process, results, growth)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--size", nargs=2, type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
    warnings.simplefilter("ignore", tsm.FitWarning)
    if arguments.size:
        print(json.dumps(one_size(*arguments.size)))
        return
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()}, {devices.cores()} cores")
    if not has_bayestsm():
        print("BayesTSM is not installed, so these are our figures alone.")
    for name in arguments.parts or parts:
        print(f"\n{name}\n{as_text(pd.DataFrame(parts[name]())).to_string(index=False)}", flush=True)


if __name__ == "__main__":
    main()

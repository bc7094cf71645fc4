"""Measure tsm_jax on whichever device JAX finds, beside BayesTSM, BayesPIM and baclava where R has them installed.

    python experiments/benchmark.py [samplers] [programmes] [process] [waits] [variants] [growth] [histories]
                                    [results] [augmentation] [numpyro]

With no names, it runs every part. Run nothing else meanwhile. `docs/explanation/performance.md` gives the method.
"""

import argparse
import multiprocessing
import os
import platform
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np
import pandas as pd
import peers

import tsm_jax as tsm
from tsm_jax.fits import notes
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.inference.samplers import gibbs
from tsm_jax.model.binding import bind
from tsm_jax.model.simulation.built_in import BUILT_IN
from tsm_jax.output.formatting import as_text
from tsm_jax.quantities.checks import loadings_check
from tsm_jax.workflows import fitting
from tsm_jax.workflows.analyses.comparison import with_other_laws

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
SPEEDS = pd.read_csv(FIXTURES / "reference" / "bayestsm_speed.csv", index_col="data")
VISITS = {"person": "id", "time": "time", "finding": "finding", "untested": "untested", "prevalent": "keep"}
IMPORTS = "import jax.numpy, pandas, matplotlib.figure"
SCRIPT = """
import sys, tsm_jax as tsm
tsm.cache_programs()
data = tsm.read(sys.argv[1])
laws = (tsm.AFT(law, list(data.covariates)) for law in ("lognormal", "loglogistic"))
fit = tsm.fit(tsm.Model(*laws, standardize=False, prior="paper"), data)
fit.save("script.nc", overwrite=True)
fit.report("script.html", overwrite=True)
"""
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
        yield (
            name,
            tsm.Model(*(tsm.AFT(law, list(data.covariates)) for law in laws), standardize=False, prior="paper"),
            data,
        )


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function(*arguments, **options)
    return time.perf_counter() - start, result


def bayestsm_iterations_per_second(name: str, sampler: str) -> float:
    arguments = [path_of(name), *SPEEDS.loc[name, ["onset", "progression"]], sampler]
    return peers.iterations_per_second("BayesTSM", 200, 4200 if sampler == "slice" else 20_200, *arguments)


def bayestsm_ess_per_second(name: str) -> float:
    return SPEEDS.loc[name, "ess_per_iteration"] * bayestsm_iterations_per_second(name, "slice")


def timed_fit(model: tsm.Model, data: tsm.Data, **options: Any) -> tuple[float, float, tsm.Fit]:
    """Seconds in all, and of those in the checks of fit and of the prior that follow sampling."""
    checks = []

    def announce(result: Any, progress: bool | None) -> list[str]:
        checks.append(timed(notes.announce, result, progress))
        return checks[0][1]

    with mock.patch.object(fitting, "announce", announce):
        seconds, fit = timed(tsm.fit, model, data, **options)
    return seconds, checks[0][0], fit


def ess_per_second(model: tsm.Model, data: tsm.Data, method: str, min_ess: int, seeds: int) -> tuple[float, float]:
    """With the checks, and of sampling alone. Compiled, warm-up included; all seeds' ESS over all their time."""
    tsm.fit(model, data, method=method, min_ess=min_ess)
    runs = [timed_fit(model, data, method=method, min_ess=min_ess, seed=seed) for seed in range(1, seeds + 1)]
    seconds, checks, ess = np.sum([(*times, fit.summary()["ess_bulk"].min()) for *times, fit in runs], axis=0)
    return ess / seconds, ess / (seconds - checks)


def plain_sweeps_per_second(model: tsm.Model, data: tsm.Data) -> float:
    first = tsm.fit(model, data, method="gibbs-plain", chains=2, max_draws=128)
    return 512 * gibbs.PLAIN_THINNING / timed(first.resume, max_draws=128 + 512)[0]


def against_bayestsm(*runs: tuple[str, int, int]) -> list[Row]:
    """Each run is a method, its `min_ess` and a number of seeds."""
    rows = []
    for name, model, data in problems():
        theirs = bayestsm_ess_per_second(name)
        row = {"data": name, "BayesTSM ESS/s": theirs}
        for method, min_ess, seeds in runs:
            ours, unchecked = ess_per_second(model, data, method, min_ess, seeds)
            row |= {f"{method} ESS/s": ours, f"{method} ratio": ours / theirs, f"{method} alone": unchecked / theirs}
        rows.append(row)
    return [*rows, {"data": "geometric mean", **np.exp(np.log(pd.DataFrame(rows).iloc[:, 1:]).mean())}]


def samplers() -> list[Row]:
    return against_bayestsm(("auto", 4000, 3), ("nuts", 400, 1))


def augmentation() -> list[Row]:
    rows = against_bayestsm(("gibbs", 400, 1))
    for row, (name, model, data) in zip(rows, problems(), strict=False):
        theirs, ours = bayestsm_iterations_per_second(name, "metropolis"), plain_sweeps_per_second(model, data)
        row |= {"Metropolis sweeps/s": theirs, "plain sweeps/s": ours, "plain ratio": ours / theirs}
    return rows


def programmes() -> list[Row]:
    """Each peer's own model, on the cohort that its ESS per iteration was measured on."""
    from numpyro.distributions import Normal

    unknown, normal = tsm.Probability(), dict.fromkeys(("Intercept", "z1", "z2"), Normal(0, 1))
    prevalent = tsm.Probability("z1 + z2", link="probit", priors=normal)
    of_pim = tsm.Model(
        tsm.AFT("weibull", "z1 + z2"), None, False, prior="paper", test_sensitivity=unknown, prevalent=prevalent
    )
    laws = tsm.AFT("weibull", sigma=0.5, beta_scale=10), tsm.AFT("exponential")
    of_breast = tsm.Model(*laws, prior="paper", test_sensitivity=unknown, indolent=unknown, symptomatic=True)
    rows = []
    for package, name, model, options, lengths in (
        ("BayesPIM", "pim_visits", of_pim, {"states": {"negative": 1, "positive": 2}}, (200, 3200)),
        ("baclava", "breast_visits", of_breast, {"time": "age", "baseline": 30}, (20, 420)),
    ):
        iterations = peers.CHAINS * peers.iterations_per_second(package, *lengths, path_of(name))
        theirs = peers.ESS_PER_ITERATION[package] * iterations
        ours, alone = ess_per_second(model, tsm.read_visits(path_of(name), **VISITS | options), "auto", 4000, 2)
        rows.append({"peer": package, "ESS/s": theirs, "ours": ours, "ratio": ours / theirs, "alone": alone / theirs})
    return rows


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

        parallel.call(chain, devices.random_key(0), np.array(0))
        seconds, chains = timed(parallel.spread, chain, [(devices.random_key(i), np.array(2 * draws)) for i in (1, 2)])
    return convergence.ess_and_r_hat(np.array(chains)[:, draws:])[0].min() / seconds


def numpyro() -> list[Row]:
    speeds = {name: stock_nuts(model, data) for name, model, data in problems()}
    return [
        {"data": name, "NumPyro ESS/s": s, "ratio": s / bayestsm_ess_per_second(name)} for name, s in speeds.items()
    ]


def commands() -> dict[str, list[Any]]:
    """Python's arguments. Those called cold start from an empty cache, and the others from the cache before them."""
    hpv = [path_of("hpv_like"), "--covariates", "age_z,hpv16,hpv18,hpv31", "--no-standardize"]
    tsm_, out = ["-m", "tsm_jax"], ["--overwrite", "--out", "out"]
    fit = [*tsm_, "fit", *hpv, "--onset", "lognormal", "--progression", "loglogistic", *out]
    visits = [*out, "--person", "id", "--finding", "finding", "--untested", "untested", "--onset", "weibull"]
    visits += ["--part", "test_sensitivity ~ 1"]
    missed = [path_of("missed_visits"), *visits, "--time", "time", "--prevalent", "keep", "--covariates", "z"]
    missed += ["--progression", "lognormal", "--part", "state3_sensitivity ~ 1", "--part", "prevalent ~ z"]
    breast = [path_of("breast_visits"), *visits, "--time", "age", "--baseline", 30, "--symptomatic"]
    breast += ["--progression", "exponential", "--part", "indolent ~ 1"]
    screens = ["screens.csv", *visits[:-2], "--time", "age", "--baseline", 30, "--symptomatic", "--prior", "scaled"]
    screens += ["--onset-formula", "dense", "--progression", "exponential"]
    screens += ["--part", "test_sensitivity ~ dense", "--part", "indolent"]
    return {
        "imports": ["-c", IMPORTS],
        "tsm --help": [*tsm_, "--help"],
        "tsm fit, cold": fit,
        "tsm fit, warm": fit,
        "a script, cold": ["-c", SCRIPT, path_of("hpv_like")],
        "a script, warm": ["-c", SCRIPT, path_of("hpv_like")],
        "tsm compare, cold": [*tsm_, "compare", *hpv, *out],
        "missed_visits, cold": [*tsm_, "fit", *missed, "--prior", "scaled"],
        "breast_visits, cold": [*tsm_, "fit", *breast],
        "tsm simulate, cold": [*tsm_, "simulate", "mammography", "--out", "screens.csv"],
        "the mammography tutorial, cold": [*tsm_, "fit", *screens],
    }


def timed_commands(labels: list[str], repeats: int) -> list[Row]:
    seconds: dict[str, list[float]] = {label: [] for label in ["imports", "tsm fit, cold", *labels]}
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            options = {"cwd": folder, "capture_output": True, "check": True}
            for label in seconds:
                if not label.endswith("warm"):
                    options["env"] = os.environ | {"JAX_COMPILATION_CACHE_DIR": tempfile.mkdtemp(dir=folder)}
                seconds[label].append(
                    timed(subprocess.run, [sys.executable, *map(str, commands()[label])], **options)[0]
                )
    medians = {label: np.median(each) for label, each in seconds.items()}
    imports, cold = medians["imports"], medians["tsm fit, cold"]
    return [{"command": c, "seconds": s, "/ imports": s / imports, "/ cold fit": s / cold} for c, s in medians.items()]


def process() -> list[Row]:
    return timed_commands(["tsm fit, warm", "a script, cold", "a script, warm", "tsm --help"], repeats=3)


def waits() -> list[Row]:
    tutorial = "tsm simulate, cold", "the mammography tutorial, cold"
    return timed_commands(["tsm compare, cold", "missed_visits, cold", "breast_visits, cold", *tutorial], repeats=1)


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


def compiled_seconds(model: tsm.Model, data: tsm.Data) -> float:
    """The same fit twice, since another seed may need a program that the first did not."""
    tsm.fit(model, data)
    return timed(tsm.fit, model, data)[0]


def variants() -> list[Row]:
    """Each costlier model's fit, over that of the plain one. Loadings take a ninth of each variance, unless named."""
    rows = []
    for name, model, data in (problem for problem in problems() if problem[0] in ("hpv_like", "weibull")):
        loadings = tuple(usual / 3 for usual, _ in loadings_check.spreads(*bind(model, data)).values())
        row = {"data": name, "plain s": (plain := compiled_seconds(model, data))}
        row["loadings / plain"] = compiled_seconds(replace(model, loadings=loadings), data) / plain
        pairs = ["weibull-weibull", "gengamma-weibull", "weibull-gengamma", "gamma-weibull"]
        seconds = {pair: compiled_seconds(each, data) for pair, each in with_other_laws(model, pairs).items()}
        rows.append(row | {f"{pair} / Weibull": seconds[pair] / seconds[pairs[0]] for pair in pairs[1:]})
    for name, model, data in (problem for problem in problems() if problem[0] == "cav"):
        plain, pressed = (compiled_seconds(each, data) for each in (model, replace(model, loadings=(1, 1))))
        rows.append({"data": f"{name}, loadings (1, 1)", "plain s": plain, "loadings / plain": pressed / plain})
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
    (stages if people < 10**6 else tsm.fit)(model, data, seed=0)  # compiles
    row = {"people": people, "covariates": 4 + extra, **stages(model, data, 1)}
    return row | {"all s": row["fit s"] + row["criteria s"] + row["curves s"], "peak GB": peak_bytes() / 1e9}


def many_tests() -> Row:
    """The synthetic colonoscopy cohort, with a test about every year. The time includes compiling."""
    yearly = BUILT_IN["colonoscopy"]["visits"] | {"min_gap": 0.5, "max_gap": 1.5}
    visits = tsm.simulate(BUILT_IN["colonoscopy"] | {"visits": yearly}, n=200_000)
    covariates, unknown = "age_z + male", tsm.Probability()
    laws = tsm.AFT("weibull", covariates), tsm.AFT("lognormal", covariates)
    model = tsm.Model(*laws, prior="scaled", test_sensitivity=unknown, prevalent=tsm.Probability(covariates))
    seconds, fit = timed(tsm.fit, model, tsm.read(visits))
    return {"tests": len(visits), "converged": fit.converged, "fit s": seconds, "peak GB": peak_bytes() / 1e9}


def prepare_process() -> None:
    devices.share_the_gpu()
    warnings.simplefilter("ignore", tsm.FitWarning)
    tsm.cache_programs()


def in_own_process(work: Callable[..., Row], *arguments: int) -> Row:
    """So that the peak of memory is this work's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), prepare_process) as process:
        return process.submit(work, *arguments).result()


def growth() -> list[Row]:
    return [in_own_process(one_size, people, extra) for people, extra in ((10**4, 0), (10**6, 0), (10**4, 26))]


def histories() -> list[Row]:
    return [in_own_process(many_tests)]


def main() -> None:
    every = samplers, programmes, process, waits, variants, growth, histories, results, augmentation, numpyro
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - parts.keys():
        parser.error(f"unknown parts {sorted(unknown)}; choose from {list(parts)}")
    prepare_process()
    print(f"Python {platform.python_version()}, JAX {jax.__version__}, {jax.devices()}, {devices.cores()} cores")
    for package, version in peers.VERSIONS.items():
        if not peers.is_installed(package):
            print(f"{package} {version} is not installed, so its figures are NaN.")
    for name in arguments.parts or parts:
        print(f"\n{name}\n{as_text(pd.DataFrame(parts[name]())).to_string(index=False)}", flush=True)


if __name__ == "__main__":
    main()

"""Time graphs: beside msm and smms on the real cav data, from cold, as a cohort grows, and under strategies.

    python experiments/benchmark_graphs.py [peers] [cold] [growth] [strategies]

A peer that is not installed gets NaN. Run nothing else meanwhile.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from peers import seconds_of

import tsm_jax as tsm
from tsm_jax.core.posterior import log_likelihood, log_likelihoods
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_target
from tsm_jax.workflows.pure.arguments import full_vector

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests" / "fixtures" / "data"
CAV = Path(os.environ.get("TSM_CAV_FOLDER", ROOT.parent / "shared" / "data")) / "cav_panel.csv"
TURNS = 7
COLUMNS = {"person": "id", "time": "years", "finding": "state"}
WEIBULLS = {
    "well -> mild": (2.3, 0.7),
    "mild -> severe": (1.1, 0.9),
    "severe -> dead": (1.2, 0.8),
    "well -> dead": (4.5, 1.9),
    "mild -> dead": (2.5, 0.6),
}
PANEL = "--person id --finding finding --untested untested"
COMMANDS = {
    "hpv_like": "--onset lognormal --progression loglogistic --covariates age_z,hpv16,hpv18,hpv31",
    "cervix_visits": f"--config {ROOT}/configs/cervix.toml --time time {PANEL}",
    "colon_visits": f"--graph bowel --covariates male --time age --baseline 40 {PANEL}",
}


def seconds(work: Callable[[], object], repeats: int) -> float:
    """The median, once compiled."""
    starts = []
    for _ in range(1 + repeats):
        work()
        starts.append(time.perf_counter())
    return float(np.median(np.diff(starts)))


def in_turns(names: Sequence[str], ours: Callable[[], list[float]], theirs: Callable[[], list[float]]) -> None:
    """A shared machine's speed drifts from one second to the next, so each turn gives a ratio of its own."""
    turns = np.array([(ours(), theirs()) for _ in range(TURNS)])
    for name, (own, other) in zip(names, turns.transpose(2, 1, 0), strict=True):
        ratios = other / own
        print(
            f"{name}: {1e3 * np.median(own):.1f} ms against {1e3 * np.median(other):.0f}; {np.median(ratios):.3g} "
            f"times as fast, from {ratios.min():.3g} to {ratios.max():.3g}",
            flush=True,
        )


def peers() -> None:
    onwards = tsm.Multistate(dict.fromkeys(WEIBULLS, tsm.AFT("exponential")), exact=["dead"])
    back = dict.fromkeys(["mild -> well", "severe -> mild"], tsm.AFT("exponential"))
    wrong = dict.fromkeys(["well as mild", "mild as well", "mild as severe", "severe as mild"], tsm.Probability())
    fits = {
        "with returns": (replace(onwards, transitions={**onwards.transitions, **back}), tsm.read_panel(CAV, **COLUMNS)),
        "with misgrading": (replace(onwards, seen_as=wrong), tsm.read_panel(CAV, **COLUMNS, confirmed="first")),
    }
    in_turns(
        [f"ML {name}, beside msm" for name in fits],
        lambda: [seconds(partial(tsm.fit_ml, *problem), 2) for problem in fits.values()],
        lambda: seconds_of("msm", 2, CAV),
    )

    model = replace(onwards, transitions=dict.fromkeys(WEIBULLS, tsm.AFT("weibull")))
    structure, data = bind(model, tsm.read_panel(pd.read_csv(CAV).query("progressive == 1"), **COLUMNS))
    point = {
        f"{name}_{kind}": [v] for name, own in WEIBULLS.items() for kind, v in zip(("beta", "sigma"), own, strict=True)
    }
    with devices.precision("float64"):
        target, working = make_target(structure, data), np.asarray(full_vector(structure, point))
        value, batch = parallel.call(log_likelihood, target, working), np.tile(working, (target.batch, 1))
        alone = partial(parallel.call, log_likelihood, target, working)
        among = partial(parallel.call, log_likelihoods, target, batch)
        in_turns(
            [f"One value, {value:.3f}, beside smms", f"As one of the {len(batch)} that a sampler asks for at once"],
            lambda: [seconds(alone, 300), seconds(among, 10) / len(batch)],
            lambda: 2 * seconds_of("smms", 1, CAV),
        )


def cold() -> None:
    found = []
    for name, flags in COMMANDS.items():
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "tsm_jax", "fit", DATA / f"{name}.csv", *flags.split(), "--out", folder]
            start, empty = time.perf_counter(), {"JAX_COMPILATION_CACHE_DIR": str(Path(folder) / "cache")}
            subprocess.run(list(map(str, command)), env=os.environ | empty, check=True, capture_output=True)
            found.append(time.perf_counter() - start)
        print(f"{name}: {found[-1]:.0f} s, {found[-1] / found[0]:.1f} times the first", flush=True)


def growth() -> None:
    model, found = tsm.ready_made("cervix", "hpv16"), []
    for people in (3000, 30_000):
        data = tsm.read(tsm.simulate("cervix", n=people))
        found.append(seconds(lambda: tsm.fit(model, data), 1))  # noqa: B023
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        print(
            f"{people:,} people: {found[-1]:.0f} s, {found[-1] / found[0]:.1f} times the first; {memory:.1f} GB",
            flush=True,
        )


def strategies() -> None:
    data = tsm.read_panel(
        DATA / "colon_visits.csv", person="id", time="age", finding="finding", untested="untested", baseline=40
    )
    fits, survival = [], {"clinical -> dead": tsm.AFT("weibull", median=(3, 6), sigma=1.2, never=0.3)}
    fitting = seconds(lambda: fits.append(tsm.fit(tsm.ready_made("bowel", "male"), data)), 1)
    survival["detected -> dead"] = tsm.AFT("exponential", median=(15, 40))
    extended = fits[0].extend(survival, treated={"preclinical": "detected"})
    grid = dict(list(tsm.strategy_grid([45, 50, 55, 60, 65], [70, 75, 80, 85], [1, 2, 3, 4, 5, 10]).items())[:100])
    how = {"ages": True, "mortality": ROOT / "docs" / "synthetic-life-table.csv", "attendance": 0.7, "discount": 0.03}
    taken = seconds(lambda: tsm.strategies(extended, grid, after={"adenoma": 3}, **how), 1)
    print(f"{len(grid)} strategies: {taken:.0f} s, and the fit {fitting:.0f} s; ratio {taken / fitting:.2f}")


def main() -> None:
    parts = {part.__name__: part for part in (peers, cold, growth, strategies)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*")
    warnings.simplefilter("ignore", tsm.FitWarning)
    devices.share_the_gpu()
    tsm.cache_programs()
    for name in parser.parse_args().parts or parts:
        parts[name]()


if __name__ == "__main__":
    main()

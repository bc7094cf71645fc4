"""Time the benchmark's default fit here and in another checkout, taking turns, so that noise falls on both alike.

    git worktree add ../released COMMIT
    python experiments/beside_release.py ../released [--study REPLICATES] [--config FILE]

With --study, it times a grid instead, compiled, on so many replicates of each condition: by default the paper's.
Run nothing else meanwhile. It uses the public interface alone, so any release will do.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
import tomllib
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
_TURNS = 3


def use_checkout(checkout: Path) -> None:
    sys.path.insert(0, str(checkout))
    import tsm_jax

    if not Path(tsm_jax.__file__).is_relative_to(checkout):
        raise SystemExit(f"{checkout} holds no tsm_jax.")
    warnings.simplefilter("ignore", tsm_jax.FitWarning)


def seconds_to_fit(path: Path, laws: list[str], seed: int) -> float:
    import tsm_jax as tsm

    data = tsm.read(path)
    model = tsm.Model(*(tsm.AFT(law, list(data.covariates)) for law in laws), standardize=False, prior="paper")
    start = time.perf_counter()
    tsm.fit(model, data, seed=seed)
    return time.perf_counter() - start


def seconds_to_study(config: Path, replicates: int) -> float:
    import tsm_jax as tsm

    study = tomllib.loads(config.read_text(encoding="utf-8"))
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        tsm.grid(study | {"replicates": replicates}, Path(folder) / "study")
        return time.perf_counter() - start


def time_study(here: ProcessPoolExecutor, there: ProcessPoolExecutor, config: Path, replicates: int) -> None:
    """Writing the results takes a fixed time, so this is the difference between a long and a short study.

    The long one is run first too, since a later replicate may need another program.
    """
    for compiling in [process.submit(seconds_to_study, config, 1 + replicates) for process in (here, there)]:
        compiling.result()

    def turn(process: ProcessPoolExecutor) -> float:
        short, long = (process.submit(seconds_to_study, config, count).result() for count in (1, 1 + replicates))
        return long - short

    turns = np.array([[turn(here), turn(there)] for _ in range(_TURNS)])
    (ours, theirs), each = turns.mean(axis=0), np.round(turns[:, 0] / turns[:, 1], 2)
    print(f"{replicates} replicates: {ours:.1f} s here, {theirs:.1f} s there; ratio {ours / theirs:.2f}, from {each}")


def main() -> None:
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the two checkouts share any GPU
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--study", type=int, metavar="REPLICATES")
    parser.add_argument("--config", type=Path, default=ROOT / "configs" / "paper-simulation.toml")
    arguments = parser.parse_args()
    real = Path(os.environ.get("TSM_CAV_FOLDER", ROOT.parent / "shared" / "data"))
    problems = pd.read_csv(FIXTURES / "reference" / "bayestsm_speed.csv", index_col="data")[["onset", "progression"]]
    fresh = multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, fresh, use_checkout, (ROOT,)) as here,
        ProcessPoolExecutor(1, fresh, use_checkout, (arguments.checkout.resolve(),)) as there,
    ):
        if arguments.study:
            return time_study(here, there, arguments.config, arguments.study)
        for name, laws in problems.iterrows():
            path = (real if name == "cav" else FIXTURES / "data") / f"{name}.csv"
            if not path.exists():
                print(f"{name} is skipped: its data are absent. Set TSM_CAV_FOLDER.")
                continue
            seconds: dict[ProcessPoolExecutor, list[float]] = {here: [], there: []}
            for seed in range(1 + arguments.seeds):
                for process in (here, there) if seed % 2 else (there, here):
                    seconds[process].append(process.submit(seconds_to_fit, path, list(laws), seed).result())
            ours, theirs = (np.array(seconds[process][1:]) for process in (here, there))  # the first one compiles
            logs = np.log(ours / theirs)
            print(
                f"{name}: {np.median(ours):.3f} s here, {np.median(theirs):.3f} s there; "
                f"ratio {np.exp(logs.mean()):.3f} ± {logs.std(ddof=1) / np.sqrt(len(logs)):.3f}",
                flush=True,
            )


if __name__ == "__main__":
    main()

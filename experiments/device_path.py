"""Check the path that a grid takes on an accelerator against the driver, in the paper's eight cells.

    python experiments/device_path.py FOLDER [--replicates 100]

Both run on the CPU, on the same synthetic cohorts: the first in float32 while JAX claims to have a GPU, and the second
in float64. It can be interrupted and run again.
"""

import argparse
import tomllib
import warnings
from pathlib import Path
from unittest.mock import patch

import jax
import pandas as pd

import tsm_jax as tsm
from tsm_jax.workflows.grid import replicates
from tsm_jax.workflows.grid.summaries import GridResults

CONFIG = Path(__file__).parents[1] / "configs" / "paper-simulation.toml"


def run(folder: Path, count: int, precision: str) -> GridResults:
    study = tomllib.loads(CONFIG.read_text(encoding="utf-8"))
    study |= {"replicates": count, "chunk": 5, "estimators": ["auto", "em"], "times": [10, 25]}
    results = tsm.grid(study | {"fit": study["fit"] | {"precision": precision}}, folder)
    assert results is not None
    return results


def compare(ours: pd.DataFrame, theirs: pd.DataFrame, measure: str) -> None:
    """In units of the driver's Monte Carlo error over replicates."""
    for estimator, rows in ours.groupby("estimator"):
        others = theirs.loc[rows.index]
        gaps = (rows[measure] - others[measure]).abs() / others[f"{measure}_mcse"].where(lambda error: error > 0)
        print(
            f"{estimator}, {measure}: {rows[measure].mean():.4f} against {others[measure].mean():.4f} on average; "
            f"the largest of {len(rows)} differences is {gaps.max():.2f} Monte Carlo errors"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--replicates", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", tsm.FitWarning)
    with patch.object(jax, "default_backend", lambda: "gpu"):
        device = run(options.folder / "device", options.replicates, "float32")
    with patch.object(replicates, "_takes_programs", lambda *_: False):
        driver = run(options.folder / "driver", options.replicates, "float64")
    for name, results in (("device", device), ("driver", driver)):
        print(name, results.status.groupby("estimator")[["fits", "converged", "flagged"]].sum(), sep="\n")
    compare(device.parameters, driver.parameters, "coverage")
    compare(device.curves, driver.curves, "estimate")


if __name__ == "__main__":
    main()

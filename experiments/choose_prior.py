"""Compare constants for the scaled prior on the scenarios of configs/small-cohorts.toml, with seeds of their own.

    python experiments/choose_prior.py [--replicates N]

Each cohort is fitted once, under a prior that is wider than every candidate, and reweighted to each.
"""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from tsm_jax.core.curves import CURVES
from tsm_jax.core.integrals.quadrature import LADDER
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.sampling import driver
from tsm_jax.model.binding import bind
from tsm_jax.model.simulation.scenarios import Scenario
from tsm_jax.model.statement import with_settings
from tsm_jax.quantities.questions.requests import group
from tsm_jax.quantities.risks.direct import Queries
from tsm_jax.quantities.shortcuts.fast_risks import FastRisks
from tsm_jax.workflows.fitting import new_run
from tsm_jax.workflows.grid.plan import Plan, number_for
from tsm_jax.workflows.simulation.simulating import simulate_many

PLAN = Plan.load(Path(__file__).resolve().parents[1] / "configs" / "small-cohorts.toml")
SEED, SIZES = 1, (200, 400)
CONSTANTS = ["onset slope", "progression slope", "log sigma"]
CANDIDATES, WIDEST = list(product((1, 2.5), (1, 1.5, 2.5), (1, 1.25))), (2.5, 2.5, 1.25)
SLOPES, SIGMAS = [1, 2, 5, 6], [3, 7]


def widths(onset: float, progression: float, log_sigma: float) -> np.ndarray:
    return np.array([2.5, onset, onset, log_sigma, 2.5, progression, progression, log_sigma])


def log_prior(draws: np.ndarray, width: np.ndarray) -> np.ndarray:
    betas = stats.t.logpdf(draws / np.repeat(draws[:, SIGMAS], 4, axis=1) / width, 4)
    sigmas = stats.norm.logpdf(np.log(draws[:, SIGMAS]) / width[SIGMAS])
    return np.delete(betas, SIGMAS, axis=1).sum(axis=1) + sigmas.sum(axis=1)


def cell(name: str, scenario: Scenario, n: int, replicates: int) -> Iterator[dict[str, Any]]:
    model = replace(with_settings(scenario.model(), formula=scenario.columns), prior="scaled")
    seeds = [(SEED, number_for(name, n), replicate) for replicate in range(replicates)]
    bound = [bind(model, each.data(scenario, False)) for each in simulate_many(scenario, n, seeds)]
    runs = [new_run(*pair, "auto", seed) for pair, seed in zip(bound, seeds, strict=True)]
    for run in runs:
        run.target = replace(run.target, prior=run.target.prior._replace(widths=widths(*WIDEST)))
    driver.sample(runs, driver.Goal(chains=4, min_ess=600, max_rhat=1.03, max_draws=2000))
    queries = Queries.of(*((curve, 10.0) for curve in CURVES))
    for (structure, data), run in zip(bound, runs, strict=True):
        truth = np.array([scenario.parameters()[each] for each in structure.names])
        in_model_units = np.linalg.solve(structure.to_user.matrix, truth - structure.to_user.shift)
        pooled = np.concatenate(run.draws()["parameters"])
        draws = np.vstack([pooled[:: max(1, len(pooled) // 1000)], in_model_units])
        risks = FastRisks(structure, draws, LADDER[1], "float64", None)
        people = group(structure, data, None).thinned(16)
        values = np.hstack([structure.to_user(draws)[:, SLOPES], risks.means(queries, people)])
        labels = [" ".join(structure.names[i]) for i in SLOPES] + [f"{curve} risk" for curve in CURVES]
        centred = draws[:-1] - run.target.prior.centres
        for candidate in CANDIDATES:
            weights = special.softmax(log_prior(centred, widths(*candidate)) - log_prior(centred, widths(*WIDEST)))
            lower, median, upper = np.quantile(
                values[:-1], [0.025, 0.5, 0.975], 0, weights=weights, method="inverted_cdf"
            )
            for label, low, middle, high, true in zip(labels, lower, median, upper, values[-1], strict=True):
                measures = {"coverage": low <= true <= high, "width": high - low, "error": abs(middle - true)}
                yield dict(zip(CONSTANTS, candidate, strict=True)) | {"scenario": name, "quantity": label, **measures}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=30)
    replicates = parser.parse_args().replicates
    with devices.precision("float64"), devices.single_threaded_blas():
        cells = [cell(name, scenario, n, replicates) for name, scenario in PLAN.scenarios.items() for n in SIZES]
        table = pd.DataFrame(row for rows in cells for row in rows)
    for measure in ("coverage", "width", "error"):
        print(f"\n{measure}\n{table.pivot_table(measure, CONSTANTS, 'quantity').round(3).to_string()}")
    by_cell = table.groupby([*CONSTANTS, "scenario", "quantity"])["coverage"].mean()
    print(f"\nlowest coverage\n{by_cell.groupby([*CONSTANTS, 'quantity']).min().unstack().round(2).to_string()}")
    print(f"\nworst cells\n{by_cell.nsmallest(20).round(2).to_string()}")


if __name__ == "__main__":
    main()

"""Coverage of 95% intervals in synthetic three-state cohorts that are sampled by outcome and clustered in clinics.

    python experiments/sampled_cohorts.py results/sampled.csv [--replicates 300]

Each replicate is added to the file, so running it again resumes. Both times are lognormal and the clinics' effects on
them are normal and independent, so the population follows the lognormal model with larger sigmas.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import tsm_jax as tsm

CLINICS, PER_CLINIC, REGIONS = 120, 50, 4
SAMPLED = {1: 0.1, 2: 0.5, 3: 1.0}
"""The chance of being in the sample, by state."""
ONSET, PROGRESSION = (2.8, -0.4, 0.3, 0.8), (1.0, -0.3, 0.8)
"""Intercept, slopes and sigma. Onset's second slope is for a covariate of the clinic."""
OF_CLINICS = (0.35, 0.25)
"""The part of each sigma that a clinic's people share."""
MODEL = tsm.Model(tsm.AFT("lognormal", "z + urban"), tsm.AFT("lognormal", "z"))


def sample(rng: np.random.Generator) -> pd.DataFrame:
    clinic = np.repeat(np.arange(CLINICS), PER_CLINIC)
    size = len(clinic)
    z, urban = rng.normal(size=size), rng.integers(2, size=CLINICS)[clinic]

    def error(sigma: float, shared: float) -> np.ndarray:
        return rng.normal(0, shared, CLINICS)[clinic] + rng.normal(0, np.sqrt(sigma**2 - shared**2), size)

    onset = np.exp(ONSET[0] + ONSET[1] * z + ONSET[2] * urban + error(ONSET[3], OF_CLINICS[0]))
    total = onset + np.exp(PROGRESSION[0] + PROGRESSION[1] * z + error(PROGRESSION[2], OF_CLINICS[1]))
    visits = np.cumsum(rng.uniform(1, 8, (size, 3)), axis=1)
    edges, passed = np.c_[np.zeros(size), visits, np.full(size, np.inf)], np.sum(onset[:, None] > visits, axis=1)
    left, right = edges[np.arange(size), passed], edges[np.arange(size), passed + 1]
    state = np.where(np.isinf(right), 1, 2 + (total <= right))
    people = pd.DataFrame({"left": left, "right": right, "state": state, "z": z, "urban": urban, "clinic": clinic})
    people = people.assign(region=clinic % REGIONS, weight=1 / people["state"].map(SAMPLED))
    return people[rng.random(size) < 1 / people["weight"]]


def replicate(number: int) -> pd.DataFrame:
    people = sample(np.random.default_rng(number))
    designed = tsm.read(people, weights="weight", cluster="clinic", strata="region")
    fits = {
        "Bayesian, with the design": tsm.fit(MODEL, designed, min_ess=400, seed=number),
        "ML, with the design": tsm.fit_ml(MODEL, designed, starts=1),
        "ML, weights alone": tsm.fit_ml(MODEL, tsm.read(people, weights="weight"), starts=1),
        "ML, unweighted": tsm.fit_ml(MODEL, people, starts=1),
    }
    tables = []
    for name, fit in fits.items():
        table = fit.summary()[["transition", "term", "lower", "upper"]].assign(truth=[*ONSET, *PROGRESSION])
        misfit = any("does not reproduce" in note for note in fit.notes)
        tables.append(table.assign(replicate=number, fit=name, converged=fit.converged, warned_of_misfit=misfit))
    return pd.concat(tables)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--replicates", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tsm.FitWarning)
    arguments.out.parent.mkdir(parents=True, exist_ok=True)
    done = set(pd.read_csv(arguments.out)["replicate"]) if arguments.out.exists() else set()
    for number in sorted(set(range(arguments.replicates)) - done):
        replicate(number).to_csv(arguments.out, mode="a", header=not arguments.out.exists(), index=False)
    rows = pd.read_csv(arguments.out)
    rows["covers"] = rows["truth"].between(rows["lower"], rows["upper"])
    print(rows.pivot_table("covers", ["transition", "term"], "fit", sort=False).round(3).to_string())
    print(rows.groupby("fit", sort=False)[["covers", "converged", "warned_of_misfit"]].mean().round(3).to_string())


if __name__ == "__main__":
    main()

"""Synthetic cohorts."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.core.simulation import Visits, screen
from tsm_jax.errors import DataError, whole
from tsm_jax.inference import devices
from tsm_jax.model.scenarios import Scenario, load_scenario
from tsm_jax.workflows.programmes import simulate_visits


def simulate_many(
    scenario: Scenario, n: int, seeds: Sequence[tuple[int, ...]], latent: bool = False
) -> list[pd.DataFrame]:
    """One cohort per seed, as a batch. Each depends on its own seed alone."""
    if n * max(len(scenario.columns), 1) > limits.DESIGN_CELLS:
        raise DataError(
            f"{n:,} people with {len(scenario.columns)} covariates exceed {limits.DESIGN_CELLS:,} cells. Lower n."
        )
    with devices.precision(devices.resolve_precision("auto")):
        if scenario.has_histories:
            frames = [simulate_visits(scenario, n, seed, latent) for seed in seeds]
        else:
            frames = _last_intervals(scenario, n, seeds, latent)
    for frame in frames:
        frame.attrs["synthetic"] = True
    return frames


def _last_intervals(scenario: Scenario, n: int, seeds: Sequence[tuple[int, ...]], latent: bool) -> list[pd.DataFrame]:
    plan = scenario.visits
    visits = Visits._make(map(np.array, (plan.min_gap, plan.max_gap, plan.mean_follow_up, plan.max_time or np.inf)))
    people = [scenario.draw_covariates(np.random.default_rng(devices.random_key(*seed, 0)), n) for seed in seeds]

    loadings = np.array(scenario.loadings)
    inputs = [
        (devices.random_key(*seed, 1), *scenario.course(z)[:2], loadings, visits)
        for seed, z in zip(seeds, people, strict=True)
    ]
    frames = []
    for outcome, covariates in zip(devices.spread(screen, inputs), people, strict=True):
        table = pd.DataFrame(outcome._asdict())
        frames.append(pd.concat([table.iloc[:, :3], covariates, table.iloc[:, 3 : 5 if latent else 3]], axis=1))
    return frames


def simulate(
    scenario: str | os.PathLike[str] | Mapping[str, Any], *, n: int | None = None, seed: int = 0, latent: bool = False
) -> pd.DataFrame:
    """Draw a synthetic cohort: `left`, `right`, `state` and the covariates.

    A scenario beyond the paper's model gives one row per visit instead. `read` and `fit` take that
    table as it is, and its `attrs["read_visits"]` holds the arguments for a copy in a file.

    Args:
        scenario: "p0-medium", "p2-medium", "p0-strong" or "p2-strong" (the paper's four), "hpv"
            (modelled on its POBASCAM tables), "colonoscopy", "mammography", a TOML file, or a
            mapping of the same shape.
        n: how many people; by default the scenario's own number.
        latent: also give the true `onset` and `progression` times.
    """
    loaded = load_scenario(scenario)
    size = loaded.n if n is None else whole("n", n, 1, limits.PEOPLE)
    return simulate_many(loaded, size, [(whole("seed", seed, 0, limits.SEED),)], latent)[0]

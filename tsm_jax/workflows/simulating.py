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


def simulate_many(
    scenario: Scenario, n: int, seeds: Sequence[tuple[int, ...]], latent: bool = False
) -> list[pd.DataFrame]:
    """One cohort per seed, as a batch. Each depends on its own seed alone."""
    if n * max(len(scenario.columns), 1) > limits.DESIGN_CELLS:
        raise DataError(
            f"{n:,} people with {len(scenario.columns)} covariates exceed {limits.DESIGN_CELLS:,} cells. Lower n."
        )
    plan = scenario.visits
    visits = Visits._make(map(np.array, (plan.min_gap, plan.max_gap, plan.mean_follow_up, plan.max_time or np.inf)))
    people = [scenario.draw_covariates(np.random.default_rng(devices.random_key(*seed, 0)), n) for seed in seeds]

    loadings = np.array(scenario.loadings)
    inputs = [
        (devices.random_key(*seed, 1), *scenario.times(z), loadings, visits)
        for seed, z in zip(seeds, people, strict=True)
    ]
    with devices.precision(devices.resolve_precision("auto")):
        outcomes = devices.spread(screen, inputs)
    frames = []
    for outcome, covariates in zip(outcomes, people, strict=True):
        table = pd.DataFrame(outcome._asdict())
        frame = pd.concat([table.iloc[:, :3], covariates, table.iloc[:, 3 : 5 if latent else 3]], axis=1)
        frame.attrs["synthetic"] = True
        frames.append(frame)
    return frames


def simulate(
    scenario: str | os.PathLike[str] | Mapping[str, Any], *, n: int | None = None, seed: int = 0, latent: bool = False
) -> pd.DataFrame:
    """Draw a synthetic cohort: `left`, `right`, `state` and the covariates.

    Args:
        scenario: "p0-medium", "p2-medium", "p0-strong" or "p2-strong" (the paper's four), "hpv"
            (modelled on its POBASCAM tables), a TOML file, or a mapping of the same shape.
        n: how many people; by default the scenario's own number.
        latent: also give the true `onset` and `progression` times.
    """
    loaded = load_scenario(scenario)
    size = loaded.n if n is None else whole("n", n, 1, limits.PEOPLE)
    return simulate_many(loaded, size, [(whole("seed", seed, 0, limits.SEED),)], latent)[0]

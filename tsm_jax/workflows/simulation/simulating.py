"""`tsm.simulate`: choose the simulator for a scenario, and build cohorts of the paper's kind, one row per person."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.core.simulation import Screened, Visits, screen
from tsm_jax.data.cohort import Data
from tsm_jax.data.columns.table import RowNames
from tsm_jax.errors import DataError, whole
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.model.simulation.graph_scenarios import GraphScenario
from tsm_jax.model.simulation.loading import load_scenario
from tsm_jax.model.simulation.scenarios import Columns, Scenario
from tsm_jax.workflows.simulation import panels
from tsm_jax.workflows.simulation.programmes import Histories, simulate_histories


class Intervals(NamedTuple):
    """A cohort of the paper's kind."""

    people: Columns
    screened: Screened

    def frame(self, scenario: Scenario, latent: bool) -> pd.DataFrame:
        columns = list(self.screened._asdict().items())
        covariates = [(name, self.people[name]) for name in scenario.columns]
        return pd.DataFrame(dict(columns[:3] + covariates + columns[3:] * latent))

    def data(self, scenario: Scenario, without_prevalent: bool) -> Data:
        """What reading the `frame` gives a model. Nobody is prevalent."""
        left, right, state = map(np.asarray, self.screened[:3])
        covariates = pd.DataFrame({name: self.people[name] for name in scenario.columns}, range(len(left)), dtype=float)
        return Data(left, right, state, covariates, RowNames(np.arange(1, len(left) + 1)), synthetic=True)


Synthetic = Intervals | Histories | panels.Visits


def simulate_many(scenario: Scenario | GraphScenario, n: int, seeds: Sequence[tuple[int, ...]]) -> Sequence[Synthetic]:
    """One cohort per seed. Each depends on its own seed alone, and is drawn in float64 on the CPU."""
    if n * max(len(scenario.columns), 1) > limits.DESIGN_CELLS:
        raise DataError(
            f"{n:,} people with {len(scenario.columns)} covariates exceed {limits.DESIGN_CELLS:,} cells. Lower n."
        )
    with devices.precision("float64"), jax.default_device(devices.host()):  # so as not to wait behind a batch of fits
        if isinstance(scenario, GraphScenario):
            return [panels.simulate_panel(scenario, n, seed) for seed in seeds]
        if scenario.has_histories:
            return [simulate_histories(scenario, n, seed) for seed in seeds]
        return _last_intervals(scenario, n, seeds)


def _last_intervals(scenario: Scenario, n: int, seeds: Sequence[tuple[int, ...]]) -> list[Intervals]:
    plan = scenario.visits
    visits = Visits._make(map(np.array, (plan.min_gap, plan.max_gap, plan.mean_follow_up, plan.max_time or np.inf)))
    people = [scenario.draw_covariates(np.random.default_rng(devices.random_key(*seed, 0)), n) for seed in seeds]
    loadings = np.array(scenario.loadings)
    inputs = [
        (devices.random_key(*seed, 1), *scenario.course(z)[:2], loadings, visits)
        for seed, z in zip(seeds, people, strict=True)
    ]
    return list(map(Intervals, people, parallel.spread(screen, inputs)))


def simulate(
    scenario: str | os.PathLike[str] | Mapping[str, Any], *, n: int | None = None, seed: int = 0, latent: bool = False
) -> pd.DataFrame:
    """Draw a synthetic cohort: `left`, `right`, `state` and the covariates.

    A scenario beyond the paper's model gives one row per visit instead. `read` and `fit` take that
    table as it is, and its `attrs["read_visits"]` holds the arguments for a copy in a file. For a graph,
    that is `attrs["read_panel"]`.

    Args:
        scenario: "p0-medium", "p2-medium", "p0-strong" or "p2-strong" (the paper's four), "hpv"
            (modelled on its POBASCAM tables), "colonoscopy", "mammography", the graphs "bowel", "cervix"
            and "barretts", a TOML file, or a mapping of the same shape.
        n: how many people; by default the scenario's own number.
        latent: also give the true `onset` and `progression` times; or for a graph, each row's true `state`.
    """
    loaded = load_scenario(scenario)
    size = loaded.n if n is None else whole("n", n, 1, limits.PEOPLE)
    (cohort,) = simulate_many(loaded, size, [(whole("seed", seed, 0, limits.SEED),)])
    frame = cohort.frame(loaded, latent)  # type: ignore[arg-type]
    frame.attrs["synthetic"] = True
    return frame

"""Simulate one chunk of replicates, fit them by the driver or in batches, and record true values and failures."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any, cast

import numpy as np

from tsm_jax.core.curves import CURVES
from tsm_jax.data.cohort import Data
from tsm_jax.fits import sampling
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.inference.sampling import driver
from tsm_jax.model.simulation.graph_scenarios import GraphScenario
from tsm_jax.model.statement import Model, extensions, needs_graph
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.results.result import Basis
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.workflows.fitting import maximise_many, new_run
from tsm_jax.workflows.grid import graph_rows, programs
from tsm_jax.workflows.grid.batches import Batches, Flagged, Job, Seed
from tsm_jax.workflows.grid.cohorts import Cohorts
from tsm_jax.workflows.grid.plan import Analysis, Cell, Chunk, Plan, number_for
from tsm_jax.workflows.grid.rows import COLUMNS, KEYS, NUMBERS, Row, fit_rows, npmle_rows
from tsm_jax.workflows.simulation.simulating import simulate_many

_FEW_PEOPLE = 1024
_OF_THE_DATA = (ValueError, ArithmeticError)
_PREPARING = threading.Lock()
"""Chunks take turns to make their cohorts. Two threads of small NumPy calls are far slower than one."""


def _optimiser(plan: Plan, estimator: str) -> tuple[str, int]:
    """And its number of starts."""
    return ("lbfgs", 1) if estimator == "markov" else (estimator, plan.fit.starts)


def _by_driver(plan: Plan, estimator: str, bound: list[tuple[Structure, Data]], seeds: list[Seed]) -> list[list[Row]]:
    precision = devices.resolve_precision(plan.fit.precision)
    if estimator not in sampling.METHODS:
        return [fit_rows(fit, plan) for fit in maximise_many(bound, seeds, *_optimiser(plan, estimator), precision)]
    runs = [replace(new_run(*pair, estimator, seed), in_a_study=True) for pair, seed in zip(bound, seeds, strict=True)]
    with devices.precision(precision):
        driver.sample(runs, plan.fit.goal)
    bases = (Basis(*pair, run.target.rule, precision, plan.seed, {}) for pair, run in zip(bound, runs, strict=True))
    return [fit_rows(Sample.of(run, basis, plan.fit.goal), plan) for basis, run in zip(bases, runs, strict=True)]


def _takes_programs(plan: Plan, cell: Cell, model: Model, estimator: str) -> bool:
    """On a CPU they pay only for small, plain posteriors. The driver has coresets, and compiles in half the time."""
    if estimator == "npmle" or needs_graph(model):  # a graph's curves come from the forward pass, which the host drives
        return False
    is_plain = not (extensions(model) or model.loadings or plan.scenarios[cell.scenario].has_histories)
    return not devices.on_cpu() or (estimator == "auto" and is_plain and cell.n <= _FEW_PEOPLE)


def _model(plan: Plan, cell: Cell, analysis: Analysis) -> Model:
    return cast(Model, plan.model(cell.scenario, analysis))


def _seeds(analysis: Analysis, cohorts: Cohorts, which: range) -> list[Seed]:
    return [(*cohorts.seeds[i], number_for(*analysis)) for i in which]


def _job(plan: Plan, cell: Cell, analysis: Analysis, cohorts: Cohorts, which: range) -> Job:
    with _PREPARING:
        packed = cohorts.packed(which, _model(plan, cell, analysis))
    batches, seeds = Batches(plan, cell), _seeds(analysis, cohorts, which)
    if analysis.estimator in sampling.METHODS:
        return batches.sampled(analysis.estimator, packed, seeds)
    return batches.maximised(*_optimiser(plan, analysis.estimator), packed, seeds)


def _analyse(plan: Plan, chunk: Chunk, analysis: Analysis, cohorts: Cohorts, which: range) -> list[list[Row]]:
    model, estimator = _model(plan, chunk.cell, analysis), analysis.estimator
    if estimator == "npmle":
        return [npmle_rows(cohorts.data(i, model), plan.times) for i in which]
    seeds = _seeds(analysis, cohorts, which)
    if not _takes_programs(plan, chunk.cell, model, estimator):
        return _by_driver(plan, estimator, cohorts.bound(which, model), seeds)
    outcomes = _job(plan, chunk.cell, analysis, cohorts, which).run()

    def settled(outcome: list[Row] | Flagged, i: int, seed: Seed) -> list[Row]:
        if not isinstance(outcome, Flagged):
            return outcome
        (rows,) = _by_driver(plan, estimator, cohorts.bound([i], model), [seed])
        return [*rows, outcome.row(rows[0]["status"])]

    return list(map(settled, outcomes, which, seeds))


def _isolating(analyse: Callable[[range], list[list[Row]]], which: range) -> list[list[Row]]:
    """Analyse some replicates; if that fails, find and record those at fault by halving.

    Only faults of the data or the arithmetic are recorded. One of the machine, such as running out
    of memory, stops the grid, which can then be resumed.
    """
    try:
        return analyse(which)
    except _OF_THE_DATA as error:
        if len(which) == 1:
            return [[{"kind": "fit", "status": "failed", "message": " ".join(str(error).split())}]]
    half = len(which) // 2
    return _isolating(analyse, which[:half]) + _isolating(analyse, which[half:])


def _true_curves(plan: Plan, cohorts: Cohorts) -> list[dict[tuple[str, float], float]]:
    scenario = cohorts.scenario
    if not plan.times:
        return [{}] * len(cohorts.drawn)
    curves = CURVES if scenario.progression else ("onset",)
    shared = np.array(plan.times), np.array(scenario.loadings) if any(scenario.loadings) else None
    inputs = [(scenario.course(cohort.people), *shared) for cohort in cohorts.drawn]  # type: ignore[union-attr]
    with devices.precision(devices.resolve_precision(plan.fit.precision)):
        risks = parallel.spread(programs.specialised(programs.true_curves, curves), inputs)
    return [dict(zip(product(curves, plan.times), own.ravel().tolist(), strict=True)) for own in risks]


def _truths(plan: Plan, cohorts: Cohorts) -> list[dict[str, dict[Any, float]]]:
    """For each cohort, by the kind of row."""
    scenario, parameters = cohorts.scenario, cohorts.scenario.parameters()
    if not isinstance(scenario, GraphScenario):
        return [{"parameter": parameters, "curve": curves} for curves in _true_curves(plan, cohorts)]
    each = (
        graph_rows.truths(scenario, cohorts.data(i, scenario.model()), plan.times) for i in range(len(cohorts.drawn))
    )
    return [{"parameter": parameters | stays, "curve": curves} for curves, stays in each]


def _rounded(value: float | None) -> float | None:
    """Eight digits are far beyond any Monte Carlo error, and halve the files."""
    return None if value is None or value != value else float(f"{value:.8g}")


def _simulated(plan: Plan, chunk: Chunk) -> Cohorts:
    scenario = plan.scenarios[chunk.cell.scenario]
    seeds = [(plan.seed, number_for(*chunk.cell), replicate) for replicate in range(chunk.start, chunk.stop)]
    with _PREPARING:
        return Cohorts(scenario, seeds, simulate_many(scenario, chunk.cell.n, seeds))


def compile_ahead(plan: Plan, chunk: Chunk) -> None:
    """Start on every batched program of a chunk. Its first replicate sets their shapes."""
    cohorts = _simulated(plan, chunk._replace(stop=chunk.start + 1))
    for analysis in plan.analyses():
        if _takes_programs(plan, chunk.cell, _model(plan, chunk.cell, analysis), analysis.estimator):
            with suppress(*_OF_THE_DATA):  # it is met again, and recorded, when the chunk is run
                _job(plan, chunk.cell, analysis, cohorts, range(1)).compile_ahead()


def run_chunk(configuration: dict[str, Any], chunk: Chunk) -> dict[str, Any]:
    """The chunk's rows, by column, and the seconds that each analysis took."""
    plan, (name, n) = Plan.parse(configuration), chunk.cell
    replicates, cohorts = range(chunk.start, chunk.stop), _simulated(plan, chunk)
    all_truths = _truths(plan, cohorts)

    rows: list[Row] = []
    seconds = []
    for analysis in plan.analyses():
        began = time.perf_counter()
        results = _isolating(partial(_analyse, plan, chunk, analysis, cohorts), range(len(replicates)))
        seconds.append({**analysis._asdict(), "seconds": time.perf_counter() - began})
        for replicate, found, truths in zip(replicates, results, all_truths, strict=True):
            keys = dict(zip(KEYS, (name, n, replicate, *analysis), strict=True))
            for row in found:
                about = row.get("quantity"), row.get("term", row.get("time"))
                rows.append(keys | row | {"truth": truths.get(row["kind"], {}).get(about)})
    columns = {column: [_rounded(row.get(column)) for row in rows] for column in NUMBERS}
    return {"rows": {c: columns.get(c) or [row.get(c, "") for row in rows] for c in COLUMNS}, "seconds": seconds}

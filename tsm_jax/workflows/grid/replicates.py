"""Simulate and analyse one chunk of replicates, as batches on the device. It writes no files."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.core.curves import CURVES
from tsm_jax.core.quadrature import LADDER
from tsm_jax.data.cohort import Data
from tsm_jax.fits import sampling
from tsm_jax.inference import devices, driver, turnbull
from tsm_jax.model.binding import bind
from tsm_jax.model.scenarios import Columns, Scenario
from tsm_jax.quantities import requests
from tsm_jax.quantities.dependence import dependence
from tsm_jax.quantities.incidence import incidence
from tsm_jax.quantities.npmle import intervals
from tsm_jax.quantities.result import Basis, Result
from tsm_jax.quantities.risks import Queries
from tsm_jax.quantities.sample import Sample
from tsm_jax.workflows.fitting import maximise_many, new_run
from tsm_jax.workflows.grid.plan import Analysis, Chunk, Plan, number_for
from tsm_jax.workflows.simulating import simulate_many

KEYS = ["scenario", "n", "replicate", "model", "prior", "estimator"]
TEXTS = ["status", "kind", "quantity", "term"]
NUMBERS = ["time", "truth", "estimate", "se", "lower", "upper", "ess_bulk", "r_hat"]
COLUMNS = [*KEYS, *TEXTS, *NUMBERS, "message"]
_CURVE_DRAWS = 200
"""Enough for the curves' medians, where no bands are wanted."""

Row = dict[str, Any]
Seed = tuple[int, ...]


def _true_curves(scenario: Scenario, covariates: Columns, times: np.ndarray) -> dict[tuple[str, float], float]:
    """The truth averaged over this replicate's own people, which is what its fits estimate."""
    people, loadings = scenario.course(covariates), scenario.loadings if any(scenario.loadings) else None
    truth: dict[tuple[str, float], float] = {}
    for curve in CURVES if scenario.progression else ("onset",):
        risks = incidence(curve, people, times[:, None], 0, loadings, LADDER[1])
        truth |= {(curve, time): risk for time, risk in zip(times, risks.mean(axis=1), strict=True)}
    return truth


def _status(converged: bool) -> str:
    return "converged" if converged else "not converged"


def _curve_rows(fit: Result, plan: Plan) -> list[Row]:
    queries = Queries.of(*((curve, plan.times) for curve in requests.curves_of(fit.structure)))
    table = pd.DataFrame({"kind": "curve", "quantity": queries.kind, "time": queries.width})
    if plan.fit.bands:
        risks = fit.risks.averaged(queries, fit.group(None))
        table[["estimate", "lower", "upper"]] = fit.summarise(risks, requests.tails(0.95)).T
    else:
        few = replace(fit.risks, draws=fit.risks.draws[fit.central(_CURVE_DRAWS)])
        table["estimate"] = np.median(few.averaged(queries, fit.group(None)), axis=0)
    return table.to_dict("records")  # type: ignore[return-value]


def _fit_rows(fit: Result, plan: Plan) -> list[Row]:
    summary = fit.summary().rename(columns={"transition": "quantity", "median": "estimate", "sd": "se"})
    head: Row = {"kind": "fit", "quantity": fit.method, "message": " ".join(fit.notes())}
    if isinstance(fit, Sample):
        head |= {"ess_bulk": summary["ess_bulk"].min(), "r_hat": summary["r_hat"].max()}
    rows = [head, *({"kind": "parameter", **row} for row in summary.to_dict("records"))]  # type: ignore[dict-item]
    if plan.fit.criteria:
        rows += [{"kind": "criterion", "quantity": name, "estimate": value} for name, value in fit.criteria().items()]
    if plan.times:
        rows += _curve_rows(fit, plan)
    if plan.fit.prior_dependence and isinstance(fit, Sample) and fit.converged:
        found = dependence(fit)
        shift = np.inf if found is None else found.table["shift"].abs().max()
        rows.append({"kind": "dependence", "quantity": "shift", "estimate": min(shift, 1e6)})
    return [row | {"status": _status(fit.converged)} for row in rows]


def _npmle_rows(data: Data, times: list[float]) -> list[Row]:
    fits = {curve: turnbull.estimate(*intervals(data, curve)) for curve in ("onset", "total")}
    rows: list[Row] = [{"kind": "fit", "quantity": "npmle"}]
    for curve, fit in fits.items():
        rows += [
            {"kind": "curve", "quantity": curve, "time": t, "estimate": r}
            for t, r in zip(times, fit.cdf(np.array(times)), strict=True)
        ]
    return [row | {"status": _status(all(fit.gap <= turnbull.TOLERANCE for fit in fits.values()))} for row in rows]


def _analyse(plan: Plan, scenario: str, analysis: Analysis, cohorts: list[Data], seeds: list[Seed]) -> list[list[Row]]:
    if analysis.estimator == "npmle":
        return [_npmle_rows(data, plan.times) for data in cohorts]
    model, precision = plan.model(scenario, analysis), devices.resolve_precision(plan.fit.precision)
    bound = [bind(model, data) for data in cohorts]
    if analysis.estimator not in sampling.METHODS:
        method, starts = ("lbfgs", 1) if analysis.estimator == "markov" else (analysis.estimator, plan.fit.starts)
        return [_fit_rows(fit, plan) for fit in maximise_many(bound, seeds, method, starts, precision)]
    runs = [new_run(*pair, analysis.estimator, seed) for pair, seed in zip(bound, seeds, strict=True)]
    runs = [replace(run, in_a_study=True) for run in runs]
    with devices.precision(precision):
        driver.sample(runs, plan.fit.goal)
    bases = (Basis(*pair, run.target.rule, precision, plan.seed, {}) for pair, run in zip(bound, runs, strict=True))
    return [_fit_rows(Sample.of(run, basis, plan.fit.goal), plan) for basis, run in zip(bases, runs, strict=True)]


def _isolating(
    analyse: Callable[[list[Data], list[Seed]], list[list[Row]]], cohorts: list[Data], seeds: list[Seed]
) -> list[list[Row]]:
    """Analyse a batch; if that fails, find and record the replicates at fault by halving it.

    Only faults of the data or the arithmetic are recorded. One of the machine, such as running out
    of memory, stops the grid, which can then be resumed.
    """
    try:
        return analyse(cohorts, seeds)
    except (ValueError, ArithmeticError) as error:
        if len(cohorts) == 1:
            return [[{"kind": "fit", "status": "failed", "message": " ".join(str(error).split())}]]
    half = len(cohorts) // 2
    return _isolating(analyse, cohorts[:half], seeds[:half]) + _isolating(analyse, cohorts[half:], seeds[half:])


def run_chunk(configuration: dict[str, Any], chunk: Chunk) -> dict[str, Any]:
    """The chunk's rows, by column, and the seconds that each analysis took."""
    plan, (name, n) = Plan.parse(configuration), chunk.cell
    scenario, replicates = plan.scenarios[name], range(chunk.start, chunk.stop)
    seeds = [(plan.seed, number_for(name, n), replicate) for replicate in replicates]
    drawn = simulate_many(scenario, n, seeds)
    cohorts = cache(lambda excludes: [cohort.data(scenario, excludes) for cohort in drawn])
    parameters = scenario.parameters()
    with devices.precision(devices.resolve_precision(plan.fit.precision)):
        curves = [_true_curves(scenario, each.people, np.array(plan.times)) if plan.times else {} for each in drawn]

    rows, seconds = [], []
    for analysis in plan.analyses():
        began, own = time.perf_counter(), [(*seed, number_for(*analysis)) for seed in seeds]
        # Whoever fits a model with no place for the prevalent leaves them out.
        excludes = scenario.prevalent and not plan.model(name, analysis).prevalent
        results = _isolating(partial(_analyse, plan, name, analysis), cohorts(bool(excludes)), list(own))
        seconds.append({**analysis._asdict(), "seconds": time.perf_counter() - began})
        for replicate, found, true_curves in zip(replicates, results, curves, strict=True):
            keys = dict(zip(KEYS, (name, n, replicate, *analysis), strict=True))
            for row in found:
                truths: dict[Any, float] = {"parameter": parameters, "curve": true_curves}.get(row["kind"], {})  # type: ignore[assignment]
                rows.append(keys | row | {"truth": truths.get((row.get("quantity"), row.get("term", row.get("time"))))})
    # Eight digits are far beyond any Monte Carlo error, and halve the files.
    columns = {c: [None if pd.isna(v := row.get(c)) else float(f"{v:.8g}") for row in rows] for c in NUMBERS}
    return {"rows": {c: columns.get(c) or [row.get(c, "") for row in rows] for c in COLUMNS}, "seconds": seconds}

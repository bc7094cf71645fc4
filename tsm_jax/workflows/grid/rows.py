"""The columns of a grid's results.csv, and the rows that one fit adds to it."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from tsm_jax.data.cohort import Data
from tsm_jax.inference.optimisers import turnbull
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.natural_history.npmle import intervals
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.risks.direct import Queries
from tsm_jax.quantities.sensitivity.prior_dependence import dependence
from tsm_jax.workflows.grid import graph_rows
from tsm_jax.workflows.grid.plan import Plan

KEYS = ["scenario", "n", "replicate", "model", "prior", "estimator"]
TEXTS = ["status", "kind", "quantity", "term"]
NUMBERS = ["time", "truth", "estimate", "se", "lower", "upper", "ess_bulk", "r_hat"]
COLUMNS = [*KEYS, *TEXTS, *NUMBERS, "message"]
TAILS = requests.tails(0.95)
CURVE_DRAWS = 200
"""Enough for the curves' medians, where no bands are wanted."""

Row = dict[str, Any]
Numbers = Mapping[str, Any]
"""Some of `NUMBERS`, as arrays."""


def _records(numbers: Numbers) -> list[Row]:
    columns = (np.ravel(values).tolist() for values in numbers.values())
    return [dict(zip(numbers, values, strict=True)) for values in zip(*columns, strict=True)]


def with_status(rows: list[Row], converged: bool) -> list[Row]:
    return [row | {"status": "converged" if converged else "not converged"} for row in rows]


def parameter_rows(structure: Structure, method: str, notes: list[str], numbers: Numbers) -> list[Row]:
    """One for the fit as a whole, and one for each free parameter."""
    head: Row = {"kind": "fit", "quantity": method, "message": " ".join(" ".join(notes).split())}
    if "ess_bulk" in numbers:
        head |= {"ess_bulk": numbers["ess_bulk"].min(), "r_hat": numbers["r_hat"].max()}
    named = zip((structure.names[i] for i in structure.layout.free), _records(numbers), strict=True)
    return [head, *({"kind": "parameter", "quantity": part, "term": term, **own} for (part, term), own in named)]


def curve_rows(curves: tuple[str, ...], times: list[float], bands: np.ndarray) -> list[Row]:
    """`bands` holds the estimates, and perhaps the lower and upper bounds, each by curve and then by time."""
    numbers = dict(zip(("estimate", "lower", "upper"), bands, strict=False))
    named = zip(product(curves, times), _records(numbers), strict=True)
    return [{"kind": "curve", "quantity": curve, "time": time, **own} for (curve, time), own in named]


def criterion_rows(fit: Result, plan: Plan) -> list[Row]:
    criteria = fit.criteria() if plan.fit.criteria else {}
    return [{"kind": "criterion", "quantity": name, "estimate": value} for name, value in criteria.items()]


def _bands(fit: Result, plan: Plan) -> np.ndarray:
    queries = Queries.of(*((curve, plan.times) for curve in requests.curves_of(fit.structure)))
    if plan.fit.bands:
        return fit.summarise(fit.risks.averaged(queries, fit.group(None)), TAILS)
    few = replace(fit.risks, draws=fit.risks.draws[fit.central(CURVE_DRAWS)])
    return np.median(few.averaged(queries, fit.group(None)), axis=0, keepdims=True)


def fit_rows(fit: Result, plan: Plan) -> list[Row]:
    summary = fit.summary().rename(columns={"median": "estimate", "sd": "se"})
    numbers = {name: summary[name].to_numpy() for name in NUMBERS if name in summary}
    rows = parameter_rows(fit.structure, fit.method, fit.notes(), numbers) + criterion_rows(fit, plan)
    if isinstance(fit.structure.model, Multistate):
        rows += graph_rows.rows_of(fit, plan.times, TAILS)
    elif plan.times:
        rows += curve_rows(requests.curves_of(fit.structure), plan.times, _bands(fit, plan))
    if plan.fit.prior_dependence and isinstance(fit, Sample) and fit.converged:
        found = dependence(fit)
        shift = np.inf if found is None else found.table["shift"].abs().max()
        rows.append({"kind": "dependence", "quantity": "shift", "estimate": min(shift, 1e6)})
    return with_status(rows, fit.converged)


def npmle_rows(data: Data, times: list[float]) -> list[Row]:
    fits = {curve: turnbull.estimate(*intervals(data, curve)) for curve in ("onset", "total")}
    risks = np.array([[fit.cdf(np.array(times)) for fit in fits.values()]])
    rows = [{"kind": "fit", "quantity": "npmle"}, *curve_rows(tuple(fits), times, risks)]
    return with_status(rows, all(fit.gap <= turnbull.TOLERANCE for fit in fits.values()))

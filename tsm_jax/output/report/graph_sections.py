"""A graph's parts of a report: its key estimates, diagram, occupancy, check, and counts from finding to finding."""

from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.panels.panel import as_panel, transitions
from tsm_jax.data.wording import Wording
from tsm_jax.output import small_counts
from tsm_jax.output.figures import graph_plots
from tsm_jax.output.formatting import duration, percentages
from tsm_jax.output.report import findings
from tsm_jax.output.report.headline import Headline
from tsm_jax.quantities.checks import panel_check
from tsm_jax.quantities.graphs import chances, occupancy, stays
from tsm_jax.quantities.graphs.people import cohort_of
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Group


def _everyone(result: Result) -> Group:
    return cohort_of(result.structure, result.data)


def _event(part: str) -> str:
    """What a probability of a graph is the chance of."""
    if part.startswith(("start ", "never ")):
        kind, what = part.split(" ", 1)
        return f"someone starts in {what}" if kind == "start" else f"{what} is closed for a stay"
    return f"a test reports {part}"


def headline(result: Result, wording: Wording) -> Headline:
    """As for the three-state model. A mean is left out, since it leans on the tail of a law."""
    table, found = stays.table(result, _everyone(result), 0.95)[0], Headline([], [], {}, [])
    for row, chance in zip(table.itertuples(), percentages(table), strict=True):
        state, statistic, bounds = row.state, row.statistic, (row.estimate, row.lower, row.upper)
        if statistic == "median":
            found.rows.append((f"Median stay in {state}", duration(bounds, wording.unit)))
            found.sentences.extend([findings.of_stay(state, bounds, wording)] * (state != table["state"][0]))
        elif statistic != "mean" and np.sum(table["state"] == state) > 3:
            end = "never end" if statistic == "never ends" else f"lead {statistic}"
            found.rows.append((f"Stays in {state} that {end}", chance))
    if values := chances.averaged(result, result.risks.draws, None):
        shares = result.table({"part": values}, np.column_stack(list(values.values())), 0.95)
        found.rows.extend(zip((f"Chance that {_event(part)}" for part in values), percentages(shares), strict=True))
        estimated = shares[shares["lower"] < shares["upper"]].to_numpy()
        found.sentences.extend(findings.of_chance(_event(part), *bounds) for part, *bounds in estimated)
    return found


def tables(result: Result) -> dict[str, pd.DataFrame]:
    check = panel_check.check(result, requests.tails(0.95))
    return {"rounds": check, "transitions": small_counts.in_words(transitions(as_panel(result.data)))}


def figures(result: Result, times: np.ndarray, wording: Wording) -> dict[str, Any]:
    model, values = result.structure.model, occupancy.Forecast(result.risks, _everyone(result), times).mean()
    table = result.table({"state": model.states, "time": times}, values, 0.95)
    return {"graph": graph_plots.diagram(model), "occupancy": graph_plots.occupancy(table, wording)}

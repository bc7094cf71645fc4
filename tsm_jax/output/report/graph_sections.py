"""The parts of a report that only a graph has."""

from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.panels.panel import as_panel, transitions
from tsm_jax.data.wording import Wording
from tsm_jax.output.figures import graph_plots
from tsm_jax.output.formatting import number, percentages
from tsm_jax.quantities.checks import panel_check
from tsm_jax.quantities.graphs import chances, occupancy, stays
from tsm_jax.quantities.graphs.people import group_of, of_the_course
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Group


def _everyone(result: Result) -> Group:
    return group_of(result.structure, result.data, None, of_the_course(result.structure))


def headline(result: Result, wording: Wording) -> tuple[pd.DataFrame, dict[str, str], list[str]]:
    """As for the three-state model. A mean is left out, since it leans on the tail of a law."""
    table, rows = stays.table(result, _everyone(result), 0.95)[0], []
    for row, chance in zip(table.to_dict("records"), percentages(table), strict=True):
        state, statistic = row["state"], row["statistic"]
        if statistic == "median":
            length = f"{number(row['estimate'])} ({number(row['lower'])} to {number(row['upper'])}) {wording.unit}"
            rows.append((f"Median stay in {state}", length.strip()))
        elif statistic != "mean" and np.sum(table["state"] == state) > 3:
            rows.append(
                (f"Stays in {state} that {'never end' if statistic == 'never ends' else f'lead {statistic}'}", chance)
            )
    if values := chances.averaged(result, result.risks.draws, None):
        shares = result.table({"part": values}, np.column_stack(list(values.values())), 0.95)
        rows += zip((f"Chance of {part}" for part in values), percentages(shares), strict=True)
    return pd.DataFrame(rows, columns=["quantity", "estimate"]), {}, []


def tables(result: Result) -> dict[str, pd.DataFrame]:
    check = panel_check.check(result, requests.tails(0.95)).drop(columns=["findings", "flagged"])
    return {"rounds": check, "transitions": transitions(as_panel(result.data))}


def figures(result: Result, times: np.ndarray, wording: Wording) -> dict[str, Any]:
    model, values = result.structure.model, occupancy.Forecast(result.risks, _everyone(result), times).mean()
    table = result.table({"state": model.states, "time": times}, values, 0.95)
    return {"graph": graph_plots.diagram(model), "occupancy": graph_plots.occupancy(table, wording)}

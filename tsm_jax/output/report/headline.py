"""The top of a report: the figures that policy is made from, and the labels of the model's diagram."""

from typing import Any

import pandas as pd

from tsm_jax.data.wording import Wording
from tsm_jax.model.statement import fixed_probabilities
from tsm_jax.output.formatting import percentages
from tsm_jax.quantities.natural_history import shares, sojourn
from tsm_jax.quantities.results.result import Result

_MEANINGS = {
    "test_sensitivity": "Sensitivity of a test for {1}",
    "state3_sensitivity": "Sensitivity of a test for {2}",
    "prevalent": "Prevalent: past onset at baseline",
    "prevalent_state3": "Of the prevalent, already in {2}",
    "immune": "Immune: of the others, never have onset",
    "indolent": "Indolent: in {1}, never progress",
}


def state_names(wording: Wording) -> list[str]:
    return [name or f"state {k}" for k, name in enumerate(wording.states, 1)]


def _time(value: float) -> str:
    return "infinite" if value == float("inf") else f"{value:,.0f}" if 1000 <= value < 1e7 else f"{value:.3g}"


def headline(result: Result, wording: Wording) -> tuple[pd.DataFrame, dict[str, Any], list[str]]:
    """The table; each of its estimates in short, by name; and any doubts."""
    model, states, unit = result.structure.model, state_names(wording), f" {wording.unit}".rstrip()
    table, rows, short = shares.table(result, None, 0.95), [], {}
    doubts: list[str] = []
    for part, estimate, text in zip(table["part"], table["estimate"], percentages(table), strict=True):
        rows.append([_MEANINGS[part].format(*states), text + ", fixed" * (part in fixed_probabilities(model))])
        short[part] = f"{estimate:.0%}" if 0.01 < estimate < 0.99 else f"{estimate:.1%}"
    if "test_sensitivity" not in short:
        rows.insert(0, [_MEANINGS["test_sensitivity"].format(*states), "100%, assumed"])
    if model.progression is not None:
        times, doubts = sojourn.table(result, None, 0.95)
        for name, estimate, lower, upper in times.to_numpy():
            short[name] = _time(estimate) + unit * (estimate < float("inf"))
            interval = f" ({_time(lower)} to {_time(upper)})" if lower < upper else ""
            rows.append([f"{name.capitalize()} sojourn time in {states[1]}", short[name] + interval])
    return pd.DataFrame(rows, columns=["quantity", "estimate"]), short, doubts

"""The report's plot of curves by subgroup (`--by`), above their numbers at risk."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from tsm_jax.data.cohort import Data, history_of, select, survey_of, weighed
from tsm_jax.data.wording import Wording
from tsm_jax.model.extent import FEW
from tsm_jax.model.scope import follow_up
from tsm_jax.model.structure import Structure
from tsm_jax.output import disclosure
from tsm_jax.output.figures import plots
from tsm_jax.quantities.checks import binning
from tsm_jax.quantities.natural_history import curves
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result

_STYLES: dict[str, Any] = {"onset": "-", "total": "--"}


def at_risk(structure: Structure, data: Data, times: np.ndarray) -> np.ndarray:
    """How many had joined by each time, and were still followed with no earlier finding."""
    history, counts = history_of(data), survey_of(data).count
    joined, left = history.time[history.first], follow_up(structure.model, data)
    return np.array([counts[(joined <= time) & (time <= left)].sum() for time in times])


def _curves(result: Result, members: Mapping[str, Data], names: list[str], end: float) -> dict[str, pd.DataFrame]:
    """Each averaged over the subgroup's own people. The times crowd at the start, where a curve may be steep."""
    times, tables = end * np.linspace(0, 1, 25) ** 2.5, {}
    for label, people in members.items():
        values = curves.of_group(result.risks, requests.group(result.structure, people, None), names, times)
        tables[label] = result.table({"curve": names, "time": times}, values, 0.95)
    return tables


def figure(result: Result, by: str, wording: Wording) -> Figure:
    structure, origin = result.structure, wording.age or 0
    end = min(structure.horizon, disclosure.last_visit(structure, result.data))
    grouping = dict(binning.by_covariate(structure, data := weighed(result.data)))[by]
    members = {f"{by} {level}": select(data, np.asarray(grouping == level)) for level in grouping.categories}
    names = [name for name in requests.curves_of(structure) if name in _STYLES]
    drawn, (ax,) = plots.panels(1, height=3.4, left=2.0, legend=4 * (len(members) + 1))
    ax.set(xlim=(origin, origin + end), xlabel=plots.plain(plots.time_label("onset", wording)))
    ax.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick - origin <= end])

    def write(row: int, x: float, text: str, colour: str, in_margin: bool = False) -> None:
        anchor, shift = ("axes fraction", -138) if in_margin else (("data", "axes fraction"), 0)
        place = {"xycoords": anchor, "xytext": (shift, -46 - 16 * row), "textcoords": "offset points"}
        ax.annotate(text, (x, 0), **place, color=colour, fontsize=9, ha="left" if in_margin else "center")  # type: ignore[arg-type]

    write(0, 0, "Number at risk", "black", in_margin=True)
    for i, (label, table) in enumerate(_curves(result, members, names, end).items()):
        for name in names:
            part, colour = table[table["curve"] == name], plots.colour(i)
            ax.plot(origin + part["time"], part["estimate"], _STYLES[name], color=colour, linewidth=1.6)
            ax.fill_between(origin + part["time"], part["lower"], part["upper"], color=colour, alpha=0.12, linewidth=0)
        write(i + 1, 0, plots.plain(label, 22), colour, in_margin=True)
        for tick, count in zip(ticks, at_risk(structure, members[label], ticks - origin), strict=True):
            write(i + 1, tick, f"<{FEW}" if 0 < count < FEW else f"{count:,}", colour)
    ax.set(ylabel="Cumulative incidence", ylim=(0, None))
    lines = {label: Line2D([], [], color=plots.colour(i), linewidth=4) for i, label in enumerate(members)}
    lines |= {plots.curve_title(name, wording): Line2D([], [], color="0.3", linestyle=_STYLES[name]) for name in names}
    ax.legend(list(lines.values()), list(map(plots.plain, lines)), frameon=False, fontsize=9)
    return drawn

"""A grid's plots: bias and coverage, mean curves against the truth, and how often each model is selected."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tsm_jax.core.curves import CURVES
from tsm_jax.errors import DataError
from tsm_jax.output.figures import plots
from tsm_jax.workflows.grid.plan import ANALYSIS, CELL

_MAX_CELLS = 24


def _arrange(table: pd.DataFrame, keys: list[str] = ANALYSIS) -> tuple[list[tuple[Any, pd.DataFrame]], list[str]]:
    """The first cells, and a label for each analysis that leaves out what all analyses share."""
    if table.empty:
        raise DataError(
            "The grid has no such results to plot. In the configuration, curves need times = [...], and selection "
            "needs criteria = true under [fit]."
        )
    varied = [name for name in keys if table[name][table[name] != ""].nunique() > 1] or ["estimator"]
    table = table.assign(label=[" ".join(filter(None, names)) for names in table[varied].to_numpy()])
    return list(table.groupby(CELL, sort=False))[:_MAX_CELLS], list(table["label"].unique())


def _estimates(ax: Axes, rows: pd.DataFrame, measure: str, names: list[str], labels: list[str]) -> dict[str, Any]:
    """Draw a measure ± 2 MCSE, in a row per name and a colour per label. Returns the legend's handles."""
    handles = {}
    ax.set_xlabel(f"{measure.capitalize()} ± 2 MCSE", fontsize=9)
    for label, part in rows.groupby("label", sort=False):
        part, i = part.set_index("name").reindex(names), labels.index(label)
        middle, margin = part[measure], 2 * part[f"{measure}_mcse"]
        offset = 0.6 * ((i + 0.5) / len(labels) - 0.5)
        handles[label] = plots.intervals(ax, names, middle, middle - margin, middle + margin, i, offset)
    return handles


def parameters(table: pd.DataFrame) -> Figure:
    cells, labels = _arrange(table.assign(name=table["transition"] + " " + table["term"]))
    height = max(1.3, 0.2 * max(rows["name"].nunique() for _, rows in cells))
    figure, axes = plots.panels(2 * len(cells), columns=2, height=height, left=1.9, gap=0.4, legend=len(labels))
    handles: dict[str, Any] = {}
    for ((scenario, n), rows), *pair in zip(cells, axes[::2], axes[1::2], strict=True):
        names = list(rows["name"].unique())
        for ax, measure, ideal in zip(pair, ("bias", "coverage"), (0, 0.95), strict=True):
            ax.axvline(ideal, color="0.7", linewidth=0.8)
            handles |= _estimates(ax, rows, measure, names, labels)
            plots.title(ax, f"{scenario}, n = {n:,}")
        pair[1].tick_params(labelleft=False)
    plots.add_legend(figure, handles)
    return figure


def curves(table: pd.DataFrame) -> Figure:
    cells, labels = _arrange(table)
    figure, axes = plots.panels(3 * len(cells), height=1.9, legend=len(labels) + 1)
    handles, free = {}, iter(axes)
    for (scenario, n), rows in cells:
        own = list(rows["curve"].unique())
        names = CURVES if set(own) <= set(CURVES) else ["", "", *own][-3:]  # of a graph, its last three states
        for curve, ax in zip(names, free, strict=False):
            shown = rows[rows["curve"] == curve].sort_values("time")
            if shown.empty:
                ax.set_visible(False)
            truth = shown.groupby("time")["truth"].mean()
            (handles["truth"],) = ax.plot(truth.index, truth, color="0.8", linewidth=5)
            for label, part in shown.groupby("label", sort=False):
                i = labels.index(label)
                (handles[label],) = ax.plot(
                    part["time"], part["estimate"], ("-", "--", "-.", ":")[i % 4], color=plots.colour(i)
                )
            plots.title(ax, f"{scenario}, n = {n:,}: {curve}")
            ax.set_xlabel("Time", fontsize=9)
    for ax in axes[::3]:
        ax.set_ylabel("Mean risk", fontsize=9)
    plots.add_legend(figure, handles)
    return figure


def selection(table: pd.DataFrame) -> Figure:
    cells, labels = _arrange(table.assign(name=table["model"]), ["criterion", "prior", "estimator"])
    names = list(table["model"].unique())
    height = max(1.3, len(names) * (0.1 + 0.07 * len(labels)))
    figure, axes = plots.panels(len(cells), columns=2, height=height, left=1.9, gap=1.9, legend=len(labels))
    handles: dict[str, Any] = {}
    for ((scenario, n), rows), ax in zip(cells, axes, strict=True):
        handles |= _estimates(ax, rows, "rate", names, labels)
        plots.title(ax, f"{scenario}, n = {n:,}")
        ax.set_xlim(-0.03, 1.03)
    plots.add_legend(figure, handles)
    return figure

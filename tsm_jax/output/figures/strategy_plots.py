"""Plots for `tsm.strategies`: the cost-effectiveness frontier, acceptability and the value of information."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tsm_jax.output.figures import plots
from tsm_jax.output.formatting import COLOURS
from tsm_jax.quantities.strategies.decisions import EFFICIENT

_WORTH_A_CURVE = 0.05
_THRESHOLD = "Threshold: the most paid for a unit of effect"


def frontier(table: pd.DataFrame, origin: str, gains: pd.DataFrame) -> Figure:
    """`gains` are the outcomes less those of the strategy at the `origin`."""
    figure, (ax,) = plots.panels(1, height=4.2, left=1.0, legend=2)
    cost, effect = (table[name] - table[name][table["strategy"] == origin].item() for name in ("cost", "effect"))
    is_efficient = table["status"] == EFFICIENT
    bands = gains[gains["outcome"] == "effect"].set_index("strategy").reindex(table["strategy"][is_efficient])
    (others,) = ax.plot(cost[~is_efficient], effect[~is_efficient], "o", color="0.7", markersize=4)
    (line,) = ax.plot(cost[is_efficient], effect[is_efficient], "o-", color=plots.colour(0), markersize=5)
    ax.vlines(cost[is_efficient], bands["lower"], bands["upper"], color=plots.colour(0), alpha=0.4)
    spots = np.column_stack([(cost - cost.min()) / (np.ptp(cost) or 1), effect / (np.ptp(effect) or 1)])
    named = np.full(2, -np.inf)
    for place in np.flatnonzero(is_efficient):
        if np.any(np.abs(spots[place] - named) > [0.2, 0.05]):  # or the two names would overlap
            named, is_late = spots[place], spots[place, 0] > 0.85
            name, spot = plots.plain(table["strategy"][place], 34), (cost[place], effect[place])
            offset, side = ((-5, 7), "right") if is_late else ((6, -11), "left")
            ax.annotate(name, spot, offset, textcoords="offset points", ha=side, fontsize=8)
    if origin not in set(table["strategy"][is_efficient]):
        ax.annotate(plots.plain(origin, 34), (0, 0), (0, 6), textcoords="offset points", ha="center", fontsize=8)
    ax.xaxis.set_major_locator(MaxNLocator(9, steps=[1, 2, 5, 10]))
    ax.margins(0.08)
    ax.set(xlabel="Extra cost per person", ylabel="Effect gained per person")
    plots.title(ax, f"Against {origin}")
    plots.add_legend(figure, {"Efficient, with the interval of the gain": line, "Dominated": others})
    return figure


def acceptability(chances: pd.DataFrame, information: pd.DataFrame) -> Figure:
    """Only the likeliest strategies get a curve and a name. The one to choose is drawn heavily."""
    peaks = chances.groupby("strategy", sort=False)["probability"].max()
    shown = peaks[peaks >= min(_WORTH_A_CURVE, peaks.max())].nlargest(len(COLOURS)).index
    figure, (left, right) = plots.panels(2, gap=1.0, legend=len(shown) + 1)
    handles = {}
    for name, part in chances.sort_values("threshold").groupby("strategy", sort=False):
        colour = plots.colour(shown.get_loc(name)) if name in shown else "0.8"
        (line,) = left.plot(part["threshold"], part["probability"], color=colour, linewidth=1)
        left.plot(part["threshold"], part["probability"].where(part["chosen"]), color=colour, linewidth=3)
        handles[str(name) if name in shown else "the others"] = line
    information = information.sort_values("threshold")
    right.plot(information["threshold"], information["evpi"], color="0.2")
    plots.title(left, "Chance of being best (heavy: the choice)")
    plots.title(right, "Value of perfect information, per person")
    left.set(xlabel=_THRESHOLD, ylim=(0, 1.02))
    right.set(xlabel=_THRESHOLD, ylim=(0, None))
    plots.add_legend(figure, dict(sorted(handles.items(), key=lambda item: item[0] not in shown)))
    return figure

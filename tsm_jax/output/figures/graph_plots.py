"""Figures of a graph: its diagram, and the share of people in each state."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch

from tsm_jax.data.wording import Wording
from tsm_jax.model.graphs.multistate import Multistate, ends_of
from tsm_jax.output.figures import plots

_GREY = "#55606d"


def _places(model: Multistate) -> dict[str, np.ndarray]:
    """States stand in a row in their order. One that several lead into and none leaves, such as death, stands below."""
    ways = list(map(ends_of, model.transitions))
    sources = {source for source, _ in ways}
    below = [state for state in model.states if state not in sources and [to for _, to in ways].count(state) > 1]
    rows = [state for state in model.states if state not in below], below
    return {
        state: np.array([(i + 0.5) / len(row), 1.0 - level])
        for level, row in enumerate(rows)
        for i, state in enumerate(row)
    }


def diagram(model: Multistate) -> Figure:
    """Solid arrows are transitions and dashed ones treatments. An exact state has a heavy border."""
    places = _places(model)
    in_a_row = sum(y for _, y in places.values())
    figure, (ax,) = plots.panels(1, height=1.9 + 1.3 * (in_a_row < len(places)), left=0.2)
    ax.set(xlim=(0, 1), ylim=(-0.3 if in_a_row < len(places) else 0.2, 1.8))
    ax.set_axis_off()
    size, boxes = min(11, 62 / in_a_row), {}
    for state, (x, y) in places.items():
        box = {
            "boxstyle": "round,pad=0.6",
            "fc": "#e8f1f8",
            "ec": plots.colour(0),
            "lw": 2.5 if state in model.exact else 1,
        }
        boxes[state] = ax.text(x, y, plots.plain(state, 16), ha="center", va="center", fontsize=size, bbox=box)
    arrows = [(*ends_of(name), getattr(each, "law", "piecewise")) for name, each in model.transitions.items()]
    arrows += [
        (found, state, "treated") for found, state in model.treated.items() if found in places and found != state
    ]
    for source, target, label in arrows:
        start, end = places[source], places[target]
        steps = round((end[0] - start[0]) * in_a_row)
        bend = 0.0 if start[1] != end[1] or (steps == 1 and label != "treated") else -0.3 / abs(steps) ** 0.5
        bend *= -1 if label == "treated" and steps < 0 else 1
        # A box gets its size as it is drawn, so the arrows come after.
        patches = {"patchA": boxes[source].get_bbox_patch(), "patchB": boxes[target].get_bbox_patch()}
        style = {"arrowstyle": "-|>", "connectionstyle": f"arc3,rad={bend}", "ls": "--" if label == "treated" else "-"}
        ax.add_patch(FancyArrowPatch(start, end, mutation_scale=13, color=_GREY, zorder=4, **patches, **style))  # type: ignore[arg-type]
        first, last = ax.transData.transform([start, end])
        middle = (first + last) / 2 + bend / 2 * np.array([last[1] - first[1], first[0] - last[0]])
        x, y = ax.transData.inverted().transform(middle + np.array([0, 9 * (start[1] == end[1])]))
        behind = {"fc": "white", "ec": "none", "pad": 0.5}
        ax.text(x, y, label, ha="center", va="center", fontsize=size - 3, color=_GREY, bbox=behind, zorder=5)
    return figure


def occupancy(table: pd.DataFrame, wording: Wording) -> Figure:
    figure, (ax,) = plots.panels(1, legend=table["state"].nunique())
    handles = {}
    for i, (state, part) in enumerate(table.sort_values("time", kind="stable").groupby("state", sort=False)):
        times = part["time"] + (wording.age or 0)
        (handles[str(state)],) = ax.plot(times, part["estimate"], color=plots.colour(i), linewidth=1.6)
        ax.fill_between(times, part["lower"], part["upper"], color=plots.colour(i), alpha=0.2, linewidth=0)
    ax.set(xlabel=plots.plain(plots.time_label("", wording)), ylabel="Share of people", ylim=(0, 1))
    plots.add_legend(figure, handles)
    return figure

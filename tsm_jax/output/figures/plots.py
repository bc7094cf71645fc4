"""Draw the curves, the forest plot and the check of fit; and the panels and legends that all plots use. No pyplot."""

import base64
import io
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tsm_jax.data.wording import BY_LENGTH, Wording
from tsm_jax.output.formatting import COLOURS, short_term

CURVE_TITLES = {
    "onset": "Onset (state 1 to 2)",
    "progression": "Progression (state 2 to 3)",
    "total": "Total (state 1 to 3)",
}


def plain(text: object, most: int = 60) -> str:
    """Text that Matplotlib shows as it is, not as mathematics."""
    shown = "".join(c if c.isprintable() else " " for c in str(text))
    return (shown if len(shown) <= most else shown[: most - 1] + "…").replace("$", r"\$")


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


class _Displayable(Figure):
    def _repr_png_(self) -> bytes:
        """Lets a notebook show the figure without pyplot."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


def image(figure: Figure) -> str:
    """As a page holds it."""
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still spell such names out
        figure.savefig(buffer, format="png", dpi=130, pil_kwargs={"compress_level": 3})
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


def panels(
    count: int, columns: int = 3, height: float = 3.0, left: float = 0.7, gap: float = 0.65, legend: int = 0
) -> tuple[Figure, list[Axes]]:
    """A grid with margins in inches, which draws far faster than an automatic layout."""
    columns = min(columns, count)
    rows, width = math.ceil(count / columns), 10.0
    foot = 0.55 + 0.25 * math.ceil(legend / 4)
    total = rows * (height + 0.8) - 0.45 + foot
    figure = _Displayable(figsize=(width, total))
    each = (width - left - 0.2 - gap * (columns - 1)) / columns
    axes = []
    for i in range(count):
        row, column = divmod(i, columns)
        top = total - 0.35 - row * (height + 0.8)
        ax = figure.add_axes(
            ((left + column * (each + gap)) / width, (top - height) / total, each / width, height / total)
        )
        ax.spines[["top", "right"]].set_visible(False)
        ax.tick_params(labelsize=9)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(5 if height > 1.5 else 3, steps=[1, 2, 5, 10]))
        axes.append(ax)
    return figure, axes


def title(ax: Axes, text: object) -> None:
    ax.set_title(plain(text, 44), fontsize=10, y=1)


def add_legend(figure: Figure, handles: Mapping[str, Any]) -> None:
    if len(handles) > 1:
        figure.legend(
            list(handles.values()), list(map(plain, handles)), loc="lower center", ncols=4, frameon=False, fontsize=9
        )


def time_label(curve: str, wording: Wording) -> str:
    label = "Time since onset" if curve == "progression" else "Time since baseline" if wording.age is None else "Age"
    return f"{label} ({wording.unit})" if wording.unit else label


def curve_title(curve: str, wording: Wording) -> str:
    if curve not in CURVE_TITLES:
        return f"Ever in {curve}"
    first, last = (wording.states[i] for i in {"onset": (0, 1), "progression": (1, 2), "total": (0, 2)}[curve])
    return f"{curve.capitalize()} ({first} to {last})" if first and last else CURVE_TITLES[curve]


def _fitting_title(curve: str, wording: Wording) -> str:
    """Where both names are too long for a panel, only the state that is reached."""
    if len(full := curve_title(curve, wording)) <= 44 or curve not in CURVE_TITLES:
        return full
    return f"{curve.capitalize()} (to {wording.state(2 if curve == 'onset' else 3)})"


def curves(tables: Mapping[str, pd.DataFrame], dashed: Sequence[str] = (), wording: Wording | None = None) -> Figure:
    """Overlay tables of cumulative incidence, with one panel for each curve."""
    wording = wording or Wording()
    present = dict.fromkeys(name for table in tables.values() for name in table["curve"])
    names = [name for name in CURVE_TITLES | present if name in present]
    figure, axes = panels(len(names), legend=len(tables) * (len(tables) > 1))
    handles = {}
    for ax, name in zip(axes, names, strict=True):
        origin = 0 if name == "progression" else wording.age or 0
        for i, (label, table) in enumerate(tables.items()):
            part = table[table["curve"] == name].sort_values("time")
            part["time"] += origin
            if len(part):
                style = "--" if label in dashed else "-" if len(part) > 3 else "o-"
                (handles[label],) = ax.plot(part["time"], part["estimate"], style, color=colour(i), linewidth=1.6)
                ax.fill_between(
                    part["time"],
                    part["lower"],
                    part["upper"],
                    color=colour(i),
                    alpha=0.2 / len(tables) ** 0.5,
                    linewidth=0,
                )
        title(ax, _fitting_title(name, wording))
        ax.set(xlabel=plain(time_label(name, wording)), ylim=(0, None), xlim=(origin, None))
    axes[0].set_ylabel("Cumulative incidence")
    add_legend(figure, {label: handles[label] for label in tables if label in handles})
    return figure


def intervals(
    ax: Axes, labels: Sequence[object], middle: Any, lower: Any, upper: Any, index: int = 0, offset: float = 0
) -> Any:
    """Points with horizontal intervals, the first at the top."""
    rows = np.arange(len(labels))
    ax.hlines(rows + offset, lower, upper, color=colour(index), linewidth=1.6)
    (points,) = ax.plot(middle, rows + offset, "o", color=colour(index), markersize=4.5)
    ax.set_yticks(rows, [plain(label, 26) for label in labels])
    ax.set_ylim(len(labels) - 0.4, -0.6)
    return points


def forest(summaries: Mapping[str, pd.DataFrame], wording: Wording | None = None) -> Figure:
    """Estimates and intervals by part, for one or several summaries with the same terms."""
    first = next(iter(summaries.values()))
    height = max(1.6, first["transition"].value_counts().max() * (0.25 + 0.07 * len(summaries)))
    parts = first["transition"].unique()
    figure, axes = panels(
        len(parts), columns=2, height=height, left=1.8, gap=1.9, legend=len(summaries) * (len(summaries) > 1)
    )
    handles = {}
    for ax, transition in zip(axes, parts, strict=True):
        ax.axvline(0, color="0.7", linewidth=0.8)
        for i, (label, summary) in enumerate(summaries.items()):
            part = summary[summary["transition"] == transition]
            middle, offset = (
                part["median" if "median" in part else "estimate"],
                0.7 * ((i + 0.5) / len(summaries) - 0.5),
            )
            terms = list(map(short_term, part["term"]))
            handles[label] = intervals(ax, terms, middle, part["lower"], part["upper"], i, offset)
        title(ax, _fitting_title(transition, wording or Wording()) if transition in CURVE_TITLES else transition)
        is_way = transition in CURVE_TITLES or (" -> " in transition and not transition.startswith("never "))
        is_hazard = first["term"][first["transition"] == transition].str.startswith("step at ").any()
        ax.set_xlabel("Log-hazard scale" if is_hazard else "Log-time scale" if is_way else "Link scale")
    add_legend(figure, handles)
    return figure


def fit_check(table: pd.DataFrame, wording: Wording | None = None) -> Figure:
    wording = wording or Wording()
    groups = list(table.groupby("variable", sort=False))[:12]
    figure, axes = panels(
        len(groups), height=max(1.2, 0.2 * max(len(g) for _, g in groups)), left=1.3, gap=1.3, legend=2
    )
    for ax, (name, part) in zip(axes, groups, strict=True):
        expected = intervals(ax, list(part["group"]), part["expected"], part["lower"], part["upper"])
        (observed,) = ax.plot(part["observed"], np.arange(len(part)), "x", color=colour(1))
        title(ax, wording.named(str(name)))
    what = f"share in {wording.state(3)}" if table["variable"].iloc[0] == BY_LENGTH else "number"
    add_legend(figure, {f"Observed {what}": observed, "Expected, with predictive band": expected})
    return figure

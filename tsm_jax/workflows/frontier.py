"""What more visits buy: the best and the evenly spaced schedules, by subgroup."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tsm_jax.errors import DataError
from tsm_jax.fits.estimate import Estimate, result_of
from tsm_jax.quantities import requests

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Frontier:
    table: pd.DataFrame
    """group, planned, spacing ("best" or "even"), times, visits (the expected number attended),
    and state3 with its lower and upper bounds."""

    def plot(self) -> "Figure":
        """Expected visits against state-3 findings."""
        from tsm_jax.output import plots

        groups = list(self.table.groupby("group", sort=False))
        figure, axes = plots.panels(len(groups), left=0.9, legend=2)
        handles = {}
        for ax, (name, rows) in zip(axes, groups, strict=True):
            for i, (spacing, part) in enumerate(rows.groupby("spacing", sort=False)):
                (handles[f"{spacing} spacing"],) = ax.plot(
                    part["visits"], part["state3"], ("o-", "s--")[i], color=plots.colour(i), markersize=4
                )
                ax.fill_between(
                    part["visits"], part["lower"], part["upper"], color=plots.colour(i), alpha=0.12, linewidth=0
                )
            plots.title(ax, name)
            ax.set(xlabel="Expected visits attended", ylim=(0, None))
        axes[0].set_ylabel("Chance of a state-3 finding")
        plots.add_legend(figure, handles)
        return figure


def frontier(
    fit: Estimate,
    visits: Sequence[int],
    horizon: float,
    *,
    groups: Mapping[str, requests.At] | None = None,
    min_gap: float = 0.0,
) -> Frontier:
    """The best and the even schedule for each number of `visits` up to `horizon`.

    `groups` maps labels to `at` settings; by default there is one, the whole cohort.
    """
    if groups is not None and not isinstance(groups, Mapping):
        raise DataError("groups must map labels to settings, as in {'HPV-16': {'hpv16': 1}}.")
    result_of(fit)  # refuses anything but a fit
    rows = []
    for label, at in (groups or {"cohort": None}).items():
        for count in np.unique(requests.numbers("visits", visits)):
            best = fit.best_schedule(count, horizon, at=at, min_gap=min_gap)
            for spacing, times in (("best", best), ("even", np.linspace(0, horizon, len(best) + 1)[1:].tolist())):
                outcomes = fit.schedule(times, at=at).set_index("outcome")
                shown = " ".join(f"{time:.4g}" for time in times)
                rows.append([label, len(best), spacing, shown, outcomes["estimate"]["visits"], *outcomes.loc["state3"]])
    return Frontier(
        pd.DataFrame(rows, columns=["group", "planned", "spacing", "times", "visits", "state3", "lower", "upper"])
    )

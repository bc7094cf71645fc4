"""`tsm.frontier` (`tsm schedule --best`) and its plot: what more visits buy, with the best and with even spacing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsm_jax.data.formats.sources import Source
from tsm_jax.errors import DataError, choose
from tsm_jax.fits.estimate import Estimate, result_of
from tsm_jax.model.statement import three_state
from tsm_jax.quantities.policy import plans, schedule_search, schedules
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.questions.extrapolation import check_gaps
from tsm_jax.quantities.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COSTS = {"visits": "Expected visits attended", "overdiagnosed": "Chance of overdiagnosis"}


@dataclass(frozen=True, eq=False)
class Frontier:
    table: pd.DataFrame
    """group, planned, spacing ("best" or "even"), times, visits (the expected number attended), and the diagnoses of
    state3 with their lower and upper bounds. Then `prevented`, and where it can arise `overdiagnosed`, each with its
    `_lower` and `_upper`."""
    _disease: str = field(default="state 3", repr=False)

    def plot(self, against: str = "visits") -> "Figure":
        """State 3 prevented, against "visits" or "overdiagnosed"."""
        from tsm_jax.output.figures import plots

        cost = choose("cost", against, [name for name in _COSTS if name in self.table])
        groups = list(self.table.groupby("group", sort=False))
        figure, axes = plots.panels(len(groups), left=0.9, legend=2)
        handles = {}
        for ax, (name, rows) in zip(axes, groups, strict=True):
            for i, (spacing, part) in enumerate(rows.groupby("spacing", sort=False)):
                (handles[f"{spacing} spacing"],) = ax.plot(
                    part[cost], part["prevented"], ("o-", "s--")[i], color=plots.colour(i), markersize=4
                )
                band = part["prevented_lower"], part["prevented_upper"]
                ax.fill_between(part[cost], *band, color=plots.colour(i), alpha=0.12, linewidth=0)
            plots.title(ax, name)
            ax.set(xlabel=_COSTS[cost], ylim=(0, None))
        axes[0].set_ylabel(f"Chance of preventing {plots.plain(self._disease, 24)}")
        plots.add_legend(figure, handles)
        return figure


def _outcomes(result: Result, plan: plans.Plan, at: requests.At) -> dict[str, float]:
    average = schedules.average_for(result, [plan], at)
    values = schedules.tallied(average, plan)

    def band(name: str, prefix: str) -> dict[str, float]:
        bounds = result.summarise(values[name], requests.tails(0.95))
        return dict(zip((name, f"{prefix}lower", f"{prefix}upper"), bounds, strict=True))

    row = {"visits": result.summarise(values["visits"], [])[0]} | band("state3", "")
    unscreened = schedules.tallied(average, plan._replace(visits=np.zeros(0)))
    values["prevented"] = unscreened[schedules.ALL_DISEASE] - values[schedules.ALL_DISEASE]
    row |= band("prevented", "prevented_")
    if "overdiagnosed" in schedules.shown(result.structure.model, [plan]):
        row |= band("overdiagnosed", "overdiagnosed_")
    return row


def frontier(
    fit: Estimate,
    visits: Sequence[int],
    horizon: float,
    *,
    groups: Mapping[str, requests.At] | None = None,
    min_gap: float = 0.0,
    start: float | None = None,
    mortality: Source | None = None,
    age: float | None = None,
    ages: bool = False,
    unit: str | None = None,
) -> Frontier:
    """The best and the even schedule for each number of `visits` up to `horizon`.

    `groups` maps labels to `at` settings; by default there is one, the whole cohort. The arguments from `start` on are
    as for `fit.schedule`. `prevented` is how many fewer reach state 3 by the horizon than with no screening, if all who
    are found in state 2 are cured.
    """
    if groups is not None and not isinstance(groups, Mapping):
        raise DataError("groups must map labels to settings, as in {'HPV-16': {'hpv16': 1}}.")
    result, rows = result_of(fit), []
    three_state(fit.model, "The frontier of schedules")
    setting: dict[str, Any] = {"start": start or 0.0, "mortality": mortality, "age": age, "ages": ages, "unit": unit}
    clock = UserClock.of(result.structure, ages, age, unit)
    period = plans.period_of(clock, start or 0.0, mortality)
    end = clock.since_baseline("horizon", horizon)
    for label, at in (groups or {"cohort": None}).items():
        for count in np.unique(requests.numbers("visits", visits)):
            best = np.array(fit.best_schedule(count, horizon, at=at, min_gap=min_gap, **setting)) - (clock.age or 0)
            even = schedule_search.even_visits(result.structure, len(best), end, period)
            for spacing, times in (("best", best), ("even", even)):
                plan, shown = (
                    plans.Plan(np.append(times[:-1], end), end, period),
                    " ".join(f"{time:.4g}" for time in clock.shown(times)),
                )
                check_gaps(result.structure, plan.gaps(result.structure), "gap")
                row = {"group": label, "planned": len(times), "spacing": spacing, "times": shown}
                rows.append(row | _outcomes(result, plan, at))
    table = pd.DataFrame(rows)
    table.attrs["notes"] = list(period.notes)
    return Frontier(table, result.structure.wording.state(3))

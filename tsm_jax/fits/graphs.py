"""A fitted `Multistate`'s methods: `occupancy` and `states`, and its own `cif`, `sojourn`, `risk` and others."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data.cohort import Data, as_ids
from tsm_jax.data.columns.table import find_column
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.panels.panel import Panel
from tsm_jax.errors import DataError, choose, warn
from tsm_jax.fits.bayes import Fit
from tsm_jax.fits.estimate import Estimate
from tsm_jax.fits.ml import MLFit
from tsm_jax.model.formulas.matching import matched
from tsm_jax.quantities.checks import panel_check
from tsm_jax.quantities.graphs import chances, histories, occupancy, stays
from tsm_jax.quantities.graphs.people import at_baseline, cohort_of, designs_of, of_the_course
from tsm_jax.quantities.natural_history.curves import default_times
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.questions.requests import At, Numbers
from tsm_jax.quantities.risks.by_person import bands_of
from tsm_jax.quantities.risks.direct import Group

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = str | Sequence[str] | None


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all():
        raise DataError(f"For a graph, {name} must be finite. fit.sojourn gives the chance of each way out.")
    return values


class OfGraph(Estimate):
    """Covariates that `at` leaves out are averaged over the cohort, and stay as at baseline unless they advance with
    time, as age does.
    """

    _own_plots = "occupancy", "graph"

    def __repr__(self) -> str:
        verdict = "converged" if self.converged else "NOT converged"
        return f"<{type(self).__name__}: {len(self._structure.model.states)} states by {self.method}, {verdict}>"

    def _people(self, at: At) -> Group:
        return cohort_of(self._structure, self._basis.data, at)

    def _times(self, times: Numbers | None, ages: bool) -> tuple[UserClock, np.ndarray]:
        clock = UserClock.of(self._structure, ages)
        return clock, default_times(self._structure.horizon) if times is None else _finite("times", clock.grid(times))

    def _curves(self, curves: Curves) -> list[str]:
        if curves is None:
            return occupancy.curves_of(self._structure)
        if not (given := [curves] if isinstance(curves, str) else list(curves)):
            raise DataError("Ask for the curve of at least one state.")
        return [choose("curve", name, self._structure.model.states) for name in dict.fromkeys(given)]

    def _curve_draws(self, times: np.ndarray, at: At, curves: list[str]) -> np.ndarray:
        return occupancy.ever_entered(self._result.risks, self._people(at), curves, times).mean()

    def occupancy(
        self,
        times: Numbers | None = None,
        *,
        at: At = None,
        start_in: str | None = None,
        level: float = 0.95,
        ages: bool = False,
    ) -> pd.DataFrame:
        """The chance of each state at each time, with no screening: state, time, estimate, lower, upper.

        With `start_in`, everyone enters that state at baseline. The other arguments are as for `cif`.
        """
        states, (clock, grid) = self._structure.model.states, self._times(times, ages)
        start = None if start_in is None else states.index(choose("state", start_in, states))
        values = occupancy.Forecast(self._result.risks, self._people(at), grid, start).mean()
        return clock.with_ages(self._result.table({"state": states, "time": grid}, values, level))

    def cif(
        self,
        times: Numbers | None = None,
        *,
        at: At = None,
        curves: Curves = None,
        level: float = 0.95,
        ages: bool = False,
    ) -> pd.DataFrame:
        """The chance of ever having been in each state, with no screening: curve, time, estimate, lower, upper.

        Args:
            times: by default, round steps up to the last visit.
            at: covariates to fix. The others are averaged over the cohort.
            curves: the names of states; by default, all but the first that people can enter.
            ages: `times` are ages, for a fit that has age as its time scale.
        """
        (clock, grid), names = self._times(times, ages), self._curves(curves)
        table = self._result.table({"curve": names, "time": grid}, self._curve_draws(grid, at, names), level)
        return clock.with_ages(table)

    def contrast(
        self, at: At, versus: At, times: Numbers, *, curves: Curves = None, level: float = 0.95, ages: bool = False
    ) -> pd.DataFrame:
        """The curves of `cif` under `at` against `versus`: measure, curve, time, estimate, lower, upper."""
        clock, grid = self._times(times, ages)
        return clock.with_ages(self._contrast(at, versus, grid, self._curves(curves), level))

    def predict(
        self,
        people: Source | Data,
        times: Numbers,
        *,
        curves: Curves = None,
        level: float = 0.95,
        id: str | None = None,
        ages: bool = False,
        **file_options: str | None,
    ) -> pd.DataFrame:
        """Each person's `cif`, from her covariates alone: row, curve, time, estimate, lower, upper."""
        parts, (clock, grid), names = of_the_course(self._structure), self._times(times, ages), self._curves(curves)
        people = (
            replace(people, covariates=at_baseline(self._structure, people)) if isinstance(people, Panel) else people
        )
        group, source = requests.new_people(self._structure, people, parts, **file_options)
        typed = matched(self._structure, source, self._structure.variables_of(parts))
        group = group._replace(designs=designs_of(self._structure, typed))
        if group.size * len(names) * len(grid) > limits.RESULT_ROWS:
            raise DataError(f"The result would pass the limit of {limits.RESULT_ROWS:,} rows. Ask for fewer people.")
        _, first, same = np.unique(np.vstack(group.designs), axis=1, return_index=True, return_inverse=True)
        forecast, tails = (
            occupancy.ever_entered(self._result.risks, group.take(first), names, grid),
            requests.tails(level),
        )
        bands = bands_of(
            forecast.risks.by_person,
            forecast.values,
            0 * first,
            forecast.size,
            lambda all_: self._result.summarise(all_, tails),
        )
        keys = pd.MultiIndex.from_product([1 + np.arange(group.size), names, grid], names=["row", "curve", "time"])
        table = keys.to_frame(index=False)
        table[["estimate", "lower", "upper"]] = bands[:, same.ravel()].reshape(3, -1).T
        if id is not None:
            table.insert(
                1, "id", requests.ids_of(people, source, find_column(id, source.frame.columns))[table["row"] - 1]
            )
        return clock.with_ages(table)

    def probabilities(self, *, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """Every chance in the graph: part, estimate, lower, upper. A fixed one has no spread.

        A misclassification is averaged over the cohort's tests. One that reads `time_in_state` is given at entry,
        unless `at` sets that.
        """
        if not (values := chances.averaged(self._result, self._result.risks.draws, at)):
            return pd.DataFrame(columns=["part", "estimate", "lower", "upper"])
        return self._result.table({"part": values}, np.column_stack(list(values.values())), level)

    def sojourn(self, *, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """One stay in each state, begun at baseline: state, statistic, estimate, lower, upper.

        The statistics are the "mean" and "median" of the stays that end, the chance of each way out, as in "to cancer",
        and any chance that it "never ends".
        """
        table, doubts = stays.table(self._result, self._people(at), level)
        for doubt in (*self._unheard, *doubts):
            warn(doubt)
        return table

    def _by_person(self, data: Data | Source | None, id: str | None, answer: Any) -> pd.DataFrame:
        if data is None and id is not None:
            raise DataError("A fit keeps no IDs. To copy id=, give the data again.")
        given = self.data if data is None else histories.histories_in(self._structure, data)
        labels = None if id is None else as_ids(given, find_column(id, given.covariates.columns))
        table = answer(histories.in_training_terms(self._structure, given))
        for doubt in self._unheard:
            warn(doubt)
        if labels is not None:
            table.insert(1, "id", labels[table["row"] - 1])
        return table

    def states(self, data: Data | Source | None = None, *, level: float = 0.95, id: str | None = None) -> pd.DataFrame:
        """At each visit, the chance of each true state given the whole history, before any treatment.

        The columns are row (the person, from 1), time, finding, state, estimate, lower and upper. `data` are by default
        the fit's own, and a table is read as they were. `id` names a column to copy.
        """
        return self._by_person(
            data, id, lambda panel: histories.true_states(self._result, panel, requests.tails(level))
        )

    def risk(self, data: Data | Source, waits: Numbers, *, level: float = 0.95, id: str | None = None) -> pd.DataFrame:  # type: ignore[override]
        """The chance of each state that long after a person's last row, given her history and with no test between.

        The columns are row, wait, state, estimate, lower and upper. `data` and `id` are as for `states`. People who
        are known to have died get no row.
        """
        grid, tails = _finite("waits", requests.numbers("waits", waits)), requests.tails(level)
        return self._by_person(data, id, lambda panel: histories.risks_after(self._result, panel, grid, tails))

    def check_fit(self, *, level: float = 0.95) -> pd.DataFrame:  # type: ignore[override]
        """How often each state is found, against what is expected from each person's earlier rows.

        The groups are by time, by the finding before, by the time since a test and by covariate. The columns are as
        for the three-state model.
        """
        return panel_check.check(self._result, requests.tails(level))

    def plot(self, kind: str = "curves", *, times: Numbers | None = None, at: At = None) -> "Figure":
        """As for the three-state model, and "occupancy" and "graph"."""
        from tsm_jax.output.figures import graph_plots

        if kind == "graph":
            return graph_plots.diagram(self._structure.model)
        if kind == "occupancy":
            return graph_plots.occupancy(self.occupancy(times, at=at), self._structure.wording)
        return super().plot(kind, times=times, at=at)

    def _not_for_graphs(self, *_: Any, **__: Any) -> NoReturn:
        """Only a `Model`'s fit has this."""
        raise DataError(
            "Best schedules, waits, return intervals, quantiles and derivatives are for a tsm.Model. For a graph, use "
            "tsm.strategies to choose a schedule, fit.risk for what follows a history, and fit.occupancy, fit.cif or "
            "fit.sojourn for the course of disease."
        )

    best_schedule = next_visit = longest_wait = return_intervals = quantile = _not_for_graphs


class GraphFit(OfGraph, Fit):
    """A posterior sample of a `Multistate`."""

    sensitivity = OfGraph._not_for_graphs


class GraphMLFit(OfGraph, MLFit):
    """A maximum likelihood estimate of a `Multistate`."""

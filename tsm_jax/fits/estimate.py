"""Methods that Bayesian and ML fits share, such as `cif`, `sojourn`, `predict` and `save`; and all of `contrast`."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from tsm_jax.core.curves import CURVES
from tsm_jax.data.cohort import Data
from tsm_jax.data.columns.table import find_column
from tsm_jax.data.formats.sources import Source
from tsm_jax.errors import DataError, choose, warn, within
from tsm_jax.fits.advice import Advice
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.model.statement import Model
from tsm_jax.output.report.options import style_of
from tsm_jax.quantities.checks import onset_check, progression_check, round_check
from tsm_jax.quantities.natural_history import shares, sojourn
from tsm_jax.quantities.natural_history.curves import default_times, of_group, of_people
from tsm_jax.quantities.natural_history.quantiles import quantiles
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.questions.extrapolation import check_horizon
from tsm_jax.quantities.questions.requests import At, Numbers
from tsm_jax.quantities.results.hazard_ratios import hazard_ratio_notes, hazard_ratios_of
from tsm_jax.quantities.results.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Estimate(Advice, ABC):
    method: str
    """The method that produced the result."""
    converged: bool
    notes: list[str]
    """Everything that was warned about."""
    _own_plots: ClassVar[tuple[str, ...]] = ()
    """The kinds that a subclass draws itself."""

    def __init__(self, result: Result, notes: list[str], unheard: Sequence[str] = ()) -> None:
        """`unheard` are the doubts of a saved fit, which whoever opens it has not been warned of."""
        self._result, self._basis, self._structure = result, result.basis, result.structure
        self.method, self.converged, self.notes = result.method, result.converged, notes
        self._unheard = list(unheard)

    @property
    def model(self) -> Model:
        return self._structure.model

    @property
    def shortcuts(self) -> bool:
        """False if it was made with `shortcuts=False`."""
        return self._basis.shortcuts

    @property
    def data(self) -> Data:
        """The people who were fitted, with the covariates that the model uses."""
        return self._result.data

    def __repr__(self) -> str:
        laws = "-".join(self._structure.layout.laws)
        return f"<{type(self).__name__}: {laws} by {self.method}, {'converged' if self.converged else 'NOT converged'}>"

    @abstractmethod
    def summary(
        self, *, level: float = 0.95, time_ratios: bool = False, hazard_ratios: bool = False
    ) -> pd.DataFrame: ...

    @abstractmethod
    def criteria(self) -> dict[str, float]: ...

    def _summary(self, level: float, time_ratios: bool, hazard_ratios: bool) -> pd.DataFrame:
        if time_ratios and hazard_ratios:
            raise DataError("Ask for time_ratios or for hazard_ratios, not both.")
        result, tails = self._result, requests.tails(level)
        table = hazard_ratios_of(result, tails) if hazard_ratios else result.summary(level, time_ratios)
        table.attrs["notes"] = list(self.notes)
        for note in hazard_ratio_notes(self._structure, self._basis.data) if hazard_ratios else ():
            warn(note)
        return table

    def _curve_draws(self, times: np.ndarray, at: At, curves: list[str]) -> np.ndarray:
        return of_group(self._result.risks, self._result.group(at), curves, times)

    def cif(
        self,
        times: Numbers | None = None,
        *,
        at: At = None,
        curves: str | Sequence[str] = CURVES,
        level: float = 0.95,
        ages: bool = False,
    ) -> pd.DataFrame:
        """Cumulative incidence: curve, time, estimate, lower, upper.

        Args:
            times: by default, round steps up to the last visit.
            at: covariates to fix, such as {"hpv16": 1}. The others are averaged over the cohort.
            curves: any of "onset" (F_x), "progression" (F_t) and "total" (F_y). With the wider parts,
                they start at the prevalence and can level off below 1.
            ages: `times` are ages, for a fit that has age as its time scale. The table gains the column `age`.
        """
        clock = UserClock.of(self._structure, ages)
        grid = default_times(self._structure.horizon) if times is None else clock.grid(times)
        names = clock.curves(curves)
        return clock.with_ages(
            self._result.table({"curve": names, "time": grid}, self._curve_draws(grid, at, names), level)
        )

    def quantile(
        self, probabilities: Numbers = 0.5, *, at: At = None, curves: str | Sequence[str] = CURVES, level: float = 0.95
    ) -> pd.DataFrame:
        """The times at which the curves reach given probabilities: curve, probability, estimate, lower, upper."""
        shares = np.array([within("A probability", p, 0, 1) for p in requests.numbers("probabilities", probabilities)])
        names, group = requests.curve_names(self._structure, curves), self._result.group(at)
        times = np.stack([quantiles(self._result.risks, group, curve, shares) for curve in names], axis=1)
        table = self._result.open_ended_table({"curve": names, "probability": shares}, times, level)
        check_horizon(self._structure, table["estimate"].to_numpy())
        return table

    def sojourn(self, *, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """The mean and median time in state 2, among those who progress: statistic, estimate, lower, upper."""
        self._needs_state3("The sojourn time")
        table, doubts = sojourn.table(self._result, at, level)
        for doubt in (*self._unheard, *doubts):
            warn(doubt)
        return table

    def probabilities(self, *, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """The model's sensitivities and shares: part, estimate, lower, upper. A fixed one has no spread.

        Covariates left out of `at` are averaged over the cohort, or for a sensitivity over its tests.
        """
        return shares.table(self._result, at, level)

    def predict(
        self,
        people: Source | Data,
        times: Numbers,
        *,
        curves: str | Sequence[str] = CURVES,
        level: float = 0.95,
        id: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
        ages: bool = False,
    ) -> pd.DataFrame:
        """Each person's risks from baseline: row, curve, time, estimate, lower, upper.

        `people` needs only the model's covariates. `row` counts from 1; `id` names a column to copy.
        """
        of_file = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        group, source = requests.new_people(self._structure, people, self._structure.personal, **of_file)
        clock = UserClock.of(self._structure, ages)
        labels = None if id is None else requests.ids_of(people, source, find_column(id, source.frame.columns))
        table = clock.with_ages(of_people(self._result, group, clock.curves(curves), clock.grid(times), level))
        if labels is not None:
            table.insert(1, "id", labels[table["row"] - 1])
        return table

    def contrast(
        self,
        at: At,
        versus: At,
        times: Numbers,
        *,
        curves: str | Sequence[str] = CURVES,
        level: float = 0.95,
        ages: bool = False,
    ) -> pd.DataFrame:
        """Risks under `at` against `versus`: measure, curve, time, estimate, lower, upper.

        Other covariates are standardised over the cohort. The measures are "difference" and
        "ratio", each computed draw by draw.
        """
        clock = UserClock.of(self._structure, ages)
        return clock.with_ages(self._contrast(at, versus, clock.grid(times), clock.curves(curves), level))

    def _contrast(self, at: At, versus: At, times: np.ndarray, curves: list[str], level: float) -> pd.DataFrame:
        first, second = (self._curve_draws(times, setting, curves) for setting in (at, versus))
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.stack([first - second, first / second], axis=1)
            keys: dict[str, Any] = {"measure": ["difference", "ratio"], "curve": curves, "time": times}
            return self._result.table(keys, values, level)

    def check_fit(self, *, level: float = 0.95, part: str = "progression") -> pd.DataFrame:
        """Observed against expected, in groups.

        For "progression", that is the share of state 3 among findings, by interval length and covariate.
        For "onset", it is the number of onsets, by time and covariate.
        For "rounds", it is the findings by round, age and covariate, and symptoms by the time since the last test.
        That needs whole histories, and is the one check of any model but the paper's, whatever `part` says.

        Columns: variable, group, findings, observed, expected, lower, upper (a predictive band), and
        for each variable its `p_value` and whether that is `flagged` (below 0.01).
        """
        modules = {"progression": progression_check, "onset": onset_check, "rounds": round_check}
        module = modules[choose("part", part, modules)]
        module = round_check if beyond_the_paper(self.model, self.data) else module
        return module.check(self._result, requests.tails(level))

    def plot(self, kind: str = "curves", *, times: Numbers | None = None, at: At = None) -> "Figure":
        """A Matplotlib figure: "curves", "forest", "check", and for a Bayesian fit "trace" or "prior"."""
        from tsm_jax.output.figures import data_plots, figure_data, plots

        choose("plot", kind, ("curves", "forest", "check", *self._own_plots, *figure_data.of_chains(self._result)))
        if kind == "curves":
            return plots.curves({"Model": self.cif(times, at=at)}, wording=self._structure.wording)
        if kind == "forest":
            return plots.forest({"Model": self.summary()}, self._structure.wording)
        if kind == "check":
            return plots.fit_check(self.check_fit(), self._structure.wording)
        return data_plots.FIGURES[kind](figure_data.one(self._result, kind))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        times: Numbers | None = None,
        overwrite: bool = False,
        names: Sequence[str] | None = None,
        unit: str | None = None,
        by: str | None = None,
    ) -> None:
        """Write one self-contained HTML page. It holds no one's ID or values, and no count under five.

        Args:
            names: of the states, as in ["normal", "CIN2", "CIN3+"]. By default, the findings that `states=` mapped.
            unit: of time, if the data do not show it.
            by: the covariate whose subgroups get curves. By default, the model's first with a few levels.
        """
        from tsm_jax.output import files
        from tsm_jax.output.report import html_page

        style = style_of(self._structure, self.data, names, unit, by)
        page = html_page.render(self._result, self.notes, self._result.summary(), self.cif(times), self.cif, style)
        files.write_text(path, page, overwrite)

    def save(self, path: str | os.PathLike[str], *, shareable: bool = False, overwrite: bool = False) -> None:
        """Write one netCDF file for `tsm.load`.

        The file holds patient-level data unless `shareable` is set. A shareable fit still gives
        its summary, criteria, predictions, and curves for any `at` that fixes every covariate.
        """
        from tsm_jax.output.storage import saved_fit

        saved_fit.write(self._result, self.notes, path, shareable, overwrite)


def result_of(fit: object) -> Result:
    """The plain value behind a fit, for the package's own workflows."""
    if not isinstance(fit, Estimate):
        raise DataError(f"This needs a fit from tsm.fit, tsm.fit_ml or tsm.load, not {type(fit).__name__}.")
    return fit._result

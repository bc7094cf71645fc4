"""What Bayesian and maximum likelihood fits share: everything computed from draws of the parameters."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.core.curves import CURVES
from tsm_jax.core.quadrature import Rule
from tsm_jax.data.cohort import Data
from tsm_jax.data.sources import Source
from tsm_jax.data.table import find_column
from tsm_jax.errors import DataError, warn, within
from tsm_jax.model.cautions import cautions
from tsm_jax.model.design import RESERVED
from tsm_jax.model.statement import Model
from tsm_jax.model.structure import Structure
from tsm_jax.results import goodness, requests, screening
from tsm_jax.results.requests import At, Numbers
from tsm_jax.results.risks import Group, Queries, Risks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PREDICT_CELLS = 1 << 22


@dataclass(frozen=True, eq=False)
class Basis:
    """What a fit was made from."""

    structure: Structure
    data: Data | None
    """None once saved in shareable form."""
    rule: Rule
    precision: str
    seed: int
    kept: dict[str, Any]
    """Summaries that stand in for the data when those are gone."""


class Estimate(ABC):
    method: str
    """The method that produced the result."""
    converged: bool
    notes: list[str]
    """Everything that was warned about."""

    def __init__(self, basis: Basis) -> None:
        self._basis, self._structure = basis, basis.structure

    @property
    def model(self) -> Model:
        return self._structure.model

    @property
    def data(self) -> Data:
        """The people who were fitted, with the covariates that the model uses."""
        if self._basis.data is None:
            raise DataError(
                "This fit was saved without its data (shareable=True), and this needs them. Use the full fit."
            )
        return self._basis.data

    def __repr__(self) -> str:
        laws = "-".join(self._structure.layout.laws)
        return f"<{type(self).__name__}: {laws} by {self.method}, {'converged' if self.converged else 'NOT converged'}>"

    @abstractmethod
    def _working_draws(self) -> np.ndarray:
        """Full vectors in working units, from which every band is computed."""

    @abstractmethod
    def _summarise(self, values: np.ndarray, tails: list[float]) -> np.ndarray:
        """Estimate, lower and upper bound from values whose first axis follows the draws."""

    @abstractmethod
    def summary(self, *, level: float = 0.95, time_ratios: bool = False) -> pd.DataFrame: ...

    @abstractmethod
    def criteria(self) -> dict[str, float]: ...

    @cached_property
    def _risks(self) -> Risks:
        return Risks(
            self._structure, self._working_draws(), self._basis.rule, self._basis.precision, self.model.loadings
        )

    def _group(self, at: At) -> Group:
        return requests.group(self._structure, self._basis.data, at)

    def _uncertain(self, values: np.ndarray) -> np.ndarray:
        """The part of `values`, whose first axis follows the draws, that expresses uncertainty."""
        return values

    def _central(self) -> np.ndarray:
        """A few draws over which to average an objective."""
        return self._risks.draws[:: max(1, len(self._risks.draws) // 48)]

    def _table(self, keys: Mapping[str, Iterable[Any]], values: np.ndarray, level: float) -> pd.DataFrame:
        """One row for each combination of the keys, which label the axes after the first."""
        table = pd.MultiIndex.from_product([list(key) for key in keys.values()], names=list(keys)).to_frame(index=False)
        table[["estimate", "lower", "upper"]] = self._summarise(
            values.reshape(len(values), -1), requests.tails(level)
        ).T
        return table

    def _finish_summary(self, table: pd.DataFrame, time_ratios: bool) -> pd.DataFrame:
        table = table[~table["term"].isin(RESERVED)].reset_index(drop=True) if time_ratios else table
        table.attrs["notes"] = list(self.notes)
        return table

    def _announce(self) -> Self:
        """Add what the data have to say to a fresh fit's notes, and warn of them."""
        fresh = [*cautions(self._structure, self.data), *self.notes]
        for note in fresh:
            warn(note)
        self.notes = [*self.data.notes, *fresh]
        return self

    def _curve_draws(self, times: np.ndarray, at: At, curves: list[str]) -> np.ndarray:
        """Risks (draws, curves, times)."""
        distinct, original = np.unique(times, return_inverse=True)
        risks = self._risks.averaged(Queries.of(*((curve, distinct) for curve in curves)), self._group(at))
        return _rising(risks.reshape(len(risks), len(curves), -1))[:, :, original]

    def _default_times(self) -> np.ndarray:
        from matplotlib.ticker import MaxNLocator

        ticks = MaxNLocator(30, steps=[1, 2, 2.5, 5, 10]).tick_values(0, self._structure.horizon)
        return np.array([float(f"{tick:.6g}") for tick in ticks])

    def cif(
        self, times: Numbers | None = None, *, at: At = None, curves: str | Sequence[str] = CURVES, level: float = 0.95
    ) -> pd.DataFrame:
        """Cumulative incidence: curve, time, estimate, lower, upper.

        Args:
            times: by default, round steps up to the last visit.
            at: covariates to fix, such as {"hpv16": 1}. The others are averaged over the cohort.
            curves: any of "onset" (F_x), "progression" (F_t) and "total" (F_y).
        """
        grid = self._default_times() if times is None else requests.numbers("times", times)
        names = requests.curve_names(curves)
        requests.check_horizon(self._structure, grid)
        return self._table({"curve": names, "time": grid}, self._curve_draws(grid, at, names), level)

    def quantile(
        self, probabilities: Numbers = 0.5, *, at: At = None, curves: str | Sequence[str] = CURVES, level: float = 0.95
    ) -> pd.DataFrame:
        """The times at which the curves reach given probabilities: curve, probability, estimate, lower, upper."""
        shares = np.array([within("A probability", p, 0, 1) for p in requests.numbers("probabilities", probabilities)])
        names, group = requests.curve_names(curves), self._group(at)
        times = np.stack([self._risks.quantiles(curve, shares, group) for curve in names], axis=1)
        table = self._table({"curve": names, "probability": shares}, np.minimum(times, 1e305), level).replace(
            1e305, np.inf
        )
        requests.check_horizon(self._structure, table["estimate"].to_numpy())
        return table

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
    ) -> pd.DataFrame:
        """Each person's risks from baseline: row, curve, time, estimate, lower, upper.

        `people` needs only the model's covariates. `row` counts from 1; `id` names a column to copy.
        """
        group, source = requests.new_people(self._structure, people, encoding=encoding, decimal=decimal, sheet=sheet)
        grid, names, count = requests.numbers("times", times), requests.curve_names(curves), len(group.weights)
        labels = None if id is None else source.frame[find_column(id, source.frame.columns)].to_numpy()
        if count * len(names) * len(grid) > limits.RESULT_ROWS:
            raise DataError(
                f"The result would pass the limit of {limits.RESULT_ROWS:,} rows. Ask for fewer people, times or "
                "curves."
            )
        requests.check_horizon(self._structure, grid)
        distinct, original = np.unique(grid, return_inverse=True)
        _, first, same = np.unique(np.vstack(group[:2]), axis=1, return_index=True, return_inverse=True)
        risks, queries = self._risks.for_work(heavy=len(first) > 1), Queries.of(*((curve, distinct) for curve in names))
        step, parts = max(1, _PREDICT_CELLS // (len(risks.draws) * len(queries.kind))), []
        for start in range(0, len(first), step):
            values = risks.individual(queries, group.take(first[start : start + step]))
            values = _rising(values.transpose(0, 2, 1).reshape(len(values), -1, len(names), len(distinct)))
            parts.append(self._summarise(values[..., original], requests.tails(level)))
        keys = [np.arange(1, count + 1), names, grid]
        table = pd.MultiIndex.from_product(keys, names=["row", "curve", "time"]).to_frame(index=False)
        table[["estimate", "lower", "upper"]] = np.concatenate(parts, axis=1)[:, same.ravel()].reshape(3, -1).T
        if labels is not None:
            table.insert(1, "id", labels[table["row"] - 1])
        return table

    def contrast(
        self, at: At, versus: At, times: Numbers, *, curves: str | Sequence[str] = CURVES, level: float = 0.95
    ) -> pd.DataFrame:
        """Risks under `at` against `versus`: measure, curve, time, estimate, lower, upper.

        Other covariates are standardised over the cohort. The measures are "difference" and
        "ratio", each computed draw by draw.
        """
        grid, names = requests.numbers("times", times), requests.curve_names(curves)
        requests.check_horizon(self._structure, grid)
        first, second = (self._curve_draws(grid, setting, names) for setting in (at, versus))
        with np.errstate(divide="ignore", invalid="ignore"):
            values = np.stack([first - second, first / second], axis=1)
            return self._table({"measure": ["difference", "ratio"], "curve": names, "time": grid}, values, level)

    def schedule(
        self, visits: Numbers, *, at: At = None, versus: Numbers | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """What screening at these times after baseline finds: outcome, estimate, lower, upper.

        The test is perfect and screening stops at the first finding. `state2` and `state3` are the
        chances of that finding, `state1` is the chance of no onset by the last visit, and `visits`
        is the expected number attended. With `versus`, the table holds the differences from that
        other schedule. Posterior medians need not sum to exactly one, though every draw does.
        """
        plans = [screening.visit_times(self._structure, plan) for plan in (visits, versus) if plan is not None]
        outcomes = screening.outcomes(self._risks, plans, self._group(at))
        return self._table({"outcome": screening.OUTCOMES}, outcomes[0] - sum(outcomes[1:]), level)

    def next_visit(self, since: float, waits: Numbers, *, at: At = None, level: float = 0.95) -> pd.DataFrame:
        """For someone negative at time `since`, the risk of state 3 after each wait: wait, estimate, lower, upper."""
        grid = requests.numbers("waits", waits)
        risk = screening.risk_after(self._risks, since, grid, self._group(at))
        requests.check_horizon(self._structure, since + grid)
        return self._table({"wait": grid}, risk(grid), level)

    def longest_wait(self, since: float, threshold: float, *, at: At = None, probability: float = 0.95) -> float:
        """The longest wait that keeps the risk of `next_visit` under `threshold` with this probability."""
        return screening.longest_wait(self, since, threshold, at, probability)

    def best_schedule(self, visits: int, horizon: float, *, at: At = None, min_gap: float = 0.0) -> list[float]:
        """The times of `visits` visits, the last at `horizon`, that minimise state-3 findings."""
        from tsm_jax.results import planning

        return planning.best_schedule(self, visits, horizon, at, min_gap).tolist()

    def check_fit(self, *, level: float = 0.95) -> pd.DataFrame:
        """The observed against the expected share of state 3 among findings, by interval length and covariate.

        Columns: variable, group, findings, observed, expected, lower, upper (a predictive band), and
        for each variable its predictive `p_value` and whether that is `flagged` (below 0.01).
        """
        return goodness.check(self, requests.tails(level))

    def plot(self, kind: str = "curves", *, times: Numbers | None = None, at: At = None) -> "Figure":
        """A Matplotlib figure: "curves", "forest", "check", and for a Bayesian fit "trace" or "prior"."""
        from tsm_jax.results import fit_plots

        return fit_plots.draw(self, kind, times, at)

    def report(self, path: str | os.PathLike[str], *, times: Numbers | None = None, overwrite: bool = False) -> None:
        """Write one self-contained HTML page. It holds no individual rows."""
        from tsm_jax.results import files, report

        files.write_text(path, report.render(self, self.cif(times)), overwrite)

    def save(self, path: str | os.PathLike[str], *, shareable: bool = False, overwrite: bool = False) -> None:
        """Write one netCDF file for `tsm.load`.

        The file holds patient-level data unless `shareable` is set. A shareable fit still gives
        its summary, criteria, predictions, and curves for any `at` that fixes every covariate.
        """
        from tsm_jax.results import storage

        storage.save(self, path, shareable, overwrite)


def _rising(risks: np.ndarray) -> np.ndarray:
    """Remove dips of the size of the quadrature error along the last axis, which is sorted time."""
    return np.maximum.accumulate(risks, axis=-1)


def check_estimate(fit: object) -> Estimate:
    if not isinstance(fit, Estimate):
        raise DataError(f"This needs a fit from tsm.fit, tsm.fit_ml or tsm.load, not {type(fit).__name__}.")
    return fit

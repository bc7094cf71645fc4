"""What `tsm.grid` returns: bias, RMSE, coverage and selection, with Monte Carlo errors (Morris et al., 2019).

Fits that did not converge stay in every measure that they have a number for, and are counted.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tsm_jax.errors import choose
from tsm_jax.quantities.sensitivity.prior_dependence import MATTERS
from tsm_jax.workflows.grid.plan import ANALYSIS, CELL

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TABLES = ("status", "parameters", "curves", "selection")
PLOTS = ("parameters", "curves", "selection")
"""The tables that have a figure of the same name."""


def _means(rows: pd.DataFrame, keys: list[str], measures: dict[str, pd.Series]) -> pd.DataFrame:
    """Each measure's mean over replicates, followed by its Monte Carlo standard error."""
    groups = rows[keys].assign(**measures).groupby(keys, sort=False)
    table = pd.DataFrame(
        {name + end: groups[name].agg(how) for name in measures for end, how in (("", "mean"), ("_mcse", "sem"))}
    )

    if "rmse" in measures:  # given as squared errors
        table["rmse"] = np.sqrt(table["rmse"])
        table["rmse_mcse"] /= 2 * table["rmse"]
    return table


def _covered(rows: pd.DataFrame) -> pd.Series:
    known = rows[["truth", "estimate", "lower", "upper"]].notna().all(axis=1)
    return rows["truth"].between(rows["lower"], rows["upper"]).astype(float).where(known)


@dataclass(frozen=True, eq=False)
class GridResults:
    results: pd.DataFrame
    """The rows of results.csv."""

    def _rows(self, kind: str) -> pd.DataFrame:
        return self.results[self.results["kind"] == kind]

    @cached_property
    def status(self) -> pd.DataFrame:
        """How many fits converged, did not, failed, fell back to NUTS, were flagged, or depend on the prior."""
        rows = self._rows("fit")
        flags = {name.replace(" ", "_"): rows["status"] == name for name in ("converged", "not converged", "failed")}
        flags["fell_back"] = (rows["estimator"] == "auto") & (rows["quantity"] == "nuts")
        table = rows[CELL + ANALYSIS].assign(fits=1, **flags).groupby(CELL + ANALYSIS, sort=False).sum()
        flagged = self._rows("flagged").groupby(CELL + ANALYSIS).size()
        table["flagged"] = flagged.reindex(table.index, fill_value=0)
        if len(shifts := self._rows("dependence")):
            warned = shifts.assign(warned=shifts["estimate"] > MATTERS).groupby(CELL + ANALYSIS)["warned"].sum()
            table["depend_on_prior"] = warned.reindex(table.index, fill_value=0)
        return table.reset_index()

    @cached_property
    def parameters(self) -> pd.DataFrame:
        """Bias, relative error, RMSE, coverage and width. `estimates` and `intervals` count the replicates."""
        rows, keys = self._rows("parameter"), [*CELL, *ANALYSIS, "quantity", "term"]
        error, width = rows["estimate"] - rows["truth"], rows["upper"] - rows["lower"]
        relative = error / rows["truth"].where(rows["truth"] != 0)
        table = _means(
            rows,
            keys,
            {"bias": error, "relative_error": relative, "rmse": error**2, "coverage": _covered(rows), "width": width},
        )
        counts = (
            rows.assign(relative=relative)
            .groupby(keys, sort=False)
            .agg(
                truth=("truth", "first"),
                estimates=("estimate", "count"),
                intervals=("lower", "count"),
                median_relative_error=("relative", "median"),
            )
        )
        return counts.join(table).reset_index().rename(columns={"quantity": "transition"})

    @cached_property
    def curves(self) -> pd.DataFrame:
        """Mean curves against the truth."""
        rows = self._rows("curve")
        measures = {"truth": rows["truth"], "estimate": rows["estimate"], "bias": rows["estimate"] - rows["truth"]}
        if rows["lower"].notna().any():
            width = rows["upper"] - rows["lower"]
            measures |= {"rmse": measures["bias"] ** 2, "coverage": _covered(rows), "width": width}
        table = _means(rows, [*CELL, *ANALYSIS, "quantity", "time"], measures).drop(columns="truth_mcse")
        return table.reset_index().rename(columns={"quantity": "curve"})

    @cached_property
    def selection(self) -> pd.DataFrame:
        """How often each criterion picks each model, among those with the same prior and estimator.

        A model whose fit failed is not picked in that replicate.
        """
        rows, contest = self._rows("criterion"), [*CELL, "prior", "estimator"]
        rows = rows[(rows["quantity"] != "loglik") & (rows["model"] != "")]
        entrants = self._rows("fit")[[*contest, "replicate", "model"]].merge(
            rows[[*contest, "quantity"]].drop_duplicates()
        )
        rows = entrants.merge(rows, how="left")
        picked = rows.groupby([*contest, "quantity", "replicate"])["estimate"].rank(method="first") == 1
        table = _means(rows, [*contest, "quantity", "model"], {"rate": picked.astype(float)})
        return table.reset_index().rename(columns={"quantity": "criterion"})

    def plot(self, kind: str = "parameters") -> "Figure":
        """Bias and coverage of the "parameters", mean "curves" against the truth, or "selection" rates."""
        from tsm_jax.workflows.grid import figures

        return getattr(figures, choose("plot", kind, PLOTS))(getattr(self, kind))

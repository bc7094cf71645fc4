"""Validated screening data, one row per person."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data import cells
from tsm_jax.data.table import RowNames, Table, match_column
from tsm_jax.errors import listing

OUTCOMES = ("left", "right", "state")


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """A cohort, as made by `read` or `read_visits`."""

    left: np.ndarray
    right: np.ndarray
    """Infinite in state 1."""
    state: np.ndarray
    covariates: pd.DataFrame
    """Every other column, as floats or as a categorical."""
    _rows: RowNames
    notes: tuple[str, ...] = ()
    """What reading the data had to assume or leave out."""
    flow: pd.DataFrame | None = None
    """For a visit history: how many people and visits went where (unit, outcome, count)."""
    synthetic: bool = False
    _twins: dict[str, list[str]] = field(default_factory=dict)
    """By column, the different texts that were read as one number."""

    def __len__(self) -> int:
        return len(self.state)

    def __repr__(self) -> str:
        counts = ", ".join(f"{np.sum(self.state == k):,}" for k in (1, 2, 3))
        return f"<Data: {len(self):,} {'synthetic ' * self.synthetic}people; {counts} in states 1, 2, 3>"

    def to_frame(self) -> pd.DataFrame:
        """`left`, `right`, `state` and the covariates."""
        outcomes = pd.DataFrame({name: getattr(self, name) for name in OUTCOMES})
        others = self.covariates.rename(columns={name: f"{name} (covariate)" for name in OUTCOMES})
        frame = pd.concat([outcomes, others], axis=1)
        frame.attrs["synthetic"] = self.synthetic
        return frame

    def describe(self) -> pd.DataFrame:
        """The paper's cohort table: variable, statistic, total, state1, state2, state3."""
        groups = [np.ones(len(self), bool), *(self.state == k for k in (1, 2, 3))]
        last = pd.Series(last_visits(self))
        rows = []

        def add(variable: str, statistic: str, values: pd.Series, how: str) -> None:
            rows.append([variable, statistic, *(float(values[group].agg(how)) for group in groups)])

        add("people", "count", last, "size")
        add("people", "% of total", pd.Series(100 / len(self), last.index), "sum")
        add("people", "without follow-up", last == 0, "sum")
        for how in ("mean", "std", "max"):
            add("time of last visit", how.replace("std", "sd"), last, how)
        for name, column in self.covariates.items():
            present = column.dropna()
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels = list(column.cat.categories)
                if len(levels) > min(30, max(len(self) / 2, 5)):  # listing them would list people
                    add(str(name), "distinct values", column, "nunique")
                    levels = []
                for level in levels:
                    add(str(name), f"% {level}", 100 * (present == level).reindex(column.index).astype(float), "mean")
            elif column.dtype == float and present.isin([0, 1]).all():
                add(str(name), "%", 100 * column, "mean")
            elif column.dtype == float:
                finite = column.where(np.isfinite(column))
                add(str(name), "mean", finite, "mean")
                add(str(name), "sd", finite, "std")
            if len(present) < len(column):
                add(str(name), "missing", column.isna(), "sum")
        return pd.DataFrame(rows, columns=["variable", "statistic", "total", "state1", "state2", "state3"])


# The package's own ways into a cohort are functions, so that `Data` shows users nothing but its public names.


def last_visits(data: Data) -> np.ndarray:
    return np.where(data.state == 1, data.left, data.right)


def row_names(data: Data) -> RowNames:
    return data._rows


def merged_codes(data: Data, column: str) -> list[str]:
    """The different texts in a column that were read as one number."""
    name = match_column(column, data._twins)
    return data._twins[name] if name else []


def select(data: Data, keep: np.ndarray) -> Data:
    return replace(
        data,
        left=data.left[keep],
        right=data.right[keep],
        state=data.state[keep],
        covariates=data.covariates[keep].reset_index(drop=True),
        _rows=data._rows[keep],
    )


def other_columns(table: Table, used: Iterable[str]) -> pd.DataFrame:
    """The columns that are not `used`, typed as covariates."""
    names = [name for name in table.frame.columns if name not in set(used)]
    return pd.DataFrame({name: cells.covariate(table, name) for name in names}, index=table.frame.index)


def twin_codes(table: Table, covariates: pd.DataFrame) -> dict[str, list[str]]:
    """Texts such as 8070.1 and 8070.10 are one number, but in a column used as a factor they may be two codes."""
    twins = {}
    for name, values in covariates.select_dtypes(float).items():
        if not pd.api.types.is_numeric_dtype(table.frame[name]) and values.nunique() <= limits.FACTOR_LEVELS:
            pairs = pd.DataFrame({"value": values, "text": table.frame[name]}).dropna().drop_duplicates()
            pairs = pairs.assign(text=pairs["text"].map(cells.label)).drop_duplicates().sort_values(["value", "text"])
            twins[str(name)] = list(pairs["text"][pairs["value"].duplicated(keep=False)])
    return {name: texts for name, texts in twins.items() if texts}


def label_notes(table: Table, covariates: pd.DataFrame, times: Iterable[str]) -> tuple[str, ...]:
    """A value label in a column of numbers often marks a code for missing, such as 999."""
    notes = []
    for name in (*times, *covariates.select_dtypes(float)):
        seen = set(table.frame[name].dropna().unique()) if name in table.labels else set()
        shown = [f"{cells.label(code)} = {text!r}" for code, text in table.labels.get(name, {}).items() if code in seen]
        if shown and not seen <= {0, 1}:
            notes.append(
                f"Column {name!r} is read as numbers, with {listing(shown)}. Blank any codes that mean missing."
            )
    return tuple(notes)

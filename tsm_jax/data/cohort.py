"""`Data`, the cohort that readers return: one row per person, and her whole history where that is known."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import pandas as pd

from tsm_jax.data.columns.column_types import ColumnType
from tsm_jax.data.columns.covariates import Facts
from tsm_jax.data.columns.table import RowNames, Table, match_column
from tsm_jax.data.description import cohort_table
from tsm_jax.data.history import History, implied
from tsm_jax.data.recipe import Recipe
from tsm_jax.data.survey import Survey
from tsm_jax.data.wording import Wording
from tsm_jax.errors import safe

OUTCOMES = ("left", "right", "state")


@dataclass(frozen=True, eq=False, repr=False)
class Data:
    """A cohort, as made by `read` or `read_visits`."""

    left: np.ndarray
    right: np.ndarray
    """Infinite in state 1, and 0 for a finding at baseline."""
    state: np.ndarray
    covariates: pd.DataFrame
    """Every other column, as floats or as a categorical."""
    _rows: RowNames
    notes: tuple[str, ...] = ()
    """What reading the data had to assume or leave out."""
    flow: pd.DataFrame | None = None
    """For a visit history: how many people and visits went where (unit, outcome, count)."""
    synthetic: bool = False
    _facts: dict[str, Facts] = field(default_factory=dict)
    _remarks: tuple[str, ...] = ()
    """Those of the notes that need no warning."""
    _history: History | None = None
    _wording: Wording = field(default_factory=Wording)
    _recipe: Recipe = field(default_factory=Recipe)
    _survey: Survey | None = None
    _doubts_if: dict[str, list[str]] = field(default_factory=dict)
    """Doubts that hold only for one use: a "symptomatic" model, or personal "risks" for its people."""
    _faults_if: dict[str, list[str]] = field(default_factory=dict)
    """What is refused for one use: a model that "watches" for symptoms or death, one whose covariates "change", or
    personal "risks"."""
    _died: np.ndarray | None = None
    """Whether each person is known to have died."""
    _all_columns: pd.DataFrame | None = None
    """Once a model has picked its covariates: those that were read. They are never saved."""

    def __len__(self) -> int:
        """The number of rows. With `count=`, they stand for more people."""
        return len(self.state)

    def __repr__(self) -> str:
        counts = ", ".join(f"{people_in(self, self.state == k):,}" for k in (1, 2, 3))
        return f"<Data: {people_in(self):,} {'synthetic ' * self.synthetic}people; {counts} in states 1, 2, 3>"

    def to_frame(self) -> pd.DataFrame:
        """`left`, `right`, `state`, what reading took as entry, baseline test, count or weight, and the covariates."""
        outcomes = pd.DataFrame({name: getattr(self, name) for name in OUTCOMES})
        if (history := self._history) is not None and not history.complete:
            if history.has_baseline_tests:
                outcomes["at_baseline"] = np.array([np.nan, 0, 1, 1])[history.finding[history.first]]
            else:
                outcomes["entry"] = history.time[history.first]
        for role, (name, *_) in survey_of(self).columns.items():
            if role in ("count", "weights"):
                outcomes[name] = getattr(self._survey, role)
        others = self.covariates.rename(columns={name: f"{name} (covariate)" for name in outcomes.columns})
        frame = pd.concat([outcomes, others], axis=1)
        frame.attrs["synthetic"] = self.synthetic
        return frame

    def describe(self) -> pd.DataFrame:
        """The paper's cohort table: variable, statistic, total, state1, state2, state3.

        Numbers of people are those in the sample. Shares, means and standard deviations use any sampling weights.
        """
        by_state = {f"state{k}": self.state == k for k in (1, 2, 3)}
        return cohort_table(by_state, last_visits(self), self.covariates, survey_of(self))


Cohort = TypeVar("Cohort", bound=Data)

# The package's own ways into a cohort are functions, so that `Data` shows users nothing but its public names.


def last_visits(data: Data) -> np.ndarray:
    return np.where(data.state == 1, data.left, data.right)


def history_of(data: Data) -> History:
    return implied(data.left, data.right, data.state) if data._history is None else data._history


def own_history(data: Data) -> History | None:
    """None if one row per person says it all."""
    return data._history


def with_history(data: Cohort, history: History | None) -> Cohort:
    return replace(data, _history=history)


def survey_of(data: Data) -> Survey:
    return data._survey or Survey(np.ones(len(data), int))


def with_survey(data: Cohort, survey: Survey | None) -> Cohort:
    return replace(data, _survey=survey)


def people_in(data: Data, rows: np.ndarray | slice = slice(None)) -> int:
    """How many people these rows stand for."""
    return int(survey_of(data).count[rows].sum())


def one_row_each(data: Data) -> Data:
    """With each row repeated for its count."""
    if "count" not in survey_of(data).columns:
        return data
    repeated = select(data, np.repeat(np.arange(len(data)), survey_of(data).count))
    return with_survey(repeated, replace(survey_of(repeated), count=np.ones(len(repeated), int)))


def weighed(data: Cohort) -> Cohort:
    """Without those whose weight is zero."""
    return data if (weights := survey_of(data).total).all() else select(data, weights > 0)


def is_truncated(data: Data) -> bool:
    """Whether anyone was selected by a negative test after baseline."""
    history = data._history
    return history is not None and bool(np.any(history.truncated & (history.time[history.first_test] > 0)))


def wording(data: Data) -> Wording:
    return data._wording


def with_wording(data: Data, wording: Wording) -> Data:
    return replace(data, _wording=wording)


def recipe(data: Data) -> Recipe:
    return data._recipe


def row_names(data: Data) -> RowNames:
    return data._rows


def facts(data: Data, column: str) -> Facts:
    return data._facts.get(match_column(column, data._facts) or "", Facts())


def as_ids(data: Data, column: str) -> np.ndarray:
    """A covariate, in the type that its source had."""
    values = data.covariates[column].to_numpy()
    return values.astype(np.int64) if facts(data, column).integers else values


def doubts(data: Data) -> list[str]:
    """The notes to warn of."""
    return [note for note in data.notes if note not in data._remarks]


def with_notes(data: Cohort, doubts: Sequence[str] = (), remarks: Sequence[str] = ()) -> Cohort:
    return replace(data, notes=(*data.notes, *doubts, *safe(remarks)), _remarks=(*data._remarks, *remarks))


def doubts_if(data: Data, use: str) -> list[str]:
    return data._doubts_if.get(use, [])


def faults_if(data: Data, use: str) -> list[str]:
    return data._faults_if.get(use, [])


def has_died(data: Data) -> np.ndarray:
    return np.zeros(len(data), bool) if data._died is None else data._died


def all_columns(data: Data) -> pd.DataFrame:
    """Each person's first values, also of the columns that her model does not use."""
    return data.covariates if data._all_columns is None else data._all_columns


def with_only(data: Cohort, covariates: pd.DataFrame) -> Cohort:
    return replace(data, covariates=covariates, _all_columns=all_columns(data))


def remarks(data: Data) -> tuple[str, ...]:
    """The notes that need no warning."""
    return data._remarks


def as_table(data: Data) -> Table:
    """The covariates, to be read again as another model needs them. Codes that were kept keep their labels."""
    types = {}
    for name, column in data.covariates.items():
        labels = facts(data, str(name)).labels
        holds_codes = column.dtype == float or not getattr(column.dtype, "ordered", False)
        types[str(name)] = ColumnType(labels=labels if holds_codes else {})
    return Table(data.covariates, data._rows, decimal_given=True, types=types)


def without(data: Cohort, dropped: np.ndarray) -> Cohort:
    """Without these people, but in the whole sampling design."""
    kept = np.flatnonzero(~dropped)
    return with_survey(select(data, kept), data._survey and data._survey.leaving(kept))


def select(data: Cohort, keep: np.ndarray) -> Cohort:
    """`keep` is a mask, or people's places in a new order."""
    keep = np.flatnonzero(keep) if keep.dtype == bool else keep
    return replace(
        data,
        left=data.left[keep],
        right=data.right[keep],
        state=data.state[keep],
        covariates=data.covariates.iloc[keep].reset_index(drop=True),
        _rows=data._rows[keep],
        _died=None if data._died is None else data._died[keep],
        _all_columns=None if data._all_columns is None else data._all_columns.iloc[keep].reset_index(drop=True),
        _history=data._history and data._history.of(keep),
        _survey=data._survey and data._survey.take(keep),
    )

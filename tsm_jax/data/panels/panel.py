"""A cohort whose findings are names, for a `Multistate`; its description, and its counts of transitions."""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Data, history_of, people_in, survey_of
from tsm_jax.data.description import cohort_table
from tsm_jax.data.history import ALSO_FOUND, ALSO_MISSED, UNTESTED, History
from tsm_jax.errors import DataError, listing


@dataclass(frozen=True, eq=False, repr=False)
class Panel(Data):
    """Whole histories, as made by `read_panel`. `left` is the time of each person's last row.

    `right` and `state` belong to the three-state model, and say nothing here.
    """

    findings: tuple[str, ...] = ()
    """Their names. The history counts them from 1."""
    either: dict[str, list[str]] = field(default_factory=dict)

    def __repr__(self) -> str:
        who = f"{people_in(self):,} {'synthetic ' * self.synthetic}people"
        return f"<Panel: {who} in {len(history_of(self).time):,} rows; findings {listing(self.findings)}>"

    def to_frame(self) -> pd.DataFrame:
        """One row for each visit: `row` (the person, from 1), `time`, `finding` (empty if untested), and covariates."""
        history = history_of(self)
        finding = pd.Categorical.from_codes(history.finding - 1, pd.Index(self.findings))
        own = pd.DataFrame({"row": history.person + 1, "time": history.time, "finding": finding})
        others = by_row(self).rename(columns={name: f"{name} (covariate)" for name in own.columns})
        frame = pd.concat([own, others], axis=1)
        frame.attrs["synthetic"] = self.synthetic
        return frame

    def describe(self) -> pd.DataFrame:
        """People and covariates by the last finding: variable, statistic, total, and a column for each finding."""
        history, last = history_of(self), np.zeros(len(self), int)
        tested = history.finding != UNTESTED
        last[history.person[tested]] = history.finding[tested]
        groups = {f"last {name}": last == code for code, name in enumerate(self.findings, 1)}
        groups |= {"never tested": last == 0} if np.any(last == 0) else {}
        firsts = by_row(self).groupby(history.person).first()
        firsts = firsts.drop(columns=[name for name in history.columns if (firsts[name] == 0).all()])  # such as time
        firsts = firsts.rename(columns={name: f"{name}, first value" for name in history.columns})
        return cohort_table(groups, self.left, firsts, survey_of(self))


def by_row(data: Data) -> pd.DataFrame:
    """The covariates on every row of every history: its own where they change, and else the person's."""
    history = history_of(data)
    table = data.covariates.iloc[history.person].reset_index(drop=True)
    return table.assign(**{str(name): column.array for name, column in history.columns.items()})


def panel_of(history: History, findings: tuple[str, ...], **others: Any) -> Panel:
    last = history.time[history.last]
    outcomes: dict[str, Any] = {"left": last, "right": np.full(len(last), np.inf), "state": np.ones(len(last), int)}
    return Panel(**others | outcomes | dict[str, Any](_history=history, findings=findings))


def as_panel(data: Data, highest: int = 3) -> Panel:
    """With the findings "1", "2" and "3" for states of the three-state model. Any above the `highest` is that."""
    if isinstance(data, Panel):
        return data
    history = history_of(data)
    if history.interval_censored is not None:
        raise DataError(
            "A graph or a piecewise onset needs the time of symptoms, and has no place for interval_censored. Give "
            "the middle of each interval, or use a Model with another onset."
        )
    companions = [history.finding == ALSO_MISSED, history.finding == ALSO_FOUND]
    finding = np.select(companions, [1, data.state[history.person]], history.finding).clip(max=highest)
    others = {each.name: getattr(data, each.name) for each in fields(data)}
    return panel_of(replace(history, finding=finding), ("1", "2", "3")[:highest], **others)


def is_eventful(data: Data) -> np.ndarray:
    """Whether each person has a finding other than the commonest."""
    if not isinstance(data, Panel):
        return data.state > 1
    history = history_of(data)
    commonest = int(np.argmax(np.bincount(history.finding, minlength=2)[1:])) + 1
    return np.bincount(history.person, ~np.isin(history.finding, (UNTESTED, commonest))) > 0


def transitions(panel: Panel) -> pd.DataFrame:
    """How often each finding is followed by each other one, with the earlier in the column `from`."""
    history = history_of(panel)
    tested = np.flatnonzero(history.finding != UNTESTED)
    pairs = (np.diff(history.person[tested]) == 0) & (np.diff(history.time[tested]) > 0)
    earlier, later = tested[:-1][pairs], tested[1:][pairs]
    counts = np.zeros((len(panel.findings),) * 2, int)
    places = history.finding[earlier] - 1, history.finding[later] - 1
    np.add.at(counts, places, survey_of(panel).count[history.person[later]])
    table = pd.DataFrame(counts, columns=[f"to {name}" for name in panel.findings])
    table.insert(0, "from", panel.findings)
    return table

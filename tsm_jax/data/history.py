"""`History`, the arrays that hold every row of every person in time order, once they have been read."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

UNTESTED = 0
"""As a finding: the person was under observation, and no test was done."""
ALSO_MISSED, ALSO_FOUND = -1, -2
"""A *companion*: a further test at the time of the finding. Its row stands just before the finding's."""
_MANY = 10


@dataclass(frozen=True, eq=False)
class History:
    """Arrays (rows,), sorted by person and time. Everyone has a row. Outside a panel, only her last is a finding."""

    person: np.ndarray
    """Her place in the data."""
    time: np.ndarray
    finding: np.ndarray
    """1, 2, 3, `UNTESTED`, or that of a companion. A panel counts its named findings from 1."""
    truncated: np.ndarray
    """(people,): whether she is in the data only because her first test was negative."""
    columns: pd.DataFrame = field(default_factory=pd.DataFrame)
    """Those that change between visits. They are empty on untested rows."""
    complete: bool = True
    """False if it was made from one row per person, and so lacks the earlier negative tests."""
    interval_censored: np.ndarray | None = None
    """(people,): whether her symptoms began at an unknown time since her row before."""
    confirmed: np.ndarray | None = None
    """In a panel: whether the finding is the true state."""
    columns_held_before: bool = False
    """Whether a row's values held in the gap before it, as with start and stop times, and not in the gap after."""

    @property
    def gaps(self) -> np.ndarray:
        """The times from each row to that person's next."""
        return np.diff(self.time)[np.diff(self.person) == 0]

    @cached_property
    def first(self) -> np.ndarray:
        """Each person's first row."""
        return np.flatnonzero(np.diff(self.person, prepend=-1))

    @cached_property
    def last(self) -> np.ndarray:
        return np.append(self.first[1:], len(self.person)) - 1

    @cached_property
    def negatives(self) -> np.ndarray:
        """Each person's number of negative tests."""
        return np.bincount(self.person[self.finding == 1], minlength=len(self.truncated))

    @cached_property
    def first_test(self) -> np.ndarray:
        """Each person's first row with a test, or her last row if she has none."""
        rows, tested = self.last.copy(), np.flatnonzero(self.finding > UNTESTED)
        rows[self.person[tested[::-1]]] = tested[::-1]
        return rows

    @cached_property
    def companions(self) -> np.ndarray:
        """Each person's number of them."""
        return np.bincount(self.person[self.finding < UNTESTED], minlength=len(self.truncated))

    @cached_property
    def selecting(self) -> np.ndarray:
        """How many negative tests selected each person: if she is truncated, all at the time of her first."""
        at_first = (self.finding == 1) & (self.time == self.time[self.first_test][self.person])
        return self.truncated * np.bincount(self.person[at_first], minlength=len(self.truncated))

    @property
    def has_baseline_tests(self) -> bool:
        return bool(np.any((self.time == 0) & (self.finding > UNTESTED)))

    @property
    def is_abridged(self) -> bool:
        """Whether it seems to hold only a first and a last negative test: many tests follow those, and all find."""
        most = self.negatives.max()
        return bool(most <= 2 and np.sum(self.finding[self.last][self.negatives == most] == 2) >= _MANY) and most > 0

    def of(self, people: np.ndarray) -> "History":
        """Of the people in these places, in that order."""
        lengths = (self.last - self.first + 1)[people]
        person = np.repeat(np.arange(len(people)), lengths)
        rows = np.arange(len(person)) + (self.first[people] - (np.cumsum(lengths) - lengths))[person]
        return replace(
            self,
            person=person,
            time=self.time[rows],
            finding=self.finding[rows],
            truncated=self.truncated[people],
            interval_censored=None if self.interval_censored is None else self.interval_censored[people],
            confirmed=None if self.confirmed is None else self.confirmed[rows],
            columns=self.columns.iloc[rows].reset_index(drop=True) if len(self.columns) else self.columns,
        )


def implied(left: np.ndarray, right: np.ndarray, state: np.ndarray, entry: np.ndarray | None = None) -> History:
    """What one row per person says. Being known healthy at `entry` is a perfect test that selected her."""
    start = np.zeros(len(state)) if entry is None else entry
    times = np.column_stack([start, left, right])
    findings = np.column_stack([np.where(start > 0, 1, UNTESTED), np.ones_like(state), state])
    exists = np.column_stack([np.ones(len(state), bool), left > start, state > 1])
    return History(np.nonzero(exists)[0], times[exists], findings[exists], start > 0, complete=False)

"""Death from other causes: a life table, read as any other table is."""

from typing import Any, NamedTuple

import numpy as np

from tsm_jax.data import cells
from tsm_jax.data.sources import Source, open_table
from tsm_jax.data.table import Table, find_column, match_column
from tsm_jax.errors import DataError

_CERTAIN_DEATH = 50.0
"""The hazard of a year that nobody survives."""
_ALL_DEAD = 12.0
"""A cumulative hazard that six in a million survive."""
_STEP = 0.01


class LifeTable(NamedTuple):
    """Each hazard holds from its time until the next, and the last for ever."""

    times: np.ndarray
    hazards: np.ndarray

    @classmethod
    def without_death(cls) -> "LifeTable":
        return cls(np.zeros(1), np.zeros(1))

    def seen_from(self, time: float) -> "LifeTable":
        """With that time as time 0."""
        first = np.searchsorted(self.times, time, "right") - 1
        return LifeTable(np.maximum(self.times[first:] - time, 0), self.hazards[first:])

    @property
    def _at_times(self) -> np.ndarray:
        return np.append(0, np.cumsum(self.hazards[:-1] * np.diff(self.times)))

    def cumulative(self, time: Any) -> np.ndarray:
        return np.interp(time, self.times, self._at_times) + self.hazards[-1] * np.maximum(time - self.times[-1], 0)

    def alive(self, time: Any) -> np.ndarray:
        return np.exp(-self.cumulative(time))

    def _time_of(self, cumulative: Any) -> np.ndarray:
        row = np.searchsorted(self._at_times, cumulative, "right") - 1
        rate = self.hazards[row]
        return self.times[row] + np.where(rate > 0, cumulative - self._at_times[row], 0) / np.where(rate > 0, rate, 1)

    @property
    def last_death(self) -> float:
        """The time after which hardly anyone dies: they are all dead, or the hazard is zero."""
        return float(self._time_of(_ALL_DEAD))

    @property
    def spares_some(self) -> bool:
        """Whether anyone lives for ever."""
        return bool(self.hazards[-1] == 0 and self._at_times[-1] < _ALL_DEAD)

    def steps(self, start: float, end: float) -> np.ndarray:
        """Times after `start`, the last at `end`, between which at most a hundredth of all people die."""
        first, last = self.alive(np.array([start, end]))
        levels = np.linspace(first, last, int((first - last) / _STEP) + 2)[1:-1]
        return np.append(self._time_of(-np.log(levels)), end)

    def mean_alive(self, start: float, end: float) -> float:
        return float(self.alive(start + (end - start) * (np.arange(32) + 0.5) / 32).mean())


def _numbers(table: Table, column: str, most: float) -> np.ndarray:
    values, bad = cells.numbers(table, column)
    if bad.any():
        raise DataError(f"In the life table: {cells.unreadable(table, column, bad)} For a band, give its first age.")
    if (empty := np.isnan(values)).any():
        raise DataError(f"In the life table, {column!r} is missing in {table.rows(empty)}. Fill it in.")
    if (wrong := ~((values >= 0) & (values <= most))).any():
        raise DataError(
            f"In the life table, {column!r} is outside 0 to {most:g} in {table.rows(wrong, values)}. Give "
            "ages in years, and risks per person, not per 1,000 or 100,000."
        )
    return values


def read_life_table(source: Source) -> LifeTable:
    """By age, from the columns `age` and either `hazard` or `qx`."""
    table = open_table(source, ("age", "hazard", "qx"))
    age = find_column("age", table.frame.columns, "A life table needs age, and hazard or qx.")
    hazard, qx = (match_column(name, table.frame.columns) for name in ("hazard", "qx"))
    if (hazard is None) == (qx is None):
        raise DataError("A life table needs one column called hazard, or one called qx, and not both. Rename it.")
    table.frame[age] = table.frame[age].map(lambda cell: cell.rstrip("+") if isinstance(cell, str) else cell)
    ages, risks = _numbers(table, age, np.inf), _numbers(table, str(hazard or qx), 1 if qx else _CERTAIN_DEATH)
    order = np.argsort(ages)
    ages, risks = ages[order], risks[order]
    if np.any(repeated := np.diff(ages) == 0):
        raise DataError(f"The life table has age {ages[1:][repeated][0]:g} more than once. Keep one sex and one year.")
    if qx and np.any(np.diff(ages) != 1):
        raise DataError(
            "qx is the chance of dying within a year, so it needs a row for every year of age. For wider bands, give "
            "a column hazard: −log(1 − qx) divided by the band's width."
        )
    with np.errstate(divide="ignore"):
        return LifeTable(ages, np.minimum(-np.log1p(-risks), _CERTAIN_DEATH) if qx else risks)

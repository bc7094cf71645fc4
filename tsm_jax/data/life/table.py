"""`LifeTable`, once it is read: the hazard of death from other causes by age, with survival and life expectancy."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

CERTAIN_DEATH = 50.0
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

    def in_unit(self, in_a_year: float) -> "LifeTable":
        """From years to a unit of which so many make a year."""
        return LifeTable(self.times * in_a_year, self.hazards / in_a_year)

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

    def expectancy(self, time: float) -> float:
        """The mean time still to live."""
        life = self.seen_from(time)
        widths, alive = np.diff(life.times), life.alive(life.times)
        until_last = alive[:-1] @ (widths * special.exprel(-life.hazards[:-1] * widths))
        return np.inf if life.spares_some else float(until_last + alive[-1] / (life.hazards[-1] or np.inf))

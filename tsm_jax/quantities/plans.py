"""A screening schedule as the user asks about it, checked."""

from typing import Any, NamedTuple

import numpy as np

from tsm_jax.data.life_table import LifeTable, read_life_table
from tsm_jax.data.sources import Source
from tsm_jax.errors import DataError, warn
from tsm_jax.model.statement import probabilities
from tsm_jax.model.structure import Structure
from tsm_jax.quantities import requests
from tsm_jax.quantities.extrapolation import check_horizon

_OLDEST = 130


class Period(NamedTuple):
    """From when people are followed, and what else they may die of."""

    start: float = 0.0
    mortality: LifeTable | None = None
    """It counts from `start`."""

    @property
    def life(self) -> LifeTable:
        return self.mortality or LifeTable.without_death()

    @property
    def is_papers(self) -> bool:
        return self.start == 0 and self.mortality is None


class Plan(NamedTuple):
    visits: np.ndarray
    horizon: float
    period: Period

    @property
    def ends(self) -> np.ndarray:
        """Of its rounds: each visit, and the horizon if that is later."""
        return np.union1d(self.visits, self.horizon)

    @property
    def gaps(self) -> np.ndarray:
        """Between visits, and up to the first if people are followed from baseline."""
        return np.diff(self.visits if self.period.start else np.append(0, self.visits))


def one_time(name: str, value: Any) -> float:
    times = requests.numbers(name, value)
    if times.shape != (1,) or not np.isfinite(times[0]):
        raise DataError(f"{name} must be one finite time, not {value!r}.")
    return float(times[0])


def period_of(structure: Structure, start: float, mortality: Source | None, age: float | None) -> Period:
    start, on_age_scale = one_time("start", start), structure.wording.age
    if mortality is None:
        if age is not None:
            raise DataError("age places people in a life table. Give that as mortality= (--mortality).")
        return Period(start)
    if structure.model.loadings:
        raise DataError("mortality has no place in a model with loadings. Leave one of the two out.")
    if age is None and on_age_scale is None:
        raise DataError("mortality needs age= (--age): people's age at baseline, which is time 0.")
    age, table = one_time("age", on_age_scale if age is None else age), read_life_table(mortality)
    if on_age_scale not in (None, age):
        raise DataError(
            f"age is the age at baseline, which in this fit is {on_age_scale:g}, not {age:g}. Leave it out. To begin "
            "at a later age, give start= the time since baseline."
        )
    if age + start < table.times[0]:
        raise DataError(f"The life table begins at age {table.times[0]:g}, but is needed from {age + start:g}.")
    if structure.wording.unit not in ("", "years") or structure.horizon > _OLDEST:
        warn("The fit's times do not seem to be years. The life table's ages and hazards must be in the same unit.")
    return Period(start, table.seen_from(age + start))


def may_start_with_a_visit(structure: Structure, period: Period) -> bool:
    """Whether disease can be there already."""
    return period.start > 0 or "prevalent" in probabilities(structure.model)


def plan_of(structure: Structure, visits: requests.Numbers, horizon: float | None, period: Period) -> Plan:
    unscreened = isinstance(visits, list | tuple | range | np.ndarray) and np.size(visits) == 0 and horizon is not None
    times = np.zeros(0) if unscreened else requests.numbers("visits", visits)
    at_start = may_start_with_a_visit(structure, period)
    too_early = times < period.start if at_start else times <= 0
    if not np.all(np.isfinite(times)) or np.any(np.diff(times) <= 0) or too_early.any():
        when = f"from the start at {period.start:g} on" if at_start else "after the baseline at 0, as in [3, 6, 9]"
        raise DataError(f"visits must be finite, increasing times {when}, not {times.tolist()}.")
    last = times.max(initial=period.start)
    end = last if horizon is None else one_time("horizon", horizon)
    if end < last:
        raise DataError(f"horizon must not lie before the start or the last visit, at {last:g}. Give a later one.")
    check_horizon(structure, np.array([end]))
    if (age := structure.wording.age) and len(times) and age <= times[0] and structure.horizon < last:
        warn(
            f"Times count from the baseline at age {age:g}, so the last visit is at age {age + last:g}. If these are "
            f"ages, subtract {age:g}."
        )
    return Plan(times, end, period)

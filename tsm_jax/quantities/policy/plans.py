"""Check a schedule's `visits`, `start`, `horizon`, `mortality` and `age`, for a `Model` or a graph."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from tsm_jax import limits
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.life import plausibility
from tsm_jax.data.life.reading import life_table_in
from tsm_jax.data.life.table import LifeTable
from tsm_jax.errors import DataError, remark, warn
from tsm_jax.model import years
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.statement import extensions, probabilities
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.questions.extrapolation import check_horizon

_LONG_BEFORE, _OLD = 10, 90


class Period(NamedTuple):
    """From when people are followed, and what else they may die of."""

    start: float = 0.0
    mortality: LifeTable | None = None
    """It counts from `start`."""
    notes: tuple[str, ...] = ()
    """What the life table implies."""

    @property
    def life(self) -> LifeTable:
        return self.mortality or LifeTable.without_death()

    def is_papers(self, structure: Structure) -> bool:
        """Whether this is the paper's setting: its model, followed from baseline, with no death."""
        return not extensions(structure.model) and self.start == 0 and self.mortality is None


class Plan(NamedTuple):
    visits: np.ndarray
    horizon: float
    period: Period

    @property
    def ends(self) -> np.ndarray:
        """Of its rounds: each visit, and the horizon if that is later."""
        return np.union1d(self.visits, self.horizon)

    def gaps(self, structure: Structure) -> np.ndarray:
        """Between visits, and up to the first if people are screened from baseline on."""
        later = self.period.start or structure.baseline_age is not None
        return np.diff(self.visits if later else np.append(0, self.visits))


def one_time(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise DataError(f"{name} must be one finite number, from 0 up, not {str(value)[:60]}.")
    return float(value)


def _of_late_entry(structure: Structure, age: float, in_a_year: float) -> list[str]:
    """A baseline long before the first visit is probably an age, and `age` is easily taken for that at a screen."""
    first_seen, oldest = structure.recipe.first_seen / in_a_year, age + structure.horizon / in_a_year
    return [
        f"age is the age at baseline, and this fit's people were first seen about {first_seen:.0f} years after that. "
        f"With age={age:g}, it follows them to age {oldest:.0f}. If its times are ages, give the baseline that they "
        "were read with."
    ] * (first_seen >= _LONG_BEFORE and oldest > _OLD)


def _age_at_baseline(clock: UserClock, in_a_year: float) -> float:
    """In years."""
    structure, stated = clock.structure, clock.stated_age
    own = structure.baseline_age
    if own is None and clock.age is not None and (clock.age > 0 or structure.recipe.first_seen > 0):
        own = clock.age
    if own is None and stated is None:
        raise DataError("mortality needs age= (--age): people's age in years at baseline, which is time 0.")
    if own is not None and stated is not None and not np.isclose(own / in_a_year, stated):
        raise DataError(
            f"age is the age at baseline, which in this fit is {own / in_a_year:g}, not {stated:g}. Leave it out. To "
            "begin at a later age, give that as start=, with ages=True (--start, --ages). If the times are no ages, "
            "read the data with ages=False."
        )
    return stated or 0.0 if own is None else own / in_a_year


def period_of(clock: UserClock, start: float, mortality: Source | None) -> Period:
    """`start` is on the `clock`. The life table, which is by the year, is turned into the fit's unit of time."""
    structure, start = clock.structure, one_time("start", clock.start(start))
    if mortality is None:
        if clock.stated_age is not None and clock.age is None:
            raise DataError("age places people in a life table. Give that as mortality= (--mortality).")
        return Period(start)
    if structure.model.loadings:
        raise DataError("mortality has no place in a model with loadings. Leave one of the two out.")
    if isinstance(mortality, Real | Mapping):
        raise DataError("mortality must be a life table, as a file or a data frame. One row gives a constant hazard.")
    in_a_year = years.in_a_year(structure, "A life table")
    age, (table, doubts) = _age_at_baseline(clock, in_a_year), life_table_in(mortality)
    if structure.baseline_age is None and age != structure.recipe.origin:
        doubts += _of_late_entry(structure, age, in_a_year)
    if (at_start := age + start / in_a_year) < table.times[0]:
        raise DataError(f"The life table begins at age {table.times[0]:g}, but is needed from {at_start:g}.")
    for doubt in doubts + plausibility.from_age(table, at_start) + plausibility.implausible(table):
        warn(doubt)
    remark(implied := plausibility.in_words(table, at_start))
    return Period(start, table.seen_from(at_start).in_unit(in_a_year), (implied, *years.assumed(structure)))


def may_start_with_a_visit(structure: Structure, period: Period) -> bool:
    """Whether disease can be there already, or a test be wrong."""
    return period.start > 0 or isinstance(structure.model, Multistate) or "prevalent" in probabilities(structure.model)


def times_of(name: str, visits: requests.Numbers, horizon: float | None) -> np.ndarray:
    if not isinstance(visits, list | tuple | range | np.ndarray) or np.size(visits):
        return requests.numbers(name, visits)
    if horizon is None:
        raise DataError(f"{name} is empty, which means no screening. Say until when, with horizon= (--horizon).")
    return np.zeros(0)


def plan_of(structure: Structure, visits: requests.Numbers, horizon: float | None, period: Period) -> Plan:
    times = times_of("visits", visits, horizon)
    at_start = may_start_with_a_visit(structure, period)
    too_early = times < period.start if at_start else times <= 0
    if not np.all(np.isfinite(times)) or np.any(np.diff(times) <= 0) or too_early.any():
        when = f"from the start at {period.start:g} on" if at_start else "after the baseline at 0, as in [3, 6, 9]"
        raise DataError(f"visits must be finite, increasing times {when}, not {times.tolist()}.")
    last = times.max(initial=period.start)
    end = last if horizon is None else one_time("horizon", horizon)
    if end < last:
        raise DataError(f"horizon must not lie before the start or the last visit, at {last:g}. Give a later one.")
    if end > limits.HORIZONS * structure.horizon:
        raise DataError(
            f"The schedule runs to {end:g}, over {limits.HORIZONS:,} times the longest follow-up. Give an earlier "
            "horizon. For a lifetime, give tsm.strategies a life table."
        )
    check_horizon(structure, np.array([end]))
    return Plan(times, end, period)


def side_by_side(structure: Structure, own: Plan, versus: requests.Numbers, horizon: float | None) -> list[Plan]:
    """Two schedules, followed for equally long."""
    if not len(times := times_of("versus", versus, own.horizon)):
        return [own, own._replace(visits=times)]
    rival = plan_of(structure, times, horizon, own.period)
    return [plan._replace(horizon=max(own.horizon, rival.horizon)) for plan in (own, rival)]

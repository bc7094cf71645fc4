"""Doubts about a life table whose ages are years, most of them from the life expectancy that it implies."""

import numpy as np

from tsm_jax.data.life.table import LifeTable
from tsm_jax.errors import DataError

OLDEST = 130
_AGES, _FEWEST_YEARS, _MOST_YEARS = (65, 80, 100), (9, 3.8, 0.5), (30, 17, 8)
"""The life expectancy of every national population lies well between these."""
_IMPOSSIBLE = (3, 45)
"""At the first of those ages, no group of people lies beyond these."""
_ENDLESS = 1000
_AGREEING_YEARS = 1.0


def in_words(table: LifeTable, age: float) -> str:
    years = table.expectancy(age)
    span = "for ever" if years == np.inf else f"{years:,.1f} more years on average"
    return f"By this life table, people aged {age:g} live {span}."


def implausible(table: LifeTable) -> list[str]:
    """One row is a constant hazard, which nobody takes for a real population's."""
    ages, hazards = table
    age = max(ages[0], _AGES[0])
    years, fewest, most = (
        table.expectancy(age),
        np.interp(age, _AGES, _FEWEST_YEARS),
        np.interp(age, _AGES, _MOST_YEARS),
    )
    is_whole = len(ages) > 1 and ages[-1] >= _AGES[1]
    looks_like_qx = is_whole and hazards[-1] == 1 and np.diff(ages).max() > 1 and hazards.max() == 1
    too_high = is_whole and (years < fewest or table.expectancy(max(age, _AGES[1])) < _FEWEST_YEARS[1] * (age <= 80))
    if looks_like_qx or too_high:
        return [
            f"{in_words(table, age)} Its risks seem too high. If they are chances of dying within a band of ages, call "
            "that column qx. If they are per 1,000 people, read it with tsm.read_life_table(table, per=1000) (--per)."
        ]
    if years > (most if is_whole else _ENDLESS) and hazards.any():
        return [
            f"{in_words(table, age)} Its risks seem too low. If they are per day, read it with "
            "tsm.read_life_table(table, unit='day') (--life-table-unit). If each qx is for one year of a wider "
            "band, call it mx."
        ]
    return []


def refuse_impossible(table: LifeTable) -> None:
    """A whole table that no population could have is in another unit."""
    ages, hazards = table
    if ages[-1] > OLDEST:
        raise DataError(
            f"The life table's ages run to {ages[-1]:g}, so they are not years. Say what they and its rates are in, "
            "with tsm.read_life_table(table, unit=) (--life-table-unit)."
        )
    is_whole = len(ages) > 1 and ages[0] <= _AGES[0] and ages[-1] >= _AGES[1] and hazards.any()
    if is_whole and not _IMPOSSIBLE[0] < table.expectancy(_AGES[0]) < _IMPOSSIBLE[1]:
        raise DataError(*implausible(table))


def from_age(table: LifeTable, age: float) -> list[str]:
    """For following people of this age."""
    life, last, doubts = table.seen_from(age), table.times[-1], []
    if life.hazards[0] > 0.1 and age < 80:
        doubts.append(
            f"By this life table, {1 - life.alive(1):.0%} of people aged {age:g} die within a year. Check that it "
            "gives deaths per person, and not per 100 or 1,000, or survival."
        )
    outliving = life.alive(max(last - age, 0))
    if len(table.times) > 1 and outliving > 0.5 and last < 85:
        doubts.append(
            f"The life table ends at age {last:g}, which {outliving:.0%} of people aged {age:g} outlive. Its last "
            "hazard then holds for ever, so they live too long and overdiagnosis is too low. Extend it to age 100."
        )
    return doubts


def of_published(table: LifeTable, expectancy: float) -> list[str]:
    """Against the table's own life expectancy at its first age, which is NaN if it gives none."""
    if not abs(table.expectancy(table.times[0]) - expectancy) > _AGREEING_YEARS:
        return []
    return [
        f"{in_words(table, table.times[0])} Its own column says {expectancy:.1f}. Check that it has every age, and "
        "that its risks are per person and per year."
    ]

"""Visit times, given as numbers or as dates. A date is a whole day; the time of day is dropped."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from tsm_jax.data import cells
from tsm_jax.data.table import Table
from tsm_jax.errors import DataError

DAYS_PER_YEAR = 365.25
_CLOCKS = ("", " %H:%M", " %H:%M:%S", ":%H:%M:%S", " %I:%M:%S %p", " %I:%M %p")
_DAYS = ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d/%b/%Y", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")
_YEAR = r"(?:19|20)\d\d"
_DATE_AS_NUMBER = rf"{_YEAR}[01]\d(?:[0-3]\d)?|\d{{3,4}}{_YEAR}|\d\d?\.{_YEAR}"
"""20190131, 201901, 31012019 and 01.2019."""
_DECISIVE = 0.2
"""Of dates spread over the month, 60% rule out the wrong order. A few that do may be typing errors."""
_REMEDY = "Give date_format= (--date-format), such as '%d/%m/%Y' for day-first or '%m/%d/%Y' for month-first."


def _days(dates: pd.Series) -> np.ndarray:
    """Days since 1970. Placeholders such as 1900-01-01 and 9999-12-31 are NaN."""
    days = dates.dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    plausible = (days > np.datetime64("1900-01-01")) & (days < np.datetime64("2500-01-01"))
    return np.where(plausible, days.astype(float), np.nan)


def _readings(texts: pd.Series, date_format: str | None) -> list[np.ndarray]:
    """The texts as days under each possible format, the one that fits the most of them first."""

    def read(texts: pd.Series, pattern: str) -> np.ndarray:
        return _days(pd.to_datetime(texts, format=pattern, errors="coerce", utc=True))

    if date_format:
        try:
            return [read(texts, date_format)]
        except (ValueError, re.error) as error:
            raise DataError(f"date_format {date_format!r} is not valid ({error}). An example is '%d/%m/%Y'.") from None
    # A year or a month alone is no date.
    readings = [read(texts.where(texts.str.match(rf"{_YEAR}\d{{4}}(?!\d)|\d{{4}}-\d\d?-\d")), "ISO8601")]
    if np.isnan(readings[0]).any():
        slashed = texts.str.replace(r"[.-]", "/", regex=True).where(texts.str.contains(r"\d{4}"))
        readings += [read(slashed, day + clock) for day in _DAYS for clock in _CLOCKS]
    return sorted(readings, key=lambda reading: np.isnan(reading).sum())


def read_times(
    table: Table, name: str, date_format: str | None, needed: np.ndarray
) -> tuple[np.ndarray, bool, list[str]]:
    """A column as numbers or as days since 1970; whether it held dates; and the problems of the `needed` rows."""
    column, rivals = table.frame[name], []
    if types.is_timedelta64_dtype(column):
        return (column / pd.Timedelta(days=DAYS_PER_YEAR)).to_numpy(float), False, []
    if types.is_datetime64_any_dtype(column):
        days, given = _days(column), column.notna().to_numpy()
    else:
        factor = cells.labels(column.where(needed))
        texts = pd.Series(factor.categories, dtype=object)
        numeric = texts.map(cells.looks_numeric).astype(bool) & ~texts.str.fullmatch(_DATE_AS_NUMBER).astype(bool)
        if date_format is None and 2 * numeric.sum() >= len(texts):
            values, bad = cells.numbers(table, name)
            return values, False, [cells.unreadable(table, name, bad & needed)] if (bad & needed).any() else []
        days, *rivals = (np.append(reading, np.nan)[factor.codes] for reading in _readings(texts, date_format))
        given = factor.codes >= 0
    if (wrong := np.isnan(days) & given & needed).any():
        return (
            days,
            True,
            [f"Column {name!r} has no readable date in {table.rows(wrong, column)}. Correct it. {_REMEDY}"],
        )
    for rival in rivals:
        differs = given & ~np.isnan(rival) & (rival != days)
        if differs.any() and np.isnan(rival[given]).mean() < _DECISIVE:
            where = table.rows(differs, column)
            return (
                days,
                True,
                [f"The dates in {name!r} read as either day-first or month-first, as in {where}. {_REMEDY}"],
            )
    return days, True, []

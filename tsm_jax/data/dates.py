"""Visit times, given as numbers or as dates."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from tsm_jax.data import cells
from tsm_jax.data.table import Table, clean
from tsm_jax.errors import DataError

DAYS_PER_YEAR = 365.25
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %I:%M:%S %p", " %I:%M %p")
_DAYS = ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d/%b/%Y", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")


def _days(dates: pd.Series) -> np.ndarray:
    since = pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")
    return (since / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)


def _parse(texts: pd.Series, date_format: str | None) -> list[np.ndarray]:
    """The readings of the texts, in days, under each format that fits the most of them."""
    if date_format:
        try:
            return [_days(pd.to_datetime(texts, format=date_format, errors="coerce", utc=True))]
        except (ValueError, re.error) as error:
            raise DataError(f"date_format {date_format!r} is not valid ({error}). An example is '%d/%m/%Y'.") from None
    full = texts.where(texts.str.match(r"\d{4}-?\d\d-?\d\d|\d{4}-\d\d?-\d"))  # a year or a month alone is no date
    readings = [_days(pd.to_datetime(full, format="ISO8601", errors="coerce", utc=True))]
    if np.isnan(readings[0]).any():
        slashed = texts.str.replace(r"[.-]", "/", regex=True).where(texts.str.contains(r"\d{4}"))
        for pattern in (day + clock for day in _DAYS for clock in _CLOCKS):
            readings.append(_days(pd.to_datetime(slashed, format=pattern, errors="coerce", utc=True)))
    fewest = min(np.isnan(reading).sum() for reading in readings)
    return [reading for reading in readings if np.isnan(reading).sum() == fewest]


def read_times(table: Table, name: str, date_format: str | None) -> tuple[np.ndarray, bool, list[str]]:
    """A column as numbers or as days since 1970; whether it held dates; and its problems."""
    column = table.frame[name]
    if types.is_datetime64_any_dtype(column):
        return _days(column), True, []
    values, bad = cells.numbers(table, name)
    present = values[~np.isnan(values)]
    compact = len(present) > 0 and np.all((present >= 19000101) & (present <= 21001231) & (present % 1 == 0))
    numeric = bad.sum() <= len(present) or cells.looks_numeric(column[bad].iloc[0])
    if numeric and not compact and date_format is None:
        return values, False, [cells.unreadable(table, name, bad)] if bad.any() else []

    factor = cells.labels(column)
    first, *others = _parse(pd.Series([clean(text) for text in factor.categories], dtype=object), date_format)
    days = np.append(first, np.nan)[factor.codes]
    remedy = "Give date_format= (--date-format), such as '%d/%m/%Y' for day-first or '%m/%d/%Y' for month-first."
    if (wrong := np.isnan(days) & (factor.codes >= 0)).any():
        return (
            days,
            True,
            [f"Column {name!r} has no readable date in {table.rows(wrong, column)}. Correct it. {remedy}"],
        )
    for other in others:
        if (differs := np.append(first != other, False)[factor.codes]).any():
            where = table.rows(differs, column)
            return (
                days,
                True,
                [f"The dates in {name!r} read as either day-first or month-first, as in {where}. {remedy}"],
            )
    return days, True, []

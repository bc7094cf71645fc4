"""Parse dates held as objects, text or serial numbers (`date_format=`), and tell day-first from month-first."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.column_types import DAY, TimeCoding, counted
from tsm_jax.errors import DataError

SERIALS = {
    "excel": TimeCoding("1899-12-30", DAY),
    "sas": TimeCoding("1960-01-01", DAY),
    "stata": TimeCoding("1960-01-01", DAY),
    "r": TimeCoding("1970-01-01", DAY),
}
"""As a `date_format`, these read numbers as that software's count of days."""
CENTURY_FIRST = "cyymmdd"
"""As a `date_format`: 0 for the 1900s or 1 for the 2000s, and then the year, month and day."""
_CLOCKS = ("", " %H:%M", " %H:%M:%S", ":%H:%M:%S", " %I:%M:%S %p", " %I:%M %p")
_DAYS = ("%d/%m/%Y", "%m/%d/%Y", "%Y/%m/%d", "%d/%b/%Y", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y")
_YEAR = r"(?:19|20)\d\d"
_ZONE = r"(?<=:\d\d)(\.\d+)? ?(Z|[+-]\d\d(?::?\d\d)?)$"
_WITH_A_CENTURY = rf"{_YEAR}[01]\d(?:[0-3]\d)?|\d{{3,4}}{_YEAR}|\d\d?\.{_YEAR}"
"""20190131, 201901, 31012019 and 01.2019."""
_COMPACT = ("%y%m%d", "%d%m%y", "%m%d%y", "%m%Y", "%Y%j", "%Y.%m", "%Y%m%d%H%M", "%Y%m%d%H%M%S", "%y%m")
_DIGITS = {"Y": 4, "j": 3}
_ENOUGH = 5
"""So many different numbers are hardly all dates by chance."""
_DECISIVE = 0.2
"""Of dates spread over the month, 60% rule out the wrong order. A few that do may be typing errors."""


def as_days(dates: np.ndarray) -> np.ndarray:
    """With the time of day as a fraction. Placeholders such as 1900-01-01 and 9999-12-31 are NaN."""
    seconds = dates.astype("datetime64[s]")
    plausible = (seconds >= np.datetime64("1900-01-02")) & (seconds < np.datetime64("2500-01-01"))
    return np.where(plausible, seconds.astype(float) / DAY, np.nan)


def _padded(texts: pd.Series, pattern: str) -> pd.Series:
    """A date that passed through a number has lost its outer zeros: 070909 is 70909, and 2009.10 is 2009.1."""
    if pattern == "%Y.%m":
        return texts.str.replace(r"(\.\d)$", r"\g<1>0", regex=True)
    if pattern == "%m.%Y":
        return texts.str.replace(r"(\.\d{1,3})$", lambda match: match[0].ljust(5, "0"), regex=True)
    if not re.fullmatch(r"(%[YymdjHMS])+", pattern):
        return texts
    width = sum(_DIGITS.get(letter, 2) for letter in pattern[1::2])
    return texts.mask(texts.str.fullmatch(r"\d+", na=False), texts.str.zfill(width))


def _parsed(texts: pd.Series, pattern: str) -> np.ndarray:
    dates = pd.to_datetime(_padded(texts, pattern), format=pattern, errors="coerce", utc=True)
    return as_days(dates.dt.tz_localize(None).to_numpy())


def with_century_first(numbers: np.ndarray) -> np.ndarray:
    plausible = (numbers > 0) & (numbers < 2e6) & (numbers % 1 == 0)
    return _parsed(pd.Series(19_000_000 + np.where(plausible, numbers, 0).astype(int)).astype(str), "%Y%m%d")


def compact_formats(texts: pd.Series) -> list[str]:
    """The formats in which nearly all of these different numbers are dates, spread over months or years."""
    found: list[str] = []
    if len(texts) < _ENOUGH:
        return found
    zero_padded = texts.str.fullmatch(r"0\d{3,}").any()  # as counts seldom are
    long_enough = texts.str.fullmatch(r"\d{5,14}|\d{4}\.\d\d?").mean() > 0.5
    for pattern in _COMPACT if zero_padded or long_enough else ():
        days = _parsed(texts, pattern)
        dates = days[~np.isnan(days)].astype("datetime64[D]")
        months = np.unique(dates.astype("datetime64[M]").astype(int) % 12)
        years = np.unique(dates.astype("datetime64[Y]"))
        spread = (zero_padded and len(years) > 1) or (len(months) >= 3 and long_enough)
        if len(dates) >= 0.9 * len(texts) and spread and dates.max() < np.datetime64("2100"):
            found.append(pattern)
    return found


def are_numbers(texts: pd.Series) -> bool:
    """Whether most of these different cells are numbers that cannot be dates, or are words."""
    numeric = texts.map(cells.looks_numeric).astype(bool)
    with_century = texts.str.fullmatch(_WITH_A_CENTURY).astype(bool) & (len(texts) > 1)
    words = ~texts.str.contains(r"\d").astype(bool)
    return 2 * (numeric & ~with_century).sum() >= (~words).sum() and not compact_formats(texts[numeric])


def _readings(texts: pd.Series, date_format: str | None, needed: np.ndarray) -> list[np.ndarray]:
    """The texts as days under each possible format, the one that fits the most `needed` ones first."""
    if date_format is None or "%z" in date_format:  # the clock on the wall gives the day, whatever its zone
        texts = texts.str.replace(_ZONE, r"\1", regex=True)
    if date_format in SERIALS:
        numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce").to_numpy(float)
        return [as_days(counted(np.where(numbers == 0, np.nan, numbers), SERIALS[date_format]))]
    if date_format == CENTURY_FIRST:
        return [with_century_first(pd.to_numeric(texts, errors="coerce").to_numpy(float))]
    if date_format:
        try:
            return [_parsed(texts, date_format.replace("%z", "").rstrip())]
        except (ValueError, re.error) as error:
            raise DataError(f"date_format {date_format!r} is not valid ({error}). An example is '%d/%m/%Y'.") from None
    # A year or a month alone is no date.
    readings = [_parsed(texts.where(texts.str.match(rf"{_YEAR}\d{{4}}(?!\d)|\d{{4}}-\d\d?-\d")), "ISO8601")]
    if np.isnan(readings[0][needed]).any():
        slashed = texts.str.replace(r"[.-]", "/", regex=True).where(texts.str.contains(r"\d{4}"))
        readings += [_parsed(slashed, day + clock) for day in _DAYS for clock in _CLOCKS]
    return sorted(readings, key=lambda reading: np.isnan(reading[needed]).sum())


class Dates(NamedTuple):
    """Arrays with one entry for each cell."""

    days: np.ndarray
    given: np.ndarray
    ambiguous: np.ndarray
    """Whether it reads as either day-first or month-first."""
    maybe_swapped: np.ndarray
    """Whether a spreadsheet made a date of it where it could not of the others, and so may have had the order wrong."""


def _of_objects(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The days of the cells that are dates already, and which those are."""
    codes, distinct = cells.distinct(column)
    local = [cell.replace(tzinfo=None) if isinstance(cell, datetime.datetime) else cell for cell in distinct]
    real = np.array([*(cell if isinstance(cell, datetime.date) else None for cell in local), None], "datetime64[s]")
    return as_days(real)[codes], ~np.isnat(real)[codes]


def _day_of_month(days: np.ndarray) -> np.ndarray:
    dates = np.floor(days[~np.isnan(days)]).astype("datetime64[D]")
    return (dates - dates.astype("datetime64[M]")).astype(int) + 1


def read_dates(column: pd.Series, date_format: str | None, needed: np.ndarray) -> Dates:
    """A format applies only to cells that are not dates already. Only the `needed` cells decide on it."""
    nowhere = np.zeros(len(column), bool)
    if pd.api.types.is_datetime64_any_dtype(column):
        return Dates(as_days(column.to_numpy()), column.notna().to_numpy(), nowhere, nowhere)
    real_days, is_real = _of_objects(column)
    factor = cells.labels(column.mask(is_real))
    texts, is_text = pd.Series(factor.categories, dtype=object), factor.codes >= 0
    readings = _readings(texts, date_format, np.isin(np.arange(len(texts)), factor.codes[needed]))
    days, *rivals = (np.append(reading, np.nan)[factor.codes] for reading in readings)
    ambiguous, deciding = nowhere, is_text & needed
    for rival in rivals:
        if np.isnan(rival[deciding]).mean() < _DECISIVE:
            ambiguous = ambiguous | (deciding & ~np.isnan(rival) & (rival != days))
    converted, left_alone = _day_of_month(real_days), _day_of_month(days)
    swapped = min(len(converted), len(left_alone)) >= 3 and converted.max() <= 12 < left_alone.min()
    return Dates(np.where(is_real, real_days, days), is_real | is_text, ambiguous, is_real & swapped)

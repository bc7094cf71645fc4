"""Turn a column of numbers or dates into time since `baseline=`, and warn of placeholders and unlikely time scales."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells, dates, outliers
from tsm_jax.data.columns.covariates import label_notes
from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.text import MISSING, fold, label
from tsm_jax.errors import DataError, Note, counted, listing, within

DAYS_PER_YEAR = 365.25
AS_NUMBERS = "numbers"
"""As a `date_format`: these are plain numbers, whatever they look like."""
IN_YEARS = "Times are years since baseline."
_FORMAT_REMEDY = "Give date_format= (--date-format), such as '%d/%m/%Y' for day-first or '%m/%d/%Y' for month-first."
_DAYS = re.compile(r"days?\b|\b(dagen|tage|jours|d[ií]as|giorni)\b")
_SAMPLE = 500
_ENOUGH = 5
_DECADES = 15 * DAYS_PER_YEAR
_FLOAT32 = float(np.finfo(np.float32).eps)
_ZONES = sorted(range(-12, 15), key=abs)


class TimeColumn(NamedTuple):
    """A column of times."""

    name: str
    values: np.ndarray
    """Numbers, or days since 1970; NaN where there is none."""
    unreadable: np.ndarray
    dated: bool = False
    single: bool = False
    """Whether it was stored as float32."""
    zone_known: bool = True
    problems: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    is_duration: bool = False

    @property
    def is_in_years(self) -> bool:
        """Whether its type says so."""
        return self.dated or self.is_duration


def _some_texts(column: pd.Series) -> pd.Series:
    """Enough of the different cells to tell what the column holds."""
    _, distinct = cells.distinct(column)
    texts = (label(cell) for cell in distinct[:: 1 + len(distinct) // _SAMPLE])
    known = [text for text in texts if fold(text) not in MISSING and "inf" not in fold(text)]
    return pd.Series(known, dtype=object)


def _are_too_few_days(name: str, values: np.ndarray) -> bool:
    """In a column that other software has parsed, only its name can raise the doubt: 1.250 days is no follow-up."""
    finite = values[np.isfinite(values) & (values != 0)]
    in_thousands = len(finite) and finite.min() >= 1 and finite.max() < 60 and decimals_of(finite) == 3
    return bool(in_thousands and _DAYS.search(fold(name).replace("_", " ")))


def _numbers(table: Table, name: str, needed: np.ndarray, as_given: bool = False) -> TimeColumn:
    values, bad = cells.numbers(table, name)
    problems = [cells.unreadable(table, name, bad & needed)] if (bad & needed).any() else []
    is_stated = as_given or table.decimal_given
    if (
        not problems
        and not is_stated
        and (cells.may_be_thousands(table, name, values) or _are_too_few_days(name, values))
    ):
        example = values[values > np.floor(values)][0]
        problems.append(
            f"Column {name!r} has values such as {example:.3f}, which may also be {1000 * example:.0f}. Give the file "
            "itself with its decimal mark, as decimal='.' or ',' (--decimal); or date_format='numbers' if "
            f"{example:.3f} is right."
        )
    notes = () if as_given else tuple(label_notes(table, [name]))
    return TimeColumn(name, values, bad, single=table.type_of(name).single, problems=tuple(problems), notes=notes)


def _dates(table: Table, name: str, date_format: str | None, needed: np.ndarray) -> TimeColumn:
    column = table.frame[name]
    if not pd.api.types.is_datetime64_any_dtype(column):
        column = column.mask(column.isin([np.inf, "Inf", "inf"]))  # no right bound
    found = dates.read_dates(column, date_format, needed)
    wrong, problems = np.isnan(found.days) & found.given & needed, []
    if wrong.any() and date_format is None and (formats := dates.compact_formats(_some_texts(column))):
        problems.append(
            f"Column {name!r} holds numbers that look like dates, as in {table.rows(wrong, column)}. Give "
            f"date_format= (--date-format), such as {' or '.join(map(repr, formats))}; or {AS_NUMBERS!r} if they "
            "are not dates."
        )
    elif wrong.any():
        where = table.rows(wrong, column)
        problems.append(f"Column {name!r} has no readable date in {where}. Correct it. {_FORMAT_REMEDY}")
    elif found.ambiguous.any():
        where = table.rows(found.ambiguous, column)
        problems.append(
            f"The dates in {name!r} read as either day-first or month-first, as in {where}. {_FORMAT_REMEDY}"
        )
    elif found.maybe_swapped.any():
        problems.append(
            f"In {name!r}, every date with a day above 12 is text, and the others are not, as in "
            f"{table.rows(found.maybe_swapped, column)}. A spreadsheet has probably swapped their day and month. "
            "Use the file that it was made from."
        )
    zone_known = table.type_of(name).zone not in (None, "UTC", "GMT", "Etc/UTC")
    return TimeColumn(name, found.days, wrong, True, zone_known=zone_known, problems=tuple(problems))


def read_times(table: Table, name: str, date_format: str | None, needed: np.ndarray) -> TimeColumn:
    """Only the `needed` rows can be a problem. Durations become years."""
    column = table.frame[name]
    if pd.api.types.is_timedelta64_dtype(column):
        years = (column / pd.Timedelta(days=DAYS_PER_YEAR)).to_numpy(float)
        return TimeColumn(name, years, np.zeros(len(years), bool), is_duration=True)
    if not pd.api.types.is_datetime64_any_dtype(column):
        if date_format == AS_NUMBERS:
            return _numbers(table, name, needed, as_given=True)
        if date_format is None and dates.are_numbers(_some_texts(column[needed])):
            return _numbers(table, name, needed)
    return _dates(table, name, None if date_format == AS_NUMBERS else date_format, needed)


def read_baseline(
    table: Table, baseline: str | float, times: TimeColumn, date_format: str | None, needed: np.ndarray
) -> TimeColumn:
    """A column or one number, of the same kind as `times`."""
    if not isinstance(baseline, str):
        if times.dated and not times.problems:
            raise DataError(f"Column {times.name!r} holds dates, so baseline must name a column of dates.")
        values = np.full(len(needed), within("baseline", baseline, -np.inf))
        return TimeColumn("baseline", values, np.zeros(len(needed), bool))
    origin = read_times(table, baseline, date_format, needed)
    return origin._replace(problems=origin.problems or mismatch(times, origin))


def mismatch(first: TimeColumn, second: TimeColumn) -> tuple[str, ...]:
    if first.dated == second.dated or first.problems or not np.isfinite(second.values).any():
        return ()
    return (f"Columns {first.name!r} and {second.name!r} must both hold dates or both hold numbers.",)


def decimals_of(values: np.ndarray) -> int:
    """How many the column was rounded to; 7 stands for any more."""
    finite = values[np.isfinite(values)]
    return next((k for k in range(7) if np.array_equal(np.round(finite, k), finite)), 7)


def stored_alike(first: TimeColumn, second: TimeColumn) -> np.ndarray:
    """Where two columns differ by no more than storing one as float32 does."""
    with np.errstate(invalid="ignore"):
        return np.abs(first.values - second.values) <= _FLOAT32 * np.minimum(
            np.abs(first.values), np.abs(second.values)
        )


def alike(first: TimeColumn, second: TimeColumn) -> np.ndarray:
    """Where two columns are the same at the precision of the coarser.

    Rounding counts from two decimals on. A column with fewer may just as well be exact.
    """
    if first.dated:
        return np.floor(first.values) == np.floor(second.values)
    coarse, fine = sorted((decimals_of(first.values), decimals_of(second.values)))
    with np.errstate(invalid="ignore"):
        rounded = np.abs(first.values - second.values) <= 0.5 * 10.0**-coarse
    whole = (np.floor(first.values) == first.values) & (np.floor(second.values) == second.values)
    same = (first.values == second.values) | (stored_alike(first, second) & ~whole)
    return same | rounded if 2 <= coarse < fine else same


def _local(clock: TimeColumn, hours: int) -> np.ndarray:
    """Whole days, with date-times of an unknown zone moved on by some hours."""
    movable = not clock.zone_known and _has_hours(clock)
    return np.floor(clock.values + (hours / 24 + 1e-9 if movable else 0))


def _has_hours(clock: TimeColumn) -> bool:
    return bool(np.any(clock.values > np.floor(clock.values)))


def _in_office_hours(clock: TimeColumn) -> bool:
    """Such times are local. A midnight that was moved to UTC gives only a few times of day."""
    hours = np.round(24 * (clock.values[np.isfinite(clock.values)] % 1), 2)
    return len(np.unique(hours)) > 4 and np.mean((hours >= 6) & (hours <= 20)) > 0.98


def _zone(times: TimeColumn, origin: TimeColumn) -> tuple[int, list[str]]:
    """Hours from UTC, and a note. Date-times that a database moved to UTC fall beside their plain dates."""
    if _has_hours(times) == _has_hours(origin) or _in_office_hours(times) or _in_office_hours(origin):
        return 0, []
    matches = {hours: np.sum(_local(times, hours) == _local(origin, hours)) for hours in _ZONES}
    hours = max(matches, key=matches.__getitem__)
    if matches[hours] < 1.25 * matches[0] + 3:
        return 0, []
    text = (
        f"Column {(times if _has_hours(times) else origin).name!r} seems to be in UTC, and is taken {hours:+d} hours "
        f"on, which puts {matches[hours] - matches[0]:,} more rows on the day of their baseline. If that is wrong, "
        "give plain dates."
    )
    return hours, [Note(text)]


def since(origin: TimeColumn, *columns: TimeColumn) -> tuple[list[np.ndarray], list[str]]:
    """Each column's time from baseline, in years if they hold dates; and any notes."""
    if not origin.dated:
        return [np.where(alike(times, origin), 0, times.values - origin.values) for times in columns], []
    hours, notes = _zone(columns[0], origin)
    return [(_local(times, hours) - _local(origin, hours)) / DAYS_PER_YEAR for times in columns], notes


def since_first(times: TimeColumn, first: np.ndarray) -> np.ndarray:
    """The time from a baseline that is one of the column's own values."""
    return (np.floor(times.values) - np.floor(first)) / DAYS_PER_YEAR if times.dated else times.values - first


def _placeholder_notes(table: Table, times: TimeColumn, used: np.ndarray) -> list[str]:
    """One or two dates that lie decades from all others, however many rows have them."""
    notes: list[str] = []
    for sign in (1, -1):
        days = sign * np.where(used, np.floor(times.values), np.nan)
        far = outliers.stragglers(days, apart=1, most=0.75)
        if far.any() and len(np.unique(days[far])) <= 2 and days[far].min() - np.nanmax(days[~far]) > _DECADES:
            what = f"Column {times.name!r} has a date far from all others in {counted(far.sum(), 'rows')}"
            where = table.rows(far, table.frame[times.name])
            notes.append(Note(f"{what}: {where}. If it is a placeholder, give the real date.", f"{what}."))
    return notes


def low_placeholder_notes(
    table: Table, times: TimeColumn, used: np.ndarray, people: int, zero_is_baseline: bool
) -> list[str]:
    """A lone 0 or negative number, well below the other times of visits, would pass for a first visit."""
    distinct = np.unique(times.values[used])
    if times.dated or len(distinct) < 3:
        return []
    lowest, rest = distinct[0], distinct[1:]
    far_zero = lowest == 0 and not zero_is_baseline and len(rest) >= 20 and rest[0] > 0.25 * np.ptp(rest)
    odd = used & (times.values == lowest)
    if not (far_zero or lowest < 0 <= rest[0]) or 2 * odd.sum() > people:
        return []
    text = (
        f"Column {times.name!r} is {label(lowest)} in {counted(odd.sum(), 'rows')}, and at least {rest[0]:.6g} "
        f"in the others: {table.rows(odd)}. If that is a placeholder, give the real time."
    )
    return [Note(text, f"Column {times.name!r} is far below its other values in {counted(odd.sum(), 'rows')}.")]


def calendar_notes(
    table: Table, times: TimeColumn, used: np.ndarray, from_zero: bool, date_format: str | None
) -> list[str]:
    """Of placeholder dates, and of counts from an epoch. `from_zero` says that no baseline is subtracted.

    Where such numbers would give wrong lengths of time, they are refused.
    """
    if times.dated:
        return _placeholder_notes(table, times, used)
    values = times.values[used & np.isfinite(times.values)]
    if date_format == AS_NUMBERS or not len(values):
        return []
    low, high, whole = values.min(), values.max(), np.all(values % 1 == 0)
    is_wrong, remedy, unit = from_zero, "Convert it to dates", "that unit"
    if whole and 1e5 < high < 2e6 and np.isfinite(dates.with_century_first(np.unique(values))).mean() > 0.9:
        what, is_wrong = "dates with a digit for the century first", True
        remedy = f"Give date_format={dates.CENTURY_FIRST!r} (--date-format)"
    elif (10_000 if whole else 20_000) <= low and high <= 60_000:
        what, unit = "the day numbers of a spreadsheet, SAS or R", "days"
        remedy = f"For years, give date_format= (--date-format) as {listing(map(repr, dates.SERIALS))}"
    elif low >= 1e8 and high <= 20 * low:
        what = "a count of seconds or milliseconds from an epoch"
    elif from_zero and low >= 1900 and high <= 2100:
        what, remedy = "calendar years", "Count it from each person's start"
    elif from_zero and low >= max(400, high / 2) and len(values) >= _ENOUGH:
        what = f"a count of days or months from an epoch, since no time is below {low:,.0f}"
    else:
        return []
    start = ", with that start as baseline= (--baseline)" if from_zero else ""
    remedy = f"{remedy}{start}; or give date_format={AS_NUMBERS!r} if it is right."
    if is_wrong:
        raise DataError(f"Column {times.name!r} looks like {what}. {remedy}")
    return [Note(f"Column {times.name!r} looks like {what}. It is read as numbers, so times are in {unit}. {remedy}")]

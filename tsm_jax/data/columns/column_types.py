"""Apply what a file declares of a column, in any format: levels, missing codes, dates stored as counts, time zones."""

import datetime
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from tsm_jax.data.columns.text import clean, label

DAY = 86_400.0
_LONGEST = 3e11
"""Seconds. Beyond about 9,500 years, a count is no date."""


class TimeCoding(NamedTuple):
    """How a column's numbers count time."""

    epoch: str | None
    """The date from which they count; None for durations."""
    seconds: float = 0.0
    """In each unit, unless the unit is one of the calendar."""
    per_year: int = 0
    """Units in a calendar year: 2, 4, 12, or Stata's 52 weeks."""


@dataclass(frozen=True)
class ColumnType:
    levels: tuple[str, ...] | None = None
    """Those of a declared factor, in order."""
    labels: Mapping[str, str] = field(default_factory=dict)
    """Value labels, by code."""
    missing: tuple[Any, ...] = ()
    """Values that mean missing; a pair is a range."""
    clock: TimeCoding | None = None
    iso_dates: bool = False
    """Whether its text is dates, as in 2019-01-31."""
    zone: str | None = None
    """Where a date-time was taken, if that is known."""
    single: bool = False
    """Whether its numbers were stored as float32."""


def by_code(labels: Mapping[Any, Any]) -> dict[str, str]:
    """Value labels in the form that `ColumnType` holds."""
    return {label(code): clean(text) for code, text in labels.items()}


def _without_missing(values: pd.Series, missing: tuple[Any, ...]) -> pd.Series:
    absent = values.isin([value for value in missing if not isinstance(value, tuple)])
    for low, high in (value for value in missing if isinstance(value, tuple)):
        absent |= values.between(low, high)
    return values.mask(absent)


def counted(numbers: np.ndarray, clock: TimeCoding) -> np.ndarray:
    """Counts as date-times or durations, to the second."""
    if clock.per_year:
        years, within = np.divmod(np.floor(np.where(np.abs(numbers) < 1e5, numbers, np.nan)), clock.per_year)
        months, days = (0, 7 * within) if clock.per_year == 52 else (within * 12 / clock.per_year, 0 * within)
        start = np.datetime64(clock.epoch, "M") + (12 * years + months).astype("timedelta64[M]")
        return start.astype("datetime64[s]") + (DAY * days).astype("timedelta64[s]")
    seconds = np.round(numbers * clock.seconds)
    elapsed = np.where(np.isinf(seconds), np.nan, np.clip(seconds, -_LONGEST, _LONGEST)).astype("timedelta64[s]")
    return elapsed if clock.epoch is None else np.datetime64(clock.epoch, "s") + elapsed


def _local(instants: pd.Series, zone: str) -> pd.Series | None:
    """From UTC to the clock on the wall; None for a zone that is not known here."""
    usual = instants.between(datetime.datetime(1800, 1, 1), datetime.datetime(2200, 1, 1))
    try:
        local = instants.where(usual).dt.tz_localize("UTC").dt.tz_convert(zone).dt.tz_localize(None)
    except (KeyError, ValueError):
        return None
    return local.where(usual, instants)


def _as_typed(values: pd.Series) -> pd.Series:
    """Undo float32's rounding where the column holds decimals of up to six digits, so that 0.1 is 0.1."""
    wide = values.to_numpy(float, na_value=np.nan)
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(wide))), 0, 22)
        typed = np.where(np.isfinite(wide), np.round(wide * scale) / scale, wide)
    same = np.array_equal(typed.astype(np.float32), wide.astype(np.float32), equal_nan=True)
    return pd.Series(typed if same else wide, values.index)


def apply(values: pd.Series, declared: ColumnType) -> tuple[pd.Series, ColumnType]:
    """The column in its plain form, and its type with what the dtype adds.

    In the plain form, declared missing values are NaN, a declared factor is a categorical, and a
    date-time is the local time with no zone.
    """
    if declared.missing:
        values = _without_missing(values, declared.missing)
    if declared.clock is not None:
        values = pd.Series(counted(values.to_numpy(float, na_value=np.nan), declared.clock), values.index)
        if declared.zone:
            local = _local(values, declared.zone)
            values, declared = (values, replace(declared, zone=None)) if local is None else (local, declared)
    elif isinstance(values.dtype, pd.DatetimeTZDtype):
        values, declared = values.dt.tz_localize(None), replace(declared, zone=str(values.dt.tz))
    elif isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    elif declared.single or (types.is_float_dtype(values) and getattr(values.dtype, "itemsize", 8) == 4):
        values, declared = _as_typed(values), replace(declared, single=True)
    elif declared.iso_dates:
        dates = pd.to_datetime(values, format="ISO8601", errors="coerce")
        values = dates if dates.notna().equals(values != "") else values  # an edited cell is not lost
    elif declared.levels is not None:
        texts = values.map(clean)
        values = texts.where(texts.isin(declared.levels)).astype(pd.CategoricalDtype(list(declared.levels)))
    return values, declared

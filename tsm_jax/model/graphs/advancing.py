"""Covariates that advance with time, as age does: find them in a panel, and carry them on in predictions."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, history_of
from tsm_jax.data.columns.table import RowNames
from tsm_jax.data.history import UNTESTED, History
from tsm_jax.errors import DataError
from tsm_jax.model.formulas import visit_columns
from tsm_jax.model.graphs import covariates
from tsm_jax.model.structure import Structure

_KNOTS = np.linspace(0, 4, 49)
"""The times at which a design is worked out, in longest follow-ups. It is straight between them, and beyond."""
_MOSTLY, _LARGELY, _ENOUGH = 0.95, 0.6, 10


def held_since(history: History) -> np.ndarray:
    """The time from which each row's values hold."""
    is_first = np.diff(history.person, prepend=-1) != 0
    return np.where(history.columns_held_before & ~is_first, np.roll(history.time, 1), history.time)


def _rises(history: History, column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """The time since each person's first value, and how far it has risen since."""
    is_last = np.diff(history.person, append=-1) != 0
    is_carried = (column.diff() == 0).to_numpy() & (is_last | (history.finding == UNTESTED))  # as on a row of exit
    rows = pd.DataFrame({"time": held_since(history), "value": column.to_numpy()})[~is_carried].dropna()
    moved = rows - rows.groupby(history.person[rows.index]).transform("first")
    time, rise = moved[moved["time"] > 0].to_numpy().T
    return time, rise


def _rate(history: History, column: pd.Series) -> float | None:
    """Its rise in a unit of time, if that is the same for everyone but for rounding."""
    if column.dtype != float:
        return None
    time, rise = _rises(history, column)
    if np.count_nonzero(rise) < _ENOUGH:
        return None
    rate = time @ rise / (time @ time)
    rounding = 1.0 if np.all(column.dropna() % 1 == 0) else 0.1
    is_straight = np.mean(np.abs(rise - rate * time) <= rounding + 0.02 * np.abs(rate) * time) >= _MOSTLY
    explains_it = np.sum((rise - rate * time) ** 2) <= (1 - _MOSTLY) * (rise @ rise)
    is_whole_years = abs(rate - 1) < 0.05
    return (1.0 if is_whole_years else float(rate)) if is_straight and (explains_it or is_whole_years) else None


def rates_in(data: Data) -> dict[str, float]:
    """Of every column that advances."""
    history = history_of(data)
    rates = {str(name): _rate(history, column) for name, column in history.columns.items()}
    return {name: rate for name, rate in rates.items() if rate is not None}


def staleness(data: Data) -> float:
    gaps = history_of(data).gaps
    return float(gaps @ gaps / (2 * gaps.sum())) if gaps.any() else 0.0


def _follows_from(history: History, column: str, clock: str) -> bool:
    """As a band or a square of age does."""
    rows = history.columns[[clock, column]].dropna().sort_values([clock, column])
    codes = pd.factorize(rows[column], sort=True)[0]
    changing = np.sum(pd.Series(codes).groupby(history.person[rows.index]).nunique() > 1)
    changes, is_number = np.diff(codes)[np.diff(codes) != 0], rows[column].dtype == float
    follows = abs(np.sign(changes).sum()) == len(changes) if is_number else len(changes) == codes.max()
    return bool(changing >= _ENOUGH and follows)


def _rises_unevenly(history: History, column: pd.Series) -> bool:
    """It never falls, and time explains most of its rise, as with an age that is banded or capped."""
    if column.dtype != float or column.nunique() <= 2:
        return False
    time, rise = _rises(history, column)
    never_falls = not (column.groupby(history.person).diff() < 0).any()
    is_explained = (time @ rise) ** 2 >= _LARGELY * (time @ time) * (rise @ rise)
    return bool(never_falls and np.count_nonzero(rise) >= _ENOUGH and is_explained)


def stuck_in(data: Data, variables: Iterable[str]) -> list[str]:
    """Why predictions cannot be made, where one of these goes on with time but has no rate to be carried on at."""
    if not (changing := visit_columns.among(data, variables)):
        return []
    history, rates, reasons = history_of(data), rates_in(data), []
    for name, column in changing.items():
        if column in rates:
            continue
        if clock := next((clock for clock in rates if _follows_from(history, column, clock)), None):
            reasons.append(
                f"{name!r} follows from {clock!r}, which advances with time, so predictions cannot carry it on. Write "
                f"it in the formula, as in I({clock} > 65) or I({clock}**2); or for a period, use tsm.Piecewise."
            )
        elif _rises_unevenly(history, history.columns[column]):
            reasons.append(
                f"{name!r} rises with time, but not at one rate, so predictions cannot carry it on. For an age, give "
                "its value at baseline plus the time since. Otherwise use each person's first value on all her rows."
            )
    return reasons


def refuse_stuck(structure: Structure) -> None:
    if structure.extent.stuck:
        raise DataError(*structure.extent.stuck)


def reads_one(structure: Structure, part: Part) -> bool:
    """Whether a transition or a test has such a covariate."""
    is_by_row = part.name in structure.model.transitions or part.name in structure.model.seen_as
    return is_by_row and not structure.extent.advancing.keys().isdisjoint(structure.variables_of([part]))


def moved_on(structure: Structure, table: pd.DataFrame, time: np.ndarray | float) -> pd.DataFrame:
    """These people's covariates that much later."""
    rates = structure.extent.advancing
    return table.assign(**{name: table[name] + rates[name] * time for name in rates if name in table})


def _within_reach(structure: Structure, table: pd.DataFrame) -> pd.DataFrame:
    """A B-spline ends with the data, so its covariate stops there. A logarithm must not meet an age of 0."""
    splined, held = {name for design in structure.designs for name in design.splined}, {}
    for name in structure.extent.advancing.keys() & set(table.columns):
        low, high = structure.extent.ranges[name]
        if name in splined:
            held[name] = table[name].clip(low, high)
        elif low > 0:
            held[name] = table[name].clip(lower=low / 100)
    return table.assign(**held)


def over_time(structure: Structure, part: Part, table: pd.DataFrame) -> np.ndarray:
    """A part's design from now on, (columns, ..., knots, people).

    The fit holds a row's values until the next row, so a transition gets them as stale as they then were.
    """
    names = RowNames(1 + np.arange(len(table)))
    times = structure.horizon * _KNOTS - structure.extent.staleness * (part.name in structure.model.transitions)
    tables = (_within_reach(structure, moved_on(structure, table, time)) for time in times)
    return np.stack([covariates.encoded(structure, part, each, names) for each in tables], axis=-2)


def at_times(structure: Structure, design: np.ndarray, times: np.ndarray) -> np.ndarray:
    """From `over_time` to (columns, ..., steps, people), for times (steps, people)."""
    place = times / (structure.horizon * _KNOTS[1])
    below, people = np.clip(place, 0, len(_KNOTS) - 2).astype(int), np.arange(design.shape[-1])
    earlier, later = design[..., below, people], design[..., below + 1, people]
    return earlier + (place - below) * (later - earlier)

"""`tsm.read_rounds`: read a trial's table of counts by round, as the few histories that it stands for."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data import round_totals
from tsm_jax.data.checks.plausibility import is_named
from tsm_jax.data.cohort import Data, doubts, recipe, with_notes
from tsm_jax.data.columns import cells
from tsm_jax.data.columns.covariates import other_columns
from tsm_jax.data.columns.table import Table, find_column
from tsm_jax.data.columns.text import fold
from tsm_jax.data.columns.times import AS_NUMBERS
from tsm_jax.data.formats.sources import Source, is_synthetic, open_table
from tsm_jax.data.visits import wide
from tsm_jax.data.visits.reading import visits_in
from tsm_jax.errors import DataError, listing, safe, warn, with_known_arguments, within

_NUMBERS_ROUNDS = re.compile(r"((screen(ing)?|study)_)?(round|screen|exam|visit|year)(_?(no|nr|number))?")
_THOUSANDS = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")
_ROW, _ID, _FINDING, _COUNT = "(row)", "(history)", "(finding)", "(people)"


def _without_thousands(table: Table, names: list[str]) -> Table:
    """Counts are whole, so the mark in 19,711 or 19.711 is for thousands. In 142.000 it may not be."""
    texts = table.frame[names].map(lambda cell: cell.strip() if isinstance(cell, str) else "")
    marked = texts.map(lambda text: bool(_THOUSANDS.fullmatch(text)))
    if not (marked & ~texts.map(lambda text: text.endswith("000"))).any(axis=None):
        return table
    plain = table.frame[names].astype(object).mask(marked, texts.replace("[.,]", "", regex=True))
    return replace(table, frame=table.frame.assign(**{name: plain[name] for name in names}))


def _numbers(table: Table, names: dict[str, str]) -> pd.DataFrame:
    table = _without_thousands(table, [name for role, name in names.items() if role != "time"])
    numbers, problems = pd.DataFrame(index=table.frame.index), []
    for role, name in names.items():
        values, bad = cells.numbers(table, name)
        is_count = np.isfinite(values) & (values >= 0) & (np.floor(values) == values)
        if bad.any():
            problems.append(f"{cells.unreadable(table, name, bad)} Leave out rows of totals.")
        elif role == "time" and (absent := ~np.isfinite(values)).any():
            problems.append(
                f"Column {name!r} is empty in {table.rows(absent)}. Fill it in, or leave out rows of totals."
            )
        elif role != "time" and (wrong := ~np.isnan(values) & ~is_count).any():
            problems.append(
                f"Column {name!r} is not a number of people in {table.rows(wrong, values)}. Give counts, not rates."
            )
        numbers[role] = values
    if problems:
        raise DataError(*problems)
    return numbers


def _groups(table: Table, others: list[str], given: Any) -> tuple[list[str], np.ndarray]:
    """The columns that tell groups apart, and each row's group."""
    if given is None:
        names = [name for name in others if not is_named(name, _NUMBERS_ROUNDS)]
    else:
        names = wide.find_columns("groups", given, others) if len(given) else []
    codes = pd.DataFrame(
        {name: pd.factorize(cells.labels(table.frame[name]).map(fold, "ignore"))[0] for name in names},
        table.frame.index,
    )
    if (empty := (codes < 0).any(axis=1).to_numpy()).any():
        raise DataError(
            f"The group is not stated in {table.rows(empty)}. Fill in {listing(codes.columns[(codes < 0).any()])} on "
            "every row, or name the columns that tell groups apart as groups= (--groups)."
        )
    group = codes.groupby(names, sort=False).ngroup().to_numpy() if names else np.zeros(len(codes), int)
    if given is None and group.max() > 0 and np.mean(np.bincount(group) == 1) > 0.5:
        raise DataError(
            f"By {listing(names)}, most rows would be groups of their own, each with a first screen. Name the columns "
            "that tell groups apart as groups= (--groups), or give groups=[] (--groups '') if all are one."
        )
    return names, group


def _check(table: Table, rounds: pd.DataFrame, follow_up: float | None) -> pd.DataFrame:
    """One group's rounds, with its gaps filled, and with those who are `left` after each."""

    def refuse(wrong: pd.Series, problem: str) -> None:
        if wrong.any():
            raise DataError(problem.format(table.rows(table.frame.index.isin(wrong.index[wrong]))))

    is_last = pd.Series(rounds.index == rounds.index[-1], rounds.index)
    refuse(
        rounds["time"].duplicated(keep=False),
        "A group has one time twice in {}. Give each round one row, and name the columns that tell groups apart as "
        "groups= (--groups).",
    )
    refuse(
        rounds["interval"].isna() & ~(is_last & (follow_up is None)),
        "The number with symptoms is empty in {}. Give 0 for none. It counts those after the row's own screen, so "
        "only the last may be empty, with no follow_up.",
    )
    refuse(
        is_last & (rounds["interval"] > 0) & (follow_up is None),
        "There are symptoms after the last round, in {}. Say for how long people were then followed, as follow_up= "
        "(--follow-up).",
    )
    rounds, remaining = rounds.assign(left=0.0), np.nan
    for row in rounds.index:
        if rounds.loc[row, ["screened", "found"]].isna().all():
            rounds.loc[row, "screened"] = remaining
        remaining = rounds["screened"][row] - rounds.loc[row, ["found", "interval"]].sum()
        rounds.loc[row, "left"] = remaining
    refuse(
        ~(rounds["left"] >= 0),
        "Fewer people are counted than are diagnosed, or none, in {}. Give the number screened. For a period with no "
        "screen, give the number followed, and leave the number found empty.",
    )
    refuse(
        rounds["screened"] > rounds["left"].shift(),
        "More people are screened in {} than the round before left undiagnosed. The table must follow those who came "
        "to every round so far. Give people who joined later a group of their own.",
    )
    return rounds


def _histories(rounds: pd.DataFrame, follow_up: float | None) -> Iterator[tuple[float, list[tuple[Any, float, Any]]]]:
    """How many have each history, and its visits as (row, time, finding)."""
    ends = [*rounds["time"][1:], rounds["time"].iloc[-1] + (follow_up or 0)]
    leavers = rounds["left"] - rounds["screened"].shift(-1, fill_value=0)
    visits: list[tuple[Any, float, Any]] = []
    for (row, own), end in zip(rounds.iterrows(), ends, strict=True):
        yield own["found"], [*visits, (row, own["time"], 2)]
        visits = [*visits, (row, own["time"], "untested" if np.isnan(own["found"]) else 1)]
        yield own["interval"], [*visits, (row, end, 3)]
        yield leavers[row], [*visits, (row, end, "untested")] if end > own["time"] else visits


def _of_sequels(groups: list[pd.DataFrame], names: list[str]) -> list[str]:
    """A column that describes the rounds, such as the kind of test, would cut one cohort in two."""
    for first, second in pairwise(groups):
        gap, usual = (
            second["time"].iloc[0] - first["time"].iloc[-1],
            pd.concat([g["time"].diff() for g in groups]).max(),
        )
        if 0 < gap <= usual and 0.5 * first["left"].iloc[-1] <= second["screened"].iloc[0] <= first["left"].iloc[-1]:
            return [
                f"By {listing(names)}, a new group has its first screen at {second['time'].iloc[0]:g}, just where "
                "another ends. If they are the same people, or to confirm that they are not, name the columns that "
                "tell groups apart as groups= (--groups)."
            ]
    return []


@with_known_arguments
def read_rounds(
    table: Source,
    *,
    time: str,
    screened: str,
    found: str,
    interval: str,
    baseline: float | str | None = None,
    unit: str | None = None,
    ages: bool | None = None,
    follow_up: float | None = None,
    groups: str | Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read counts with one row for each round of each group, for a model with `symptomatic=True`.

    Those who do not come back are taken to be followed until the next round.

    Args:
        time: the column with the round's time or age.
        screened: the column with the number screened, all of whom came to the rounds before.
        found: the column with the number found by that screen, in state 2. It is empty where there was no screen, as
            in a control arm. `screened` is then the number followed, or is empty if nobody left.
        interval: the column with the number who had symptoms between this round and the next.
        baseline: the time at which all were healthy, as a number or a column. By default, a group's first round.
        unit, ages: as for `read_visits`.
        follow_up: for how long people were followed after their last round.
        groups: the columns that tell arms or age groups apart, which become covariates. By default, all the others
            but the round's number.
        encoding, decimal, sheet: as for `read`.
    """
    asked = {"time": time, "screened": screened, "found": found, "interval": interval}
    counts = open_table(table, list(map(str, asked.values())), encoding=encoding, decimal=decimal, sheet=sheet)
    columns = counts.frame.columns
    names = {role: find_column(str(name), columns, f"Check {role}= (--{role}).") for role, name in asked.items()}
    if len(set(names.values())) < len(names):
        raise DataError(f"time, screened, found and interval must be four different columns, not {[*names.values()]}.")
    follow_up = None if follow_up is None or follow_up == 0 else within("follow_up", follow_up)
    covariates, numbers = other_columns(counts, names.values()), _numbers(counts, names)
    grouped_by, group = _groups(counts, list(covariates.columns), groups)
    in_order = [own.sort_values("time") for _, own in numbers.groupby(group)]
    kept, of_totals = round_totals.without_totals(counts, grouped_by, in_order)
    by_group = [_check(counts, own, follow_up) for own in kept]
    histories = [each for rounds in by_group for each in _histories(rounds, follow_up) if each[0] > 0]
    rows = [(*visit, number, count) for number, (count, visits) in enumerate(histories, 1) for visit in visits]
    visits = pd.DataFrame(rows, columns=[_ROW, names["time"], _FINDING, _ID, _COUNT])
    data = visits_in(
        visits.join(covariates, on=_ROW).drop(columns=_ROW),
        person=_ID,
        time=names["time"],
        finding=_FINDING,
        untested="untested",
        interval_censored=[3],
        baseline=baseline,
        unit=unit,
        ages=ages,
        dead=[],
        prevalent="keep",
        count=_COUNT,
        date_format=AS_NUMBERS,
    )
    if lost := int(data.flow.query("outcome == 'before baseline'")["count"].sum()):  # type: ignore[union-attr]
        raise DataError(f"{lost:,} screens lie before the baseline. Give a baseline at or before the first round.")
    notes = [*counts.notes, *safe(of_totals), *safe(_of_sequels(by_group, grouped_by) if groups is None else ())]
    remarks = [f"The table has {len(by_group)} groups, by {listing(grouped_by)}."] * (len(by_group) > 1)
    remarks += ["Nobody is followed after her last round, since there is no follow_up."] * (follow_up is None)
    data = replace(data, covariates=data.covariates.drop(columns=_ID), synthetic=is_synthetic(table))
    data = replace(data, _recipe=recipe(data)._replace(arguments=None, by_round=True))
    data = with_notes(data, notes, remarks)
    for note in doubts(data):
        warn(note)
    return data

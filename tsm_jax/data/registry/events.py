"""Add events from columns of their own (`events=`, `entry=`) or a second table (`linked=`) as rows among the visits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.covariates import full_labels
from tsm_jax.data.columns.table import RowNames, Table, find_column, match_column
from tsm_jax.data.formats.sources import Source, open_table
from tsm_jax.data.visits import identity, wide
from tsm_jax.data.visits.table import Columns
from tsm_jax.errors import DataError, listing

ENTRY = "(entry)"
"""The finding on a row that `entry=` adds."""
_CODES = (0, -1, -9, -99, -999, -9999, 88, 99, 888, 998, 999, 8888, 9998, 9999, 99999)


class Events(NamedTuple):
    """Some events of one kind. Each has an entry in the first four."""

    ids: np.ndarray
    times: pd.Series
    findings: pd.Series
    rows: RowNames


class Joined(NamedTuple):
    table: Table
    is_event: np.ndarray
    """For each row."""
    strangers: np.ndarray
    """For each event of someone who has no visit, her ID."""


def _ids(table: Table, names: list[str]) -> np.ndarray:
    people = identity.identify(table, [find_column(name, table.frame.columns, "Check person=.") for name in names])
    if people.problems:
        raise DataError(*people.problems)
    return np.asarray(people.ids, object)


def _in_column(table: Table, ids: np.ndarray, name: str, finding: Any) -> Events:
    """A time that is repeated on each of a person's rows is one event."""
    column = table.frame[name]
    repeats = pd.DataFrame({"id": ids, "time": cells.distinct(column)[0]}).duplicated().to_numpy()
    rows = np.flatnonzero(~cells.is_missing(column) & ~repeats)
    findings = pd.Series([finding] * len(rows), dtype=object)
    return Events(ids[rows], column.iloc[rows], findings, _placed(table.rows[rows], f", column {name}"))


def _placed(rows: RowNames, where: str) -> RowNames:
    places = rows.numbers if rows.places is None else rows.places
    return replace(rows, places=np.array([f"{place}{where}" for place in places], object))


def _refuse_codes(table: Table, name: str, visit_times: np.ndarray) -> None:
    """Most people have no event, so a code for that is too common to stand out as a straggler."""
    values, _ = cells.numbers(table, name)
    given, first, last = values[np.isfinite(values)], np.nanmin(visit_times), np.nanmax(visit_times)
    for code in np.intersect1d(given, _CODES):
        share, others = np.mean(given == code), np.append(given[given != code], last)
        is_high = code > 1.1 * others.max() or (code > last and share > 0.5)
        if is_high or (code <= 0 and (code < first or share > 0.5)):
            raise DataError(
                f"Column {name!r} is {code:g} in {table.rows(values == code)}, and the visits lie from {first:g} to "
                f"{last:g}. If that means no event, blank it. If it is a real time, give date_format='numbers'."
            )


def _open_linked(source: Source, expected: list[str], encoding: str | None, decimal: str | None) -> Table:
    try:
        table = open_table(source, expected, encoding=encoding, decimal=decimal)
    except DataError as error:
        raise DataError(*(f"In the linked table: {problem}" for problem in error.problems)) from None
    return replace(table, rows=_placed(table.rows, " of the linked table"))


def _as_rows(linked: Table, ids: np.ndarray, names: Columns) -> Events:
    remedy = "The linked table needs the visits' own columns of time and finding, or events= to name its columns."
    time, finding = (find_column(name, linked.frame.columns, remedy) for name in (names.time, names.finding))
    findings = pd.Series(cells.labels(linked.frame[finding])).astype(object)
    return Events(ids, linked.frame[time], findings.replace(dict(full_labels(linked, finding))), linked.rows)


def _of_the_person(table: Table, person: np.ndarray, names: list[str]) -> pd.DataFrame:
    """One row for each person, with those of these columns that change for nobody."""
    own, count = {}, person.max() + 1
    for name in names:
        given = np.flatnonzero(~cells.is_missing(table.frame[name]))
        pairs = pd.DataFrame({"person": person[given], "cell": cells.labels(table.frame[name]).codes[given]}, given)
        if (first := pairs.drop_duplicates())["person"].is_unique:
            own[name] = table.frame[name].iloc[first.index].set_axis(first["person"])
    return pd.DataFrame(own, range(count))


def _appended(table: Table, ids: np.ndarray, names: Columns, events: list[Events], spent: set[str]) -> Joined:
    person, known = pd.factorize(ids)
    their_ids = np.concatenate([each.ids for each in events])
    whose = pd.Index(known).get_indexer(pd.Index(their_ids))
    if len(whose) and np.all(whose < 0):
        raise DataError(
            f"Nobody in the linked table has a visit. Its IDs are such as {listing(their_ids, 3)}, and those of the "
            f"visits such as {listing(known, 3)}. Write them alike."
        )
    others = [name for name in table.frame.columns if name not in {names.time, names.finding, *spent}]
    added = _of_the_person(table, person, others).iloc[whose]
    frame = pd.concat([table.frame[others], added], ignore_index=True)
    frame[names.time] = wide.stacked([table.frame[names.time], *(each.times for each in events)]).array
    frame[names.finding] = wide.stacked([table.frame[names.finding], *(each.findings for each in events)]).array
    every = [table.rows, *(each.rows for each in events)]
    places = np.concatenate([np.asarray(r.numbers if r.places is None else r.places, object) for r in every])
    rows = RowNames(np.concatenate([r.numbers for r in every]), places, table.rows.kind)

    # A wide table gives someone with no visit one empty row. Her events now stand for her.
    is_empty = cells.is_missing(table.frame[names.time]) & cells.is_missing(table.frame[names.finding])
    is_spare = is_empty & np.isin(person, whose) & (np.bincount(person)[person] == 1)
    kept = np.flatnonzero(np.append(~is_spare, whose >= 0))
    return Joined(replace(table, frame=frame, rows=rows).take(kept), kept >= len(ids), their_ids[whose < 0])


def join(
    table: Table, names: Columns, events: Mapping[str, Any], linked: Source | None, as_given: bool, **options: Any
) -> Joined:
    """`events` maps columns of times to findings. They are looked for in `linked` first.

    With `as_given`, the user has said that no time is a code.
    """
    if not events and linked is None:
        return Joined(table, np.zeros(len(table.frame), bool), np.zeros(0, object))
    ids, found, spent = _ids(table, names.person), [], set()
    second = None if linked is None else _open_linked(linked, [*names.person, *events, names.time], **options)
    its_ids = ids if second is None else _ids(second, names.person)
    in_second = {name: match_column(name, second.frame.columns) for name in events} if second else {}
    visit_times, _ = cells.numbers(table, names.time)
    for name, finding in events.items():
        if second and (column := in_second[name]):
            source, whose = second, its_ids
        else:
            source, whose = table, ids
            column = find_column(name, table.frame.columns, "Check events= (--events) and entry=.")
            spent |= {column} - {names.baseline}
        if finding != ENTRY and not as_given and np.isfinite(visit_times).any():
            _refuse_codes(source, column, visit_times)
        found.append(_in_column(source, whose, column, finding))
    if second and not any(in_second.values()):
        found.append(_as_rows(second, its_ids, names))
    return _appended(table, ids, names, found, spent)  # type: ignore[arg-type]

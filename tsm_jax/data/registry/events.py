"""Events that stand in columns of their own, or in a second table, as more rows of the table of visits."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data import cells, identity, wide
from tsm_jax.data.covariates import full_labels
from tsm_jax.data.sources import Source, open_table
from tsm_jax.data.table import RowNames, Table, find_column, match_column
from tsm_jax.data.visit_table import Columns
from tsm_jax.errors import DataError, listing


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
    return Events(ids[rows], column.iloc[rows], pd.Series([finding] * len(rows), dtype=object), table.rows[rows])


def _open_linked(source: Source, expected: list[str], encoding: str | None, decimal: str | None) -> Table:
    try:
        table = open_table(source, expected, encoding=encoding, decimal=decimal)
    except DataError as error:
        raise DataError(*(f"In the linked table: {problem}" for problem in error.problems)) from None
    places = table.rows.numbers if table.rows.places is None else table.rows.places
    return replace(table, rows=replace(table.rows, places=np.array([f"{at} of the linked table" for at in places])))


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


def join(table: Table, names: Columns, events: Mapping[str, Any], linked: Source | None, **options: Any) -> Joined:
    """`events` maps columns of times to findings. They are looked for in `linked` first."""
    if not events and linked is None:
        return Joined(table, np.zeros(len(table.frame), bool), np.zeros(0, object))
    ids, found, spent = _ids(table, names.person), [], set()
    second = None if linked is None else _open_linked(linked, [*names.person, *events, names.time], **options)
    its_ids = ids if second is None else _ids(second, names.person)
    in_second = {name: match_column(name, second.frame.columns) for name in events} if second else {}
    for name, finding in events.items():
        if second and (column := in_second[name]):
            found.append(_in_column(second, its_ids, column, finding))
        else:
            column = find_column(name, table.frame.columns, "Check events= (--events) and entry=.")
            found.append(_in_column(table, ids, column, finding))
            spent |= {column} - {names.baseline}
    if second and not any(in_second.values()):
        found.append(_as_rows(second, its_ids, names))
    return _appended(table, ids, names, found, spent)  # type: ignore[arg-type]

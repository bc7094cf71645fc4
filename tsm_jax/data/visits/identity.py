"""Tell people apart by the IDs in `person=`, and catch IDs that are empty, have lost digits, or are spelt two ways."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import Table
from tsm_jax.errors import DataError, Note, listing

SHARED_IDS = (
    "If different people share an ID, as between centres, name both columns: person=['site', 'id'] (--person site,id)."
)


class People(NamedTuple):
    ids: pd.Categorical
    """One for each row."""
    problems: list[str]
    notes: list[str]


def _of_column(table: Table, name: str) -> People:
    """Looks for IDs that would merge different people, or split one."""
    ids = cells.labels(table.frame[name])
    texts, problems, notes = pd.Series(ids.categories, dtype=object), list[str](), list[str]()

    def rows(which: np.ndarray) -> str:
        return table.rows(np.append(which, False)[ids.codes], ids)

    damaged = texts.str.fullmatch(r"\d[.,]\d+[Ee]\+\d+").to_numpy(bool)
    # A spreadsheet keeps 15 digits, and float32 about 7.
    rounded = texts.str.fullmatch(r"\d{15}0+").to_numpy(bool)
    rounded = rounded & (rounded.sum() == texts.str.fullmatch(r"\d{16,}").sum() > 2)
    if table.frame[name].dtype == float:
        sizes = np.abs(texts.to_numpy(float))
        damaged, rounded = damaged | (sizes >= 2**53), rounded | (sizes > 2**24) & table.type_of(name).single
    if damaged.any():
        problems.append(f"The IDs in {name!r} have lost digits, as in {rows(damaged)}. Export them as text.")
    elif rounded.any():
        what = f"The IDs in {name!r} may have lost digits, which would merge people"
        notes.append(Note(f"{what}, as in {rows(rounded)}. Export them as text from their source.", f"{what}."))
    if (ids.codes < 0).any():
        problems.append(
            f"Column {name!r} is empty in {table.rows(ids.codes < 0)}. If cells are merged, or only a person's first "
            "row has the ID, unmerge them and fill the ID down. Removing these rows would lose visits."
        )
    twins = texts[texts.str.casefold().str.replace(r"\.0+$", "", regex=True).duplicated(keep=False)]
    if len(twins):
        text = (
            f"The IDs {listing(map(repr, twins))} are taken to be different people. If they are not, spell them alike."
        )
        notes.append(Note(text, f"Some IDs in {name!r} are spelt nearly alike, and are taken to be different people."))
    return People(ids, problems, notes)


def refuse_repeats(table: Table, names: list[str]) -> None:
    """For a table that has one row for each person."""
    ids = identify(table, names).ids
    if (repeated := pd.Series(ids).duplicated(keep=False).to_numpy() & (ids.codes >= 0)).any():
        raise DataError(
            f"A table with columns for each round needs one row for each person, but IDs repeat in "
            f"{table.rows(repeated, ids)}. Merge a person's rows. {SHARED_IDS}"
        )


def identify(table: Table, names: list[str]) -> People:
    """People are known by all these columns together."""
    each = [_of_column(table, name) for name in names]
    ids = each[0].ids
    if len(each) > 1:
        first, *others = (pd.Series(people.ids).astype(object) for people in each)
        ids = pd.Categorical(first.str.cat(others, sep=" / "))  # type: ignore[call-overload]
    return People(ids, [p for people in each for p in people.problems], [n for people in each for n in people.notes])

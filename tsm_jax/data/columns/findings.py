"""Map findings to states 1, 2 and 3 by `states=` and `ignore=`, and refuse those that are empty or unknown."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from tsm_jax.data.columns.cells import distinct
from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.text import MISSING, fold, label
from tsm_jax.errors import DataError, listing


def _key(cell: object) -> str:
    text = fold(label(cell))
    if text in MISSING or cell is None:
        return ""
    return label(float(text.replace(",", "."))) if re.fullmatch(r"[+-]?\d+([.,]\d{1,2}|[.]0+)?", text) else text


UNTESTED_CODE = 4


def among(table: Table, name: str, wanted: Iterable[Any]) -> np.ndarray:
    """The rows that have one of these findings, by its code or its label."""
    if not (keys := set(map(_key, wanted))):
        return np.zeros(len(table.frame), bool)
    keys |= {_key(code) for code, text in table.type_of(name).labels.items() if _key(text) in keys}
    codes, cells = distinct(table.frame[name])
    return np.array([_key(cell) in keys for cell in (*cells, None)])[codes]


def states(
    table: Table,
    name: str,
    mapping: Mapping[Any, int] | None,
    ignore: Iterable[Any] = (),
    untested: Iterable[Any] = (),
    positive: Iterable[Any] = (),
) -> tuple[np.ndarray, list[str]]:
    """Findings as states 1, 2 and 3, with 0 for ignored, `UNTESTED_CODE`, and -1 for unknown; and the problems.

    A `positive` screen is state 1 until a diagnosis confirms it.
    """
    if mapping is not None and (not isinstance(mapping, Mapping) or any(s not in (1, 2, 3) for s in mapping.values())):
        raise DataError(f"states must map each finding to 1, 2 or 3, as in {{'CIN2': 2}}, not {mapping!r}.")
    given = [*(mapping or {}).items(), *((each, 0) for each in ignore), *((each, UNTESTED_CODE) for each in untested)]
    given += [(each, 1) for each in positive]
    known = ({} if mapping else {"1": 1, "2": 2, "3": 3}) | {_key(finding): int(state) for finding, state in given}
    if clashes := [repr(finding) for finding, state in given if known[_key(finding)] != state]:
        raise DataError(
            f"The finding {listing(clashes)} is given two meanings in states, ignore, untested, ends and positive. "
            "Keep one."
        )
    texts = {_key(code): _key(text) for code, text in table.type_of(name).labels.items()}
    codes, cells = distinct(table.frame[name])
    keys = [_key(cell) for cell in cells] + [""]
    by_code, by_label = (np.array([known.get(names.get(key, key), -1) for key in keys])[codes] for names in ({}, texts))
    if (by_code >= 0).all() and (by_label >= 0).all() and (by_code != by_label).any():
        raise DataError(f"The codes and the value labels of {name!r} both fit states, and disagree. Remove the labels.")
    found = by_code if (by_code >= 0).all() else np.where(by_label >= 0, by_label, by_code)
    blank = np.array([key == "" for key in keys])[codes] & (found < 0)
    other = (found < 0) & ~blank
    problems = []
    if blank.any():
        problems.append(
            f"Column {name!r} is empty in {table.rows(blank)}. Fill in the state. In a visit history, leave "
            "out rows without a test with ignore=['NA'] (--ignore NA)."
        )
    if other.any():
        strange = listing(repr(label(cells[code])) for code in np.unique(codes[other]))
        expected = "is not in the mapping" if mapping else "is not 1 (healthy), 2 (precursor) or 3 (disease)"
        problems.append(
            f"Column {name!r} has {strange} in {table.rows(other)}, which {expected}. Map every finding to a "
            "state, as in states={0: 1, 1: 2, 2: 3} (--states 0=1,1=2,2=3). In a visit history, ends= (--ends) "
            "names findings that end follow-up, such as death; untested= (--untested) those that mark observation "
            "without a test; and ignore= (--ignore) those to leave out."
        )
    return found, problems

"""Turn columns as people type and export them into numbers and labels, never by guessing."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from tsm_jax.data.table import Table, clean, fold
from tsm_jax.errors import DataError, listing

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "."})
_WORDS = {"∞": np.inf, "+∞": np.inf, "-∞": -np.inf, "true": 1.0, "false": 0.0}
_PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?") for mark in ".,"}
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} '\u2019\u00a0\u202f]\d{{3}})+([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""1.234 or 1,234: a decimal or a thousand."""


def _normal(cell: object) -> str:
    return str(cell).strip().casefold().replace("\u2212", "-")


def looks_numeric(cell: object) -> bool:
    text = _normal(cell)
    return any(pattern[mark].fullmatch(text) for pattern in (_PLAIN, _GROUPED) for mark in ".,")


def _marks(frame: pd.DataFrame) -> tuple[Counter[str], set[str]]:
    """In a sample of the text cells: how often each decimal mark is certain, and which are unclear."""
    votes: Counter[str] = Counter()
    unclear = set()
    for _, column in frame.iloc[:: max(1, len(frame) // 2000)].select_dtypes(exclude="number").items():
        for text in sorted({_normal(cell) for cell in column if isinstance(cell, str)}):
            fits = [mark for mark in ".," if _PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text)]
            if _EITHER.fullmatch(text):
                unclear.add(text[-4])
            elif len(fits) == 1:
                votes[fits[0]] += 1
    return votes, unclear


def decimal_mark(frame: pd.DataFrame, expected: Collection[str], separator: str = "") -> str | None:
    """The decimal mark that the cells show; None if they leave it open.

    The expected columns decide if they can. The others, which may hold codes such as 180.9, only confirm.
    """
    votes, unclear = _marks(frame[[name for name in frame.columns if fold(name) in map(fold, expected)]])
    if not votes:
        votes, anywhere = _marks(frame)
        votes = Counter({mark: n for mark, n in votes.items() if mark != separator and unclear <= {mark}})
        unclear |= anywhere
    if votes:
        return votes.most_common(1)[0][0]
    return None if unclear and (separator == ";" or unclear == {","}) else "."


def _number(cell: object, table: Table) -> float | None:
    """A cell's value: NaN if it is missing, and None if it cannot be read."""
    if isinstance(cell, bool | int | float | np.number | np.bool_):
        return float(cell)
    text = _normal(cell)
    if text in MISSING or text in _WORDS:
        return _WORDS.get(text, np.nan)
    mark = table.decimal or "."
    # Among decimal commas, 1.234 is as likely to be a typed decimal as a thousand; and the other way round.
    if _EITHER.fullmatch(text) and text[-4] != table.decimal and not table.decimal_given:
        return None
    if _PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    if _GROUPED[mark].fullmatch(text):
        return float(re.sub(rf"[^\d{mark}+-]", "", text).replace(",", "."))
    return None


def _distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes into the distinct cells, with -1 for missing."""
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # lists and the like
        codes, cells = pd.factorize(column.map(str))
    return codes, list(cells)


def numbers(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats, and which of its cells could not be read."""
    column = table.frame[name]
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return column.to_numpy(float, na_value=np.nan, copy=True), np.zeros(len(column), bool)
    codes, cells = _distinct(column)
    parsed = [_number(cell, table) for cell in cells] + [np.nan]
    return np.array(parsed, float)[codes], np.array([value is None for value in parsed])[codes]


def unreadable(table: Table, name: str, mask: np.ndarray) -> str:
    """The message for cells that are not numbers."""
    cells = table.frame[name]
    remedy = "Correct these cells."
    if types.is_datetime64_any_dtype(cells) or types.is_timedelta64_dtype(cells):
        remedy = "Give times since baseline as numbers, or read dated visits with read_visits (--person)."
    elif looks_numeric(cells[mask].iloc[0]):
        remedy = "The decimal mark is unclear or mixed: correct them, or give decimal='.' or ',' (--decimal)."
    return f"Column {name!r} is not a number in {table.rows(mask, cells)}. {remedy}"


def label(cell: object) -> str:
    """A cell as a label; 2, 2.0 and "2" are the same one."""
    if isinstance(cell, float | np.floating) and float(cell).is_integer():
        return str(int(cell))
    return clean(cell)


def labels(column: pd.Series) -> pd.Categorical:
    """A column as a factor. A categorical keeps its order, and anything else is sorted."""
    codes, cells = _distinct(column)
    names = [None if _normal(cell) in MISSING else label(cell) for cell in cells]
    present = {name for name in names if name is not None}
    order = sorted(present)
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = list(dict.fromkeys(name for name in map(label, column.cat.categories) if name in present))
    index = {name: i for i, name in enumerate(order)}
    recode = np.array([-1 if name is None else index[name] for name in names] + [-1])
    return pd.Categorical.from_codes(recode[codes], pd.Index(order, dtype=object))


def covariate(table: Table, name: str) -> Any:
    """A column as floats if all of it reads as numbers, and otherwise as a factor."""
    column = table.frame[name]
    if types.is_datetime64_any_dtype(column):
        return column.to_numpy()
    if isinstance(column.dtype, pd.CategoricalDtype):
        return labels(column).as_ordered()  # the mark of a declared factor, whatever its labels
    values, bad = numbers(table, name)
    if bad.any():
        return labels(column)
    seen, names = set(np.unique(values[~np.isnan(values)])), table.labels.get(name, {})
    if names and seen <= set(names) and not seen <= {0, 1}:
        order = list(dict.fromkeys(clean(names[code]) for code in sorted(seen)))
        return pd.Categorical(column.map({code: clean(text) for code, text in names.items()}), order, ordered=True)
    return values


def _key(cell: object) -> str:
    text = fold(label(cell))
    if text in MISSING or cell is None:
        return ""
    return label(float(text.replace(",", "."))) if re.fullmatch(r"[+-]?\d+([.,]\d{1,2}|[.]0+)?", text) else text


def states(
    table: Table, name: str, mapping: Mapping[Any, int] | None, ignore: Iterable[Any] = ()
) -> tuple[np.ndarray, list[str]]:
    """Findings as states 1, 2 and 3, with 0 for ignored and -1 for unknown; and the problems."""
    if mapping is not None and (not isinstance(mapping, Mapping) or any(s not in (1, 2, 3) for s in mapping.values())):
        raise DataError(f"states must map each finding to 1, 2 or 3, as in {{'CIN2': 2}}, not {mapping!r}.")
    given = [*(mapping or {}).items(), *((finding, 0) for finding in ignore)]
    known = ({} if mapping else {"1": 1, "2": 2, "3": 3}) | {_key(finding): int(state) for finding, state in given}
    if clashes := [repr(finding) for finding, state in given if known[_key(finding)] != state]:
        raise DataError(f"The finding {listing(clashes)} is given two meanings in states and ignore. Keep one.")
    texts = {_key(code): _key(text) for code, text in table.labels.get(name, {}).items()}
    codes, cells = _distinct(table.frame[name])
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
            f"Column {name!r} is empty in {table.rows(blank)}. Fill in the state, remove these rows, or in a visit "
            "history ignore the finding 'NA'."
        )
    if other.any():
        strange = listing(repr(label(cells[code])) for code in np.unique(codes[other]))
        expected = "is not in the mapping" if mapping else "is not 1 (healthy), 2 (precursor) or 3 (disease)"
        problems.append(
            f"Column {name!r} has {strange} in {table.rows(other)}, which {expected}. Map every finding to a "
            "state, as in states={0: 1, 1: 2, 2: 3} (--states 0=1,1=2,2=3). In a visit history, a finding such "
            "as death can be left out with ignore= (--ignore)."
        )
    return found, problems

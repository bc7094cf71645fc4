"""Parse cells as numbers or labels, with their decimal and thousands marks (`decimal=`), never by guessing."""

import re
from collections import Counter
from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.text import MARKS_FOR_MISSING, MISSING, fold, label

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


def distinct(column: pd.Series) -> tuple[np.ndarray, list[Any]]:
    """Codes into the distinct cells, with -1 for missing."""
    try:
        codes, cells = pd.factorize(column)
    except TypeError:  # lists and the like
        codes, cells = pd.factorize(column.map(str))
    return codes, list(cells)


class _Marked(NamedTuple):
    """A column's different texts, if every mark in them could be for thousands. Otherwise both are empty."""

    either: set[str]
    whole: list[int]

    @classmethod
    def of(cls, cells: Iterable[object]) -> "_Marked":
        marked = cls(set(), [])
        for text in (_normal(cell) for cell in cells if isinstance(cell, str)):
            if _EITHER.fullmatch(text):
                marked.either.add(text)
            elif re.fullmatch(r"\d{1,3}", text):
                marked.whole.append(int(text))
            elif looks_numeric(text) and "inf" not in text:
                return cls(set(), [])
        return marked


def _show_thousands(marked: _Marked) -> bool:
    """As 640, 774 and 1.669 do: hundreds with no decimals, beside numbers that all have three."""
    hundreds = [number for number in marked.whole if 100 <= number < 997]
    return bool(marked.either) and len(hundreds) >= (1 if len(marked.either) > 1 and len(marked.whole) < 5 else 2)


_MOST_THOUSANDS = 40
"""Of days in a life."""


def may_be_thousands(table: Table, name: str, values: np.ndarray) -> bool:
    """Weaker signs than `numbers` refuses, also in a column that other software has parsed already."""
    column, finite = table.frame[name], values[np.isfinite(values)]
    broken, whole = finite[finite % 1 > 0], finite[finite % 1 == 0]
    if table.decimal_given or not len(broken) or broken.min() < 1 or np.any(np.round(broken, 3) != broken):
        return False
    if types.is_numeric_dtype(column):
        return len(np.unique(whole[whole > 10 * broken.max()])) >= 3 and whole.max() < 1000
    marked = _Marked.of(distinct(column)[1])
    if len(marked.either) < 5 or not any(text.endswith("0") for text in marked.either):
        return False
    # Software that writes 2.420 as a decimal does not write a bare 0. Otherwise only another column can tell.
    certain, _ = _marks(table.frame)
    could_be_days = np.nanmax(values) < _MOST_THOUSANDS
    return bool(marked.whole) or bool(could_be_days and not certain[table.decimal or "."])


def numbers(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    """A column as floats, and which of its cells could not be read."""
    column = table.frame[name]
    if types.is_numeric_dtype(column) and not types.is_complex_dtype(column):
        return column.to_numpy(float, na_value=np.nan, copy=True), np.zeros(len(column), bool)
    codes, cells = distinct(column)
    parsed = [_number(cell, table) for cell in cells] + [np.nan]
    if not table.decimal_given and _show_thousands(marks := _Marked.of(cells)):
        parsed = [
            None if _normal(cell) in marks.either else value for cell, value in zip([*cells, ""], parsed, strict=True)
        ]
    return np.array(parsed, float)[codes], np.array([value is None for value in parsed])[codes]


def unreadable(table: Table, name: str, mask: np.ndarray) -> str:
    """The message for cells that are not numbers."""
    cells = table.frame[name]
    remedy = "Correct these cells."
    if types.is_datetime64_any_dtype(cells) or types.is_timedelta64_dtype(cells):
        remedy = "Convert it to a number, such as an age."
    elif looks_numeric(cells[mask].iloc[0]):
        remedy = (
            "The mark may be for decimals or for thousands: give the decimal mark as decimal='.' or ',' (--decimal)."
        )
    return f"Column {name!r} is not a number in {table.rows(mask, cells)}. {remedy}"


def is_missing(column: pd.Series) -> np.ndarray:
    if not (types.is_string_dtype(column.dtype) or isinstance(column.dtype, pd.CategoricalDtype)):
        return column.isna().to_numpy()
    return labels(column).codes < 0


def labels(column: pd.Series, levels: Collection[str] = ()) -> pd.Categorical:
    """A column as a factor. A categorical keeps its order, and anything else is sorted.

    A word such as "null" means missing, unless the column or `levels` declares it.
    """
    codes, cells = distinct(column)
    missing = MARKS_FOR_MISSING if isinstance(column.dtype, pd.CategoricalDtype) else MISSING
    names = [None if _normal(cell) in missing and label(cell) not in levels else label(cell) for cell in cells]
    present = {name for name in names if name is not None}
    order = sorted(present)
    if isinstance(column.dtype, pd.CategoricalDtype):
        order = list(dict.fromkeys(name for name in map(label, column.cat.categories) if name in present))
    index = {name: i for i, name in enumerate(order)}
    recode = np.array([-1 if name is None else index[name] for name in names] + [-1])
    return pd.Categorical.from_codes(recode[codes], pd.Index(order, dtype=object))

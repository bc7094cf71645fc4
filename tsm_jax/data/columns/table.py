"""`Table`, a file as it was read: finding a column by name, naming rows in messages, and refusing one too large."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data.columns import column_types
from tsm_jax.data.columns.column_types import ColumnType
from tsm_jax.data.columns.text import clean, fold
from tsm_jax.errors import DataError, listing, unknown


@dataclass(frozen=True)
class RowNames:
    """Names rows in messages: by their number from 1, and by their place in the source."""

    numbers: np.ndarray
    places: Any = None
    kind: str = "index"

    def __call__(self, mask: np.ndarray, values: Any = None) -> str:
        where = np.flatnonzero(mask)
        names = []
        for i in where[:5]:
            details = [] if self.places is None else [f"{self.kind} {self.places[i]}"]
            details += [] if values is None else [repr(str(np.asarray(values, object)[i])[:40])]
            names.append(f"{self.numbers[i]} ({': '.join(details)})" if details else str(self.numbers[i]))
        more = f" and {len(where) - 5:,} more" if len(where) > 5 else ""
        return f"row{'s' * (len(where) > 1)} {', '.join(names)}{more}"

    def __getitem__(self, keep: np.ndarray) -> "RowNames":
        return RowNames(self.numbers[keep], None if self.places is None else self.places[keep], self.kind)


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    rows: RowNames
    decimal: str | None = "."
    """The decimal mark of numbers held as text; None if the table does not show which it is."""
    decimal_given: bool = False
    types: dict[str, ColumnType] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    """Doubts, which are warned of."""
    remarks: tuple[str, ...] = ()
    """What is worth saying but needs no warning."""
    reading: dict[str, Any] = field(default_factory=dict)
    """Arguments of `read` that the source itself declares."""

    def type_of(self, column: str) -> ColumnType:
        return self.types.get(column, ColumnType())

    def take(self, rows: np.ndarray) -> "Table":
        return replace(self, frame=self.frame.iloc[rows].reset_index(drop=True), rows=self.rows[rows])

    def declaring(self, declared: Mapping[str, ColumnType]) -> "Table":
        """With every column in its plain form, given what the source declares by column name."""
        by_name, columns, types = {clean(name): each for name, each in declared.items()}, {}, {}
        for name in self.frame.columns:
            columns[name], types[name] = column_types.apply(self.frame[name], by_name.get(name, ColumnType()))
        return replace(self, frame=pd.DataFrame(columns, index=self.frame.index, copy=False), types=types)


def match_column(name: str, columns: Iterable[str]) -> str | None:
    """The column of this name, or else the only one that differs in case or spacing alone."""
    columns = list(columns)
    if clean(name) in columns:
        return clean(name)
    similar = [column for column in columns if fold(column) == fold(name)]
    if len(similar) > 1:
        raise DataError(f"{name!r} could be any of the columns {listing(map(repr, similar))}. Give its exact name.")
    return similar[0] if similar else None


def find_column(name: str, columns: Iterable[str], remedy: str = "") -> str:
    columns = list(columns)
    found = match_column(name, columns)
    if found is None:
        raise DataError(f"{unknown('column', name, columns)} {remedy}".strip())
    return found


def check_size(rows: int, columns: int) -> None:
    if rows > limits.ROWS or rows * columns > limits.TABLE_CELLS:
        raise DataError(
            f"The table has at least {rows:,} rows of {columns:,} columns; the limit is {limits.ROWS:,} rows and "
            f"{limits.TABLE_CELLS:,} cells. Export only the people and the columns that you need."
        )


def check_bytes(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise DataError(
            f"The file holds {size / 2**30:.1f} GiB; the limit is {limits.FILE_BYTES / 2**30:g} GiB. Export only the "
            "columns that you need."
        )


def name_columns(frame: pd.DataFrame, names: Sequence[object]) -> pd.DataFrame:
    """Apply cleaned names. Unnamed columns go if they are empty or are R's row names."""
    cleaned = [clean(name) for name in names]
    keep = [i for i, name in enumerate(cleaned) if name or (i > 0 and frame.iloc[:, i].replace("", None).notna().any())]
    final = [cleaned[i] or f"column {i + 1}" for i in keep]
    repeated = pd.Index(final)[pd.Index(final).duplicated()].unique()
    if len(repeated):
        raise DataError(f"More than one column is called {listing(map(repr, repeated))}. Rename or remove the copies.")
    return frame.iloc[:, keep].set_axis(final, axis=1).reset_index(drop=True)

"""Tables in memory, from pandas, Arrow or polars, and Parquet files."""

from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.column_types import ColumnType
from tsm_jax.data.columns.table import RowNames, Table, check_size, name_columns
from tsm_jax.data.columns.text import fold
from tsm_jax.extras import require


def as_table(
    frame: pd.DataFrame, declared: Mapping[str, ColumnType], expected: Collection[str] = (), places: Any = None
) -> Table:
    check_size(*frame.shape)
    named = name_columns(frame, list(frame.columns))
    rows = RowNames(np.arange(1, len(frame) + 1), places)
    return Table(named, rows, cells.decimal_mark(named, expected)).declaring(declared)


def _to_pandas(table: Any) -> pd.DataFrame:
    """An Arrow table. Dates stay within their own range, and factors get the indices that pandas can hold."""
    arrow = require("pyarrow", "parquet", "Reading Arrow and polars tables")
    for i, column in enumerate(table.schema):
        if arrow.types.is_dictionary(column.type) and "view" in str(column.type.value_type):
            pieces = [
                arrow.DictionaryArray.from_arrays(piece.indices.cast("int32"), piece.dictionary.cast("string"))
                for piece in table.column(i).chunks
            ]
            table = table.set_column(i, column.name, arrow.chunked_array(pieces, arrow.dictionary("int32", "string")))
    return _without_arrow(table.to_pandas(date_as_object=False))


def _without_arrow(frame: pd.DataFrame) -> pd.DataFrame:
    """pandas' Arrow-backed columns as its own."""
    backed = [i for i, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.ArrowDtype)]
    frame = frame.copy(deep=False)
    for i in backed:
        arrow = require("pyarrow", "parquet", "Reading Arrow columns")
        frame.isetitem(i, _to_pandas(arrow.table({"column": frame.iloc[:, i].array}))["column"].array)
    return frame


def from_pandas(frame: pd.DataFrame, expected: Collection[str]) -> Table:
    """A level of the index counts as a column only if it is asked for."""
    absent = set(map(fold, expected)) - set(map(fold, frame.columns))
    levels = [name for name in frame.index.names if name is not None and fold(name) in absent]
    whole = frame.reset_index(levels) if levels else frame
    return as_table(_without_arrow(whole), {}, expected, frame.index)


def is_arrow(source: object) -> bool:
    return hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema")


def from_arrow(source: object, expected: Collection[str]) -> Table:
    arrow = require("pyarrow", "parquet", "Reading Arrow and polars tables")
    return as_table(_with_index(_to_pandas(arrow.table(source))), {}, expected)


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """A named index that pandas stored becomes columns again."""
    return frame.reset_index(drop=all(name is None or name in frame for name in frame.index.names))


def read_parquet(path: Path) -> Table:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet files")
    metadata = parquet.read_metadata(path)
    check_size(metadata.num_rows, metadata.num_columns)
    return as_table(_with_index(_to_pandas(parquet.read_table(path))), {})

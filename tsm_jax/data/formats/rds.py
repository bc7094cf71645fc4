"""RDS files: R data frames, with the column classes that R users' data really have."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.columns.column_types import DAY, ColumnType, TimeCoding, by_code
from tsm_jax.data.columns.table import Table
from tsm_jax.data.formats.frames import as_table
from tsm_jax.errors import DataError, listing
from tsm_jax.extras import require

_DAYS = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
Attributes = Mapping[str, Any]


class _Typed(NamedTuple):
    values: Any
    declared: ColumnType


class _Frame(NamedTuple):
    columns: Mapping[str, Any]


def _floats(values: Any) -> np.ndarray:
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a signalling NaN


def _date_times(values: Any, attributes: Attributes) -> _Typed:
    """With no zone, R shows the reader's own local time, which the file does not hold."""
    zone = str(attributes["tzone"][0]) if len(attributes.get("tzone", ())) else ""
    return _Typed(_floats(values), ColumnType(clock=TimeCoding("1970-01-01", 1), zone=zone or None))


def _labelled(values: Any, attributes: Attributes) -> _Typed:
    """haven's value labels, and the values that SPSS declares missing."""
    is_text, named = np.asarray(values).dtype.kind not in "iuf", attributes.get("labels", {})
    missing = list(np.asarray(attributes.get("na_values", [])))
    if "na_range" in attributes:
        missing.append(tuple(np.asarray(attributes["na_range"])))
    codes = named.to_series() if hasattr(named, "to_series") else named if isinstance(named, Mapping) else {}
    labels = {code: text for text, code in codes.items()}
    return _Typed(values if is_text else _floats(values), ColumnType(labels=by_code(labels), missing=tuple(missing)))


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    levels = [*attributes["levels"], None]
    return pd.Categorical(
        [levels[code - 1] for code in np.ma.filled(codes, 0)], pd.Index([str(x) for x in levels if x is not None])
    )


def _integer64(values: Any, _: object) -> Any:
    integers = np.ascontiguousarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


_CLASSES = {
    "data.frame": lambda columns, _: _Frame(columns),
    "factor": _factor,
    "Date": lambda values, _: _Typed(_floats(values), ColumnType(clock=TimeCoding("1970-01-01", DAY))),
    "POSIXct": _date_times,
    "difftime": lambda values, attributes: _floats(values) * _DAYS[str(attributes["units"][0])],
    "haven_labelled": _labelled,
    "integer64": _integer64,
}


def _vector(column: Any) -> Any:
    """One value for each row; None for a matrix, a nested table or a list of fields."""
    if isinstance(column, Mapping | _Frame):
        return None
    if isinstance(column, list):
        return column
    if np.ndim(column) == 2 and column.shape[1] == 1:  # as scale() returns
        column = np.asarray(column)[:, 0]
    if np.ndim(column) != 1:
        return None
    if isinstance(column, np.ndarray) and column.dtype.kind == "f":
        return _floats(column)
    return np.where(column.mask, None, column.data) if np.ma.is_masked(column) else column


def _keep_names_of_labels(parsed: Any) -> None:
    """rdata drops the names of a character vector, which are the labels of text codes. It keeps those of a list."""
    kinds = type(parsed.object.info.type)
    for column in parsed.object.value if parsed.object.info.type is kinds.VEC else ():
        attribute = column.attributes
        while attribute is not None and attribute.info.type is kinds.LIST:
            (value, following), tag = attribute.value, attribute.tag.referenced_object or attribute.tag
            if tag.value.value == b"labels" and value.info.type is kinds.STR and value.attributes is not None:
                value.info.type = kinds.VEC
            attribute = following


def read_rds(path: Path, encoding: str | None) -> Table:
    rdata = require("rdata", "rds", "Reading RDS files")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # a tibble falls back to a data frame
        parsed = rdata.parser.parse_file(path)
        _keep_names_of_labels(parsed)
        result = rdata.conversion.convert(parsed, constructor_dict=_CLASSES, default_encoding=encoding)
    if not isinstance(result, _Frame):
        raise DataError(f"{path.name} holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    columns, declared = {}, {}
    for name, column in result.columns.items():
        values, declared[str(name)] = column if isinstance(column, _Typed) else (column, ColumnType())
        columns[str(name)] = _vector(values)
    unread = tuple(name for name, values in columns.items() if values is None)
    frame = pd.DataFrame({name: values for name, values in columns.items() if values is not None}).infer_objects()
    remark = f"{listing(map(repr, unread))} is not a plain vector, and is not read. In R, convert it if it is needed."
    return replace(as_table(frame, declared), remarks=(remark,) if unread else ())

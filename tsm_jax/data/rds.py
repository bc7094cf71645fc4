"""R data frames, with the column classes that R users' data really have."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.errors import DataError

_DAYS = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}


class _Labelled(NamedTuple):
    values: np.ndarray
    labels: dict[Any, str]


class Frame(NamedTuple):
    frame: pd.DataFrame
    labels: dict[str, dict[Any, str]]


def _floats(values: Any) -> np.ndarray:
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a signalling NaN


def _dates(values: Any, seconds: int) -> Any:
    since = _floats(values) * seconds
    return pd.to_datetime(np.where(np.isfinite(since), since.round(), np.nan), unit="s")


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """haven's value labels, and the values that SPSS declares missing."""
    if np.asarray(values).dtype.kind not in "iuf":
        return values
    numbers = _floats(values)
    low, high = attributes.get("na_range", (np.nan, np.nan))
    missing = np.isin(numbers, attributes.get("na_values", [])) | ((numbers >= low) & (numbers <= high))
    named = attributes.get("labels")
    labels = {} if named is None else {code: str(text) for text, code in named.to_series().items()}
    return _Labelled(np.where(missing, np.nan, numbers), labels)


def _factor(codes: Any, attributes: Mapping[str, Any]) -> pd.Categorical:
    levels = [*attributes["levels"], None]
    return pd.Categorical(
        [levels[code - 1] for code in np.ma.filled(codes, 0)], pd.Index([str(x) for x in levels if x is not None])
    )


def _integer64(values: Any, _: object) -> Any:
    integers = np.ascontiguousarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _frame(columns: Mapping[str, Any], _: object) -> Frame:
    plain, labels = {}, {}
    for name, column in columns.items():
        if isinstance(column, _Labelled):
            column, labels[str(name)] = column
        if np.ndim(column) == 2 and column.shape[1] == 1:  # as scale() returns
            column = np.asarray(column)[:, 0]
        if isinstance(column, Mapping | Frame) or (not isinstance(column, list) and np.ndim(column) != 1):
            raise DataError(f"Column {name!r} is not a plain vector. In R, remove it or convert it, as with as.Date().")
        plain[str(name)] = np.where(column.mask, None, column.data) if np.ma.is_masked(column) else column
    return Frame(pd.DataFrame(plain).infer_objects(), labels)


def read_rds(rdata: ModuleType, path: Path, encoding: str | None) -> Frame:
    classes = {
        "data.frame": _frame,
        "factor": _factor,
        "Date": lambda values, _: _dates(values, 86400),
        "POSIXct": lambda values, _: _dates(values, 1),
        "difftime": lambda values, attributes: _floats(values) * _DAYS[str(attributes["units"][0])],
        "haven_labelled": _labelled,
        "integer64": _integer64,
    }
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # a tibble falls back to a data frame
        result = rdata.read_rds(path, constructor_dict=classes, default_encoding=encoding)
    if not isinstance(result, Frame):
        raise DataError(f"{path.name} holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
    return result

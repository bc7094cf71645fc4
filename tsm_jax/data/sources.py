"""Open a DataFrame or a file of any supported format as a `Table`."""

import importlib
import os
import re
import zipfile
from collections.abc import Collection
from dataclasses import replace
from itertools import islice
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data import cells, delimited, rds
from tsm_jax.data.table import RowNames, Table, check_size, clean, name_columns
from tsm_jax.errors import DataError, choose, listing

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_READSTAT = {".sav": "sav", ".zsav": "sav", ".por": "por", ".dta": "dta", ".sas7bdat": "sas7bdat", ".xpt": "xport"}
_DATE_FORMAT = re.compile(r"%-?t?d|MOYR|QYR|WKYR|EURDF(DD|DE|MY|WDX|WKX)|DDMMYY|MMDDYY|YYMMDD|MONYY|NLDATE|WORDDAT")
"""Date formats of Stata, SPSS and SAS that pyreadstat would leave as raw days or seconds."""
_DATETIME_FORMAT = re.compile(r"%-?t[cC]")
_UNSUPPORTED = {
    **dict.fromkeys((".xls", ".ods", ".xlsb"), "Save it as .xlsx or CSV."),
    **dict.fromkeys((".rdata", ".rda"), "Save the data frame with saveRDS()."),
    **dict.fromkeys((".zip", ".gz", ".bz2", ".xz", ".7z"), "Unpack it first."),
    **dict.fromkeys((".pkl", ".pickle", ".json", ".nc"), "Save the table as CSV or Parquet."),
}


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise DataError(
            f'{purpose} needs {package}. Run: pip install {package} (or, in a clone, pip install ".[{extra}]").'
        ) from None


def _from_frame(frame: pd.DataFrame, expected: Collection[str] = (), indexed: bool = False) -> Table:
    check_size(*frame.shape)
    rows = RowNames(np.arange(1, len(frame) + 1), frame.index if indexed else None)
    named = name_columns(frame, list(frame.columns))
    return Table(named, rows, cells.decimal_mark(named, expected))


def _excel(path: Path, expected: Collection[str], sheet: str | None) -> Table:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    with zipfile.ZipFile(path) as archive:
        _check_bytes(sum(entry.file_size for entry in archive.infolist()))

    def records(name: str) -> Any:
        book[name].reset_dimensions()  # some writers declare a wrong size, which would cut rows off
        width = max(map(len, islice(book[name].iter_rows(values_only=True), delimited.HEAD)), default=0)
        for number, row in enumerate(book[name].iter_rows(values_only=True), start=1):
            if any(cell is not None and clean(cell) for cell in row):
                yield number, ["" if cell is None else cell for cell in row] + [""] * (width - len(row))

    book = openpyxl.load_workbook(path, read_only=True, data_only=True)
    try:
        if sheet is None:
            heads = {page.title: list(islice(records(page.title), delimited.HEAD)) for page in book.worksheets}
            filled = [name for name, head in heads.items() if head]
            likely = [name for name in filled if delimited.find_header(heads[name], expected)[1]] or filled
            if len(likely) > 1:
                raise DataError(f"Sheets {listing(map(repr, likely))} all hold data. Choose one with sheet= (--sheet).")
            sheet = (likely or list(heads))[0]
        frame, rows = delimited.tabulate(records(choose("sheet", sheet, book.sheetnames)), expected, "sheet row")
    finally:
        book.close()
    return Table(frame, rows, cells.decimal_mark(frame, expected))


def _parquet(path: Path) -> Table:
    parquet = require("pyarrow.parquet", "parquet", "Reading Parquet files")
    metadata = parquet.read_metadata(path)
    check_size(metadata.num_rows, metadata.num_columns)
    frame = parquet.read_table(path).to_pandas()
    return _from_frame(frame.reset_index(drop=all(name is None or name in frame for name in frame.index.names)))


def _readstat(path: Path, encoding: str | None) -> Table:
    reader = getattr(
        require("pyreadstat", "stats", "Reading SPSS, Stata and SAS files"), f"read_{_READSTAT[path.suffix.lower()]}"
    )
    options = {"encoding": encoding} if encoding else {}
    _, metadata = reader(str(path), metadataonly=True, **options)
    check_size(metadata.number_rows or 0, metadata.number_columns)
    formats = sorted(set(filter(None, metadata.original_variable_types.values())))
    dates, moments = (list(filter(pattern.match, formats)) for pattern in (_DATE_FORMAT, _DATETIME_FORMAT))
    # Codes stay codes, and declared missing values become NaN.
    frame, metadata = reader(str(path), extra_date_formats=dates, extra_datetime_formats=moments, **options)
    labels = {clean(name): mapping for name, mapping in metadata.variable_value_labels.items()}
    return replace(_from_frame(frame), labels=labels)


def _rds(path: Path, encoding: str | None) -> Table:
    frame, labels = rds.read_rds(require("rdata", "rds", "Reading RDS files"), path, encoding)
    return replace(_from_frame(frame), labels={clean(name): mapping for name, mapping in labels.items()})


def _check_bytes(size: int) -> None:
    if size > limits.FILE_BYTES:
        raise DataError(
            f"The file holds {size / 2**30:.1f} GiB; the limit is {limits.FILE_BYTES / 2**30:g} GiB. Export only the "
            "columns that you need."
        )


def _from_file(path: Path, expected: Collection[str], encoding: str | None, sheet: str | None) -> Table:
    suffix = path.suffix.lower()
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the path.")
    if suffix in _UNSUPPORTED:
        raise DataError(f"{suffix} files are not read. {_UNSUPPORTED[suffix]}")
    _check_bytes(path.stat().st_size)
    try:
        if suffix in (".xlsx", ".xlsm"):
            return _excel(path, expected, sheet)
        if suffix in (".parquet", ".pq"):
            return _parquet(path)
        if suffix in _READSTAT:
            return _readstat(path, encoding)
        if suffix == ".rds":
            return _rds(path, encoding)
        return delimited.read_delimited(path, expected, encoding)
    except DataError:
        raise
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise DataError(
            f"{path.name} cannot be read as a {suffix or 'text'} file ({error}). Check that it is whole and has the "
            "right extension, or export it again."
        ) from error


def open_table(
    source: Source,
    expected: Collection[str],
    *,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Table:
    """Read `source`. The `expected` column names help to find the header, separator and sheet."""
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, expected, indexed=True)
    elif isinstance(source, str | os.PathLike):
        table = _from_file(Path(source).expanduser(), expected, encoding, sheet)
    else:
        raise DataError(f"Data must be a file path or a pandas DataFrame, not {type(source).__name__}.")
    if not len(table.frame):
        raise DataError("The data are empty: there are no rows. Check the file or the selection.")
    if decimal is not None:
        table = replace(table, decimal=choose("decimal mark", decimal, ".,"), decimal_given=True)
    return table

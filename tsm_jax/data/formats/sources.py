"""Choose the reader for a file by its extension, or for a table in memory, and refuse formats that are not read."""

import os
import re
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeAlias

import pandas as pd

from tsm_jax.data.columns.covariates import other_columns
from tsm_jax.data.columns.table import Table, check_bytes
from tsm_jax.data.formats import companion, compressed, delimited, excel, frames, rds, readstat
from tsm_jax.errors import DataError, choose


class ArrowTable(Protocol):
    """A table of pyarrow, polars, or any other library that speaks Arrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> Any: ...


Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame | ArrowTable

_EXCEL, _PARQUET = (".xlsx", ".xlsm"), (".parquet", ".pq")
_UNSUPPORTED = {
    **dict.fromkeys((".xls", ".ods", ".xlsb"), "Save it as .xlsx or CSV."),
    **dict.fromkeys((".rdata", ".rda"), "Save the data frame with saveRDS()."),
    **dict.fromkeys((".7z", ".zst", ".tar", ".tgz", ".rar"), "Unpack it first."),
    **dict.fromkeys((".pkl", ".pickle", ".json", ".nc"), "Save the table as CSV or Parquet."),
}


def is_read_as_text(name: str | Path) -> bool:
    return Path(name).suffix.lower() not in (*_EXCEL, *_PARQUET, *readstat.READERS, ".rds", *_UNSUPPORTED)


def _unpacked(path: Path) -> bytes:
    name, content = compressed.unpacked(path)
    if path.suffix.lower() in compressed.SUFFIXES and not is_read_as_text(name):
        raise DataError(f"{path.name} holds {name}, and only text is read packed. Unpack it first.")
    return content


@contextmanager
def _reading(path: Path) -> Iterator[str]:
    """Gives the file's suffix, and says clearly why it cannot be read."""
    suffix = path.suffix.lower()
    if not path.is_file():
        raise DataError(f"There is no file {str(path)!r}. Check the path.")
    if suffix in _UNSUPPORTED:
        raise DataError(f"{suffix} files are not read. {_UNSUPPORTED[suffix]}")
    check_bytes(path.stat().st_size)
    try:
        yield suffix
    except DataError:
        raise
    except Exception as error:  # each reader has errors of its own for a damaged file
        raise DataError(
            f"{path.name} cannot be read as a {suffix or 'text'} file ({error}). Check that it is whole and has the "
            "right extension, or export it again."
        ) from error


def _from_file(path: Path, expected: Collection[str], encoding: str | None, sheet: str | None) -> Table:
    with _reading(path) as suffix:
        if suffix in _EXCEL:
            return excel.read_excel(path, expected, sheet)
        if suffix in _PARQUET:
            return frames.read_parquet(path)
        if suffix in readstat.READERS:
            return readstat.read_readstat(path, encoding)
        if suffix == ".rds":
            return rds.read_rds(path, encoding)
        return companion.applied(delimited.read_delimited(_unpacked(path), expected, encoding), path)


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
        table = frames.from_pandas(source, expected)
    elif isinstance(source, str | os.PathLike):
        table = _from_file(Path(source).expanduser(), expected, encoding, sheet)
    elif frames.is_arrow(source):
        table = frames.from_arrow(source, expected)
    else:
        lazy = " Call its collect() first." if hasattr(source, "collect") else ""
        raise DataError(
            f"Data must be a file path or a pandas DataFrame, or a polars or Arrow table, not {type(source).__name__}."
            + lazy
        )
    if not len(table.frame):
        raise DataError("The data are empty: there are no rows. Check the file or the selection.")
    if decimal is not None:
        table = replace(table, decimal=choose("decimal mark", decimal, ".,"), decimal_given=True)
    return table


def _heading(name: object) -> str:
    """As it stood in the file that pandas read, which numbers its repeats and names its gaps."""
    return re.sub(r"^Unnamed: .*|(?<=\D)\.\d+$", "", str(name))


def open_cells(
    source: Source, expected: Collection[str], *, encoding: str | None = None, sheet: str | None = None
) -> list[delimited.Record]:
    """Every line as it stands, titles and headings too, for a table that has a layout of its own."""
    if isinstance(source, str | os.PathLike):
        with _reading(path := Path(source).expanduser()) as suffix:
            if suffix in _EXCEL:
                return excel.read_cells(path, expected, sheet)
            if is_read_as_text(path):
                return delimited.read_cells(_unpacked(path), expected, encoding)
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index(allow_duplicates=True) if any(source.index.names) else source
    else:
        frame = other_columns(open_table(source, expected, encoding=encoding), [])
    headings = [list(map(_heading, frame.columns.get_level_values(k))) for k in range(frame.columns.nlevels)]
    return list(enumerate([*headings, *frame.astype(object).where(frame.notna(), "").to_numpy()], start=1))


def is_synthetic(source: Source) -> bool:
    return isinstance(source, pd.DataFrame) and source.attrs.get("synthetic") is True

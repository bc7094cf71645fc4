"""Excel workbooks."""

import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import Table, check_bytes
from tsm_jax.data.columns.text import clean
from tsm_jax.data.formats import delimited
from tsm_jax.errors import DataError, choose, listing
from tsm_jax.extras import require


@contextmanager
def _opened(path: Path, expected: Collection[str], sheet: str | None) -> Iterator[Iterator[delimited.Record]]:
    openpyxl = require("openpyxl", "excel", "Reading Excel files")
    with zipfile.ZipFile(path) as archive:
        check_bytes(sum(entry.file_size for entry in archive.infolist()))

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
        yield records(choose("sheet", sheet, book.sheetnames))
    finally:
        book.close()


def read_cells(path: Path, expected: Collection[str], sheet: str | None) -> list[delimited.Record]:
    with _opened(path, expected, sheet) as records:
        return list(records)


def read_excel(path: Path, expected: Collection[str], sheet: str | None) -> Table:
    with _opened(path, expected, sheet) as records:
        frame, rows = delimited.tabulate(records, expected, "sheet row")
    return Table(frame, rows, cells.decimal_mark(frame, expected))

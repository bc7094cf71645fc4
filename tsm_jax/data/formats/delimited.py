"""CSV and other delimited text: detect its encoding and separator, and find the header, in a workbook's sheet too."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from itertools import chain, islice

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import RowNames, Table, check_size, name_columns
from tsm_jax.data.columns.text import MISSING, fold
from tsm_jax.errors import DataError

Record = tuple[int, Sequence[object]]
"""A line number and the cells on that line."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_SEPARATORS = "\t;|, "
HEAD = 100
"""The header is looked for in this many lines."""
_BATCH = 100_000


def _decode(raw: bytes, encoding: str | None) -> tuple[str, tuple[str, ...]]:
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    head = raw[:400]
    if marked is None and head.count(0) > len(head) / 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    chosen = encoding or marked
    for name in [chosen] if chosen else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(name)
        except UnicodeDecodeError as error:
            if name == "utf-8" and len(re.findall(rb"[\xc2-\xc5\xd0\xd1][\x80-\xbf]", raw[:1_000_000])) > 1:
                line = raw.count(b"\n", 0, error.start) + 1
                raise DataError(
                    f"The file mixes UTF-8 with another encoding on line {line}. Retype that line, or give encoding=."
                ) from None
            continue
        except LookupError:
            raise DataError(f"Unknown encoding {name!r}. Use a name such as 'utf-8' or 'cp1250'.") from None
        if "\0" in text:
            break
        guessed = "The file is not UTF-8 and was read as Windows-1252. If labels look wrong, give encoding=."
        return text.lstrip("\ufeff").removesuffix("\x1a"), (guessed,) * (chosen is None and name == "cp1252")
    raise DataError(
        "The file is not text in a known encoding. Save it as CSV in UTF-8, give encoding= (--encoding), or give "
        "it the extension of its real format, such as .xlsx or .sav."
    )


def _holds_a_row(cell: str, separator: str, width: int) -> bool:
    """Whether a cell of several lines has what looks like a row of data among them."""
    rows = (line.split(separator) for line in cell.split("\n")[1:])
    return any(len(row) >= width - 1 and any(map(cells.looks_numeric, row)) for row in rows)


def _records(text: str, separator: str) -> Iterator[Record]:
    lines: Iterable[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if reader.line_num > line and any(_holds_a_row(cell, separator, len(record)) for cell in record):
                raise csv.Error("a quotation mark is not closed, so it swallows the next rows")
            if any(map(str.strip, record)):
                yield line, record
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(f"Line {line} cannot be read: {error}. Check its quotation marks.") from None


def find_header(head: Sequence[Record], expected: Collection[str]) -> tuple[int, int]:
    """Which record is the header, and how many of the expected names it has."""
    wanted = {fold(name) for name in expected}

    def merit(i: int) -> tuple[int, int, int]:
        filled = [fold(cell) for cell in head[i][1] if fold(cell)]
        known = len(wanted & set(filled))
        words = sum(not cells.looks_numeric(cell) for cell in filled)
        return (known, 0, -i) if known > 1 or known == len(wanted) > 0 else (0, words, -i)

    # Failing known names: a header comes before the data, so before the first mostly numeric line.
    numeric = (i for i, (_, row) in enumerate(head) if 2 * sum(map(cells.looks_numeric, row)) > len(row))
    best = max(range(len(head)), key=merit)
    if not merit(best)[0]:
        best = max(range(max(next(numeric, len(head)), 1)), key=merit)
    return best, merit(best)[0]


def _separator(text: str, expected: Collection[str]) -> str:
    def merit(separator: str) -> tuple[int, bool, bool]:
        try:
            head = list(islice(_records(text[:1_000_000], separator), HEAD))
        except DataError:
            return -1, False, False
        if not head:
            return -1, False, False
        start, known = find_header(head, expected)
        width, count = Counter(len(row) for _, row in head[start:]).most_common(1)[0]
        splits = width > 1 and len(head[start][1]) > 1 and (separator != " " or known > 0)
        return known, splits, splits and count == len(head) - start

    best = max(_SEPARATORS, key=merit)
    if merit(",")[0] < 0 and not merit(best)[1]:
        return ","  # reading with it reports the line at fault
    return best if merit(best)[1] else "\t" if "\t" in text[:1000] else ";" if ";" in text[:1000] else ","


def _has_row_names(header: Sequence[object], body: Sequence[Record], any_names: bool) -> bool:
    """R's write.table gives its row names no heading, so every row is one cell longer than the header.

    A decimal comma between commas does that too. So unless `any_names`, they must count 1, 2, 3.
    """
    if len(body) < 2 or any(len(row) != len(header) + 1 for _, row in body):
        return False
    names = [row[0] for _, row in body]
    if names == [str(i) for i in range(1, len(body) + 1)]:
        return True
    return any_names and len(set(names)) == len(names) and any(fold(row[-1]) for _, row in body)


def tabulate(
    records: Iterable[Record], expected: Collection[str], kind: str, any_row_names: bool = False
) -> tuple[pd.DataFrame, RowNames]:
    """Records as a table of raw cells, skipping whatever stands above the header."""
    records = iter(records)
    head = list(islice(records, HEAD))
    if not head:
        raise DataError("The file is empty. It needs a header and at least one row.")
    start, _ = find_header(head, expected)
    header, body = list(head[start][1]), head[start + 1 :]
    if all(cells.looks_numeric(cell) or fold(cell) in MISSING for cell in header):
        raise DataError(f"{kind.capitalize()} {head[start][0]} holds numbers, not column names. Add a header.")
    for line, row in head[:start]:
        if len(row) == len(header) and sum(map(cells.looks_numeric, row)) > max(2, len(row) / 2):
            raise DataError(
                f"{kind.capitalize()} {line} looks like data, but stands above the header. Put the header first."
            )
    while body and not fold(header[-1]) and len(header) > max(len(row) for _, row in body):
        header.pop()
    if _has_row_names(header, body, any_row_names):
        header.insert(0, "")
    width, frames, lines = len(header), [], []
    rest = chain(body, records)
    while batch := list(islice(rest, _BATCH)):
        for line, row in batch:
            if len(row) != width and (len(row) < width or any(map(fold, row[width:]))):
                raise DataError(
                    f"{kind.capitalize()} {line} has {len(row)} cells, but the header on {kind} {head[start][0]} has "
                    f"{width}. Remove notes and totals, keep empty cells, write no row names, and quote cells that "
                    "contain the separator."
                )
        lines += [line for line, _ in batch]
        check_size(len(lines), width)
        frames.append(pd.DataFrame([row[:width] for _, row in batch], dtype=object))
    frame = pd.concat(frames) if frames else pd.DataFrame(columns=range(width))
    return name_columns(frame, header), RowNames(np.arange(1, len(lines) + 1), np.array(lines), kind)


def _separated(text: str, expected: Collection[str]) -> tuple[str, str]:
    """The text without any line that declares its separator, and the separator."""
    declared = re.match(r'"?sep=(.)"?(?=[\r\n])', text)
    return (text[declared.end() :], declared[1]) if declared else (text, _separator(text, expected))


def read_cells(content: bytes, expected: Collection[str], encoding: str | None) -> list[Record]:
    return list(_records(*_separated(_decode(content, encoding)[0], expected)))


def read_delimited(content: bytes, expected: Collection[str], encoding: str | None) -> Table:
    text, notes = _decode(content, encoding)
    text, separator = _separated(text, expected)
    quoted = all(line.startswith('"') for line in text[:10_000].splitlines()[:3])
    frame, rows = tabulate(_records(text, separator), expected, "line", separator != "," or quoted)
    return Table(frame, rows, cells.decimal_mark(frame, expected, separator), notes=notes)

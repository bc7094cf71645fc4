"""The `.types.json` file beside a CSV, with what a CSV cannot hold: factors, labels, dates and the sampling design.

`docs/reference/files.md` describes the format.
"""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.column_types import ColumnType
from tsm_jax.data.columns.table import Table
from tsm_jax.errors import DataError, listing

FORMAT = "tsm_jax column types"
FORMAT_VERSION = 2
ROLES = ("count", "weights", "cluster", "strata", "lonely", "entry", "at_baseline")
RUNS_AS_FORMULA = re.compile(r"'* *[=+\-@\t\r\n]")
"""Text that is written with one more apostrophe in front, so that a spreadsheet does not run it."""


def path_beside(path: Path) -> Path:
    return path.with_name(f"{path.name}.types.json")


def as_record(types: dict[str, ColumnType], reading: dict[str, Any]) -> dict[str, Any]:
    columns = {
        name: {"levels": each.levels, "labels": dict(each.labels), "dates": each.iso_dates}
        for name, each in types.items()
    }
    return {"format": FORMAT, "format_version": FORMAT_VERSION, "columns": columns, "reading": reading}


def _declared(path: Path) -> tuple[dict[str, ColumnType], dict[str, Any]]:
    """The types, and the arguments of `read`, which version 1 lacks."""
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        if record["format_version"] <= FORMAT_VERSION:
            reading = {role: name for role, name in record.get("reading", {}).items() if role in ROLES}
            types = {
                name: ColumnType(
                    each["levels"] and tuple(map(str, each["levels"])), dict(each["labels"]), iso_dates=each["dates"]
                )
                for name, each in record["columns"].items()
            }
            return types, reading
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise DataError(f"{path.name} is damaged ({error}). Write it again with tsm check --out.") from None
    raise DataError(f"{path.name} has a format version newer than this release reads. Upgrade tsm_jax.")


def _unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and RUNS_AS_FORMULA.match(cell) else cell


def applied(table: Table, beside: Path) -> Table:
    """The table of the text file `beside`, with what its companion declares, if it has one."""
    if not (path := path_beside(beside)).is_file():
        return table
    (types, reading), frame, stale = _declared(path), table.frame.rename(columns=_unescaped), []
    for name in [name for name in types if name in frame.columns]:
        frame[name] = frame[name].map(_unescaped)
        levels = types[name].levels
        if levels is not None and not set(cells.labels(pd.Series(frame[name]), levels).categories) <= set(levels):
            stale.append(name)
            del types[name]
    note = f"{listing(stale)} has values that {path.name} does not list, and is read without it. Check its levels."
    return replace(table, frame=frame, reading=reading, notes=table.notes + ((note,) if stale else ())).declaring(types)

"""Write a cohort as a CSV of one row per person (`tsm check --out`), so that it reads back as the same data."""

from pathlib import Path
from typing import Any

import pandas as pd

from tsm_jax.data.cohort import Data, as_table, is_truncated, own_history, survey_of
from tsm_jax.data.columns.column_types import ColumnType
from tsm_jax.data.columns.text import label
from tsm_jax.data.formats import companion
from tsm_jax.data.formats.sources import is_read_as_text
from tsm_jax.data.visits.wide import as_list
from tsm_jax.errors import DataError, listing
from tsm_jax.output import files


def _needs_its_levels(column: pd.Series) -> bool:
    """A declared factor does, and so do IDs such as 007, which reading as numbers would change."""
    levels = list(column.cat.categories)
    as_numbers = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").astype(float)
    return bool(column.cat.ordered) or (bool(as_numbers.notna().all()) and list(map(label, as_numbers)) != levels)


def _lost_types(data: Data) -> dict[str, ColumnType]:
    """The columns that a CSV alone would change, with their types."""
    table, columns, lost = as_table(data), data.to_frame().columns, {}
    written = columns[len(columns) - table.frame.shape[1] :]
    for (name, column), written_as in zip(table.frame.items(), written, strict=True):
        is_factor = isinstance(column.dtype, pd.CategoricalDtype)
        levels, labels = list(column.cat.categories) if is_factor else [], table.type_of(str(name)).labels
        declared = is_factor and _needs_its_levels(column)
        escaped = any(companion.RUNS_AS_FORMULA.match(text) for text in (written_as, *levels))
        dated = pd.api.types.is_datetime64_any_dtype(column)
        if declared or labels or escaped or dated:
            lost[written_as] = ColumnType(tuple(levels) if declared else None, labels, iso_dates=dated)
    return lost


def _reading(data: Data) -> dict[str, Any]:
    """The arguments of `read` that the written table needs."""
    history, survey = own_history(data), survey_of(data)
    reading: dict[str, Any] = survey.columns | ({"lonely": "certainty"} if survey.certainty else {})
    if history is not None and not history.complete:
        role = "at_baseline" if history.has_baseline_tests else "entry"
        return reading | {role: role}
    if history and (is_truncated(data) or (data.right == 0).any() or history.interval_censored is not None):
        raise DataError(
            "One row per person cannot hold truncation, findings at baseline or symptoms within an interval. Leave out "
            "--out, and give the visits themselves to tsm fit."
        )
    return reading


def write_cohort(path: Path, data: Data, overwrite: bool) -> list[str]:
    """Returns what the user must know to read it back."""
    lost, beside, reading, notes = _lost_types(data), companion.path_beside(path), _reading(data), []
    if reading:
        flags = (f"--{role.replace('_', '-')} {','.join(as_list(names))}" for role, names in reading.items())
        notes.append(f"{beside.name} says how to read it: {' '.join(flags)}. Keep the two files together.")
    if absent := sum(survey_of(data).absent):
        notes.append(f"{absent:,} sampled units have no row in it, so its standard errors differ from the visits' own.")
    needs_companion = bool(lost or reading) or beside.exists()  # an old one must not describe the new file
    files.prepare(path.parent, [path.name, beside.name] if needs_companion else [path.name], overwrite)
    files.write_csv(path, data.to_frame(), overwrite, private=True)
    if needs_companion:
        files.write_json(beside, companion.as_record(lost, reading), overwrite, like=path)
    if lost:
        notes.append(
            f"A CSV cannot hold the types, levels or labels of {listing(lost)}, so they are in {beside.name}. Keep "
            "the two files together; other software sees plain text and numbers."
        )
    if not is_read_as_text(path):
        notes.append(f"{path.name} is a CSV file, whatever its name. It must end in .csv to be read back.")
    return notes

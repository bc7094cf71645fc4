"""Who is known to have died, from the rows with no test: as `dead=` says, or as a finding's name and place agree."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells, findings
from tsm_jax.data.columns.covariates import full_labels
from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.text import fold
from tsm_jax.errors import listing

_DEATH = re.compile(r"(?<![a-z])(dead|deaths?|died|deceased)(?![a-z])")
_NO_DEATH = re.compile(rf"(?<![a-z])(not|no|non)[ _-]{_DEATH.pattern}")
_ALIVE = re.compile(
    r"\bexit(ed)?\b|censor|emigrat|moved|withdr|^lost|ltfu|(^|study |follow.?up )end$|end of (study|follow|obs)|\beof\b"
    r"|untested|alive|entry|enrol|no test"
)
_SEVERAL = 10


def is_named_as_death(name: str) -> bool:
    """No more than a sign. The graph's shape, or the row's place in a history, must agree."""
    return bool(_DEATH.search(fold(name))) and not _NO_DEATH.search(fold(name))


class Deaths(NamedTuple):
    died: np.ndarray
    """By person's code."""
    doubts: list[str]
    """Why it cannot be told who is alive, if so."""


def without_a_test(table: Table, column: str, frame: pd.DataFrame) -> pd.DataFrame:
    """Those rows of the visits' frame, with their `finding` in words, and whether a test or any row follows."""
    labels, rows = full_labels(table, column), frame[frame["state"] <= 0]
    text = pd.Series(cells.labels(table.frame[column][rows.index]), rows.index).astype(object)
    last_test = frame["time"].where(frame["state"] > 0).groupby(frame["person"]).max()
    first_row = frame["time"].where(frame["observed"]).groupby(frame["person"]).min()
    return rows.assign(
        finding=text.map(lambda cell: labels.get(cell, cell)),
        is_tested_later=rows["time"] < rows["person"].map(last_test),
        is_first=~(rows["time"] > rows["person"].map(first_row)),
    )


def deaths_in(table: Table, column: str, frame: pd.DataFrame, asked: Mapping[str, Any]) -> Deaths:
    died, unclear = np.zeros(frame["person"].max() + 1, bool), []
    if asked["dead"] is not None:
        died[frame["person"][findings.among(table, column, asked["dead"])[frame.index]]] = True
        return Deaths(died, [])
    for finding, own in without_a_test(table, column, frame).groupby("finding"):
        ends_histories = (own["ends"].all() or own["is_tested_later"].mean() <= 0.1) and not own["is_first"].all()
        is_telling = own["observed"].all() or len(own) >= _SEVERAL  # an ignored test may happen to be a last row
        if is_named_as_death(str(finding)):
            died[own["person"][own["ends"] | ~own["is_tested_later"]]] = True
        elif ends_histories and is_telling and not _ALIVE.search(fold(str(finding)).replace("_", " ")):
            unclear.append(finding)
    doubt = (
        f"No test follows the finding {listing(map(repr, unclear))}, so it may be a death, and the dead have no risks. "
        "Read these people with dead=[...] (--dead), naming the findings that are deaths; or dead=[] if none is."
    )
    return Deaths(died, [doubt] * bool(unclear))

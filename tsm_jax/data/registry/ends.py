"""Find the rows after a death or exit named in `ends=`, and warn of findings that look like an undeclared end."""

import re

import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.covariates import full_labels
from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.text import fold

_ENDING = re.compile(r"exit|death|dead|died|deceased|censor|emigrat|withdr|^lost|ltfu|\bend\b|\beof\b")
_COMMON = 0.3


def is_after(frame: pd.DataFrame) -> pd.Series:
    """For each row: whether follow-up had ended."""
    return frame["time"] > frame["time"].where(frame["ends"]).groupby(frame["person"]).transform("min")


def doubts(table: Table, name: str, frame: pd.DataFrame, used: pd.DataFrame) -> list[str]:
    """Findings in the column `name` that look like an end, by their name or place, and that other rows follow."""
    spans = used.groupby("person")["time"].agg(["min", "max"])
    rows = frame[(frame["state"] == 0) & ~frame["ends"]].join(spans, on="person")
    if not rows["time"].between(rows["min"], rows["max"], inclusive="left").any():
        return []
    notes, labels = [], full_labels(table, name)
    for finding, own in rows.groupby(cells.labels(table.frame[name][rows.index]), observed=True):
        text, followed = labels.get(str(finding), str(finding)), own["person"][own["time"] < own["max"]].nunique()
        once_each = own["observed"].all() and own["person"].is_unique and len(own) >= _COMMON * len(spans)
        placed_like_one = once_each and (own["time"] > own["min"]).mean() > 0.9 and followed < len(own)
        if followed and (_ENDING.search(fold(text).replace("_", " ")) or placed_like_one):
            notes.append(
                f"{followed:,} of the {len(spans):,} people have rows after {text!r}, and count as followed until "
                "their last row. If symptoms went unrecorded meanwhile, the sojourn time comes out too long. If "
                f"{text!r} ends follow-up, name it in ends= (--ends), in place of untested= or ignore=."
            )
    return notes

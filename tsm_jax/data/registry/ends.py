"""Find the rows after a death or exit named in `ends=`, and findings that look like an undeclared end."""

import re

import pandas as pd

from tsm_jax.data.columns.table import Table
from tsm_jax.data.columns.text import fold
from tsm_jax.data.registry.deaths import is_named_as_death, without_a_test
from tsm_jax.errors import Note

_ENDING = re.compile(r"exit|censor|emigrat|withdr|^lost|ltfu|\bend\b|\beof\b")
_COMMON, _SEVERAL, _HARDLY = 0.3, 5, 0.1


def is_after(frame: pd.DataFrame) -> pd.Series:
    """For each row: whether follow-up had ended."""
    return frame["time"] > frame["time"].where(frame["ends"]).groupby(frame["person"]).transform("min")


def _is_placed_like_an_end(own: pd.DataFrame, followed: int, people: int) -> bool:
    """Once for a person, after her first row. It is common and often last, or else hardly any test follows it."""
    if not own["person"].is_unique or own["is_first"].mean() >= _HARDLY:
        return False
    is_common = own["observed"].all() and len(own) >= _COMMON * people and followed < len(own)
    return bool(is_common or (len(own) >= _SEVERAL and own["is_tested_later"].mean() <= _HARDLY))


def doubts(table: Table, name: str, frame: pd.DataFrame, used: pd.DataFrame) -> list[str]:
    """Findings in the column `name` that look like an end, by their name or place, and that other rows follow."""
    last, notes = used.groupby("person")["time"].max(), list[str]()
    for finding, own in without_a_test(table, name, frame).query("~ends").groupby("finding"):
        text, followed = str(finding), own["person"][own["time"] < own["person"].map(last)].nunique()
        is_named = is_named_as_death(text) or _ENDING.search(fold(text).replace("_", " "))
        if followed and (is_named or _is_placed_like_an_end(own, followed, len(last))):
            notes.append(
                Note(
                    f"{followed:,} of the {len(last):,} people have rows after {text!r}, and count as followed until "
                    f"their last row, though their disease may have gone unrecorded. If {text!r} ends follow-up, name "
                    "it in ends= (--ends), in place of untested= or ignore=. If it does not, remove its rows."
                )
            )
    return notes

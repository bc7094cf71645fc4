"""Warn of repeated IDs, far-off follow-up times and covariates with codes such as 999, once a cohort is read."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Data, last_visits, own_history, row_names, survey_of
from tsm_jax.data.columns import outliers
from tsm_jax.data.columns.text import fold
from tsm_jax.errors import Note

_WHO = r"patient|pat|pt|person|subject|subj|usubj|participant|woman|individual|record|study|case"
ID = re.compile(
    rf"id|({_WHO})_?(id|nr|no|num|number|code)|(id|nr)_?({_WHO})|patient|person|subject|participant|pid|mrn"
)
PLACE = re.compile(
    r"(study_?)?(site|cent(re|er)|clinic|hospital|practice|registry|region|country|cohort|study|arm)(_?(id|nr|no|code|name))?"
)
_OF_ROUNDS = re.compile(r"(screening_)?round|(n_|number_|women_)?screened")
_MOST_ROWS_EACH = 50
"""A column with more rows than this for each value names studies or centres, not people."""


def is_named(name: object, pattern: re.Pattern[str]) -> bool:
    return bool(pattern.fullmatch(re.sub(r"[ .-]+", "_", fold(name))))


def _runs_like_histories(data: Data, column: pd.Series) -> bool:
    """Whether rows with one value stand together, and a finding only ever ends such a run."""
    codes, values = pd.factorize(column)
    continues = (codes[1:] == codes[:-1]) & (codes[1:] >= 0)
    together = len(codes) - continues.sum() == len(values)
    found = data.state > 1
    short = 10 * len(values) >= len(codes)
    return together and short and not np.any(found[:-1] & continues) and np.sum(found[1:] & continues) >= 10


def repeated_ids(data: Data) -> str | None:
    """Says which column shows that the rows are not people, if one does."""
    table = data.covariates
    places = [name for name in table.columns if is_named(name, PLACE)]
    for name, column in table.items():
        if not is_named(name, ID) and not _runs_like_histories(data, column):
            continue
        repeats = table[column.notna()].duplicated(list(dict.fromkeys([name, *places])))
        if repeats.any() and column.nunique() > max(1, len(data) / _MOST_ROWS_EACH):
            return f"The {len(data):,} rows hold only {len(data) - repeats.sum():,} different values of {name!r}"
    return None


def hint_of_rounds(columns: Iterable[str]) -> list[str]:
    """For a table that another reader refuses."""
    return [
        "If these are counts by round, give each round one row, with the numbers screened, found and with symptoms, "
        "and use tsm.read_rounds (--screened, --found, --interval)."
    ] * any(is_named(name, _OF_ROUNDS) for name in columns)


def of_people(data: Data) -> list[str]:
    """For a table that should have one row per person."""
    repeated = repeated_ids(data)
    if repeated is None:
        return []
    what = f"{repeated}, but each row is fitted as a person."
    remedy = (
        "If a person has several rows, keep only the last, or read them as visits with read_visits (--person). If they "
        "are different people, give each an ID of her own."
    )
    return [Note(f"{what} {remedy}")]


def _of_follow_up(data: Data) -> list[str]:
    last = last_visits(data)
    from_baseline = np.append(last, 0)
    far = outliers.stragglers(from_baseline, apart=3, most=0.1)[:-1] | (outliers.placeholders(last) & (last > 10))
    if not far.any():
        return []
    text = (
        f"Follow-up is {outliers.in_words(last, far)}: {row_names(data)(far)}. If those times are placeholders or "
        "typing errors, give the time of the last real visit."
    )
    return [Note(text, "Some follow-up is far longer than the rest, as from a placeholder or a typing error.")]


def _of_codes(data: Data) -> list[str]:
    """A column that changes between visits is checked on every row."""
    notes: list[str] = []
    of_design = {name for names in survey_of(data).columns.values() for name in names}
    columns = {name: (column, "people") for name, column in data.covariates.select_dtypes(float).items()}
    if (history := own_history(data)) is not None:
        changing = history.columns.select_dtypes(float)
        columns |= {name: (changing[name], "rows") for name in changing if name in columns}
    for name, (column, counted) in columns.items():
        values = column.to_numpy()
        if not is_named(name, ID) and name not in of_design and (far := outliers.placeholders(values)).any():
            text = f"Column {name!r} is {outliers.in_words(values, far, counted)}. If that means missing, blank it."
            notes.append(Note(text, f"Column {name!r} has values that look like a code for missing."))
    return notes


def of_any(data: Data) -> list[str]:
    """For people from either reader."""
    return [*_of_follow_up(data), *_of_codes(data)]

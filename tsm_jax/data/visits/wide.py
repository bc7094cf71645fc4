"""Wide tables, with a row for each person and a pair of columns for each round, as one row per visit."""

import re
import reprlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.covariates import full_labels
from tsm_jax.data.columns.table import Table, check_size, find_column, match_column
from tsm_jax.data.columns.text import fold
from tsm_jax.errors import DataError, listing

Names = str | Sequence[str]


def as_list(names: Names) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _starred(pattern: str, columns: Sequence[str]) -> dict[str, str]:
    """The columns that match, by what the * stands for."""
    before, _, after = map(re.escape, fold(pattern).partition("*"))
    matches = {name: re.fullmatch(f"{before}(.*){after}", fold(name)) for name in columns}
    return {match[1]: name for name, match in matches.items() if match}


def find_columns(role: str, given: Names, columns: Sequence[str]) -> list[str]:
    """One column, or several as a list, with commas, or by a pattern with a *."""
    names = as_list(given) if isinstance(given, str | list | tuple) else []
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(f"{role} must name a column of the table, not {reprlib.repr(given)}.")
    if len(names) == 1 and match_column(names[0], columns) is None:
        if "*" in names[0] and (found := _starred(names[0], columns)):
            return list(found.values())
        names = names[0].split(",")
    remedy = f"Check {role}= (--{role})."
    if role != "person" and len(_starred(f"{names[0]}*", columns)) > 1:
        remedy = f"For a table with a column for each round, give {role}='{names[0]}*'."
    return [find_column(name, columns, remedy) for name in names]


def paired(time: Names, finding: Names, columns: Sequence[str]) -> list[tuple[str, str]]:
    """Each round's time and finding. Patterns are paired by what their * stands for, and lists by position."""
    times, findings = find_columns("time", time, columns), find_columns("finding", finding, columns)
    if all(isinstance(given, str) and "*" in given and given not in columns for given in (time, finding)):
        by_round = _starred(str(time), columns), _starred(str(finding), columns)
        if lone := [name for own, other in (by_round, by_round[::-1]) for key, name in own.items() if key not in other]:
            raise DataError(
                f"{listing(map(repr, lone))} has no partner. List each round's columns in time= and finding=."
            )
        findings = [by_round[1][key] for key in by_round[0]]
    if len(times) != len(findings):
        raise DataError(
            f"time names {len(times)} columns and finding {len(findings)}. Give one of each for every round."
        )
    return list(zip(times, findings, strict=True))


def stacked(columns: Sequence[pd.Series]) -> pd.Series:
    """Rounds that nobody attended have no type of their own, and must not change that of the others."""
    dtypes = {column.dtype for column in columns if column.notna().any()}
    if len(dtypes) == 1 and (dtype := dtypes.pop()).kind in "Mmf":
        return pd.concat(
            [column if column.notna().any() else pd.Series(None, column.index, dtype) for column in columns]
        )
    return pd.concat([column.astype(object) for column in columns])


def as_visits(table: Table, rounds: list[tuple[str, str]], keep: object) -> tuple[Table, str, str]:
    """The long table, and the names of its time and finding. A round with both cells empty is no visit.

    The rounds' own columns go, except for `keep`.
    """
    if len(rounds) == 1:
        return table, *rounds[0]
    times, findings = zip(*rounds, strict=True)
    check_size(len(rounds) * len(table.frame), table.frame.shape[1] - 2 * len(rounds) + 2)
    time, finding = (f"{names[0]} to {names[-1]}" for names in (times, findings))
    labels = [full_labels(table, name) for name in findings]
    merged = {code: text for each in labels for code, text in each.items()}
    if any(merged[code] != text for each in labels for code, text in each.items()):
        raise DataError(f"The columns {finding!r} label one code in different ways. Give them all the same labels.")

    when, what = (stacked([table.frame[name] for name in names]) for names in (times, findings))
    attended = (~cells.is_missing(when) | ~cells.is_missing(what)).reshape(len(rounds), -1)
    attended[0] |= ~attended.any(axis=0)  # so that a person with no visit at all is still accounted for
    row, round_ = np.nonzero(attended.T)
    kept = round_ * len(table.frame) + row
    long = replace(table, frame=table.frame.drop(columns=list({*times, *findings} - {keep}))).take(row)
    frame = long.frame.assign(
        **{time: when.iloc[kept].reset_index(drop=True), finding: what.iloc[kept].reset_index(drop=True)}
    )
    types = {time: table.type_of(times[0]), finding: replace(table.type_of(findings[0]), labels=merged)}
    return replace(long, frame=frame, types=table.types | types), time, finding

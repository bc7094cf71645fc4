"""Find the groups of a table by round that are sums of others, and would count their people twice."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.table import Table
from tsm_jax.errors import DataError, listing

_TOTAL = r"(sub|grand )?totals?|all( ages| women| men| arms)?|both( arms)?|overall|combined|sum"
_COUNTS = ["screened", "found", "interval"]
_MOST_COLUMNS = 3
_SLIP, _MANY_CASES = 2, 100


def _possible_members(labels: np.ndarray, own: int, others: list[int]) -> Iterator[list[int]]:
    """Those that differ from it in just some columns, and those that stand just before or after it."""
    columns = range(labels.shape[1])
    for size in range(1, _MOST_COLUMNS + 1):
        for summed in combinations(columns, size):
            differs = labels[others] != labels[own]
            yield [
                each for each, row in zip(others, differs, strict=True) if np.array_equal(np.flatnonzero(row), summed)
            ]
    before, after = [each for each in others if each < own], [each for each in others if each > own]
    yield others
    yield from (before[start:] for start in range(len(before)))
    yield from (after[:stop] for stop in range(1, len(after) + 1))


def _are_equal(counts: np.ndarray, others: np.ndarray) -> bool:
    """But for a slip, where there are too many cases for that to be chance."""
    return np.abs(counts - others).sum() <= _SLIP * (counts[:, 1:].sum() >= _MANY_CASES)


def _refuse_two_splits(labels: pd.DataFrame, counts: np.ndarray) -> None:
    """Such as by age, and then again by region."""
    for cut in range(2, len(counts) - 1):
        if _are_equal(counts[:cut].sum(axis=0), counts[cut:].sum(axis=0)):
            first = listing(repr(", ".join(row)) for row in labels[:cut].to_numpy())
            raise DataError(
                f"The groups {first} have the same sums as the others in every round, so these are the same people "
                "split in two ways. Keep the rows of one split."
            )


def without_totals(table: Table, names: list[str], groups: list[pd.DataFrame]) -> tuple[list[pd.DataFrame], list[str]]:
    """The groups' rounds, and a note of any that are left out. `names` are the columns that tell them apart."""
    firsts = [rounds.index[0] for rounds in groups]
    labels = pd.DataFrame({name: cells.labels(table.frame[name][firsts]) for name in names}, range(len(groups))).astype(
        str
    )
    counts = np.zeros((len(groups), max(map(len, groups)), len(_COUNTS)))
    for own, rounds in zip(counts, groups, strict=True):
        own[: len(rounds)] = rounds[_COUNTS].fillna(0)
    kept = list(range(len(groups)))
    for own in np.argsort(counts.sum(axis=(1, 2))).tolist():  # subtotals go before their grand total
        candidates = _possible_members(labels.to_numpy(), own, [each for each in kept if each != own])
        if any(len(members) > 1 and _are_equal(counts[members].sum(axis=0), counts[own]) for members in candidates):
            kept.remove(own)
    _refuse_two_splits(labels.iloc[kept], counts[kept])
    for name, column in labels.iloc[kept].items():
        if (is_named := column.str.fullmatch(_TOTAL, case=False)).any() and not is_named.all():
            raise DataError(
                f"Column {name!r} has the group {column[is_named].iloc[0]!r}, which sounds like totals, and is not the "
                "sum of the others. If it would count people twice, leave its rows out; otherwise rename it."
            )
    totals = [repr(", ".join(row)) for row in labels.drop(kept).to_numpy()]
    note = (
        f"The group {listing(totals)} is the sum of others in every round, and is left out so that nobody counts twice."
    )
    return [groups[each] for each in kept], [note] * bool(totals)

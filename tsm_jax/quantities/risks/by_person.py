"""Work through people in batches that fit in memory, and reduce each one's draws to an estimate and an interval."""

from collections.abc import Callable, Iterator

import numpy as np

Values = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the places of some draws and of some people, to their values (draws, people, outcomes)."""
Blocks = Iterator[tuple[np.ndarray, np.ndarray]]
"""The places of some people, and their values with the draws on the first axis and them on the second."""
_CELLS = 1 << 23
_FLOOR = 1e-5
"""Chances below this count on the plain scale, and those above it on the log scale."""


def batches(people: np.ndarray, each: int) -> list[np.ndarray]:
    """As many at a time as fit in memory, with `each` values for one."""
    return np.array_split(people, min(len(people), -(-len(people) * each // _CELLS)))


def in_full(values: Values, draws: int, people: np.ndarray, outcomes: int) -> Blocks:
    for batch in batches(people, draws * outcomes):
        yield batch, values(np.arange(draws), batch)


def bands_of(
    by_person: Callable[[Values, np.ndarray, int], Blocks],
    chances: Values,
    kinds: np.ndarray,
    outcomes: int,
    summarise: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Each person's estimates and two bounds, (3, people, outcomes). `by_person` is that of the `Risks`."""
    bands = np.empty((3, len(kinds), outcomes))
    for some, logs in by_person(lambda *which: np.log1p(np.maximum(chances(*which), 0) / _FLOOR), kinds, outcomes):
        bands[:, some] = np.clip(_FLOOR * np.expm1(summarise(logs)), 0, 1)
    return bands

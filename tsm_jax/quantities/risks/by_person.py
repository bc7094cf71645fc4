"""Values for each person under every draw, a block of people at a time."""

from collections.abc import Callable, Iterator

import numpy as np

Values = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""From the places of some draws and of some people, to their values (draws, people, outcomes)."""
Blocks = Iterator[tuple[np.ndarray, np.ndarray]]
"""The places of some people, and their values with the draws on the first axis and them on the second."""
_CELLS = 1 << 23


def batches(people: np.ndarray, each: int) -> list[np.ndarray]:
    """As many at a time as fit in memory, with `each` values for one."""
    return np.array_split(people, min(len(people), -(-len(people) * each // _CELLS)))


def in_full(values: Values, draws: int, people: np.ndarray, outcomes: int) -> Blocks:
    for batch in batches(people, draws * outcomes):
        yield batch, values(np.arange(draws), batch)

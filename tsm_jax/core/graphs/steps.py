"""People's histories as padded arrays. A *step* is one row of a history, and the gap that follows it.

A break of a piecewise hazard is a row too, at which nothing is seen. The first step is always at baseline.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.likelihoods.rows import Rows

NOWHERE = -1
_AT_ONCE = 32


class Seen(IntEnum):
    NOTHING = 0
    TEST = 1
    TRUTH = 2
    """A confirmed finding."""
    ENTRY = 3
    """Into an exact state."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steps(Rows):
    """Arrays (steps, people). Beyond a person's last, a step has no width and nothing is seen.

    A design is (columns, steps, people), with one step if it never changes. One that reads the time in a state has a
    further axis after the columns: its value at entry, and its slope.
    """

    count: Any
    """(people,): how many steps each has."""
    time: Any
    width: Any
    seen: Any
    findings: Any
    """One bit for each state that the finding may name."""
    moved_to: Any
    """The state that she is known to enter just after this row, or `NOWHERE`."""
    row_counts: Any
    """Whether the row's finding is part of her likelihood. Otherwise that is conditional on it."""
    wait_counts: Any
    """The same for having entered no exact state in the gap before it."""
    unwatched: Any
    """Whether she can enter an exact state in the gap with no row to say so, as in a forecast."""
    held_in: Any
    """(people,): a state whose ways out are closed, or `NOWHERE`."""

    def padded(self, capacity: int) -> Self:
        """The longest first, and those with an exact entry, since a block of people costs as much as its dearest."""
        order = np.lexsort([~np.any(self.seen == Seen.ENTRY, axis=0), -self.count])
        index = np.concatenate([order, np.full(capacity - len(order), order[-1])])
        return self.each(lambda array: np.ascontiguousarray(array[..., index]), self.people)

    def pieces(self, size: int) -> list[Self]:
        """All of one size, however many people there are."""
        real = self.take(np.arange(self.people))
        return Rows.pieces(real.padded(-(-real.capacity // _AT_ONCE) * _AT_ONCE), _AT_ONCE)

    def mapped(self, function: Callable[[Self], Array]) -> Array:
        """A few people at a time, which bounds memory."""
        rows, order = jax.tree.map(jnp.asarray, self), jnp.argsort(self.count)
        blocks = jnp.pad(order, (0, -len(order) % _AT_ONCE), mode="edge").reshape(-1, _AT_ONCE)

        def of_block(places: Array) -> Array:
            some = rows.each(lambda array: array[..., places], jnp.array(_AT_ONCE))
            return jnp.where(places < rows.people, function(some), 0)

        values = jax.lax.map(jax.checkpoint(of_block), blocks).ravel()[: len(order)]
        return jnp.zeros_like(values).at[order].set(values)


def at_step(array: Array, step: Array) -> Array:
    """From (..., steps, people), where one step stands for all."""
    return array[..., 0, :] if array.shape[-2] == 1 else jax.lax.dynamic_index_in_dim(array, step, -2, keepdims=False)

"""People as padded arrays, and loops over them in blocks.

The number of people is a value and not a shape, so cohorts of similar size share one compiled
program. Loops stop at the last real block, which makes the padding free and bounds memory.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from operator import itemgetter
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def power_of_two(at_least: float) -> int:
    return 1 << max(0, math.ceil(at_least) - 1).bit_length()


def capacity_for(people: int, snug: bool) -> int:
    """A CPU skips padding for free, so it has few sizes. A snug one is at most a quarter too large, or 128 rows."""
    step = max(128, power_of_two(people) // 8) if snug else max(4096, power_of_two(people))
    return -(-people // step) * step


@dataclass(frozen=True)
class Rows:
    """People whose terms of the likelihood have one form. A subclass adds what was seen of them.

    Every array but `people` has them on its last axis, and may be padded with copies of a valid row.
    """

    designs: tuple[Any, ...]
    """One for each part, (columns, people)."""
    person: Any
    """Each row's place in the data."""
    weight: Any
    """What each row's term counts for."""
    people: Any
    """How many rows are real."""
    needs_quadrature: bool = field(metadata={"static": True})

    @property
    def capacity(self) -> int:
        return self.person.shape[-1]

    @property
    def real(self) -> Array:
        return jnp.arange(self.capacity) < self.people

    @property
    def design_person(self) -> Any:
        """The person of each column of a transition's design."""
        return self.person

    @property
    def outcomes(self) -> tuple[Any, ...]:
        """What was seen, as arrays (people,) by which to sort the rows; the last counts most."""
        return ()

    def each(self, change: Callable[[Any], Any], people: Any) -> Self:
        """With the same change to every array of people, and a new count."""
        return replace(jax.tree.map(change, replace(self, people=None)), people=people)

    def take(self, index: np.ndarray) -> Self:
        return self.each(lambda array: array[..., index], np.array(len(index)))

    def room(self, people: int, snug: bool) -> int:
        """The capacity that suits a cohort of that size."""
        return capacity_for(people, snug)

    def padded(self, capacity: int) -> Self:
        """In a fixed order, so that the order of the data cannot change a result."""
        if not self.people:
            return self.each(lambda array: np.ones((*array.shape[:-1], capacity), array.dtype), self.people)
        covariates = (column for design in reversed(self.designs) for column in design[1:])
        order = np.lexsort([np.asarray(key, np.float32) for key in (*covariates, *self.outcomes)])
        index = np.concatenate([order, np.full(capacity - len(order), order[0])])
        return self.each(lambda array: np.ascontiguousarray(array[..., index]), self.people)

    def mapped(self, function: Callable[[Self], Array]) -> Array:
        """`function` of all rows, in the shape of `person`, in a form that `jax.grad` can cross."""
        return function(jax.tree.map(jnp.asarray, self))

    def block_size(self, wanted: int) -> int:
        return math.gcd(wanted, self.capacity)

    def block(self, start: Array | int, size: int) -> Self:
        return self.each(lambda array: jax.lax.dynamic_slice_in_dim(array, start, size, axis=-1), self.people - start)

    def pieces(self, size: int) -> list[Self]:
        """The real blocks of padded rows, in NumPy. Their padding has no weight."""
        size, people = self.block_size(size), int(self.people)
        weighed = replace(self, weight=np.where(np.arange(self.capacity) < people, self.weight, 0))
        starts = range(0, people, size)
        return [weighed.each(itemgetter((..., slice(i, i + size))), np.array(people - i)) for i in starts]

    def trimmed(self) -> Self:
        """Without most of the padding, for code that has no blocks to skip. Sizes are 2ᵏ or 1.5 × 2ᵏ."""
        power = 1 << max(6, (int(self.people) - 1).bit_length())
        size = 3 * power // 4 if self.people <= 3 * power // 4 else power
        return self.each(lambda array: array[..., :size].copy(), self.people)


def cast(tree: T, dtype: jax.typing.DTypeLike) -> T:
    """Convert the floating-point leaves of a pytree."""
    return jax.tree.map(lambda a: a.astype(dtype) if jnp.issubdtype(a.dtype, jnp.floating) else a, tree)


def sum_blocks(term: Callable[[Rows], T], rows: Rows, size: int, carry: tuple[T, T]) -> tuple[T, T]:
    """Add `term(block)` over the real blocks to a (total, rounding error) pair.

    Kahan's compensation keeps a float32 total of a million terms accurate.
    """
    size = rows.block_size(size)

    def add(i: Array, carry: tuple[T, T]) -> tuple[T, T]:
        total, error = carry
        value = jax.tree.map(lambda v, e: v.astype(e.dtype) - e, term(rows.block(i * size, size)), error)
        updated = jax.tree.map(jnp.add, total, value)
        return updated, jax.tree.map(lambda new, old, v: (new - old) - v, updated, total, value)

    return jax.lax.fori_loop(0, (rows.people + size - 1) // size, add, carry)

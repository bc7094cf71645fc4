"""Whole histories as arrays: tiles of one shape, each with some people's steps and the cells that they share.

A history's likelihood is a mixture over the last test that worked. It is built up test by test, as
value ← κ × (the cell, if this test worked) + (1 − κ) × value. Each such *step* is one element of a flat array,
so a long history pads nobody else's. A *cell* is one probability of `course`, and is computed once for all
the steps in its tile that need it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import IntEnum, StrEnum, auto
from operator import itemgetter
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.likelihoods.course import Span
from tsm_jax.core.likelihoods.rows import Rows, power_of_two


class Form(StrEnum):
    """What all the cells of a group are."""

    HEALTHY = auto()
    PAST_ONSET = auto()
    STATES = auto()
    SYMPTOMS = auto()
    SYMPTOMS_BETWEEN = auto()
    """State 3 by the end of an interval, from which a step takes state 3 by its start."""

    @property
    def needs_quadrature(self) -> bool:
        return self in (Form.STATES, Form.SYMPTOMS, Form.SYMPTOMS_BETWEEN)


class Seen(IntEnum):
    """Which state a cell of the form `STATES` or `SYMPTOMS_BETWEEN` is about."""

    BEFORE_STATE3 = 1
    STATE2 = 2
    STATE3 = 3


class Move(IntEnum):
    START = 0
    """Begin a mixture with this cell."""
    NEGATIVE = 1
    FOUND = 2
    """The test of the finding worked, or another at that time."""
    MISSED = 3
    """Another test at the time of the finding failed."""


class Close(IntEnum):
    """With two sensitivities, a history is a sum of mixtures. This is what follows one of them."""

    NOT_YET = 0
    AS_IT_IS = 1
    STATE3_MISSED = 2
    STATE3_FOUND = 3
    ALSO_MISSED = 4
    """By another test at the time of the finding, as is the next. Such a step adds no mixture."""
    ALSO_FOUND = 5


class Sums(NamedTuple):
    """What two sensitivities add to each step. Symptoms within an interval need only `earlier`."""

    earlier: Any
    """The cell to subtract, or −1."""
    close: Any
    opens: Any
    """Whether it is the first step of a sum."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tiles(Rows):
    """Its rows are tiles, on the *first* axis of every array. A block is one tile, without that axis.

    A sensitivity's design is (columns, steps), and any other part's (columns, cells). Either may be (1, 1).
    `person` and `weight` are (steps,). The weight is the person's at the end of her history, its negative at the end
    of what selected her, and else 0.
    """

    span: Span
    """(cells,)."""
    seen: Any
    """(cells,)."""
    holder: Any
    """(cells,): one of the people who have this cell."""
    cell: Any
    """(steps,), as are the rest."""
    move: Any
    sums: Sums | None
    form: Form = field(metadata={"static": True})
    depth: int = field(metadata={"static": True})
    """No history has more than 2 ** depth steps."""

    @property
    def capacity(self) -> int:
        return len(self.person)

    @property
    def design_person(self) -> Any:
        return self.holder

    def block_size(self, wanted: int) -> int:
        return 1

    def block(self, start: Array | int, size: int) -> Self:
        return self.each(lambda array: jax.lax.dynamic_index_in_dim(array, start, keepdims=False), self.people)

    def room(self, people: int, snug: bool) -> int:
        """A snug one also holds most other cohorts of that size."""
        return power_of_two(1.25 * self.capacity + 0.5) if snug else max(64, power_of_two(self.capacity))

    def padded(self, capacity: int) -> Self:
        """With copies of the first tile that have no weight."""
        is_real = np.arange(capacity) < self.people
        tiles = self.each(itemgetter(np.arange(capacity) * is_real), self.people)
        return replace(tiles, weight=tiles.weight * is_real[:, None])

    def pieces(self, size: int) -> list[Self]:
        return [self.each(itemgetter(i), None) for i in range(int(self.people))]

    def mapped(self, function: Callable[[Self], Array]) -> Array:
        """Tile by tile, and again for a gradient, so that memory stays bounded."""
        return jax.lax.map(jax.checkpoint(function), jax.tree.map(jnp.asarray, replace(self, people=None)))

"""The gradient and observed information of a block of people, by central differences.

A person's log-likelihood depends on the parameters through a few *numbers* only: each part's mu and
its scalars. Differences in the paper's four cost 21 values however many covariates there are, and
compile several times faster than automatic second derivatives of the quadrature.
"""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.parameters import Layout
from tsm_jax.core.parts import Part

_POINTS_AT_ONCE = 40


class Curvature(NamedTuple):
    value: Array
    gradient: Array
    """(parameters,)."""
    information: Array
    """The negative Hessian, (parameters, parameters)."""


class _Stencil(NamedTuple):
    points: np.ndarray
    """(points, numbers); the first is the centre."""
    first: np.ndarray
    """(numbers, points): weights that turn values at the points into first derivatives."""
    second: np.ndarray
    """(numbers, numbers, points): the same for second derivatives."""


def _stencil(numbers: int, free: list[int]) -> _Stencil:
    """One step forwards and one back, along each free number and along each pair of them."""
    eye, pairs = np.eye(numbers), list(combinations(free, 2))
    directions = np.vstack([eye[free], *(eye[i] + eye[j] for i, j in pairs)])
    count = len(directions)
    centre, each = np.zeros((count, 1)), np.eye(count)
    slope_along = np.hstack([centre, each / 2, -each / 2])
    bend_along = np.hstack([centre - 2, each, each])
    first, second = np.zeros((numbers, 1 + 2 * count)), np.zeros((numbers, numbers, 1 + 2 * count))
    first[free], second[free, free] = slope_along[: len(free)], bend_along[: len(free)]
    for diagonal, (i, j) in enumerate(pairs, len(free)):
        second[i, j] = second[j, i] = (bend_along[diagonal] - second[i, i] - second[j, j]) / 2
    return _Stencil(np.vstack([np.zeros(numbers), directions, -directions]), first, second)


class Number(NamedTuple):
    part: Part
    name: str
    design: Array
    """(entries, people): how it follows its entries of the full vector."""
    pattern: Any = 1
    """How a step in it moves its part's values."""
    is_free: bool = True
    """If not, its derivatives are left at zero."""

    @property
    def in_sigmas(self) -> bool:
        """Whether its steps are in units of its part's sigma."""
        return "sigma" in self.part.scalars and self.name in ("mu", "sigma")


def numbers_of(layout: Layout, designs: Sequence[Array]) -> list[Number]:
    """In the order of the full vector."""
    numbers = []
    for part, design in zip(layout.parts, designs, strict=True):
        numbers.append(Number(part, "mu", design))
        for name, place in part.scalar_at.items():
            numbers.append(Number(part, name, jnp.ones_like(design[:1]), is_free=place in layout.free))
    return numbers


def _moved(parts: dict[str, Any], numbers: list[Number], steps: Array) -> dict[str, Any]:
    moved = dict(parts)
    for i, number in enumerate(numbers):
        part, so_far = parts[number.part.name], moved[number.part.name]
        if number.name == "sigma":
            value = part.sigma * (1 + steps[i])
        else:
            value = getattr(so_far, number.name) + steps[i] * (part.sigma if number.in_sigmas else number.pattern)
        moved[number.part.name] = so_far._replace(**{number.name: value})
    return moved


def by_differences(
    terms: Callable[[dict[str, Any]], Array], parts: dict[str, Any], numbers: list[Number], working: Array, wide: Any
) -> Curvature:
    """The curvature of the sum of `terms(parts)`, (people,), at the `parts` of the full vector `working`.

    The terms are taken in the precision of `working`, and combined in the dtype `wide`.
    """
    step = 0.03 if working.dtype == jnp.float32 else 2e-3
    stencil = _stencil(len(numbers), [i for i, number in enumerate(numbers) if number.is_free])
    points = jnp.asarray(step * stencil.points, working.dtype)
    values = jax.vmap(lambda steps: terms(_moved(parts, numbers, steps)))(points).astype(wide)  # (points, people)
    changes = values - values[0]
    slopes = jnp.matmul(stencil.first.astype(wide), changes, precision="highest")  # (numbers, people)
    bends = jnp.matmul(stencil.second.astype(wide), changes, precision="highest")  # (numbers, numbers, people)

    # The chain rule. Each parameter moves one number, by its row of `design` in that number's steps.
    moves = np.repeat(np.arange(len(numbers)), [len(number.design) for number in numbers])
    units = jnp.array([working[number.part.scalar_at["sigma"]] if number.in_sigmas else 1 for number in numbers])
    design = jnp.concatenate([number.design for number in numbers]).astype(wide)  # (parameters, people)
    design /= step * units[moves, None].astype(wide)
    columns = [
        jnp.matmul(bends[moves, k] * design, design[moves == k].T, precision="highest") for k in range(len(numbers))
    ]
    return Curvature(jnp.sum(values[0]), jnp.sum(slopes[moves] * design, axis=1), -jnp.hstack(columns))


def _around(
    function: Callable[[Array], Array], layout: Layout, working: Array, moves: np.ndarray, step: float
) -> tuple[Array, Array]:
    """Its values after these moves (points, parameters), and each one's step. A sigma's is relative to its size."""
    steps = step * jnp.where(np.isin(range(layout.size), layout.sigmas), working, 1)
    batches = -(-len(moves) // _POINTS_AT_ONCE)
    padded = np.resize(moves, (batches, -(-len(moves) // batches), layout.size)).astype(working.dtype)
    values = jax.lax.map(jax.vmap(function), working + steps * padded)
    return values.reshape(-1, *values.shape[2:])[: len(moves)], steps


def in_parameters(terms: Callable[[Array], Array], layout: Layout, working: Array, wide: Any) -> Curvature:
    """`by_differences` for `terms(full vector)`, by steps in each free parameter."""
    stencil = _stencil(layout.size, list(layout.free))
    values, steps = _around(terms, layout, working, stencil.points, 0.02 if working.dtype == jnp.float32 else 1e-3)
    changes, steps = jnp.sum(values - values[0], axis=1, dtype=wide), steps.astype(wide)
    slopes, bends = (jnp.matmul(each.astype(wide), changes, precision="highest") for each in stencil[1:])
    return Curvature(jnp.sum(values[0], dtype=wide), slopes / steps, -bends / jnp.outer(steps, steps))


def slopes_in_parameters(
    total: Callable[[Array], Array], layout: Layout, working: Array, is_single: bool
) -> tuple[Array, Array]:
    """The value of one or several totals, and their gradients, with the parameters on the first axis."""
    moves = np.eye(layout.size)[list(layout.free)]
    values, steps = _around(
        total, layout, working, np.vstack([0 * moves[0], moves, -moves]), 0.01 if is_single else 2e-5
    )
    forwards, backwards = jnp.split(values[1:], 2)
    return values[0], jnp.matmul(
        (moves / (2 * steps)).T.astype(values.dtype), forwards - backwards, precision="highest"
    )

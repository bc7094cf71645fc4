"""Attach derivatives to a fit's results afterwards, so that `jax.grad` never crosses a sampler or an optimiser."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from tsm_jax.core.settings import in_full_precision


def _slope(function: Callable[[Any], Array], inputs: Any, tangents: Any) -> Array:
    """Along only those leaves that have a tangent. The slope in another may not even be finite."""
    (leaves, structure), directions = jax.tree.flatten(inputs), jax.tree.leaves(tangents)
    moving = [i for i, direction in enumerate(directions) if not isinstance(direction, SymbolicZero)]

    def of_moving(*values: Array) -> Array:
        moved = dict(zip(moving, values, strict=True))
        return function(jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [directions[i] for i in moving])[1]


def change_in(function: Callable[[Any], Array], inputs: Any, like: Array) -> Array:
    """`function(inputs) − stop_gradient(function(inputs))`: zeros in the shape of `like`, with its derivatives."""
    shape, dtype = like.shape, like.dtype

    @jax.custom_jvp
    def change(inputs: Any) -> Array:
        return jnp.zeros(shape, dtype)

    @partial(change.defjvp, symbolic_zeros=True)
    @in_full_precision
    def _(primals: tuple[Any], tangents: tuple[Any]) -> tuple[Array, Array]:
        return change(*primals), _slope(function, *primals, *tangents)

    return change(inputs)


def as_maximum(objective: Callable[[Any, Array], Array], inputs: Any, position: Array) -> Array:
    """`position`, which maximises `objective(inputs, ·)`, with its implicit derivatives in the inputs."""
    gradient = jax.grad(objective, argnums=1)

    @jax.custom_jvp
    def maximum(inputs: Any, position: Array) -> Array:
        return position

    @partial(maximum.defjvp, symbolic_zeros=True)
    @in_full_precision
    def _(primals: tuple[Any, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
        inputs, best = primals[0], maximum(*primals)
        tilt = _slope(lambda moved: gradient(moved, best), inputs, tangents[0])
        return best, -jnp.linalg.solve(jax.jacfwd(gradient, argnums=1)(inputs, best), tilt)

    return maximum(inputs, jax.lax.stop_gradient(position))

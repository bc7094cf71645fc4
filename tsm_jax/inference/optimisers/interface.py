"""What a likelihood optimiser is, and the state, tolerance and limit on iterations that EM and L-BFGS share."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tsm_jax.core.posterior import Target

MAX_ITERATIONS = 400
_TOLERANCE = {"float64": 2e-5, "float32": 1e-2}
RUNAWAY = 1e4
"""No finite maximum has a parameter this large in working units."""


class Ascent(NamedTuple):
    position: Array
    value: Array
    gradient: Array
    iterations: Array

    @classmethod
    def at(cls, start: Array) -> "Ascent":
        return cls(start, jnp.array(-jnp.inf, start.dtype), jnp.ones_like(start), jnp.array(0))


class Optimiser(NamedTuple):
    maximise: Callable[[Target, Array, Array], Ascent]
    """(target, start (free,), factor (free, free)), as pure JAX."""
    trim: Callable[[Target], Target] = lambda target: target
    """The target in the shape that it wants."""
    refusal: Callable[[Target], str | None] = lambda target: None
    """Why it cannot maximise this target, and what can."""
    is_brief: Callable[[Target], bool] = lambda target: False
    """Whether it takes far longer to compile than to run."""


def unfinished(target: Target, ascent: Ascent, factor: Array, max_iterations: int) -> Array:
    """Stop on the gradient, per standard deviation of the posterior whose Cholesky factor is given."""
    steep = jnp.max(jnp.abs(ascent.gradient @ factor)) > _TOLERANCE[ascent.value.dtype.name]
    bounded = jnp.max(jnp.abs(target.working(ascent.position))) < RUNAWAY
    return (ascent.iterations == 0) | (steep & bounded & (ascent.iterations < max_iterations))

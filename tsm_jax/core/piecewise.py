"""A hazard that is constant between breaks, in the form of the other laws: as the distribution of z = log(time)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tsm_jax.core.laws import EXTREME, Error

_REACH = 40.0
"""Of z and of a log hazard, either way. Beyond it, float32 would overflow."""


class Pieces(NamedTuple):
    log_hazards: tuple[Any, ...]
    breaks: tuple[Any, ...]
    """One fewer."""

    def log_hazard(self, time: Any) -> Array:
        value = self.log_hazards[0]
        for start, later in zip(self.breaks, self.log_hazards[1:], strict=True):
            value = jnp.where(time > start, later, value)
        return jnp.clip(value, -_REACH, _REACH)

    @property
    def spans(self) -> list[tuple[Any, Any, Array]]:
        """Each piece's start, length and hazard."""
        starts, ends = (0, *self.breaks), (*self.breaks, np.inf)
        hazards = (jnp.exp(jnp.clip(each, -_REACH, _REACH)) for each in self.log_hazards)
        return [(start, end - start, hazard) for start, end, hazard in zip(starts, ends, hazards, strict=True)]

    def cumulative(self, time: Any) -> Any:
        return sum(hazard * jnp.clip(time - start, 0, length) for start, length, hazard in self.spans)

    def time_of(self, cumulative: Any) -> Any:
        """The inverse of `cumulative`."""
        return sum(jnp.clip((cumulative - self.cumulative(start)) / h, 0, length) for start, length, h in self.spans)


def _log_cumulative(z: Array, shape: Pieces) -> Array:
    inside = jnp.clip(z, -_REACH, _REACH)
    return jnp.log(shape.cumulative(jnp.exp(inside))) + (z - inside)


def _log_tail(z: Array, upper: ArrayLike, shape: Pieces) -> Array:
    return EXTREME.log_tail(_log_cumulative(z, shape), upper)


def _log_pdf(z: Array, shape: Pieces) -> Array:
    return z + shape.log_hazard(jnp.exp(jnp.clip(z, -_REACH, _REACH))) + _log_tail(z, True, shape)


def _tail_quantile(log_p: Array, upper: ArrayLike, shape: Pieces) -> Array:
    log_cumulative = EXTREME.tail_quantile(log_p, upper)
    inside = jnp.clip(log_cumulative, -_REACH, _REACH)
    return jnp.log(shape.time_of(jnp.exp(inside))) + (log_cumulative - inside)


def _log_mean(sigma: Any, shape: Pieces) -> Any:
    raise NotImplementedError("Only a progression's mean is ever asked for, and that is never piecewise.")


PIECEWISE = Error(_log_pdf, _log_tail, _tail_quantile, _log_mean, "shape")

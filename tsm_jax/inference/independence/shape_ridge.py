"""Take the ridge of a generalised gamma's free shape out of the posterior, before the proposal is fitted to it.

The data fix a law over the range of times that they cover. As the shape changes, the intercept and sigma therefore
move along a curve that keeps two quantiles in that range still. A *sheared* position has in their place the intercept
and sigma that give those two quantiles under the mode's shape. Any table gives a valid reparameterisation; a good
one, a round posterior.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from tsm_jax.core.arrays import expit, fresh, in_floats, mapped, namespace, put, softplus
from tsm_jax.core.laws import LAWS
from tsm_jax.core.parameters import Layout
from tsm_jax.core.parts import Part
from tsm_jax.core.posterior import Target
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.runtime import parallel

_SHAPES = np.linspace(-6, 6, 193)
"""The positions of a shape at which the shear is tabulated."""
_LOGITS = np.linspace(-7, 5, 49)
"""Of the probabilities from which the two quantiles are chosen."""


def _parts(layout: Layout) -> list[Part]:
    shaped = (part for part in layout.parts if "shape" in part.scalars)
    return [part for part in shaped if all(place in layout.free for place in (part.start, *part.scalar_at.values()))]


def _places(layout: Layout, part: Part) -> list[int]:
    """In a position: of the part's intercept, sigma and shape."""
    return [layout.free.index(place) for place in (part.start, part.scalar_at["sigma"], part.scalar_at["shape"])]


def _error_quantiles(target: Target) -> Array:
    """(parts, levels, shapes)."""
    fulls = target.fulls(jnp.outer(fresh(_SHAPES), jnp.ones(len(target.layout.free)))).astype(jnp.float32)
    log_p, upper = special.log_expit(-np.abs(_LOGITS[:, None])).astype(np.float32), _LOGITS[:, None] > 0
    log_p = np.broadcast_to(log_p, (len(_LOGITS), len(_SHAPES)))
    quantile = {part: LAWS[part.law].error.tail_quantile for part in _parts(target.layout)}
    return jnp.stack([each(log_p, upper, fulls[:, part.scalar_at["shape"]]) for part, each in quantile.items()])


def _table(target: Target, mode: Mode, part: Part, quantiles: Any) -> Any:
    """For the pair of quantiles that stay stillest along the Laplace approximation's ridge."""
    xp, (_, at_sigma, at_shape) = namespace(mode), _places(target.layout, part)
    position, covariance, _ = in_floats(mode)
    # How the mean mu and sigma move with the shape along the ridge.
    ridge = covariance[at_shape] / covariance[at_shape, at_shape]
    of_mu = target.matrix[part.start, np.array(target.layout.free)] @ ridge
    of_sigma = expit(position[at_sigma]) * ridge[at_sigma]

    def at_mode(values: Any) -> Any:
        return mapped(lambda row: xp.interp(position[at_shape], fresh(_SHAPES), row), values)

    usual, by_shape = at_mode(quantiles), at_mode(xp.gradient(quantiles, _SHAPES[1] - _SHAPES[0], axis=1))
    drift = of_mu + of_sigma * usual + softplus(position[at_sigma]) * by_shape
    beyond_peak = np.arange(len(drift)) - xp.clip(xp.argmax(drift), 2, len(drift) - 3)
    # The drift is concave, with a root on each side of its peak.
    low, high = (xp.argmin(xp.where(side, xp.abs(drift), np.inf)) for side in (beyond_peak <= -2, beyond_peak >= 2))
    stretch = (quantiles[high] - quantiles[low]) / (usual[high] - usual[low])
    return xp.stack([quantiles[low] - stretch * usual[low], stretch])


class Shear(NamedTuple):
    places: list[list[int]]
    tables: Any
    """(parts, 2, shapes): the intercept's shift in sigmas, and the factor on sigma."""

    @classmethod
    def of(cls, layout: Layout, tables: Any) -> "Shear":
        """With no `tables`, it changes nothing."""
        return cls([] if tables is None else [_places(layout, part) for part in _parts(layout)], tables)

    @classmethod
    def around(cls, target: Target, mode: Mode) -> "Shear":
        if not (parts := _parts(target.layout)):
            return cls([], None)
        xp = namespace(mode)
        quantiles = parallel.call(_error_quantiles, target.bare, brief=True) if xp is np else _error_quantiles(target)
        tables = [_table(target, mode, part, each) for part, each in zip(parts, in_floats(quantiles), strict=True)]
        return cls.of(target.layout, xp.stack(tables))

    def applied(self, positions: Any) -> Any:
        """Both are (..., free)."""
        xp, sheared = namespace(positions), in_floats(positions)
        for i, (at_intercept, at_sigma, at_shape) in enumerate(self.places):
            shift, stretch = (xp.interp(sheared[..., at_shape], fresh(_SHAPES), row) for row in self.tables[i])
            sigma = xp.maximum(softplus(sheared[..., at_sigma]), xp.finfo(sheared.dtype).tiny ** 0.5)
            sheared = put(sheared, (..., at_intercept), sheared[..., at_intercept] + sigma * shift)
            sheared = put(sheared, (..., at_sigma), sigma * stretch + xp.log(-xp.expm1(-sigma * stretch)))
        return sheared

    def undone(self, sheared: Array) -> tuple[Array, Array]:
        """The inverse of `applied`, for (draws, free), and its log Jacobian (draws,)."""
        log_jacobian, shapes = jnp.zeros(len(sheared), sheared.dtype), _SHAPES.astype(sheared.dtype)
        for i, (at_intercept, at_sigma, at_shape) in enumerate(self.places):
            shift, stretch = (jnp.interp(sheared[:, at_shape], shapes, row) for row in self.tables[i])
            sigma = jax.nn.softplus(sheared[:, at_sigma]) / stretch
            log_slope = jnp.log(-jnp.expm1(-sigma))
            log_jacobian += jax.nn.log_sigmoid(sheared[:, at_sigma]) - jnp.log(stretch) - log_slope
            sheared = sheared.at[:, at_intercept].add(-sigma * shift).at[:, at_sigma].set(sigma + log_slope)
        return sheared, log_jacobian

"""The coordinates in which the independence sampler's proposal is fitted and drawn.

There are two forms. The *centred* one is the position itself, but for a sigma that can reach zero. Such
a sigma has a long left tail in its position, which a Student-t would miss. One is the *pivot*, whose
quantiles the proposal fits freely, and any other is *straightened*: seen on nearly its own scale.

The *non-centred* one suits a sigma that the data leave open over orders of magnitude, as they do when all
gaps are alike. It has log sigma, and that part's coefficients as `ratios` to sigma from an `origin`,
which makes their ridge straight and its width constant.

In both, the logit of a probability is straightened too, towards the end at which its part does nothing. Both are
drawn over the *sheared* position, which differs only where a law has a free shape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.arrays import either, in_floats, namespace, put, softplus
from tsm_jax.core.posterior import Target
from tsm_jax.inference.independence.shape_ridge import Shear
from tsm_jax.inference.modes.mode import Mode

_KNEE = 0.02
"""Below about this sigma, a straightened coordinate turns logarithmic, and so covers the whole line."""
_BLUR = 0.5
"""An onset's place in its interval is unknown, which blurs any sigma by about this much."""
_LOG_SIGMA_RANGE = (-30.0, 30.0)


def _straightened(position: Any) -> Any:
    xp, size = namespace(position), softplus(position)
    return size + _KNEE * xp.log(-xp.expm1(-xp.maximum(size / _KNEE, xp.finfo(size.dtype).tiny)))


def _bent(points: Array, signs: dict[int, int]) -> tuple[Array, Array]:
    """The inverse of `_straightened` at these places of (draws, free), and its log Jacobian."""
    log_jacobian = jnp.zeros(len(points), points.dtype)
    for place, sign in signs.items():
        scaled = jnp.maximum(sign * points[:, place] / _KNEE, -60)
        size = _KNEE * jax.nn.softplus(scaled)
        log_slope = jnp.log(-jnp.expm1(-size))
        points = points.at[:, place].set(sign * (size + log_slope))
        log_jacobian += jax.nn.log_sigmoid(scaled) - log_slope
    return points, log_jacobian


def _carried(change: Callable[[Any], Any], mode: Mode) -> tuple[Any, Any]:
    """The centre and the covariance of the Laplace approximation after a change of coordinates."""
    centre, covariance, _ = in_floats(mode)
    if namespace(centre) is np:
        steps = 1e-4 * np.eye(len(centre))
        jacobian = (change(centre + steps) - change(centre - steps)).T / 2e-4
    else:
        jacobian = jax.jacfwd(change)(centre)
    return change(centre), jacobian @ covariance @ jacobian.T


class Reparameterisation(NamedTuple):
    """A *point* is a position in these coordinates. The first four fields hold places in a position."""

    pivot: int
    straightened: list[int]
    coefficients: dict[int, list[int]]
    """For each free sigma, the coefficients of its part."""
    logits: dict[int, int]
    """The intercepts of probabilities, with −1 for one that is straightened towards 1, and else 1."""
    ratios: Any = False
    """Whether it is non-centred; a value, so that both forms share their compiled programs."""
    origin: Any = 0.0
    """(free,): where each coefficient's ridge would meet sigma = 0."""
    shear: Shear = Shear([], None)

    @classmethod
    def of(cls, target: Target, ratios: Any = False, origin: Any = None, shear: Any = None) -> "Reparameterisation":
        """The pivot is the last free sigma, or else the last entry. `shear` is a `Shear`'s tables."""
        sigmas, places = target.layout.free_sigmas, range(len(target.layout.free))
        pivot = max(sigmas.values(), default=places[-1])
        vanishing = [place for name, place in sigmas.items() if name in target.likelihood.vanishing_sigmas]
        coefficients = {at: list(range(target.layout.blocks[name].start, at)) for name, at in sigmas.items()}
        origin = np.zeros(len(places)) if origin is None else origin
        shares = [part for part in target.layout.parts if part.law == "logit" and part.start in target.layout.free]
        logits = {target.layout.free.index(part.start): -1 if part.per_test else 1 for part in shares}
        straightened = [place for place in vanishing if place != pivot]
        return cls(pivot, straightened, coefficients, logits, ratios, origin, Shear.of(target.layout, shear))

    def around(self, mode: Mode, ratios: Any = True) -> "Reparameterisation":
        """With the non-centred form's origin, from the Laplace approximation."""
        xp, (origin, covariance) = namespace(mode), _carried(self.shear.applied, mode)
        for place, others in self.coefficients.items():
            sigma, columns = softplus(origin[place]), np.array(others, int)
            by_sigma = covariance[columns, place] / covariance[place, place] / -xp.expm1(-sigma)
            origin = put(origin, columns, origin[columns] - sigma * by_sigma)
        return self._replace(ratios=xp.asarray(ratios), origin=xp.where(ratios, origin, 0))

    def _to_ratios(self, points: Any) -> Any:
        xp = namespace(points)
        for place, others in self.coefficients.items():
            sigma = xp.maximum(softplus(points[..., place]), xp.finfo(points.dtype).tiny)
            columns, unit = np.array(others, int), xp.hypot(sigma, _BLUR)[..., None]
            points = put(points, (..., columns), (points[..., columns] - self.origin[columns]) / unit)
            points = put(points, (..., place), xp.log(sigma))
        return points

    def points(self, positions: Any) -> Any:
        """Both are (..., free)."""
        points, straightened = self.shear.applied(positions), np.array(self.straightened, int)
        for place, sign in self.logits.items():
            points = put(points, (..., place), sign * _straightened(sign * points[..., place]))
        plain = put(points, (..., straightened), _straightened(points[..., straightened]))
        return either(self.ratios, self._to_ratios(points), plain)

    def _from_ratios(self, points: Array) -> tuple[Array, Array]:
        log_jacobian, origin = jnp.zeros(len(points), points.dtype), jnp.asarray(self.origin, points.dtype)
        for place, others in self.coefficients.items():
            log_sigma, columns = jnp.clip(points[:, place], *_LOG_SIGMA_RANGE), np.array(others, int)
            sigma = jnp.exp(log_sigma)
            log_slope, unit = jnp.log(-jnp.expm1(-sigma)), jnp.hypot(sigma, _BLUR)
            points = points.at[:, columns].set(origin[columns] + unit[:, None] * points[:, columns])
            points = points.at[:, place].set(sigma + log_slope)
            log_jacobian += log_sigma - log_slope + len(others) * jnp.log(unit)
        return points, log_jacobian

    def positions(self, points: Array) -> tuple[Array, Array]:
        """The inverse of `points`, for (draws, free), and its log Jacobian (draws,)."""
        points, of_logits = _bent(points, self.logits)
        both = self._from_ratios(points), _bent(points, dict.fromkeys(self.straightened, 1))
        positions, log_jacobian = either(self.ratios, *both)
        positions, of_shear = self.shear.undone(positions)
        return positions, log_jacobian + of_logits + of_shear

    def laplace(self, mode: Mode) -> tuple[Any, Any]:
        """The centre and a slightly widened covariance of the Laplace approximation in these coordinates."""
        xp, (centre, covariance) = namespace(mode), _carried(self.points, mode)
        position, bent = in_floats(mode.position), np.isin(range(len(centre)), [*self.straightened, *self.logits])
        # In the centred form, a bend is sharp beside the posterior's width, so its slope is taken over a whole unit.
        slopes = xp.where(bent, self.points(position + 0.5) - self.points(position - 0.5), 1)
        plain = covariance if self.shear.places else mode.covariance * xp.outer(slopes, slopes)
        return centre, xp.where(self.ratios, 1.3 * covariance, 1.1 * plain)

"""The laws of a transition time, such as Weibull, lognormal and gamma: log(time) = mu + sigma * error.

A law is the distribution of the standardised error z. To add one, define its `Error` and list it
in `LAWS`; every sampler, curve and criterion then accepts it. An error may have a parameter of its own.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from scipy import special

from tsm_jax.core.special import log_gamma, normal


class Error(NamedTuple):
    """An error distribution whose median is near zero. All its functions work elementwise."""

    log_pdf: Callable[..., Array]
    log_tail: Callable[..., Array]
    """(z, upper) -> log P(Z > z) where `upper`, else log P(Z ≤ z)."""
    tail_quantile: Callable[..., Array]
    """(log p, upper) -> the inverse of `log_tail`, needed for p ≤ ½ only."""
    log_mean: Callable[..., Any]
    """sigma -> log E[exp(sigma × Z)], which may be infinite. In NumPy."""
    shaped_by: str | None = None
    """The field "shape" or "sigma" of a `Time`, if the four functions take that as their argument `shape`."""

    @property
    def functions(self) -> tuple[Any, Any, Any, Any]:
        return self.log_pdf, self.log_tail, self.tail_quantile, self.log_mean


def _symmetric(
    log_pdf: Callable[[Array], Array],
    log_cdf: Callable[[Array], Array],
    lower_quantile: Callable[[Array], Array],
    log_mean: Callable[[Any], Any],
) -> Error:
    def reflect(z: Array, upper: ArrayLike) -> Array:
        return jnp.where(upper, -z, z)

    return Error(
        log_pdf,
        lambda z, upper: log_cdf(reflect(z, upper)),
        lambda log_p, upper: reflect(lower_quantile(log_p), upper),
        log_mean,
    )


def _logistic_log_cdf(z: Array) -> Array:
    low = z < 0
    return jnp.where(low, z, 0) - jnp.log(1 + jnp.exp(jnp.where(low, z, -z)))


def _cumulative_hazard(z: Array) -> Array:
    """exp(z), continued linearly just short of overflow so that sums and gradients stay finite."""
    cap = 0.6 * math.log(jnp.finfo(z.dtype).max)
    return jnp.exp(jnp.minimum(z, cap)) * (1 + jnp.maximum(z - cap, 0))


def _extreme_log_tail(z: Array, upper: ArrayLike) -> Array:
    hazard = _cumulative_hazard(z)
    small = hazard < jnp.finfo(z.dtype).eps ** 0.25
    log_cdf = jnp.log(1 - jnp.exp(-jnp.where(small, 1, hazard)))
    h = jnp.where(small, hazard, 0)
    return jnp.where(upper, -hazard, jnp.where(small, z + h * (h / 24 - 0.5), log_cdf))


def _extreme_tail_quantile(log_p: Array, upper: ArrayLike) -> Array:
    p = jnp.exp(log_p)
    small = p < jnp.finfo(p.dtype).eps ** 0.25
    hazard = -jnp.where(upper, log_p, jnp.log(1 - jnp.where(small, 0.5, p)))
    series = log_p + p * (0.5 + p * (5 / 24 + p / 8))
    return jnp.where(small & ~jnp.asarray(upper), series, jnp.log(hazard))


def _extreme_log_mean(sigma: np.ndarray) -> np.ndarray:
    return np.where(sigma > -1, special.gammaln(1 + sigma), np.inf)


NORMAL = _symmetric(normal.log_pdf, normal.log_cdf, normal.lower_quantile, lambda sigma: sigma**2 / 2)
LOGISTIC = _symmetric(
    lambda z: 2 * _logistic_log_cdf(z) - z,
    _logistic_log_cdf,
    lambda log_p: log_p - jnp.log(1 - jnp.exp(log_p)),
    lambda sigma: _extreme_log_mean(sigma) + _extreme_log_mean(-sigma),
)
EXTREME = Error(lambda z: z - _cumulative_hazard(z), _extreme_log_tail, _extreme_tail_quantile, _extreme_log_mean)
LOG_GAMMA = Error(log_gamma.log_pdf, log_gamma.log_tail, log_gamma.tail_quantile, log_gamma.log_mean, "shape")


def spread(sigma: Any, shape: Any) -> Any:
    """The scale of log(time). A shape beyond ±1 widens the error by about its own size; one of 0 or 1, not at all."""
    return sigma * (1 - shape**2 + shape**4) ** 0.25


class Law(NamedTuple):
    error: Error
    sigma: float | None = None
    """The value at which the law itself fixes sigma, if it does."""

    @property
    def scalars(self) -> tuple[str, ...]:
        return ("sigma", "shape") if self.error.shaped_by == "shape" else ("sigma",)

    @property
    def is_shaped(self) -> bool:
        """Whether its error changes with a parameter. Otherwise only mu and sigma move it, as in the paper."""
        return self.error.shaped_by is not None


LAWS = {
    "exponential": Law(EXTREME, sigma=1.0),
    "weibull": Law(EXTREME),
    "loglogistic": Law(LOGISTIC),
    "lognormal": Law(NORMAL),
    "gamma": Law(LOG_GAMMA._replace(shaped_by="sigma")),
    "gengamma": Law(LOG_GAMMA),
}


_EDITIONS = list(LAWS.values())


def edition(name: str) -> int:
    """A number that changes if the name is given to another law, so that no program of the old one is reused."""
    if LAWS[name] not in _EDITIONS:
        _EDITIONS.append(LAWS[name])
    return _EDITIONS.index(LAWS[name])


@jax.tree_util.register_pytree_node_class
class Time(NamedTuple):
    """The distribution of one transition time; its arrays broadcast over people."""

    family: Error
    mu: Array
    sigma: Array
    shape: Any = None

    @property
    def error_shape(self) -> Any:
        """Zero if its error has no parameter."""
        return 0 if self.family.shaped_by is None else getattr(self, self.family.shaped_by)

    @property
    def error(self) -> Error:
        """With its own parameter filled in."""
        if self.family.shaped_by is None:
            return self.family
        return Error._make([*(partial(each, shape=self.error_shape) for each in self.family.functions), None])

    def with_own_shape(self) -> "Time":
        return self._replace(family=self.family._replace(shaped_by="shape"), shape=self.error_shape)

    def standardise(self, log_time: Array) -> Array:
        return (log_time - self.mu) / self.sigma

    def log_time(self, z: Array) -> Array:
        return self.mu + self.sigma * z

    def shifted(self, shift: ArrayLike) -> "Time":
        return self._replace(mu=self.mu + shift)

    def log_density(self, log_time: Array) -> Array:
        """The density of log(time), on the log scale."""
        return self.error.log_pdf(self.standardise(log_time)) - jnp.log(self.sigma)

    def log_tail(self, time: Array, upper: ArrayLike) -> Array:
        """Log survival where `upper`, else the log CDF, for finite times ≥ 0."""
        positive = time > 0
        z = self.standardise(jnp.log(jnp.where(positive, time, 1)))
        at_zero = jnp.where(upper, 0, -jnp.inf).astype(z.dtype)
        return jnp.where(positive, self.error.log_tail(z, upper), at_zero)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Error]:
        return self[1:], self.family

    @classmethod
    def tree_unflatten(cls, family: Error, leaves: tuple[Any, ...]) -> "Time":
        return cls(family, *leaves)


def either(condition: Array, first: Time, second: Time) -> Time:
    """Elementwise `first` where `condition` holds and `second` elsewhere."""
    if first.family == second.family:
        return jax.tree.map(partial(jnp.where, condition), first, second)
    if first.family.functions == second.family.functions:  # they differ only in where the shape is kept
        return either(condition, first.with_own_shape(), second.with_own_shape())

    def choose(f: Any, g: Any) -> Callable[..., Array]:
        return lambda *args: jnp.where(condition, f(*args), g(*args))

    return Time(
        Error._make([*map(choose, first.error.functions, second.error.functions), None]),
        jnp.where(condition, first.mu, second.mu),
        jnp.where(condition, first.sigma, second.sigma),
    )

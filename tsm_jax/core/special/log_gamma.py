"""The error of the gamma and generalised gamma laws: Prentice's (1974) log-gamma, which is normal at shape 0.

With shape q and k = 1 / q², k exp(q z) is Gamma(k). JAX's incomplete gamma function has no log scale, no inverse and no
limit at q = 0, and loops until it converges. These take a fixed number of steps, which suits the dtype, and are
differentiable in the shape. A negative shape is the mirror image of a positive one.
"""

import math
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike
from scipy import special

from tsm_jax.core.special import normal

_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


class _Effort(NamedTuple):
    nearly_normal: float
    """Below this shape, Temme's expansion serves the middle of the distribution."""
    temme: tuple[int, ...]
    """Its number of terms in η, for each power of q²."""
    series: int
    fraction: int
    """The depth of the continued fractions."""
    beyond_mean: float
    """How far above its mean the gamma variable must be for the upper one to be used."""
    halley: int


def _effort(like: Array) -> _Effort:
    if like.dtype == jnp.float64:
        return _Effort(0.3, (22, 20, 17, 14, 12, 10, 8, 6), 13, 32, 2.0, 3)
    return _Effort(0.45, (11, 9, 7, 5), 7, 16, 0.75, 2)


def _polynomial(coefficients: Any, x: Array) -> Array:
    """From the constant up."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


def _exp(y: Array) -> Array:
    """Continued linearly from where every tail is long zero, so that sums and gradients stay finite."""
    cap = 0.3 * math.log(jnp.finfo(y.dtype).max)
    return jnp.exp(jnp.minimum(y, cap)) * (1 + jnp.maximum(y - cap, 0))


def _bend(y: Array) -> Array:
    """(exp(y) − 1 − y) / y², which is ½ at zero."""
    small = jnp.abs(y) < 0.5
    series = _polynomial([1 / math.factorial(n + 2) for n in range(_effort(y).series)], jnp.where(small, y, 0))
    large = jnp.where(small, 1, y)
    return jnp.where(small, series, (_exp(large) - 1 - large) / large / large)


def _stirling_error(q: Array) -> Array:
    """log Γ(k), less Stirling's formula."""
    small = jnp.abs(q) < _effort(q).nearly_normal
    k, inverse = jnp.where(small, 1, q) ** -2, jnp.where(small, q, 0) ** 2
    exact = gammaln(k) - (k - 0.5) * jnp.log(k) + k - normal.LOG_ROOT_TWO_PI
    return jnp.where(small, inverse * _polynomial(_STIRLING, inverse**2), exact)


_Function = Callable[[Array, Array, Array], Array]
_Slopes = tuple[Array, Array, Array]
"""A value, and its derivatives in the first argument and in the shape."""


def _with_slopes(
    slopes: Callable[[Array, Array, Array], _Slopes],
) -> Callable[[_Function], Callable[[Array, ArrayLike, Array], Array]]:
    """Give a function of (x, upper, shape) its derivatives.

    Reverse mode would keep hundreds of intermediate values, and take XLA over ten minutes to compile.
    """

    def rule(primals: tuple[Array, Array, Array], tangents: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        (value, by_x, by_shape), (of_x, _, of_shape) = slopes(*primals), tangents
        return value, by_x * of_x + by_shape * of_shape

    def decorate(function: _Function) -> Callable[[Array, ArrayLike, Array], Array]:
        with_rule = jax.custom_jvp(function)
        with_rule.defjvp(rule)

        @wraps(function)
        def of_arrays(x: Array, upper: ArrayLike, shape: Array) -> Array:
            return with_rule(x, jnp.asarray(upper), jnp.asarray(shape, x.dtype))

        return jax.jit(of_arrays)

    return decorate


def _log_density(z: Array, shape: Array) -> Array:
    return -z * z * _bend(shape * z) - _stirling_error(shape) - normal.LOG_ROOT_TWO_PI


def _density_slopes(z: Array, _: Array, shape: Array) -> _Slopes:
    value, by_shape = jax.jvp(partial(_log_density, z), (shape,), (jnp.ones_like(shape),))
    return value, -z * (1 + shape * z * _bend(shape * z)), by_shape


@_with_slopes(_density_slopes)
def _log_pdf(z: Array, _: Array, shape: Array) -> Array:
    return _log_density(z, shape)


def log_pdf(z: Array, shape: Array) -> Array:
    return _log_pdf(z, False, shape)


@cache
def _temme_coefficients(terms: tuple[int, ...]) -> list[list[float]]:
    """The power series in η of each function in Temme's (1979) expansion, where η² / 2 = μ − log(1 + μ)."""
    length = terms[0] + 2 * len(terms)
    mu = [0.0, 1.0]  # from μ μ′ = η (1 + μ)
    for m in range(2, length + 2):
        mu.append((mu[m - 1] - sum(i * mu[i] * mu[m + 1 - i] for i in range(2, m))) / (m + 1))
    eta_over_mu = [1.0]
    for m in range(1, length + 1):
        eta_over_mu.append(-sum(mu[i + 1] * eta_over_mu[m - i] for i in range(1, m + 1)))
    rows = [first := eta_over_mu[1:]]
    for _ in terms[1:]:
        last = rows[-1]
        rows.append([(n + 2) * last[n + 2] - last[1] * first[n] for n in range(len(last) - 2)])
    return [row[:count] for row, count in zip(rows, terms, strict=True)]


def _by_temme(root: Array, q: Array) -> Array:
    """The tail beyond a point with this signed root of the deviance, times exp(root² / 2)."""
    by_power = [_polynomial(row, q * root) for row in _temme_coefficients(_effort(root).temme)]
    side = jnp.where(root > 0, 1, -1)
    return normal.mills(side * root) + side * q * _polynomial(by_power, q * q) / _ROOT_TWO_PI


def _by_fraction(u: Array, q: Array, upper: Array) -> Array:
    """The density over a tail at u = exp(q z), by that tail's continued fraction. Each term is scaled by q²."""
    square, depth = q * q, _effort(u).fraction
    start, rise = jnp.where(upper, u - 1 + square, 1 - u), jnp.where(upper, 2 * square, square)

    def outwards(value: Array, n: Array) -> tuple[Array, None]:
        return start + (n - 1) * rise + n * square * jnp.where(upper, 1 - n * square, u) / value, None

    levels = jnp.arange(depth, 0, -1, dtype=u.dtype)
    return jax.lax.scan(outwards, start + depth * rise, levels)[0] / q


def _tail(z: Array, q: Array, upper: Array) -> tuple[Array, Array]:
    """For q ≥ 0: the log of a tail, and the log of the density over that tail."""
    effort, y = _effort(z), q * z
    bend, u, constant = _bend(y), _exp(y), _stirling_error(q) + normal.LOG_ROOT_TWO_PI
    central = (q < effort.nearly_normal) & (jnp.abs(y) < 1)
    # Only the tail that leads away from the middle is worked out. The other is one less that.
    above = jnp.where(central, z > 0, u > 1 + effort.beyond_mean * q * q)
    of_temme = _by_temme(jnp.where(central, z, 0) * jnp.sqrt(2 * bend), jnp.where(central, q, 0))
    of_fraction = _by_fraction(jnp.where(central, 0, u), jnp.where(central, 1, q), above & ~central)
    log_factor = jnp.log(jnp.where(central, of_temme, 1 / of_fraction))
    log_ratio, log_density = -log_factor - jnp.where(central, constant, 0), -z * z * bend - constant
    outer = jnp.minimum(log_density - log_ratio, -jnp.finfo(z.dtype).eps)
    inner = jnp.log1p(-jnp.exp(outer))
    return jnp.where(above == upper, outer, inner), jnp.where(above == upper, log_ratio, log_density - inner)


def _mirrored(shape: Array, upper: Array) -> tuple[Array, Array, Array]:
    """The sign of the shape, its size, and which tail is meant once it is positive."""
    sign = jnp.where(shape < 0, -1, 1).astype(shape.dtype)
    return sign, sign * shape, upper != (shape < 0)


def _signed_tail(z: Array, upper: Array, shape: Array) -> tuple[Array, Array]:
    """`_tail` for any shape."""
    sign, q, upper = _mirrored(shape, upper)
    z, upper = jnp.broadcast_arrays(sign * z, upper)
    return _tail(z, q, upper)


def _tail_slopes(z: Array, upper: Array, shape: Array) -> _Slopes:
    value, by_shape, log_ratio = jax.jvp(
        partial(_signed_tail, z, upper), (shape,), (jnp.ones_like(shape),), has_aux=True
    )
    return value, jnp.where(upper, -1, 1) * jnp.exp(log_ratio), by_shape


@_with_slopes(_tail_slopes)
def log_tail(z: Array, upper: Array, shape: Array) -> Array:
    return _signed_tail(z, upper, shape)[0]


def _rough_quantile(log_p: Array, q: Array, upper: Array) -> Array:
    """The cube root of a gamma variable is nearly normal. Near zero its CDF is nearly a power, and far out its log
    tail nearly a line."""
    q, score = jnp.maximum(q, 1e-6), jnp.where(upper, -1, 1) * normal.lower_quantile(log_p)
    by_cube = 3 * jnp.log1p(jnp.maximum(q * (score - q / 3) / 3, -0.999)) / q
    log_below = jnp.where(upper, jnp.log1p(-jnp.exp(log_p)), log_p)
    by_power = q * (log_below + _stirling_error(q) + jnp.log(_ROOT_TWO_PI / q)) - 1 / q
    by_line = jnp.log1p(q * jnp.abs(score) - q * q * log_p) / q
    return jnp.minimum(jnp.maximum(by_cube, by_power), by_line)


def _halley(z: Array, log_p: Array, q: Array, upper: Array) -> Array:
    """One step towards the quantile. Above the mean it is taken in exp(q z), in which the log tail is nearly linear."""
    value, log_ratio = _tail(z, q, upper)
    slope, y = jnp.where(upper, -1, 1) * jnp.exp(log_ratio), q * z
    rate = jnp.where(upper & (y > 0), q, 0)
    bend = -z * (1 + y * _bend(y)) - slope - rate  # the second derivative over the first
    newton = (log_p - value) / slope
    step = newton / jnp.clip(1 + newton * bend / 2, 0.5, 2)
    tiny = jnp.abs(rate * step) < 1e-6
    share = jnp.where(tiny, 1, jnp.maximum(rate * step, -0.9))
    return z + jnp.where(tiny, step * (1 - rate * step / 2), jnp.log1p(share) / jnp.where(tiny, 1, rate))


def _quantile_slopes(log_p: Array, upper: Array, shape: Array) -> _Slopes:
    """Those of an inverse function."""
    z = tail_quantile(log_p, upper, shape)
    _, by_z, by_shape = _tail_slopes(z, upper, shape)
    return z, 1 / by_z, -by_shape / by_z


@_with_slopes(_quantile_slopes)
def tail_quantile(log_p: Array, upper: Array, shape: Array) -> Array:
    sign, q, upper = _mirrored(shape, upper)
    log_p, upper = jnp.broadcast_arrays(log_p, upper)
    rough = _rough_quantile(log_p, q, upper)
    return sign * jax.lax.fori_loop(0, _effort(log_p).halley, lambda _, z: _halley(z, log_p, q, upper), rough)


def log_mean(sigma: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """log E[exp(sigma × Z)], in NumPy."""
    near_zero = np.abs(shape) < 1e-3
    q = np.where(near_zero, 1, shape)
    k, power = q**-2.0, sigma / q
    exact = np.where(k + power > 0, special.gammaln(k + power) - special.gammaln(k) - power * np.log(k), np.inf)
    series = sigma**2 / 2 - shape * (sigma / 2 + sigma**3 / 6) + shape**2 * (sigma**2 / 4 + sigma**4 / 12)
    return np.where(near_zero, series, exact)

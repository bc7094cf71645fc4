"""The standard normal CDF and quantile on the log scale, accurate over the whole real line.

JAX has no log-scale quantile, and its `log_ndtr` evaluates three branches at every point.
These two dominate the cost of the likelihood, so each is one branch-free Chebyshev series,
interpolated from SciPy's values, with as many terms as the dtype can use.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
_KNEE = 4.0
_MEDIAN_ROOT = (2 * math.log(2)) ** -0.125


def _scaled_tail(t: np.ndarray) -> np.ndarray:
    """Φ(−a) exp(a²/2) / t, where t = 1 / (1 + a / knee)."""
    return special.erfcx(_KNEE * (1 / t - 1) / math.sqrt(2)) / (2 * t)


def _scaled_quantile(q: np.ndarray) -> np.ndarray:
    """−Φ⁻¹(p) / s, where s = √(−2 log p) and q is s^(−1/4) relative to its value at p = ½."""
    s = (q * _MEDIAN_ROOT) ** -4
    return -special.ndtri_exp(-0.5 * s * s) / s


@cache
def _coefficients(function: Callable[[np.ndarray], np.ndarray], degree: int) -> list[float]:
    """The Chebyshev interpolant on [0, 1], as coefficients of powers of 2x − 1."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[0, 1])
    return np.polynomial.chebyshev.cheb2poly(series.coef).tolist()


def _series(function: Callable[[np.ndarray], np.ndarray], x: Array, degrees: tuple[int, int]) -> Array:
    """Estrin's scheme, whose terms pipeline; `degrees` are for single and double precision."""
    terms: list[Any] = _coefficients(function, degrees[x.dtype == jnp.float64])
    power = 2 * x - 1
    while len(terms) > 1:
        pairs = [low + high * power for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, power = pairs + terms[2 * len(pairs) :], power * power
    return terms[0]


def mills(a: Array) -> Array:
    """Φ(−a) exp(a²/2) for a ≥ 0."""
    t = _KNEE / (_KNEE + a)
    return t * _series(_scaled_tail, t, (9, 21))


def log_pdf(z: Array) -> Array:
    return -0.5 * z * z - LOG_ROOT_TWO_PI


def _cdf_parts(z: Array) -> tuple[Array, Array]:
    """Φ(z) as a factor and an exponent, neither of which underflows."""
    low = z < 0
    ratio, exponent = mills(jnp.where(low, -z, z)), -0.5 * z * z
    return jnp.where(low, ratio, 1 - ratio * jnp.exp(exponent)), jnp.where(low, exponent, 0)


@jax.custom_jvp
def log_cdf(z: Array) -> Array:
    factor, exponent = _cdf_parts(z)
    return jnp.log(factor) + exponent


@log_cdf.defjvp
def _log_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (z,) = primals
    factor, exponent = _cdf_parts(z)
    slope = jnp.exp(log_pdf(jnp.where(z < 0, 0, z))) / factor
    return jnp.log(factor) + exponent, slope * tangents[0]


@jax.custom_jvp
def lower_quantile(log_p: Array) -> Array:
    """Φ⁻¹(exp(log_p)) for p ≤ ½."""
    s = jnp.sqrt(-2 * log_p)
    q = (1 / _MEDIAN_ROOT) / jnp.sqrt(jnp.sqrt(s))
    return -s * _series(_scaled_quantile, q, (11, 29))


@lower_quantile.defjvp
def _lower_quantile_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    z = lower_quantile(*primals)
    return z, math.sqrt(2 * math.pi) * mills(-z) * tangents[0]

"""Probabilities with the unobserved common cause of `loadings=` integrated out (section 4.5 of the paper).

A standard normal w adds `loadings * w` to the two mu. Large loadings leave little for the sigmas,
and the integrand in w then has steps and kinks that no fixed rule resolves. They lie where a
median time crosses an end of the person's interval, so each person gets Gauss-Legendre panels
that break there. Small loadings leave it smooth, and for those a quick rule has a few Gauss-Hermite
nodes. With `loadings=None`, both functions are the plain probabilities.

Both work elementwise on arrays of one shape; `loadings` is a pair, for onset and progression.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tsm_jax.core.integrals import finding, quick_finding
from tsm_jax.core.integrals.quadrature import Rule, log_sum
from tsm_jax.core.laws import Time
from tsm_jax.core.parts import TRANSITIONS
from tsm_jax.core.special.normal import log_pdf

AT_ZERO = 0
"""As `latent_nodes`: use w = ±1 alone, which is exact to third order around zero loadings."""
_REACH = 6.0
_LOG_NEGLIGIBLE = math.log(1e-8)
_NO_LIMIT = 1e9
"""Stands in for an infinite log time."""


def loading_on(transition: str, loadings: Any) -> Any:
    """One of the pair, or None if there is no common cause."""
    return None if loadings is None else loadings[TRANSITIONS.index(transition)]


def _crossing(time: Time, loading: Array, log_time: Array) -> Array:
    """The w that puts mu at `log_time`."""
    return (log_time - time.mu) / jnp.where(jnp.abs(loading) > 1e-9, loading, 1e-9)


def _window(time: Time, loading: Array, log_low: Array, log_high: Array) -> tuple[Array, Array]:
    """The w that matter for a time between the two limits. It is narrow if the cause outweighs the error."""
    early, late = (time.error.tail_quantile(jnp.asarray(_LOG_NEGLIGIBLE, time.mu.dtype), up) for up in (False, True))
    a, b = (
        _crossing(time, loading, log_low - time.sigma * late),
        _crossing(time, loading, log_high - time.sigma * early),
    )
    low, high = jnp.minimum(a, b), jnp.maximum(a, b)
    low, high = jnp.maximum(low, jnp.minimum(-_REACH, high - 2)), jnp.minimum(high, jnp.maximum(_REACH, low + 2))
    sharp = jnp.abs(loading) > time.sigma
    return jnp.where(sharp, low, -_REACH), jnp.where(sharp, high, _REACH)


def _average(
    log_probability: Callable[[Array], Array], window: tuple[Array, Array], breaks: list[Array], rule: Rule
) -> Array:
    low, high = window
    if rule.quick or rule.latent_nodes == AT_ZERO:
        points, weights = np.polynomial.hermite_e.hermegauss(2 if rule.latent_nodes == AT_ZERO else rule.latent_nodes)
        nodes = points.astype(low.dtype), np.log(weights / weights.sum()).astype(low.dtype)
        return log_sum(jax.lax.map(lambda node: log_probability(node[0]) + node[1], nodes))
    thirds = [low + (high - low) * k / 3 for k in range(4)]
    edges = jnp.sort(jnp.stack(jnp.broadcast_arrays(*thirds, *(jnp.clip(w, low, high) for w in breaks))), axis=0)
    edges = jax.lax.stop_gradient(edges)
    points, weights = np.polynomial.legendre.leggauss(rule.latent_nodes)
    panel, node = np.indices((len(edges) - 1, rule.latent_nodes)).reshape(2, -1)

    def term(where: tuple[Array, Array, Array]) -> Array:
        k, share, weight = where
        length = edges[k + 1] - edges[k]
        w = edges[k] + share * length
        return log_probability(w) + log_pdf(w) + jnp.log(weight * length)

    shares, weights = ((points[node] + 1) / 2).astype(low.dtype), (weights[node] / 2).astype(low.dtype)
    return log_sum(jax.lax.map(jax.checkpoint(term), (panel, shares, weights)))


def log_tail(time: Time, at: Array, upper: ArrayLike, loading: Array | None, rule: Rule) -> Array:
    """Log survival where `upper`, else the log CDF, at finite times ≥ 0."""
    if loading is None:
        return time.log_tail(at, upper)
    log_at = jnp.log(jnp.where(at > 0, at, 1))
    window = _window(time, loading, jnp.where(upper, log_at, -_NO_LIMIT), jnp.where(upper, _NO_LIMIT, log_at))
    breaks = [_crossing(time, loading, log_at + z * time.sigma) for z in (-5, 0, 5)]
    value = _average(lambda w: time.shifted(loading * w).log_tail(jnp.exp(log_at), upper), window, breaks, rule)
    return jnp.where(at > 0, value, time.log_tail(at, upper))


def _turning_point(onset: Time, progression: Time, left: Array, width: Array, loadings: Array) -> Array:
    """The w at which a state-2 finding turns into state 3: where t uses up what x leaves of the interval."""

    on_onset, on_progression = loadings

    def spare(w: Array) -> Array:
        x = jnp.where(jnp.abs(on_onset) > onset.sigma, jnp.exp(onset.mu + on_onset * w), 0)
        return jnp.clip(left + width - x, 0, width) > jnp.exp(progression.mu + on_progression * w)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        some, none = bracket
        middle = (some + none) / 2
        return jnp.where(spare(middle), middle, some), jnp.where(spare(middle), none, middle)

    # No time is spare where t alone fills the interval, and some is where x and t are both early.
    full = jnp.clip(_crossing(progression, on_progression, jnp.log(width)), -2 * _REACH, 2 * _REACH)
    early = jnp.broadcast_to(jnp.where(on_progression < 0, 2 * _REACH, -2 * _REACH), full.shape).astype(full.dtype)
    last_spare, _ = jax.lax.fori_loop(0, 18, halve, (early, full))
    return jnp.where(spare(early), last_spare, full)


def log_finding(
    onset: Time, progression: Time, left: Array, width: Array, advanced: ArrayLike, loadings: Array | None, rule: Rule
) -> Array:
    """Log probability of state 3 (where `advanced`) or state 2 at the end of (left, left + width]."""
    if loadings is None and rule.quick:
        return quick_finding.log_finding(onset, progression, left, width, jnp.asarray(advanced))
    if loadings is None:
        return finding.log_finding(onset, progression, left, width, advanced, rule)

    on_onset, on_progression = loadings

    def given(w: Array) -> Array:
        x, t = onset.shifted(on_onset * w), progression.shifted(on_progression * w)
        return finding.log_finding(x, t, left, width, advanced, rule)

    limits = jnp.where(left > 0, jnp.log(jnp.where(left > 0, left, 1)), -_NO_LIMIT), jnp.log(left + width)
    turn = _turning_point(*jax.lax.stop_gradient((onset, progression, left, width, loadings)))
    blur = jnp.minimum(0.1 + 3 * progression.sigma / (jnp.abs(on_progression) + 1e-9), 1)
    breaks = [*(_crossing(onset, on_onset, limit) for limit in limits), turn - blur, turn, turn + blur]
    return _average(given, _window(onset, on_onset, *limits), breaks, rule)

"""The observed-data likelihood of one person (section 4.2 of the paper), in log space.

With w = r − l, onset x in (l, r] and progression t in (0, w] form a box that the line
x + t = r cuts in two. State 3 is the lower triangle. State 2 is the upper triangle plus
t > w. Each triangle is one integral, taken over whichever time has the smaller spread.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tsm_jax.core import intervals
from tsm_jax.core.laws import LAWS, Time, either
from tsm_jax.core.quadrature import PRECISE, Rule, log_integral, log_sum, normal_nodes
from tsm_jax.errors import DataError, choose

TimeSpec = tuple[str, ArrayLike, ArrayLike]


def log_finding(onset: Time, progression: Time, left: Array, width: Array, advanced: ArrayLike, rule: Rule) -> Array:
    """Log probability of state 3 (where `advanced`) or state 2 at the end of (left, left + width]."""
    spread_x = onset.sigma * jnp.clip(jnp.exp(onset.mu), left, left + width)
    spread_t = progression.sigma * jnp.minimum(jnp.exp(progression.mu), width)
    over_onset, advanced = jnp.broadcast_arrays(spread_x < spread_t, advanced)
    outer, inner = either(over_onset, onset, progression), either(over_onset, progression, onset)
    outer_start, inner_start = jnp.where(over_onset, left, 0), jnp.where(over_onset, 0, left)
    outer_side = intervals.between(outer, outer_start, width)
    inner_side = intervals.between(inner, inner_start, width)

    from_low = advanced & (inner_start > 0)
    anchor = jnp.where(advanced, inner_side.low, inner_side.high)
    tiny = jnp.finfo(anchor.dtype).tiny ** 0.4

    def log_integrand(log_u: Array, log_v: Array) -> Array:
        depth, log_slope = intervals.substitute(outer.error, outer_side, log_u, log_v)
        # The shares of the width that the outer time leaves for the inner one, and uses itself.
        log_ratio = -outer.sigma * depth
        spare = jnp.maximum(-jnp.expm1(log_ratio) * (1 + outer_start / width), tiny)
        used = jnp.maximum(jnp.where(outer_start > 0, 1 - spare, jnp.exp(log_ratio)), tiny)
        base = inner_start / width + jnp.where(from_low, 0, spare)
        step = jnp.log1p(jnp.where(from_low, spare, used) / base) / inner.sigma
        cut = jnp.where(from_low, inner_side.low + step, inner_side.high - step)
        return log_slope + intervals.log_mass(inner.error, anchor, cut, step)

    triangle = log_integral(log_integrand, rule, anchor)
    onset_mass = jnp.where(over_onset, outer_side.log_mass, inner_side.log_mass)
    slow = onset_mass + progression.log_tail(width, True)
    return jnp.where(advanced, triangle, intervals.log_add(triangle, slow))


def over_common_cause(
    log_probability: Callable[[Time, Time], Array],
    onset: Time,
    progression: Time,
    loadings: Array | None,
    rule: Rule,
) -> Array:
    """Average a probability over a standard normal w that adds `loadings * w` to the two mu."""
    if loadings is None:
        return log_probability(onset, progression)

    def at(w: Array) -> Array:
        return log_probability(onset.shifted(loadings[0] * w), progression.shifted(loadings[1] * w))

    nodes, log_weights = normal_nodes(rule.latent_nodes, loadings[0])
    return log_sum(jax.lax.map(jax.checkpoint(lambda node: at(node[0]) + node[1]), (nodes, log_weights)))


def as_times(onset: TimeSpec, progression: TimeSpec, *others: ArrayLike) -> tuple[Time, Time]:
    """Two (law, mu, sigma) triples as distributions, in the dtype and shape shared with `others`."""
    values = (*onset[1:], *progression[1:], *others)
    dtype = jnp.result_type(float, *values)
    shape = jnp.broadcast_shapes(*map(jnp.shape, values))

    def build(name: str, mu: ArrayLike, sigma: ArrayLike) -> Time:
        law = LAWS[choose("law", name, LAWS)]
        scale = sigma if law.sigma is None else law.sigma
        return Time(law.error, *(jnp.broadcast_to(jnp.asarray(v, dtype), shape) for v in (mu, scale)))

    return build(*onset), build(*progression)


def as_loadings(loadings: tuple[ArrayLike, ArrayLike] | Array | None, like: Time) -> Array | None:
    if loadings is None:
        return None
    pair = jnp.asarray(loadings, like.mu.dtype)
    if pair.shape != (2,):
        raise DataError("loadings must be two numbers: one for onset and one for progression.")
    return pair


def log_likelihood(
    left: ArrayLike,
    right: ArrayLike,
    state: ArrayLike,
    *,
    onset: TimeSpec,
    progression: TimeSpec,
    loadings: tuple[ArrayLike, ArrayLike] | Array | None = None,
) -> Array:
    """One log-likelihood per person. Pure JAX: works under `jit`, `vmap` and `grad`.

    Args:
        left, right, state: the last screening interval (l, r] and the state δ found at its end.
            `right` is ignored in state 1.
        onset, progression: (law, mu, sigma), where log(time) = mu + sigma * error. The
            exponential law ignores `sigma`.
        loadings: (β_xw, β_tw) of a standard normal common cause, which is integrated out.

    Arguments broadcast. The result has their dtype, so float64 needs JAX's x64 mode. Values cannot
    be checked under `jit`: an impossible row, or sigma ≤ 0, gives NaN.
    """
    left, right, state = (jnp.asarray(value) for value in (left, right, state))
    x, t = as_times(onset, progression, left, right, state)
    return _log_likelihood(x, t, left.astype(x.mu.dtype), right.astype(x.mu.dtype), state, as_loadings(loadings, x))


@jax.jit
def _log_likelihood(
    onset: Time,
    progression: Time,
    left: Array,
    right: Array,
    state: Array,
    loadings: Array | None,
) -> Array:
    left, right, state, _ = jnp.broadcast_arrays(left, right, state, onset.mu)
    found = ((state == 2) | (state == 3)) & (right > left) & jnp.isfinite(right)
    width = jnp.where(found, right, left + 1) - left

    def given_cause(x: Time, t: Time) -> Array:
        finding = log_finding(x, t, left, jnp.where(found, width, 1), state == 3, PRECISE)
        return jnp.where(found, finding, x.log_tail(left, True))

    valid = (found | (state == 1)) & (left >= 0) & (onset.sigma > 0) & (progression.sigma > 0)
    value = over_common_cause(given_cause, onset, progression, loadings, PRECISE)
    return jnp.where(valid, jnp.minimum(value, 0), jnp.nan)

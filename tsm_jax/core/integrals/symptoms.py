"""The density of reaching state 3 at an exact time r, with onset after l: ∫ fx(x) ft(r − x) dx over (l, r].

Either density can be sharp, and either can be infinite at its time zero. So the interval is halved, which
parts those two ends, and each half is taken over whichever time has the less even density on it.
"""

import math

import jax.numpy as jnp
from jax import Array

from tsm_jax.core.integrals import intervals
from tsm_jax.core.integrals.quadrature import Rule, log_integral
from tsm_jax.core.laws import Time, either


def _spread(time: Time, start: Array, length: Array) -> Array:
    """The span of time over which its density changes much, on (start, start + length]."""
    relative = jnp.minimum(time.sigma, jnp.where(start > 0, 1, 1 / time.sigma))
    return relative * jnp.clip(jnp.exp(time.mu), start, start + length)


def log_density(onset: Time, progression: Time, left: Array, width: Array, rule: Rule) -> Array:
    """Per unit of time, at left + width."""
    half = width / 2
    onset_start, progression_start = jnp.stack([left, left + half]), jnp.stack([half, 0 * half])
    over_onset = _spread(onset, onset_start, half) < _spread(progression, progression_start, half)
    outer, inner = either(over_onset, onset, progression), either(over_onset, progression, onset)
    outer_start = jnp.where(over_onset, onset_start, progression_start)
    inner_start = jnp.where(over_onset, progression_start, onset_start)
    side = intervals.between(outer, outer_start, half)
    log_shallow = 0.5 * math.log(jnp.finfo(side.high.dtype).eps)

    def log_integrand(log_u: Array, log_v: Array) -> Array:
        depth, log_slope = intervals.substitute(outer.error, side, log_u, log_v)
        # A tiny depth is lost to rounding, just where the inner density may be infinite. There the map is linear.
        log_linear = log_v + log_slope - outer.error.log_pdf(side.high)
        shallow = log_linear < log_shallow
        share = -jnp.expm1(-outer.sigma * jnp.maximum(depth, math.exp(2 * log_shallow)))
        log_left_over = jnp.where(shallow, log_linear + jnp.log(outer.sigma), jnp.log(share))
        log_left_over += jnp.log(outer_start + half)
        later = jnp.log(jnp.where(inner_start > 0, inner_start, 1) + jnp.exp(log_left_over))
        log_inner = jnp.where(inner_start > 0, later, log_left_over)
        return log_slope + inner.log_density(log_inner) - log_inner

    return intervals.log_add(*log_integral(log_integrand, rule, side.high))

"""The one integral behind the likelihood, the curves and the schedules: the chance of a finding.

With w = r − l, onset x in (l, r] and progression t in (0, w] form a box that the line
x + t = r cuts in two. State 3 is the lower triangle. State 2 is the upper triangle plus
t > w. Each triangle is one integral, taken over whichever time has the smaller spread.
"""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tsm_jax.core.integrals import intervals
from tsm_jax.core.integrals.quadrature import Rule, log_integral
from tsm_jax.core.laws import Time, either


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
    least_spare = tiny**0.75  # a second derivative divides by its cube

    def log_integrand(log_u: Array, log_v: Array) -> Array:
        depth, log_slope = intervals.substitute(outer.error, outer_side, log_u, log_v)
        # The shares of the width that the outer time leaves for the inner one, and uses itself.
        log_ratio = -outer.sigma * depth
        spare = jnp.maximum(-jnp.expm1(log_ratio) * (1 + outer_start / width), least_spare)
        used = jnp.maximum(jnp.where(outer_start > 0, 1 - spare, jnp.exp(log_ratio)), tiny)
        base = inner_start / width + jnp.where(from_low, 0, spare)
        step = jnp.log1p(jnp.where(from_low, spare, used) / base) / inner.sigma
        cut = jnp.where(from_low, inner_side.low + step, inner_side.high - step)
        return log_slope + intervals.log_mass(inner.error, anchor, cut, step)

    triangle = log_integral(log_integrand, rule, anchor)
    onset_mass = jnp.where(over_onset, outer_side.log_mass, inner_side.log_mass)
    slow = onset_mass + progression.log_tail(width, True)
    return jnp.where(advanced, triangle, intervals.log_add(triangle, slow))

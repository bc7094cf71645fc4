"""A short cut to `finding.log_finding` for smooth laws. It fails when progression is sharp, so its use is checked.

The chance of a state is that of onset in the interval, times the mean over such onsets of progression's tail. That
mean is taken with a few Gauss-Legendre nodes in onset's own CDF, crowded towards the interval's end.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.integrals import intervals
from tsm_jax.core.laws import Time

_NODES = 8


def log_finding(onset: Time, progression: Time, left: Array, width: Array, advanced: Array) -> Array:
    side, error = intervals.between(onset, left, width), onset.error
    tiny = jnp.finfo(left.dtype).tiny ** 0.4
    before, inside, after = map(
        jnp.exp, (error.log_tail(side.low, False), side.log_mass, error.log_tail(side.high, True))
    )

    def term(node: Any) -> Array:
        point, weight = node
        later = point**2
        above, below = after + later * inside, before + (1 - later) * inside
        z = error.tail_quantile(jnp.log(jnp.clip(jnp.minimum(above, below), tiny, 0.5)), above < below)
        depth = jnp.clip(side.high - z, 1e-3 * later * jnp.minimum(side.width, 1), side.width)
        since_onset = jnp.log(-jnp.expm1(-onset.sigma * depth) * (left + width))
        log_tail = progression.error.log_tail(progression.standardise(since_onset), ~advanced)
        return weight * point * jnp.exp(log_tail)

    points, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes = np.column_stack([(points + 1) / 2, weights])
    if onset.family.shaped_by or progression.family.shaped_by:  # too long to compile once for each node
        mean = jax.lax.map(term, nodes.astype(inside.dtype)).sum(axis=0)
    else:  # unrolled, for speed
        mean = sum(map(term, nodes.tolist()), jnp.zeros_like(inside))
    return side.log_mass + jnp.log(mean + tiny)

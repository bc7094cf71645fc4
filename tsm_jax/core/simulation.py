"""Simulate the paper's screening process (section 5.1), for any laws: perfect tests, and one row per person."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.core import latent
from tsm_jax.core.integrals import intervals
from tsm_jax.core.laws import Time


class Visits(NamedTuple):
    """Gaps between visits are uniform. Follow-up ends an exponential time after the first visit."""

    min_gap: Array
    """c_min."""
    max_gap: Array
    """c_max."""
    mean_follow_up: Array
    """θ. The paper's text counts it from time zero, but its table of state shares needs this."""
    max_time: Array
    """No later visit falls after this time."""


class Screened(NamedTuple):
    left: Array
    right: Array
    state: Array
    onset: Array
    progression: Array


def screen(key: Array, onset: Time, progression: Time, loadings: Array, visits: Visits) -> Screened:
    """Draw everyone's two times and their visits, and record what screening finds."""
    key_w, key_x, key_t, key_end, key_gaps = jax.random.split(key, 5)
    shape, dtype = onset.mu.shape, onset.mu.dtype
    zero = jnp.zeros(shape, dtype)
    cause = jax.random.normal(key_w, shape, dtype)

    def sample(key: Array, time: Time, loading: Array) -> Array:
        return jnp.exp(latent.draw(key, time, intervals.beyond(time, zero)) + loading * cause)

    def gap(visit: Array | int) -> Array:
        return jax.random.uniform(jax.random.fold_in(key_gaps, visit), shape, dtype, visits.min_gap, visits.max_gap)

    x, t = sample(key_x, onset, loadings[0]), sample(key_t, progression, loadings[1])
    first = gap(0)
    end = first + visits.mean_follow_up * jax.random.exponential(key_end, shape, dtype)
    end = jnp.maximum(jnp.minimum(end, visits.max_time), first)

    def negative(visit: Array) -> Array:
        return (visit <= end) & (visit < x)

    def advance(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, left, right = carry
        going = negative(right)
        return count + 1, jnp.where(going, right, left), jnp.where(going, right + gap(count), right)

    _, left, right = jax.lax.while_loop(lambda c: jnp.any(negative(c[2])), advance, (jnp.array(1), zero, first))
    found = right <= end
    state = jnp.where(found, jnp.where(x + t <= right, 3, 2), 1)
    return Screened(left, jnp.where(found, right, jnp.inf), state, x, t)

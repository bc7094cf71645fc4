"""The latent times given the data: the paper's truncated full conditionals (section 4.1).

Times are held as logs, in arrays (people,). Draws invert the CDF in log space, so they stay inside their bounds however
far in a tail those lie.
"""

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.core.integrals import intervals
from tsm_jax.core.integrals.intervals import Interval
from tsm_jax.core.laws import Time
from tsm_jax.core.likelihoods.last_interval import IntervalRows


def uniforms(key: Array, shape: tuple[int, ...], dtype: jax.typing.DTypeLike) -> Array:
    """Strictly inside (0, 1)."""
    return jax.random.uniform(key, shape, dtype, minval=jnp.finfo(dtype).eps / 4)


def invert(u: Array, time: Time, interval: Interval) -> Array:
    """The log time at quantile `u` of `time` truncated to `interval`."""
    z = intervals.quantile(time.error, interval, jnp.log(u), jnp.log1p(-u))
    return time.log_time(jnp.clip(z, interval.low, interval.high))


def draw(key: Array, time: Time, interval: Interval) -> Array:
    """One log time for each person, from `time` truncated to `interval`."""
    return invert(uniforms(key, interval.high.shape, interval.high.dtype), time, interval)


def _positive(length: Array, rows: IntervalRows) -> Array:
    return jnp.maximum(length, rows.width * jnp.finfo(length.dtype).eps ** 2)


def time_left(rows: IntervalRows, log_onset: Array) -> Array:
    """r − x: progression within this time gives state 3."""
    return _positive(rows.width - (jnp.exp(log_onset) - rows.left), rows)


def onset_interval(onset: Time, rows: IntervalRows, log_progression: Array) -> Interval:
    """Where x lies given t: (l, r − t] in state 3, and (max(l, r − t), r] in state 2."""
    progression = jnp.minimum(jnp.exp(log_progression), rows.width)
    early = rows.width - progression
    length = _positive(jnp.where(rows.advanced, early, progression), rows)
    return intervals.between(onset, rows.left + jnp.where(rows.advanced, 0, early), length)


def progression_interval(progression: Time, rows: IntervalRows, log_onset: Array) -> Interval:
    """Where t lies given x: (0, r − x] in state 3, and (r − x, ∞) in state 2."""
    limit = time_left(rows, log_onset)
    within = intervals.between(progression, jnp.zeros_like(limit), limit)
    after = intervals.beyond(progression, limit)
    return jax.tree.map(lambda a, b: jnp.where(rows.advanced, a, b), within, after)


def draw_censored(key: Array, onset: Time, progression: Time, rows: IntervalRows) -> tuple[Array, Array]:
    """Both log times in state 1: x is past the last visit and t is unconstrained."""
    key_x, key_t = jax.random.split(key)
    anywhere = intervals.beyond(progression, jnp.zeros_like(rows.left))
    return draw(key_x, onset, intervals.beyond(onset, rows.left)), draw(key_t, progression, anywhere)


def midpoints(rows: IntervalRows) -> Array:
    """Log onset times that are possible under any parameters."""
    return jnp.log(rows.left + rows.width / 2)


def draw_events(
    key: Array, onset: Time, progression: Time, rows: IntervalRows, sweeps: int = 50
) -> tuple[Array, Array]:
    """Both log times in states 2 and 3, by alternating the two conditionals."""

    def sweep(latent: tuple[Array, Array], keys: Array) -> tuple[tuple[Array, Array], None]:
        (log_x, _), (key_t, key_x) = latent, keys
        log_t = draw(key_t, progression, progression_interval(progression, rows, log_x))
        return (draw(key_x, onset, onset_interval(onset, rows, log_t)), log_t), None

    start = midpoints(rows)
    last, _ = jax.lax.scan(sweep, (start, start), jax.random.split(key, (sweeps, 2)))
    return last

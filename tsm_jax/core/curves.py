"""Cumulative incidence of onset, progression and total time under given laws, and `tsm.cumulative_incidence`."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.quadrature import STANDARD, Rule
from tsm_jax.core.laws import Time
from tsm_jax.core.likelihoods.one_person import TimeSpec, as_loadings, as_times
from tsm_jax.errors import choose

CURVES = ("onset", "progression", "total")


def incidence(curve: str, onset: Time, progression: Time, time: Array, loadings: Array | None, rule: Rule) -> Array:
    """P(T ≤ time) for one curve. The total time is the state-3 probability of the interval (0, time]."""
    time = jnp.broadcast_to(time, jnp.broadcast_shapes(time.shape, onset.mu.shape))
    inside = (time > 0) & (time < jnp.inf)
    safe = jnp.where(inside, time, 1)

    if curve == "total":
        log_risk = common_cause.log_finding(onset, progression, jnp.zeros_like(safe), safe, True, loadings, rule)
    else:
        own = onset if curve == "onset" else progression
        log_risk = common_cause.log_tail(own, safe, False, common_cause.loading_on(curve, loadings), rule)
    return jnp.where(inside, jnp.exp(jnp.minimum(log_risk, 0)), jnp.clip(time, 0, 1))


_incidence = jax.jit(incidence, static_argnames=("curve", "rule"))


def cumulative_incidence(
    time: ArrayLike,
    *,
    onset: TimeSpec,
    progression: TimeSpec,
    curve: str = "total",
    loadings: tuple[ArrayLike, ArrayLike] | Array | None = None,
) -> Array:
    """The probability that a time is at most `time`. Pure JAX: works under `jit`, `vmap` and `grad`.

    `curve` is "onset" (F_x), "progression" (F_t) or "total" (F_y). The other arguments are those
    of `log_likelihood`, and broadcast in the same way.
    """
    time = jnp.asarray(time)
    x, t = as_times(onset, progression, time)
    return _incidence(
        choose("curve", curve, CURVES), x, t, time.astype(x.mu.dtype), as_loadings(loadings, x.mu.dtype), STANDARD
    )

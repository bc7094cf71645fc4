"""`tsm.log_likelihood`: each person's, from given laws (section 4.2 of the paper). Fits do not go through it."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.quadrature import PRECISE
from tsm_jax.core.laws import LAWS, Time
from tsm_jax.errors import DataError, choose

TimeSpec = tuple[str, ArrayLike, ArrayLike] | tuple[str, ArrayLike, ArrayLike, ArrayLike]


def as_times(onset: TimeSpec, progression: TimeSpec, *others: ArrayLike) -> tuple[Time, Time]:
    """Two laws with their numbers as distributions, in the dtype and shape shared with `others`."""
    values = (*onset[1:], *progression[1:], *others)
    dtype = jnp.result_type(float, *values)
    shape = jnp.broadcast_shapes(*map(jnp.shape, values))

    def build(name: str, mu: ArrayLike, sigma: ArrayLike, *others: ArrayLike) -> Time:
        law = LAWS[choose("law", name, LAWS)]
        if 1 + len(others) != len(law.scalars):
            raise DataError(f"The {name} law is given as ({name!r}, mu, {', '.join(law.scalars)}).")
        numbers = mu, sigma if law.sigma is None else law.sigma, *others
        return Time(law.error, *(jnp.broadcast_to(jnp.asarray(v, dtype), shape) for v in numbers))

    return build(*onset), build(*progression)


def as_loadings(loadings: tuple[ArrayLike, ArrayLike] | Array | None, dtype: DTypeLike) -> Array | None:
    if loadings is None:
        return None
    pair = jnp.asarray(loadings, dtype)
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
            exponential law ignores `sigma`, and "gengamma" takes its shape as a fourth item.
        loadings: (β_xw, β_tw) of a standard normal common cause, which is integrated out.

    Arguments broadcast. The result has their dtype, so float64 needs JAX's x64 mode. Values cannot
    be checked under `jit`: an impossible row, or sigma ≤ 0, gives NaN.
    """
    left, right, state = (jnp.asarray(value) for value in (left, right, state))
    x, t = as_times(onset, progression, left, right, state)
    return _log_likelihood(
        x, t, left.astype(x.mu.dtype), right.astype(x.mu.dtype), state, as_loadings(loadings, x.mu.dtype)
    )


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

    finding = common_cause.log_finding(
        onset, progression, left, jnp.where(found, width, 1), state == 3, loadings, PRECISE
    )
    survival = common_cause.log_tail(onset, left, True, common_cause.loading_on("onset", loadings), PRECISE)
    value = jnp.where(found, finding, survival)
    valid = (found | (state == 1)) & (left >= 0) & (onset.sigma > 0) & (progression.sigma > 0)
    return jnp.where(valid, jnp.minimum(value, 0), jnp.nan)

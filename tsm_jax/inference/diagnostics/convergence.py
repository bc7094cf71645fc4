"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021).

Every function takes draws of shape (chains, draws, quantities), in NumPy or in JAX. They are tested against ArviZ,
whose import alone takes longer than a fit.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import fft, special

from tsm_jax.core.arrays import namespace, put, running_max

_MOST_LAGS = 4096


class Mixing(NamedTuple):
    """One value of each for every quantity."""

    ess: Any
    """The bulk ESS."""
    r_hat: Any
    """The larger of the bulk and the folded R-hat."""


def _split(draws: Any) -> Any:
    half = draws.shape[1] // 2
    return namespace(draws).concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: Any) -> Any:
    """Tied draws share their mean rank."""
    xp, pooled = namespace(draws), draws.reshape(-1, draws.shape[-1])
    count, quantities = pooled.shape
    order = xp.argsort(pooled.T).T, np.arange(quantities)
    ordered, places = pooled[order], np.arange(count)[:, None]
    is_edge = xp.pad(ordered[1:] != ordered[:-1], ((1, 1), (0, 0)), constant_values=True)
    first_tied = running_max(places * is_edge[:-1])
    last_tied = count - 1 - running_max(places * is_edge[:0:-1])[::-1]
    by_half_rank = xp.asarray(special.ndtri((np.arange(2 * count) / 2 + 0.625) / (count + 0.25)))
    return put(xp.zeros(pooled.shape), order, by_half_rank[first_tied + last_tied]).reshape(draws.shape)


@np.errstate(divide="ignore", invalid="ignore")
def _r_hat(draws: Any) -> Any:
    xp, n = namespace(draws), draws.shape[1]
    ratio = draws.mean(axis=1).var(axis=0, ddof=1) / draws.var(axis=1, ddof=1).mean(axis=0)
    return xp.where(xp.isnan(ratio), np.inf, xp.sqrt((n - 1) / n + ratio))


def _autocovariance(centred: Any) -> Any:
    """(lags, quantities), averaged over the chains. JAX does without its FFT, two of which can lock a CPU's threads."""
    n = centred.shape[1]
    if namespace(centred) is np:
        size = fft.next_fast_len(2 * n)
        return np.fft.irfft(np.mean(np.abs(np.fft.rfft(centred, size, axis=1)) ** 2, axis=0), size, axis=0)[:n] / n
    padded = jnp.pad(centred, ((0, 0), (0, n), (0, 0)))

    def at(lag: Any) -> Any:
        return jnp.mean(centred * jax.lax.dynamic_slice_in_dim(padded, lag, n, axis=1), axis=(0, 1))

    return jax.lax.map(at, jnp.arange(min(n, _MOST_LAGS)), batch_size=16)


def _ess(draws: Any) -> Any:
    """Geyer's initial monotone sequence estimate; zero for a quantity that never moved."""
    xp, (chains, n, _) = namespace(draws), draws.shape
    means = draws.mean(axis=1, keepdims=True)
    covariance = _autocovariance(draws - means)
    variance = covariance[0] + means[:, 0].var(axis=0, ddof=1)
    moved = variance > 0
    rho = put(1 - (covariance[0] * n / (n - 1) - covariance) / xp.where(moved, variance, 1), 0, 1)

    even, odd = rho[:-1:2], rho[1::2]
    monotone = -running_max(-(even + odd[: len(even)]))
    kept = put(monotone > 0, -1, False)
    following = xp.maximum(xp.take_along_axis(even, kept.sum(axis=0)[None], axis=0)[0], 0)
    tau = 2 * xp.sum(monotone * kept, axis=0) - 1 + following
    return xp.where(moved, chains * n / xp.maximum(tau, 1 / math.log10(chains * n)), 0)


def ess_and_r_hat(draws: Any) -> Mixing:
    xp, split = namespace(draws), _split(draws)
    scores = _normal_scores(split)
    folded = _normal_scores(xp.abs(split - xp.median(split, axis=(0, 1))))
    return Mixing(_ess(scores), xp.maximum(_r_hat(scores), _r_hat(folded)))


def ess_tail(draws: np.ndarray) -> np.ndarray:
    """The smaller ESS of the 5% and 95% quantiles."""
    cuts = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.min([_ess(_split(draws <= cut).astype(float)) for cut in cuts], axis=0)


def mcse_mean(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean."""
    return draws.std(axis=(0, 1), ddof=1) / np.sqrt(np.maximum(_ess(_split(draws)), 1))

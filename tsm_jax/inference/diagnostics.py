"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021).

Every function takes draws of shape (chains, draws, quantities). The driver calls them between
chunks; they are tested against ArviZ, whose import alone takes longer than a fit.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, special


class Mixing(NamedTuple):
    """One value of each for every quantity."""

    ess: np.ndarray
    """The bulk ESS."""
    r_hat: np.ndarray
    """The larger of the bulk and the folded R-hat."""


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, draws.shape[1] - half :]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """Tied draws share their mean rank."""
    rows = np.ascontiguousarray(draws.reshape(-1, draws.shape[-1]).T)
    count, scores = rows.shape[1], np.empty(rows.shape)
    by_half_rank = special.ndtri((np.arange(2 * count) / 2 + 0.625) / (count + 0.25))
    for row, into in zip(rows, scores, strict=True):
        order = np.argsort(row)
        edges = np.flatnonzero(np.r_[True, row[order[1:]] != row[order[:-1]], True])
        into[order] = np.repeat(by_half_rank[edges[:-1] + edges[1:] - 1], np.diff(edges))
    return np.moveaxis(scores.reshape(-1, *draws.shape[:2]), 0, -1)


def _r_hat(draws: np.ndarray) -> np.ndarray:
    n = draws.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = draws.mean(axis=1).var(axis=0, ddof=1) / draws.var(axis=1, ddof=1).mean(axis=0)
    return np.where(np.isnan(ratio), np.inf, np.sqrt((n - 1) / n + ratio))


def _ess(draws: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate; zero for a quantity that never moved."""
    chains, n, _ = draws.shape
    means = draws.mean(axis=1, keepdims=True)
    size = fft.next_fast_len(2 * n)
    power = np.mean(np.abs(fft.rfft(draws - means, size, axis=1)) ** 2, axis=0)
    covariance = fft.irfft(power, size, axis=0)[:n] / n
    variance = covariance[0] + means[:, 0].var(axis=0, ddof=1)
    moved = variance > 0
    rho = 1 - (covariance[0] * n / (n - 1) - covariance) / np.where(moved, variance, 1)
    rho[0] = 1
    even, odd = rho[: n - 1 : 2], rho[1::2]
    pairs = even + odd[: len(even)]
    kept = np.logical_and.accumulate(pairs > 0, axis=0)
    kept[-1] = False
    following = np.maximum(np.take_along_axis(even, kept.sum(axis=0)[None], axis=0)[0], 0)
    tau = 2 * np.sum(np.minimum.accumulate(pairs, axis=0) * kept, axis=0) - 1 + following
    return np.where(moved, chains * n / np.maximum(tau, 1 / np.log10(chains * n)), 0)


def ess_and_r_hat(draws: np.ndarray) -> Mixing:
    split = _split(draws)
    scores = _normal_scores(split)
    folded = _normal_scores(np.abs(split - np.median(split, axis=(0, 1))))
    return Mixing(_ess(scores), np.maximum(_r_hat(scores), _r_hat(folded)))


def ess_tail(draws: np.ndarray) -> np.ndarray:
    """The smaller ESS of the 5% and 95% quantiles."""
    cuts = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    return np.min([_ess(_split(draws <= cut).astype(float)) for cut in cuts], axis=0)


def mcse_mean(draws: np.ndarray) -> np.ndarray:
    """The Monte Carlo standard error of the mean."""
    return draws.std(axis=(0, 1), ddof=1) / np.sqrt(np.maximum(_ess(_split(draws)), 1))

"""Evaluate a person's probabilities over large NumPy arrays of draws, people and times.

Criteria, curves and schedules all reduce to the two functions of `core.cause`, which these mirror.
Arguments broadcast, with draws on the first axis and people on the last. The work runs in
blocks of one fixed size, so each is compiled once per pair of laws, whatever is asked.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import cause
from tsm_jax.core.laws import Error, Time
from tsm_jax.core.quadrature import Rule
from tsm_jax.inference import devices

_WAVE = 1 << 21
"""Elements held in memory at once."""


def _blockwise(
    function: Callable[..., Array], arrays: list[Any], loadings: Any, single: bool, block: int
) -> np.ndarray:
    dtype = np.float32 if single else np.float64
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    views = [np.broadcast_to(array, shape) for array in arrays]
    block *= 1 if devices.on_cpu() else 16
    pair = None if loadings is None else np.array(loadings, dtype)
    result = np.empty(shape)
    step = max(1, _WAVE // max(1, math.prod(shape[1:])))
    for start in range(0, shape[0], step):
        part = result[start : start + step]
        flat = np.ones((len(views), -(-part.size // block) * block), dtype)
        for row, view in zip(flat, views, strict=True):
            row[: part.size].reshape(part.shape)[...] = view[start : start + step]
        inputs = [(pair, *flat[:, i : i + block]) for i in range(0, flat.shape[1], block)]
        if inputs:
            part[...] = np.concatenate(devices.spread(function, inputs))[: part.size].reshape(part.shape)
    return result


@cache
def _finding_kernel(onset: Error, progression: Error, rule: Rule) -> Callable[..., Array]:
    def findings(
        loadings: Array | None, mu_x: Array, sigma_x: Array, mu_t: Array, sigma_t: Array, left: Array, advanced: Array
    ) -> Array:
        x, t = Time(onset, mu_x, sigma_x), Time(progression, mu_t, sigma_t)
        return cause.log_finding(x, t, left, jnp.ones_like(left), advanced > 0, loadings, rule)

    return findings


@cache
def _tail_kernel(error: Error, rule: Rule) -> Callable[..., Array]:
    def tails(loading: Array | None, mu: Array, sigma: Array, upper: Array) -> Array:
        return cause.log_tail(Time(error, mu, sigma), jnp.ones_like(mu), upper > 0, loading, rule)

    return tails


def log_finding(
    onset: Time, progression: Time, left: Any, width: Any, advanced: Any, loadings: Any, rule: Rule
) -> np.ndarray:
    """Each interval's width is taken as its unit of time, so that any width fits float32."""
    log_width = np.log(width)
    arrays = [onset.mu - log_width, onset.sigma, progression.mu - log_width, progression.sigma, left / width, advanced]
    kernel = _finding_kernel(onset.error, progression.error, rule)
    return _blockwise(kernel, arrays, loadings, rule.single, 8192 if rule.single else 1024)


def log_tail(time: Time, at: Any, upper: Any, loading: Any, rule: Rule) -> np.ndarray:
    """Log survival where `upper`, else the log CDF, at times > 0."""
    kernel = _tail_kernel(time.error, Rule(0, 0, rule.latent_nodes))
    return _blockwise(kernel, [time.mu - np.log(at), time.sigma, upper], loading, False, 32768)

"""Evaluate a person's probabilities over large NumPy arrays of draws, people and times.

Criteria, curves and schedules all reduce to the two elementwise functions here. They run in
blocks of one fixed size, so each is compiled once per pair of laws, whatever is asked.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import cause
from tsm_jax.core.laws import Error, Time
from tsm_jax.core.quadrature import Rule
from tsm_jax.inference import devices

_WAVE = 1 << 21
"""Elements held in memory at once."""


class Cells(NamedTuple):
    """Both transition times on a grid whose first axis is draws and whose last is people."""

    onset: Time
    progression: Time
    loadings: tuple[float, float] | None
    rule: Rule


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


def log_findings(cells: Cells, left: Any, width: Any, advanced: Any) -> np.ndarray:
    """`log_finding` with each interval's width as the unit of time, so that any width fits float32."""
    x, t, log_width = cells.onset, cells.progression, np.log(width)
    arrays = [x.mu - log_width, x.sigma, t.mu - log_width, t.sigma, left / width, advanced]
    kernel = _finding_kernel(x.error, t.error, cells.rule)
    return _blockwise(kernel, arrays, cells.loadings, cells.rule.single, 8192 if cells.rule.single else 1024)


def log_tails(cells: Cells, transition: int, time: Any, upper: bool) -> np.ndarray:
    """Log survival (`upper`) or log CDF of onset (0) or progression (1), at times > 0."""
    law: Any = cells[transition]
    loadings = None if cells.loadings is None else cells.loadings[transition]
    kernel = _tail_kernel(law.error, Rule(0, 0, cells.rule.latent_nodes))
    return _blockwise(kernel, [law.mu - np.log(time), law.sigma, upper], loadings, False, 32768)

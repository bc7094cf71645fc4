"""Run the core's integrals and tails over large NumPy arrays of draws, people and times, in compiled blocks.

Criteria, curves and schedules reduce to `common_cause` and `lead_time`, which these mirror.
Arguments broadcast, with draws on the first axis and people on the last. The work runs in
blocks of one fixed size, so each is compiled once per pair of laws, whatever is asked.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.lead_time import prognosis
from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.core.laws import Time
from tsm_jax.inference.runtime import devices, parallel

_WAVE = 1 << 21
"""Elements held in memory at once."""


def _blockwise(
    function: Callable[..., Array], arguments: Any, shared: Any, single: bool, block: int, each: tuple[int, ...] = ()
) -> np.ndarray:
    """`function(shared, *arguments)`, on blocks of their arrays, gives a value of the shape `each` per element."""
    dtype, (arrays, structure) = np.float32 if single else np.float64, jax.tree.flatten(arguments)
    shape = np.broadcast_shapes(*map(np.shape, arrays))
    views = [np.broadcast_to(array, shape) for array in arrays]
    block *= 1 if devices.on_cpu() else 16
    common = None if shared is None else np.array(shared, dtype)
    result = np.empty(shape + each)
    step = max(1, _WAVE // max(1, math.prod(shape[1:])))
    for start in range(0, shape[0], step):
        parts = [view[start : start + step] for view in views]
        size = parts[0].size
        flat = np.ones((len(views), -(-size // block) * block), dtype)
        for row, part in zip(flat, parts, strict=True):
            row[:size].reshape(part.shape)[...] = part
        blocks = (flat[:, i : i + block] for i in range(0, flat.shape[1], block))
        if inputs := [(common, *jax.tree.unflatten(structure, rows)) for rows in blocks]:
            values = np.concatenate(parallel.spread(function, inputs))
            result[start : start + step] = values[:size].reshape(parts[0].shape + each)
    return result


@cache
def _finding_kernel(rule: Rule) -> Callable[..., Array]:
    def findings(loadings: Array | None, onset: Time, progression: Time, left: Array, advanced: Array) -> Array:
        return common_cause.log_finding(onset, progression, left, jnp.ones_like(left), advanced > 0, loadings, rule)

    return findings


@cache
def _tail_kernel(latent_nodes: int, quick: bool) -> Callable[..., Array]:
    def tails(loading: Array | None, time: Time, upper: Array) -> Array:
        return common_cause.log_tail(
            time, jnp.ones_like(time.mu), upper > 0, loading, Rule(0, 0, latent_nodes, quick=quick)
        )

    return tails


@cache
def _future_kernel(fine: bool) -> Callable[..., Array]:
    def prognoses(hazards: Array, onset: Time, progression: Time, left: Array, span: Array, mean: Array) -> Array:
        return jnp.stack(prognosis(fine, onset, progression, left, hazards, span, mean), axis=-1)

    return prognoses


def _in_units_of(width: Any, *times: Time) -> list[Time]:
    log_width = np.log(width)
    return [time.shifted(-log_width) for time in times]


def log_finding(
    onset: Time, progression: Time, left: Any, width: Any, advanced: Any, loadings: Any, rule: Rule
) -> np.ndarray:
    """Each interval's width is taken as its unit of time, so that any width fits float32."""
    arguments = *_in_units_of(width, onset, progression), left / width, advanced
    return _blockwise(_finding_kernel(rule), arguments, loadings, rule.single, 8192 if rule.single else 1024)


def log_tail(time: Time, at: Any, upper: Any, loading: Any, rule: Rule) -> np.ndarray:
    """Log survival where `upper`, else the log CDF, at times > 0."""
    kernel = _tail_kernel(0, False) if loading is None else _tail_kernel(rule.latent_nodes, rule.quick)
    return _blockwise(kernel, (*_in_units_of(at, time), upper), loading, False, 32768)


def futures(
    onset: Time, progression: Time, left: Any, width: Any, hazards: Any, span: float, mean: Any, fine: bool
) -> np.ndarray:
    """The fields of `Prognosis`, on a new first axis. Unless `fine`, by few nodes in float32."""
    arguments = *_in_units_of(width, onset, progression), left / width, span / width, np.minimum(mean / width, 1e30)
    values = _blockwise(_future_kernel(fine), arguments, hazards, not fine, 1024, (3,))
    values[..., -1] *= width
    return np.moveaxis(values, -1, 0)

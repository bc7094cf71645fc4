"""Pin JAX's precision of matrix products and its random generator, so that a user's settings change no result."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax


def in_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """By default, a float32 matrix product keeps three digits on a recent GPU, and two on a TPU."""

    @wraps(function)
    def traced(*arguments: Any, **options: Any) -> Any:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return traced


def with_our_keys(function: Callable[..., Any]) -> Callable[..., Any]:
    """Keys are passed as two plain numbers, which only JAX's standard generator takes. One key gives one result."""

    @wraps(function)
    def traced(*arguments: Any) -> Any:
        with jax.default_prng_impl("threefry2x32"), jax.threefry_partitionable(True):
            return function(*arguments)

    return traced

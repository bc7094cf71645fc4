"""Choose the device and `precision=`, count the cores, limit BLAS's threads, and make random keys from seeds."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from tsm_jax.errors import choose

_LOCK = threading.Lock()


def chosen() -> Any:
    """The device that the user has made JAX's default in this thread, if any."""
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=device)[0] if isinstance(device, str) else device


def available() -> list[Any]:
    return [chosen()] if chosen() else jax.local_devices()


def platform() -> str:
    return chosen().platform if chosen() else jax.default_backend()


def host() -> Any:
    """The CPU, unless JAX has been told to do without it."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return chosen()


def share_the_gpu() -> None:
    """Take its memory as needed, here and in child processes. JAX would take three quarters at its first use."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def on_cpu() -> bool:
    return platform() == "cpu"


def resolve_precision(name: str) -> str:
    """ "float64", or "float32" on request and on a TPU, which has no float64."""
    if choose("precision", name, ("auto", "float64", "float32")) != "auto":
        return name
    return "float32" if platform() == "tpu" else "float64"


@contextmanager
def precision(name: str) -> Iterator[None]:
    """Compute in this precision, in this thread only. A TPU leaves float64 to its host."""
    is_double = name == "float64"
    device = host() if is_double and platform() == "tpu" else chosen()
    with jax.enable_x64(is_double), jax.default_device(device):
        yield


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


_blas_users: list[Any] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep NumPy's idle threads from spinning on the cores, and its sums in one order. Threads may overlap."""
    with _LOCK:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            limiter = _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def random_key(*entropy: int) -> np.ndarray:
    """A JAX key that depends on these numbers alone."""
    return np.random.SeedSequence([len(entropy), *entropy]).generate_state(2)

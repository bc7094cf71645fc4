"""Keep people's data out of JAX's cache on disk, by letting only the package's own programs be written there.

What a function closes over becomes a constant of its program, so a user's own `jit` of a log posterior holds the whole
cohort. The package's programs take people as arguments, and only they are kept.
"""

import math
import os
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax

_THRESHOLD = "jax_persistent_cache_min_compile_time_secs"


def _shortest() -> float:
    """The fewest seconds of compiling that are worth a file."""
    return float(os.environ.get(_THRESHOLD.upper(), 0))


def keep_only_ours() -> None:
    jax.config.update(_THRESHOLD, math.inf)


def keep_all() -> None:
    """For a process that runs nobody else's code."""
    jax.config.update(_THRESHOLD, _shortest())


def ours() -> AbstractContextManager[Any]:
    """What is compiled within, in this thread, holds no data. A `jit` around it is compiled later, outside."""
    if jax.config.values[_THRESHOLD] < math.inf:
        return nullcontext()
    try:
        from jax._src.config import persistent_cache_min_compile_time_secs as threshold  # it has no public name
    except ImportError:
        return nullcontext()
    return threshold(_shortest())

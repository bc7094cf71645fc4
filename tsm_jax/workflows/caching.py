"""Keep compiled programs between processes."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path

from tsm_jax.inference import devices
from tsm_jax.output.programs import Programs


def cache_programs(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that the next run of a script or notebook compiles nothing.

    Call it before the first fit. It switches on JAX's compilation cache for the whole process. The folder holds
    no data and is safe to delete. It holds code that is run, so nobody else should be able to write to it.

    Args:
        folder: by default `JAX_COMPILATION_CACHE_DIR`, or else `tsm_jax` in your cache folder, as for the command.
    """
    settings = jax.config.values
    chosen = folder or settings["jax_compilation_cache_dir"] or user_cache_path("tsm_jax", appauthor=False)
    place = os.path.expanduser(chosen)  # noqa: PTH111 (a Path would spoil a bucket's address)
    jax.config.update("jax_compilation_cache_dir", place)
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
    is_local = settings["jax_enable_compilation_cache"] and "://" not in place
    devices.keep_traces(Programs(Path(place).absolute()).call if is_local else None)

"""`tsm.cache_programs`: turn on the cache of compiled programs, and choose its folder."""

import os
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache
from platformdirs import user_cache_path

from tsm_jax.inference.runtime import cache_guard, parallel
from tsm_jax.output.cache import housekeeping
from tsm_jax.output.cache.traced_programs import Programs

_XLA_CACHES = "jax_persistent_cache_enable_xla_caches"


def cache_programs(folder: str | os.PathLike[str] | None = None) -> None:
    """Keep compiled programs on disk, so that the next run of a script or notebook compiles nothing.

    Call it before the first fit. It switches on JAX's compilation cache, but for the package's programs alone: your
    own `jit` may hold a cohort as constants. So the folder holds no data, and is safe to delete. It holds code that
    is run, so it is made private. Beyond 1 GiB, the programs that were used least recently are removed.

    Args:
        folder: by default `JAX_COMPILATION_CACHE_DIR`, or else `tsm_jax` in your cache folder, as for the command.
    """
    settings = jax.config.values
    own = user_cache_path("tsm_jax", appauthor=False)
    chosen = folder or settings["jax_compilation_cache_dir"] or own
    place = os.path.expanduser(chosen)  # noqa: PTH111 (a Path would spoil a bucket's address)
    jax.config.update("jax_compilation_cache_dir", place)
    # XLA's autotuner would write there too, and unlike JAX it fails on a read-only folder or a bucket.
    jax.config.update(_XLA_CACHES, os.environ.get(_XLA_CACHES.upper(), "none"))
    cache_guard.keep_only_ours()
    compilation_cache.reset_cache()
    is_local = settings["jax_enable_compilation_cache"] and "://" not in place
    if is_local:
        housekeeping.tidy(Path(place), Path(place) == own)
    parallel.keep_traces(Programs(Path(place).absolute()).call if is_local else None)

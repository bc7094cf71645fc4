import gc
import importlib
import os
import tempfile
import warnings
from pathlib import Path

import pytest
from hypothesis import settings

import tsm_jax as tsm

# Workers and subprocesses share compiled programs; nothing goes into the user's own cache.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(tempfile.gettempdir()) / "tsm_jax-test-cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")

from tsm_jax.inference.runtime import cache_guard, devices  # JAX reads those settings as it is imported

devices.share_the_gpu()
tsm.cache_programs()
cache_guard.keep_all()

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("quick")


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """ArviZ writes a daily stamp on import, and workers that wrote it at once would trip over each other."""
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        importlib.import_module("arviz")


@pytest.fixture(autouse=True)
def room_for_programs():
    """Each compiled program holds memory maps, and XLA aborts when a process reaches Linux's limit of 65,530."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        import jax

        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    import jax

    with jax.enable_x64(True):
        yield

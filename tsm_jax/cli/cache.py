"""JAX's cache of compiled programs, which the command keeps between runs."""

import os
import re
import zlib
from contextlib import suppress
from pathlib import Path

_FOLDER = "JAX_COMPILATION_CACHE_DIR"
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)")


def switch_on() -> None:
    """Unless the user says otherwise. JAX reads these on import."""
    from platformdirs import user_cache_path

    os.environ.setdefault(_FOLDER, str(user_cache_path("tsm_jax", appauthor=False)))
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")


def handles(warning: str) -> bool:
    """Whether this is JAX's complaint of an entry. JAX never rewrites one that was cut short, so it is removed."""
    complaint = _COMPLAINT.match(warning)
    if complaint and complaint[1] == "reading" and complaint[2]:
        for entry in Path(os.environ[_FOLDER]).glob(f"{complaint[2]}*-cache"):
            with suppress(OSError):
                try:
                    zlib.decompress(entry.read_bytes())
                except zlib.error:
                    entry.unlink()
    return bool(complaint)

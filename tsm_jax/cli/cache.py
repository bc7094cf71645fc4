"""JAX's cache of compiled programs, which the command keeps between runs."""

import re
import zlib
from contextlib import suppress
from pathlib import Path

_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '([\w.-]*)")


def switch_on() -> None:
    """In the user's cache folder, unless she says otherwise."""
    from tsm_jax.inference import keeping
    from tsm_jax.workflows.caching import cache_programs

    cache_programs()
    keeping.keep_all()


def handles(warning: str) -> bool:
    """Whether this is JAX's complaint of an entry. JAX never rewrites one that was cut short, so it is removed."""
    complaint = _COMPLAINT.match(warning)
    if complaint and complaint[1] == "reading" and complaint[2]:
        import jax

        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{complaint[2]}*-cache"):
            with suppress(OSError):
                try:
                    zlib.decompress(entry.read_bytes())
                except zlib.error:
                    entry.unlink()
    return bool(complaint)

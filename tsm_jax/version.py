"""Which code this process runs."""

import hashlib
from functools import cache
from pathlib import Path

__version__ = "0.3.0"


def _stamps() -> dict[Path, tuple[int, int]]:
    stats = {path: path.stat() for path in sorted(Path(__file__).parent.rglob("*.py"))}
    return {path: (stat.st_mtime_ns, stat.st_size) for path, stat in stats.items()}


_AT_IMPORT = _stamps()


def is_replaced() -> bool:
    """Whether the source has changed since it was imported. The process may then run a mixture of old and new."""
    try:
        return _stamps() != _AT_IMPORT
    except OSError:
        return True


@cache
def source_digest() -> str:
    """The same on every system, and empty if the source that was imported is gone."""
    try:
        source = b"".join(path.read_bytes() for path in sorted(_AT_IMPORT, key=Path.as_posix))
    except OSError:
        return ""
    return "" if is_replaced() else hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()

"""Keep the folder of compiled programs private, bounded, and free of damaged entries."""

import importlib
import os
import zlib
from contextlib import suppress
from pathlib import Path

MOST_BYTES = 2**30
_SUFFIXES = ("-cache", "-trace")
_CHECKED = ".checked"
"""An empty file, as old as the last look for damage."""
_ZSTD = b"\x28\xb5\x2f\xfd"


def _is_whole(content: bytes) -> bool:
    """JAX compresses with zstd where it finds that. An entry that this process cannot open may serve another."""
    names = ("compression.zstd", "zstandard") if content.startswith(_ZSTD) else ("zlib",)
    for name in names:
        with suppress(ImportError):
            codec = importlib.import_module(name)
            try:
                return bool(codec.decompress(content))
            except getattr(codec, "ZstdError", zlib.error):
                return False
    return True


def _entries(folder: Path) -> dict[Path, os.stat_result]:
    found = {}
    for path in folder.iterdir():
        with suppress(OSError):  # another process may be tidying too
            if path.name.endswith(_SUFFIXES):
                found[path] = path.stat()
    return found


def _make_private(folder: Path, is_ours: bool) -> None:
    """A folder that the user named, and that holds anything else, is left as it is."""
    if os.name != "posix" or not folder.stat().st_mode & 0o077:
        return
    if is_ours or all(path.name.endswith((*_SUFFIXES, "-atime", _CHECKED, ".lockfile")) for path in folder.iterdir()):
        folder.chmod(0o700)
    for path in _entries(folder) if is_ours else ():  # a version that left it open also let data into it
        path.unlink(missing_ok=True)


def _remove_damaged(folder: Path) -> None:
    """JAX never rewrites an entry that was cut short. Traces have a checksum, and mend themselves."""
    mark = folder / _CHECKED
    since = mark.stat().st_mtime if mark.exists() else 0
    mark.touch()
    for path, stat in _entries(folder).items():
        if path.name.endswith("-cache") and stat.st_ctime >= since and not _is_whole(path.read_bytes()):
            path.unlink(missing_ok=True)


def _evict(folder: Path) -> None:
    size = 0
    for path, stat in sorted(_entries(folder).items(), key=lambda entry: -max(entry[1].st_atime, entry[1].st_mtime)):
        if (size := size + stat.st_size) > MOST_BYTES:
            path.unlink(missing_ok=True)


def tidy(folder: Path, is_ours: bool) -> None:
    """`is_ours` if it is the package's own folder, and not one that the user named."""
    with suppress(OSError):  # JAX warns when it cannot write there
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        _make_private(folder, is_ours)
        _evict(folder)
        _remove_damaged(folder)

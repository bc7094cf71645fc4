"""Text files packed with gzip, bzip2, xz or zip."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from tsm_jax.data.columns.table import check_bytes
from tsm_jax.errors import DataError, listing

SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
_OPENERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh91AY": bz2.open, b"\xfd7zXZ\x00": lzma.open}
_PIECE = 2**24


def _read_within_limit(stream: IO[bytes]) -> bytes:
    content = bytearray()
    while piece := stream.read(_PIECE):
        content += piece
        check_bytes(len(content))
    return bytes(content)


def unpacked(path: Path) -> tuple[str, bytes]:
    """The name and the content of the file inside, or of the file itself if it is not packed."""
    if path.suffix.lower() == ".zip":
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX/" not in name]
            if len(names) != 1:
                raise DataError(f"{path.name} holds {len(names)} files, {listing(names)}. Unpack it, and give one.")
            with archive.open(names[0]) as stream:
                return names[0], _read_within_limit(stream)
    with path.open("rb") as stream:
        head = stream.read(8)
    opener = bz2.open if path.suffix.lower() == ".bz2" else None
    opener = next((each for mark, each in _OPENERS.items() if head.startswith(mark)), opener)
    if opener is None:
        return path.stem if path.suffix.lower() in SUFFIXES else path.name, path.read_bytes()
    try:
        with opener(path) as stream:
            return path.stem, _read_within_limit(stream)
    except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
        raise DataError(f"{path.name} cannot be unpacked ({error}). Check that it is whole.") from None

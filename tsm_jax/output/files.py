"""Write files without losing work: atomically, and never over an earlier result unasked."""

import csv
import json
import os
import shutil
import stat
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pandas as pd

from tsm_jax.data.formats.companion import RUNS_AS_FORMULA
from tsm_jax.errors import DataError, listing

PathLike = str | os.PathLike[str]
_ACCESS_LIST = "system.posix_acl_access"


def prepare(folder: PathLike, names: Iterable[str], overwrite: bool) -> Path:
    """Check that these files can be written into the folder, which is made if need be."""
    folder, names = Path(folder), list(names)
    if blocked := [name for name in names if (folder / name).exists() and not (folder / name).is_file()]:
        raise DataError(
            f"{str(folder / blocked[0])!r} is a folder or a device, so no file can be written there. Choose another."
        )
    if not overwrite and (taken := [name for name in dict.fromkeys(names) if (folder / name).exists()]):
        raise DataError(
            f"{listing(taken)} already exists in {str(folder)!r}. Choose another place, or allow replacing with "
            "overwrite=True (--overwrite)."
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise DataError(f"Cannot write into the folder {str(folder)!r} ({error.strerror}). Choose another.") from None
    return folder


def _copy_access(source: Path, target: Path) -> None:
    """The owner, the group, the mode and any access list. A group that cannot be kept gets no access."""
    old, mode = source.stat(), stat.S_IMODE(source.stat().st_mode)
    if hasattr(os, "chown"):
        with suppress(OSError):
            os.chown(target, -1, old.st_gid)
            os.chown(target, old.st_uid, -1)
    if target.stat().st_gid != old.st_gid:
        target.chmod(mode & ~stat.S_IRWXG)
        return
    if hasattr(os, "getxattr"):
        with suppress(OSError):  # one that the folder handed down
            os.removexattr(target, _ACCESS_LIST)
        with suppress(OSError):
            os.setxattr(target, _ACCESS_LIST, os.getxattr(source, _ACCESS_LIST))
    target.chmod(mode)


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """A full disk, or any other fault in writing, is told with the file that it hit."""
    try:
        yield
    except OSError as error:
        raise DataError(
            f"{str(path)!r} could not be written ({error.strerror or error}). Make room, or choose another place."
        ) from None


def _followed(path: PathLike) -> Path:
    return Path(path).resolve() if Path(path).is_symlink() else Path(path)


@contextmanager
def replacing(path: PathLike, overwrite: bool, private: bool = False, like: Path | None = None) -> Iterator[Path]:
    """A temporary path that takes the place of `path` only once it is completely written.

    A new file that is `private` is its owner's alone, also while it is written. One that replaces another, or is
    `like` another, has that one's access. A link keeps pointing to its file.
    """
    path = _followed(path)
    temporary = prepare(path.parent, [path.name], overwrite) / f".{uuid.uuid4().hex}.part"
    earlier = like or (path if path.exists() else None)
    try:
        with _naming(path):
            temporary.touch(0o600 if private or earlier else 0o666, exist_ok=False)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            if earlier is not None:
                _copy_access(earlier, temporary)
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def together(folder: PathLike, names: Sequence[str], overwrite: bool) -> Iterator[Path]:
    """Where to write a set of results, so that `folder` never holds some old ones and some new.

    `names` are all that such a set may have. If any is there, the new ones wait aside until all are written.
    """
    folder = prepare(folder, names, overwrite)
    if not (old := [name for name in dict.fromkeys(names) if (folder / name).exists()]):
        yield folder
        return
    with tempfile.TemporaryDirectory(".part", ".", folder) as aside:
        yield Path(aside)
        new = sorted(Path(aside).iterdir())
        for path in (path for path in new if path.name in old):
            _copy_access(folder / path.name, path)
        places = [_followed(folder / path.name) for path in new]
        for name in old:  # first, so that not even a kill can leave a mixture
            (_followed(folder / name) if (Path(aside) / name).exists() else folder / name).unlink()
        for path, place in zip(new, places, strict=True):
            shutil.move(path, place)


def write_text(path: PathLike, text: str, overwrite: bool, private: bool = False, like: Path | None = None) -> None:
    with replacing(path, overwrite, private, like) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_json(path: PathLike, value: Any, overwrite: bool, like: Path | None = None) -> None:
    write_text(path, json.dumps(value, indent=2, ensure_ascii=False) + "\n", overwrite, like=like)


def write_figure(path: PathLike, figure: Any, overwrite: bool) -> None:
    with replacing(path, overwrite) as temporary:
        figure.savefig(temporary, format="png", dpi=130)


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    return f"'{cell}" if isinstance(cell, str) and RUNS_AS_FORMULA.match(cell) else cell


def as_csv(table: pd.DataFrame) -> str:
    safe = table.rename(columns=_inert)
    for name in safe.select_dtypes(exclude=["number", "bool"]).columns:
        safe[name] = safe[name].astype(object).map(_inert)
    # Where the separator is a semicolon or a tab, an unquoted one would start a new cell.
    texts = [
        *safe.columns,
        *(cell for _, column in safe.select_dtypes(exclude="number").items() for cell in column.unique()),
    ]
    splits = any(mark in str(text) for text in texts for mark in ";\t\r")
    return safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC if splits else csv.QUOTE_MINIMAL)


def write_csv(path: PathLike, table: pd.DataFrame, overwrite: bool, private: bool = False) -> None:
    write_text(path, as_csv(table), overwrite, private)


def write_all(folder: PathLike, results: Mapping[str, Any], overwrite: bool, others: Sequence[str] = ()) -> None:
    """Tables and figures by name, as one set. `others` are those that an earlier set may have had too."""
    with together(folder, [*results, *others], overwrite) as place:
        for name, result in results.items():
            (write_csv if isinstance(result, pd.DataFrame) else write_figure)(place / name, result, overwrite)

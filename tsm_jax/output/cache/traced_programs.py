"""Traced programs in a folder, so that a later process need not trace them again.

JAX's own cache holds compiled code, but finds it only by tracing first, which takes a third as long as compiling.
An entry here is named by all that its trace depends on. What that cannot be known for, such as a user's own law or
prior, is traced every time.
"""

import dataclasses
import hashlib
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from importlib import metadata
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np

from tsm_jax import version
from tsm_jax.core.laws import LAWS
from tsm_jax.inference.runtime import devices

_SUFFIX = "-trace"
_LIBRARIES = ("jax", "jaxlib", "blackjax", "optax", "numpy", "scipy")
"""Those that programs are traced through."""


class _Foreign(Exception):
    """Code that an entry's name cannot vouch for, such as any from outside the package."""


def _name_of(code: Any) -> str:
    if (code.__module__ or "").partition(".")[0] not in ("tsm_jax", "builtins"):
        raise _Foreign
    return f"{code.__module__}.{code.__qualname__}"


def _described(value: Any) -> Any:
    """As plain data that is the same in every process."""
    if value is None or isinstance(value, int | float | str | np.ufunc):
        return repr(value)
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    if isinstance(value, dict):
        return _described(list(value.items()))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, partial):
        return _described((value.func, value.args, value.keywords))
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return _name_of(value), value.__code__.co_firstlineno, _described(cells)
    if isinstance(value, type | jax.custom_jvp | jax.stages.Wrapped):
        return _name_of(value)
    if dataclasses.is_dataclass(value):
        return _name_of(type(value)), _described(vars(value))
    raise _Foreign


def _version_of(library: str) -> str:
    """That of the running code, where it is imported already."""
    return getattr(sys.modules.get(library), "__version__", None) or metadata.version(library)


def _platform() -> str:
    """Of the device in use. Only JAX's default tells CUDA from ROCm."""
    return jax.export.default_export_platform() if devices.platform() == "gpu" else devices.platform()


def _surroundings() -> Any:
    if not (source := version.source_digest()):
        raise _Foreign
    settings = {name: repr(value) for name, value in jax.config.values.items() if "cache" not in name}
    code = source, sys.version, *map(_version_of, _LIBRARIES)
    return code, _platform(), jax.dtypes.canonicalize_dtype(float), settings, _described(LAWS)


@dataclasses.dataclass(frozen=True)
class Programs:
    folder: Path

    def _read(self, path: Path) -> tuple[Any, Any] | None:
        """The folder is as trusted as JAX's own cache, which holds machine code."""
        with suppress(Exception):  # absent or damaged
            content = path.read_bytes()
            if hashlib.sha256(content[32:]).digest() == content[:32]:
                serialised, outputs = pickle.loads(content[32:])
                return jax.export.deserialize(serialised), outputs
        return None

    def _write(self, path: Path, serialised: bytearray, outputs: Any) -> None:
        """One that is cut short fails its checksum, and is written again."""
        if version.is_replaced():
            return
        content = pickle.dumps((serialised, outputs))
        with suppress(OSError):
            self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            path.write_bytes(hashlib.sha256(content).digest() + content)

    def call(self, known_by: Any, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        """`function(*arguments)` under `jit`, from the folder if it is there. `known_by` is what it was made from."""
        if jax.config.values["jax_disable_jit"]:
            return function(*arguments)
        leaves, inputs = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type) for leaf in leaves]
        try:
            identity = repr([_described((known_by, inputs)), shapes, _surroundings()])
        except _Foreign:
            return function(*arguments)
        path = self.folder / f"{hashlib.sha256(identity.encode()).hexdigest()}{_SUFFIX}"
        if (entry := self._read(path)) is None:
            structures = []

            def flat(*leaves: Any) -> list[Any]:
                results, outputs = jax.tree.flatten(function(*jax.tree.unflatten(inputs, leaves)))
                structures.append(outputs)
                return results

            serialised = jax.export.export(jax.jit(flat), platforms=[_platform()])(*shapes).serialize()
            self._write(path, serialised, structures[0])
            entry = jax.export.deserialize(serialised), structures[0]
        exported, outputs = entry
        return jax.tree.unflatten(outputs, exported.call(*leaves))

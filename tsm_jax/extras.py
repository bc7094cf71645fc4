"""Optional dependencies."""

import importlib
from types import ModuleType

from tsm_jax.errors import DataError


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = module.partition(".")[0]
        raise DataError(
            f'{purpose} needs {package}. Run: pip install {package} (or, in a clone, pip install ".[{extra}]").'
        ) from None

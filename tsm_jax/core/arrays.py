"""Write small array code once, for NumPy and for JAX.

Tuning and diagnostics take far longer to compile than to run. Written with `xp = namespace(...)`, they run at once on
the driver's NumPy arrays, and become part of the program when a whole fit is traced. The other functions here stand in
where the two libraries differ.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and else NumPy."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def in_floats(tree: Any) -> Any:
    """In the widest precision at hand: on the host that is float64, whatever a device returned."""
    xp = namespace(tree)
    return jax.tree.map(lambda leaf: xp.asarray(leaf, float), tree)


def fresh(tree: Any) -> Any:
    """With copies of its NumPy arrays. JAX remembers how it converted an array, even after x64 is switched."""
    return jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, tree)


def put(array: Any, index: Any, values: Any) -> Any:
    """A copy with `array[index] = values`."""
    if namespace(array, index, values) is jnp:
        return jnp.asarray(array).at[index].set(values)
    array = np.array(array)
    array[index] = values
    return array


def either(condition: Any, first: Any, second: Any) -> Any:
    """One of two pytrees."""
    if namespace(condition) is np:
        return first if condition else second
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def stack(trees: Any) -> Any:
    """Pytrees of one shape as one, along a new first axis."""
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def mapped(function: Callable[[Any], Any], array: Any) -> Any:
    """Over the first axis."""
    return np.array(list(map(function, array))) if namespace(array) is np else jax.vmap(function)(array)


def running_max(array: Any) -> Any:
    """Along the first axis."""
    return np.maximum.accumulate(array) if namespace(array) is np else jax.lax.cummax(array)


def solve_many(matrix: Any, columns: Any) -> Any:
    """Through the inverse. Under `vmap` on a CPU, two of jaxlib's large solves can each wait for the other's thread."""
    return namespace(matrix, columns).linalg.inv(matrix) @ columns


def eigh(matrix: Any) -> tuple[Any, Any]:
    """Eigenvalues and vectors, or NaN for a matrix that is not finite. A GPU's solver may stop the program at one."""
    xp = namespace(matrix)
    is_finite = xp.isfinite(matrix).all()
    values, vectors = xp.linalg.eigh(xp.where(is_finite, matrix, xp.eye(len(matrix), dtype=matrix.dtype)))
    return xp.where(is_finite, values, np.nan), xp.where(is_finite, vectors, np.nan)


def softplus(x: Any) -> Any:
    return namespace(x).logaddexp(0, x)


def expit(x: Any) -> Any:
    return namespace(x).exp(-softplus(-x))


def softmax(x: Any) -> Any:
    """Over all axes. If every entry is −∞, all count alike."""
    xp = namespace(x)
    x = xp.maximum(x, xp.finfo(x.dtype).min / 2)
    weights = xp.exp(x - x.max())
    return weights / weights.sum()

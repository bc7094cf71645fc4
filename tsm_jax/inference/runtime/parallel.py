"""Compile a pure function, with our options for XLA, and run it over many inputs on all the cores or devices.

On a CPU each input runs alone in a thread, so its result cannot depend on its companions or on the
number of cores. On an accelerator, they are stacked under `vmap` and sharded over the devices. People
whom all of a batch share are uploaded once, and stay there.
"""

import os
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial, wraps
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tsm_jax.core.arrays import stack
from tsm_jax.core.likelihoods.rows import Rows, power_of_two
from tsm_jax.core.settings import in_full_precision, with_our_keys
from tsm_jax.inference.runtime import cache_guard
from tsm_jax.inference.runtime.devices import available, cores, on_cpu

T = TypeVar("T")
_ACCELERATOR_BATCH = 16
_COMPILERS = 2
"""Tracing holds Python's lock, so more would gain little."""
_ON_A_CPU: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
"""Wide vectors give up to 1.7 times the speed. A higher level unrolls short loops that it should have vectorised."""
_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""About half the time to compile, for up to twice the time to run."""
_LOCK = threading.Lock()
_COMPILED_AHEAD: set[Hashable] = set()
_UPLOADED: dict[int, dict[Hashable, Rows]] = {}
"""By the identity of some rows, for as long as they live: their copies by device and precision."""
_abandoned: list[Future[Any]] = []
Keeper = Callable[[Any, Callable[..., Any], tuple[Any, ...]], Any]
"""(what a function was made from, the function, traced arguments): its result, perhaps from an earlier trace."""
_keeper: Keeper | None = None


def keep_traces(keeper: Keeper | None) -> None:
    global _keeper
    _keeper = keeper


def keeps_traces() -> bool:
    return _keeper is not None


def _are_offered(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _offered() -> set[str]:
    """The options that this version of XLA has."""
    wanted = _ON_A_CPU | _QUICK_TO_COMPILE
    return set(wanted) if _are_offered(wanted) else {name for name in wanted if _are_offered({name: wanted[name]})}


class _Manner(NamedTuple):
    """How to run, as settled in the caller's thread."""

    devices: tuple[Any, ...]
    on_cpu: bool
    x64: bool
    brief: bool

    @classmethod
    def here(cls, brief: bool) -> "_Manner":
        devices = available()[: 1 if on_cpu() else None]
        return cls(tuple(devices), on_cpu(), jax.config.jax_enable_x64, brief)  # type: ignore[attr-defined]

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("inputs",))

    @contextmanager
    def applied(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), jax.default_device(self.devices[0]), cache_guard.ours():
            yield

    @property
    def compiler_options(self) -> dict[str, Any] | None:
        wanted = _ON_A_CPU | (_QUICK_TO_COMPILE if self.brief else {})
        return {name: value for name, value in wanted.items() if name in _offered()} if self.on_cpu else None


def as_traced(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as `spread` compiles it."""
    return with_our_keys(in_full_precision(function))


@cache
def _program(function: Callable[..., Any], axes: tuple[int | None, ...] | None, manner: _Manner) -> Any:
    batched = as_traced(function if axes is None else jax.vmap(function, in_axes=axes))
    if axes is not None and len(manner.devices) > 1:
        split = PartitionSpec(*manner.mesh.axis_names)
        specs = tuple(PartitionSpec() if axis is None else split for axis in axes)
        return jax.jit(jax.shard_map(batched, mesh=manner.mesh, in_specs=specs, out_specs=split, check_vma=False))

    @wraps(batched)
    def program(*arguments: Any) -> Any:
        return batched(*arguments) if _keeper is None else _keeper((function, axes), batched, arguments)

    return jax.jit(program, compiler_options=manner.compiler_options)


@cache
def _pool(purpose: str, workers: int, _process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix=f"tsm-{purpose}")


def _is_rows(node: Any) -> bool:
    return isinstance(node, Rows)


def _uploaded(manner: _Manner, node: Any) -> Any:
    if not _is_rows(node):
        return node
    with _LOCK:
        if id(node) not in _UPLOADED:
            weakref.finalize(node, _UPLOADED.pop, id(node), None)
        copies = _UPLOADED.setdefault(id(node), {})
    if (place := (manner.devices, manner.x64)) not in copies:
        copies[place] = jax.device_put(node, NamedSharding(manner.mesh, PartitionSpec()))
    return copies[place]


def _run_batch(function: Callable[..., T], batch: list[tuple[Any, ...]], size: int, manner: _Manner) -> list[T]:
    """Padded to `size` with its first input."""
    columns = list(zip(*batch, *[batch[0]] * (size - len(batch)), strict=True))
    axes = tuple(None if all(each is column[0] for each in column) else 0 for column in columns)
    manner = manner if 0 in axes else manner._replace(devices=manner.devices[:1])
    with _LOCK:
        program = _program(function, axes if 0 in axes else None, manner)
    arguments = [column[0] if axis is None else stack(column) for axis, column in zip(axes, columns, strict=True)]
    if not manner.on_cpu:
        for i in (i for i, axis in enumerate(axes) if axis is None):
            arguments[i] = jax.tree.map(partial(_uploaded, manner), arguments[i], is_leaf=_is_rows)
    outputs = jax.device_get(program(*arguments))
    if 0 not in axes:
        return [outputs] * len(batch)
    leaves, structure = jax.tree.flatten(outputs)
    return [jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]) for i in range(len(batch))]


def _batches(inputs: Sequence[tuple[Any, ...]], size: int, stacks_people: bool) -> list[list[int]]:
    """Group the indices of inputs that can be stacked."""
    if size == 1:
        return [[i] for i in range(len(inputs))]
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for i, arguments in enumerate(inputs):
        leaves, structure = jax.tree.flatten(arguments, is_leaf=None if stacks_people else _is_rows)
        alike[structure, tuple(id(leaf) if _is_rows(leaf) else np.shape(leaf) for leaf in leaves)].append(i)
    return [group[start : start + size] for group in alike.values() for start in range(0, len(group), size)]


def is_abandoned() -> bool:
    """Whether programs are still running that nobody waits for, as after Ctrl-C."""
    _abandoned[:] = [future for future in _abandoned if not future.done()]
    return bool(_abandoned)


def spread(
    function: Callable[..., T], inputs: Sequence[tuple[Any, ...]], brief: bool = False, batch: int | None = None
) -> list[T]:
    """`[jit(function)(*arguments) for arguments in inputs]`, in parallel, as NumPy arrays.

    Compiled programs are kept by the function's identity, so pass one that is defined once. `brief` is for
    a program that takes longer to compile than it will ever run. With a `batch`, each accelerator always takes that
    many inputs at once, and they may hold different people.
    """
    manner = _Manner.here(brief)
    devices = len(manner.devices)
    most = 1 if manner.on_cpu else (batch or _ACCELERATOR_BATCH) * devices
    batches = _batches(inputs, most, stacks_people=batch is not None)

    def run(indices: list[int]) -> list[T]:
        size = most if batch or manner.on_cpu else devices * power_of_two(len(indices) / devices)
        with manner.applied():
            return _run_batch(function, [inputs[i] for i in indices], size, manner)

    pool = _pool("run", cores() if manner.on_cpu else 1, os.getpid())
    results: dict[int, T] = {}
    futures = [pool.submit(run, indices) for indices in batches]
    try:
        for indices, future in zip(batches, futures, strict=True):
            results.update(zip(indices, future.result(), strict=True))
    finally:
        _abandoned.extend(future for future in futures if not future.cancel() and not future.done())
    return [results[i] for i in range(len(inputs))]


def compile_ahead(function: Callable[..., Any], *arguments: Any, brief: bool = False) -> None:
    """Start compiling for inputs like these in the background. JAX makes a later call wait for it."""
    manner = _Manner.here(brief)
    signature = manner.x64, function, jax.tree.structure(arguments)
    if not manner.on_cpu or cores() == 1 or signature in _COMPILED_AHEAD:
        return
    _COMPILED_AHEAD.add(signature)

    def run() -> None:
        with manner.applied():
            with _LOCK:
                program = _program(function, None, manner)
            program.lower(*arguments).compile()

    _pool("compile", min(cores(), _COMPILERS), os.getpid()).submit(run)


def call(function: Callable[..., T], *arguments: Any, brief: bool = False) -> T:
    """`spread` for a single input."""
    return spread(function, [arguments], brief)[0]

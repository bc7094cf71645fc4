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
from tsm_jax.core.likelihoods.rows import Rows
from tsm_jax.core.settings import in_full_precision, with_our_keys
from tsm_jax.inference.runtime import cache_guard
from tsm_jax.inference.runtime.devices import available, cores, on_cpu, platform

T = TypeVar("T")
_SMALL_BATCH, _LARGE_BATCH = 4, 16
"""Each size is another program to compile, so an accelerator gets only these. The small one is a fit's chains."""
_CPU_COMPILERS = 2
"""Tracing holds Python's lock, and is a third of the work for a CPU, so more would gain little."""
_ON_A_CPU: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512, "xla_backend_optimization_level": 1}
"""Wide vectors give up to 1.7 times the speed. A higher level unrolls short loops that it should have vectorised."""
_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""About half the time to compile, for up to twice the time to run."""
_ON_A_GPU = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
"""The autotuner picks kernels by timing them, so two processes would add up in different orders. Without it, XLA cannot
compile its own matrix products, and must use cuBLAS's."""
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
    wanted = _ON_A_CPU | _QUICK_TO_COMPILE | _ON_A_GPU
    return set(wanted) if _are_offered(wanted) else {name for name in wanted if _are_offered({name: wanted[name]})}


class _Manner(NamedTuple):
    """How to run, as settled in the caller's thread."""

    devices: tuple[Any, ...]
    platform: str
    x64: bool
    brief: bool

    @classmethod
    def here(cls, brief: bool) -> "_Manner":
        devices = available()[: 1 if on_cpu() else None]
        is_brief = brief and on_cpu()
        return cls(tuple(devices), platform(), jax.config.jax_enable_x64, is_brief)  # type: ignore[attr-defined]

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def mesh(self) -> Mesh:
        return Mesh(np.array(self.devices), ("inputs",))

    @contextmanager
    def applied(self) -> Iterator[None]:
        with jax.enable_x64(self.x64), jax.default_device(self.devices[0]), cache_guard.ours():
            yield

    @property
    def compiler_options(self) -> dict[str, Any]:
        for_a_cpu = _ON_A_CPU | (_QUICK_TO_COMPILE if self.brief else {})
        wanted = {"cpu": for_a_cpu, "gpu": _ON_A_GPU}.get(self.platform, {})
        return {name: value for name, value in wanted.items() if name in _offered()}


def as_traced(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as `spread` compiles it."""
    return with_our_keys(in_full_precision(function))


@cache
def _program(function: Callable[..., Any], axes: tuple[int | None, ...] | None, manner: _Manner) -> Any:
    batched = as_traced(function if axes is None else jax.vmap(function, in_axes=axes))
    if axes is not None and len(manner.devices) > 1:
        split = PartitionSpec(*manner.mesh.axis_names)
        specs = tuple(PartitionSpec() if axis is None else split for axis in axes)
        sharded = jax.shard_map(batched, mesh=manner.mesh, in_specs=specs, out_specs=split, check_vma=False)
        return jax.jit(sharded, compiler_options=manner.compiler_options)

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
    with _LOCK:  # JAX can mix up the precisions if two threads upload one array at once
        if id(node) not in _UPLOADED:
            weakref.finalize(node, _UPLOADED.pop, id(node), None)
        copies = _UPLOADED.setdefault(id(node), {})
        if (place := (manner.devices, manner.x64)) not in copies:
            copies[place] = jax.device_put(node, NamedSharding(manner.mesh, PartitionSpec()))
    return copies[place]


class _Batch(NamedTuple):
    """Inputs that go to the devices together."""

    indices: list[int]
    size: int
    """They are padded to this many, with the first."""
    axes: tuple[int | None, ...] | None
    """For each argument, 0 if it is stacked and None if all share it. None for an input that runs alone."""


def _in_batches(inputs: Sequence[tuple[Any, ...]], alike: list[int], each: int | None, devices: int) -> list[_Batch]:
    """Inputs of one shape, in batches that one program serves."""
    columns = zip(*(inputs[i] for i in alike), strict=True)
    axes = tuple(None if not each and all(item is column[0] for item in column) else 0 for column in columns)
    if 0 not in axes:
        return [_Batch(alike, 1, None)]
    size = devices * (each or (_SMALL_BATCH if len(alike) <= _SMALL_BATCH * devices else _LARGE_BATCH))
    return [_Batch(alike[start : start + size], size, axes) for start in range(0, len(alike), size)]


def _batches(inputs: Sequence[tuple[Any, ...]], each: int | None, manner: _Manner) -> list[_Batch]:
    if manner.on_cpu:
        return [_Batch([i], 1, None) for i in range(len(inputs))]
    by_shape: dict[Hashable, list[int]] = defaultdict(list)
    for i, arguments in enumerate(inputs):
        leaves, structure = jax.tree.flatten(arguments, is_leaf=None if each else _is_rows)
        by_shape[structure, tuple(id(leaf) if _is_rows(leaf) else np.shape(leaf) for leaf in leaves)].append(i)
    return [batch for alike in by_shape.values() for batch in _in_batches(inputs, alike, each, len(manner.devices))]


def _prepared(
    function: Callable[..., Any], inputs: Sequence[tuple[Any, ...]], batch: _Batch, manner: _Manner
) -> tuple[Any, list[Any]]:
    """A batch's program, and its arguments."""
    manner = manner if batch.axes else manner._replace(devices=manner.devices[:1])
    with _LOCK:
        program = _program(function, batch.axes, manner)
    padded = batch.indices + batch.indices[:1] * (batch.size - len(batch.indices))
    arguments = list(inputs[padded[0]])
    for place, axis in enumerate(batch.axes or [None] * len(arguments)):
        if axis == 0:
            arguments[place] = stack([inputs[i][place] for i in padded])
        elif not manner.on_cpu:
            arguments[place] = jax.tree.map(partial(_uploaded, manner), arguments[place], is_leaf=_is_rows)
    return program, arguments


def _run(function: Callable[..., T], inputs: Sequence[tuple[Any, ...]], batch: _Batch, manner: _Manner) -> list[T]:
    with manner.applied():
        program, arguments = _prepared(function, inputs, batch, manner)
        outputs = jax.device_get(program(*arguments))
    if batch.axes is None:
        return [outputs] * len(batch.indices)
    leaves, structure = jax.tree.flatten(outputs)
    return [jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]) for i in range(len(batch.indices))]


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
    batches = _batches(inputs, batch, manner)
    pool = _pool("run", cores(), os.getpid())
    results: dict[int, T] = {}
    # An accelerator takes a caller's batches in turn, to bound its memory. Other callers may compile meanwhile.
    for wave in [batches] if manner.on_cpu else [[each] for each in batches]:
        futures = [pool.submit(_run, function, inputs, each, manner) for each in wave]
        try:
            for each, future in zip(wave, futures, strict=True):
                results.update(zip(each.indices, future.result(), strict=True))
        finally:
            _abandoned.extend(future for future in futures if not future.cancel() and not future.done())
    return [results[i] for i in range(len(inputs))]


def compile_ahead(
    function: Callable[..., Any], inputs: Sequence[tuple[Any, ...]], brief: bool = False, batch: int | None = None
) -> None:
    """Start in the background on the program that `spread` needs for inputs like these. A later call waits for it."""
    manner = _Manner.here(brief)
    first = _batches(inputs, batch, manner)[0]
    leaves, structure = jax.tree.flatten(inputs[0])
    signature = manner, function, first.size, structure, tuple(map(np.shape, leaves))
    if cores() == 1 or signature in _COMPILED_AHEAD:
        return
    _COMPILED_AHEAD.add(signature)

    def compile_it() -> None:
        with manner.applied():
            program, arguments = _prepared(function, inputs, first, manner)
            program.lower(*arguments).compile()

    _pool("compile", min(cores(), _CPU_COMPILERS) if manner.on_cpu else cores(), os.getpid()).submit(compile_it)


def call(function: Callable[..., T], *arguments: Any, brief: bool = False) -> T:
    """`spread` for a single input."""
    return spread(function, [arguments], brief)[0]

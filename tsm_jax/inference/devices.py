"""Run one pure function over many inputs on all the cores or devices that there are.

On a CPU each input runs alone in a thread, so its result cannot depend on its companions or on the
number of cores. On an accelerator, each device's share is stacked and run under `vmap`.
"""

import os
import threading
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import numpy as np
from threadpoolctl import ThreadpoolController

from tsm_jax.core.settings import in_full_precision, with_our_keys
from tsm_jax.errors import choose

T = TypeVar("T")
_ACCELERATOR_BATCH = 16
_COMPILERS = 2
"""Tracing holds Python's lock, so more would gain little."""
_WIDE_VECTORS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
"""Up to 1.7 times the speed, where the processor has them."""
_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_parallel_codegen_split_count": 1,
}
"""About half the time to compile, for up to twice the time to run."""
_LOCK = threading.Lock()
_COMPILED_AHEAD: set[Hashable] = set()
_abandoned: list[Future[Any]] = []
Keeper = Callable[[Any, Callable[..., Any], tuple[Any, ...]], Any]
"""(what a function was made from, the function, traced arguments): its result, perhaps from an earlier trace."""
_keeper: Keeper | None = None


def keep_traces(keeper: Keeper | None) -> None:
    global _keeper
    _keeper = keeper


def resolve_precision(name: str) -> str:
    """ "float64", or "float32" on request and on a TPU, which has no float64."""
    if choose("precision", name, ("auto", "float64", "float32")) != "auto":
        return name
    return "float32" if jax.default_backend() == "tpu" else "float64"


def precision(name: str) -> AbstractContextManager[Any]:
    """Compute in this precision, in this thread only."""
    return jax.enable_x64(name == "float64")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


_blas_users: list[Any] = []


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep NumPy's idle threads from spinning on the cores, and its sums in one order. Threads may overlap."""
    with _LOCK:
        _blas_users.append(_blas_users[0] if _blas_users else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _LOCK:
            limiter = _blas_users.pop()
            if not _blas_users:
                limiter.restore_original_limits()


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def batch_limit() -> int:
    """How many inputs one program takes at once."""
    return 1 if on_cpu() else _ACCELERATOR_BATCH


def random_key(*entropy: int) -> np.ndarray:
    """A JAX key that depends on these numbers alone."""
    return np.random.SeedSequence([len(entropy), *entropy]).generate_state(2)


def _are_offered(options: dict[str, Any]) -> bool:
    try:
        jax.jit(lambda: 0, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _offered() -> set[str]:
    """The options that this version of XLA has."""
    wanted = _WIDE_VECTORS | _QUICK_TO_COMPILE
    return set(wanted) if _are_offered(wanted) else {name for name in wanted if _are_offered({name: wanted[name]})}


def _compiler_options(brief: bool) -> dict[str, Any] | None:
    wanted = _WIDE_VECTORS | (_QUICK_TO_COMPILE if brief else {})
    return {name: value for name, value in wanted.items() if name in _offered()} if on_cpu() else None


def as_traced(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function as `spread` compiles it."""
    return with_our_keys(in_full_precision(function))


@cache
def _program(function: Callable[..., Any], axes: tuple[int | None, ...] | None, brief: bool) -> Any:
    batched = as_traced(function if axes is None else jax.vmap(function, in_axes=axes))

    @wraps(batched)
    def program(*arguments: Any) -> Any:
        return batched(*arguments) if _keeper is None else _keeper((function, axes), batched, arguments)

    return jax.jit(program, compiler_options=_compiler_options(brief))


@cache
def _pool(purpose: str, workers: int, _process: int) -> ThreadPoolExecutor:
    """One pool per process, since threads do not survive a fork."""
    return ThreadPoolExecutor(workers, thread_name_prefix=f"tsm-{purpose}")


def _run_batch(function: Callable[..., T], batch: list[tuple[Any, ...]], brief: bool) -> list[T]:
    count = len(batch)
    batch = batch + [batch[0]] * ((1 << (count - 1).bit_length()) - count)  # few distinct shapes
    columns = list(zip(*batch, strict=True))
    axes = tuple(None if all(a is column[0] for a in column) else 0 for column in columns)
    with _LOCK:
        program = _program(function, axes if 0 in axes else None, brief)
    if 0 not in axes:
        return [jax.device_get(program(*batch[0]))] * count
    stacked = (
        column[0] if axis is None else jax.tree.map(lambda *leaves: np.stack(leaves), *column)
        for axis, column in zip(axes, columns, strict=True)
    )
    leaves, structure = jax.tree.flatten(jax.device_get(program(*stacked)))
    return [jax.tree.unflatten(structure, [leaf[i] for leaf in leaves]) for i in range(count)]


def _batches(inputs: Sequence[tuple[Any, ...]], devices: int) -> list[list[int]]:
    """Group the indices of inputs that can be stacked, with a share for every device."""
    size = min(batch_limit(), -(-len(inputs) // devices))
    if size <= 1:
        return [[i] for i in range(len(inputs))]
    alike: dict[Hashable, list[int]] = defaultdict(list)
    for i, arguments in enumerate(inputs):
        leaves, structure = jax.tree.flatten(arguments)
        alike[structure, tuple(map(np.shape, leaves))].append(i)
    return [group[start : start + size] for group in alike.values() for start in range(0, len(group), size)]


def is_abandoned() -> bool:
    """Whether programs are still running that nobody waits for, as after Ctrl-C."""
    _abandoned[:] = [future for future in _abandoned if not future.done()]
    return bool(_abandoned)


def spread(function: Callable[..., T], inputs: Sequence[tuple[Any, ...]], brief: bool = False) -> list[T]:
    """`[jit(function)(*arguments) for arguments in inputs]`, in parallel, as NumPy arrays.

    Compiled programs are kept by the function's identity, so pass one that is defined once. `brief` is for
    a program that takes longer to compile than it will ever run.
    """
    devices, x64 = jax.local_devices(), jax.config.jax_enable_x64  # type: ignore[attr-defined]
    batches = _batches(inputs, len(devices))

    def run(number: int) -> list[T]:
        with jax.enable_x64(x64), jax.default_device(devices[number % len(devices)]):
            return _run_batch(function, [inputs[i] for i in batches[number]], brief)

    pool = _pool("run", max(len(devices), cores() if on_cpu() else 1), os.getpid())
    results: dict[int, T] = {}
    futures = [pool.submit(run, number) for number in range(len(batches))]
    try:
        for batch, future in zip(batches, futures, strict=True):
            results.update(zip(batch, future.result(), strict=True))
    finally:
        _abandoned.extend(future for future in futures if not future.cancel() and not future.done())
    return [results[i] for i in range(len(inputs))]


def compile_ahead(function: Callable[..., Any], *arguments: Any, brief: bool = False) -> None:
    """Start compiling for inputs like these in the background. JAX makes a later call wait for it."""
    x64, signature = jax.config.jax_enable_x64, (function, jax.tree.structure(arguments))  # type: ignore[attr-defined]
    if batch_limit() > 1 or cores() == 1 or (x64, signature) in _COMPILED_AHEAD:
        return
    _COMPILED_AHEAD.add((x64, signature))

    def run() -> None:
        with jax.enable_x64(x64), jax.default_device(jax.local_devices()[0]):
            with _LOCK:
                program = _program(function, None, brief)
            program.lower(*arguments).compile()

    _pool("compile", min(cores(), _COMPILERS), os.getpid()).submit(run)


def call(function: Callable[..., T], *arguments: Any, brief: bool = False) -> T:
    """`spread` for a single input."""
    return spread(function, [arguments], brief)[0]

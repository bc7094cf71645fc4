"""Run chunks on a Dask cluster, and say so when its workers cannot."""

import inspect
import time
from collections.abc import Callable, Generator
from functools import cache, partial
from importlib import metadata
from typing import Any

from tsm_jax import version
from tsm_jax.errors import DataError, listing, warn
from tsm_jax.extras import require
from tsm_jax.inference.runtime import parallel
from tsm_jax.workflows.caching import cache_programs
from tsm_jax.workflows.grid.folder import Folder
from tsm_jax.workflows.grid.plan import Chunk

_ENOUGH_GIB = 2
"""JAX and its compiled programs take about 1 GiB, and Dask pauses a worker at 80% of its limit."""
_LOOK_SECONDS = 5.0
_PATIENCE_SECONDS = 60.0
_OTHER_CODE = (
    "A worker runs other code of tsm_jax than this process, so their results must not be mixed. Install the same "
    "tsm_jax everywhere, and restart the workers. Finished chunks are kept."
)
_REMEDY = "Start workers with --memory-limit 0, or with a limit of 4GiB or more."


def _workers(client: Any) -> list[dict[str, Any]]:
    """Newer versions of Dask list only a few unless asked."""
    everyone = {"n_workers": -1} if "n_workers" in inspect.signature(client.scheduler_info).parameters else {}
    return list(client.scheduler_info(**everyone)["workers"].values())


def _is_stuck(worker: dict[str, Any]) -> bool:
    return worker["status"] == "paused" and not worker["metrics"].get("task_counts", {}).get("executing")


class _Watch:
    """A worker that is short of memory pauses or restarts for ever, and Dask tells its client nothing."""

    def __init__(self, client: Any) -> None:
        self._client, self._warned, self._last_able = client, False, time.monotonic()

    def look(self) -> None:
        workers = _workers(self._client)
        small = [gib for worker in workers if 0 < (gib := (worker["memory_limit"] or 0) / 2**30) < _ENOUGH_GIB]
        if small and not self._warned:
            self._warned = True
            warn(
                f"{len(small)} of {len(workers)} workers may use only {min(small):.2g} GiB, so Dask may pause or "
                f"restart them for ever. With --nthreads 1, the default is the memory divided by the cores. {_REMEDY}"
            )
        if not workers or not all(map(_is_stuck, workers)):
            self._last_able = time.monotonic()
        if time.monotonic() - self._last_able > _PATIENCE_SECONDS:
            raise OSError(f"Every worker has paused for lack of memory. {_REMEDY} Then run again to resume.")


def _code() -> tuple[str, str]:
    return version.__version__, version.source_digest()


@cache
def _keep_programs() -> None:
    cache_programs()


def _on_worker(
    code: tuple[str, str], caches: bool, work: Callable[[Chunk], dict[str, Any]], chunk: Chunk
) -> dict[str, Any]:
    """Checked with every chunk, since workers may join at any time."""
    if _code() != code:
        raise DataError(_OTHER_CODE)
    if caches:
        _keep_programs()
    return work(chunk)


def _check_versions(client: Any) -> None:
    """With the standard library alone, which a worker with any release can answer."""
    if set(client.run(metadata.version, "tsm_jax").values()) - {metadata.version("tsm_jax")}:
        raise DataError(_OTHER_CODE)
    if others := set(client.run(metadata.version, "jax").values()) - {own := metadata.version("jax")}:
        warn(
            f"This process has JAX {own}, and workers have {listing(sorted(others))}. The results are as valid, but "
            "another run may not repeat them to the last digit. For that, install one version everywhere."
        )


def on_dask(
    address: str, work: Callable[[Chunk], dict[str, Any]], chunks: list[Chunk], folder: Folder
) -> Generator[Chunk, None, None]:
    """Results come back to this process, so workers need no shared disk. Dask reruns a dead worker's chunks."""
    distributed = require("distributed", "dask", "Running on a scheduler")
    try:
        client = distributed.Client(address, timeout=20, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        if not client.nthreads():
            warn(
                "The scheduler has no workers yet; waiting for one. Start them with `dask worker ADDRESS --nthreads 1 "
                "--memory-limit 0`."
            )
        _check_versions(client)
        task = partial(_on_worker, _code(), parallel.keeps_traces(), work)
        futures, watch = {client.submit(task, chunk, pure=False): chunk for chunk in chunks}, _Watch(client)
        next_look = 0.0
        while futures:
            if time.monotonic() >= next_look:
                watch.look()
                next_look = time.monotonic() + _LOOK_SECONDS
            time.sleep(0.05)
            for future in [future for future in futures if future.done()]:
                try:
                    folder.store(futures[future], future.result())
                except (distributed.KilledWorker, distributed.CancelledError) as error:
                    raise OSError(
                        f"The cluster lost a chunk ({error}). If its workers ran out of memory: {_REMEDY} Finished "
                        "chunks are kept: run again to resume."
                    ) from None
                yield futures.pop(future)

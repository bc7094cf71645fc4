"""`tsm.grid`: run the missing chunks here or on Dask, and write the results; and the time estimate of `--dry-run`."""

import os
from collections.abc import Generator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import closing
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import jax
from tqdm import tqdm

from tsm_jax.errors import warn, whole
from tsm_jax.fits.progress import shows_progress
from tsm_jax.inference.runtime import devices
from tsm_jax.model.statement import needs_graph
from tsm_jax.output import files
from tsm_jax.workflows.grid.dask_cluster import on_dask
from tsm_jax.workflows.grid.folder import Folder
from tsm_jax.workflows.grid.plan import Chunk, Plan
from tsm_jax.workflows.grid.replicates import compile_ahead, run_chunk
from tsm_jax.workflows.grid.summaries import PLOTS, TABLES, GridResults

Config = str | os.PathLike[str] | Mapping[str, Any]
Finished = Generator[Chunk, None, None]

_SECONDS_PER_THOUSAND = {
    "auto": 0.25,
    "nuts": 8,
    "gibbs": 4,
    "gibbs-plain": 200,
    "em": 0.06,
    "lbfgs": 0.06,
    "markov": 0.05,
    "npmle": 0.01,
}
"""Rough seconds per fit of 1,000 people on two CPU cores, at ESS 400."""
_CRITERIA_SECONDS_PER_THOUSAND = 0.3
_COMPILE_SECONDS, _GRAPH_SECONDS = 12, 15
_CELLS_AHEAD = 32
"""Later cells mostly share these cells' programs, and the device should not wait for all to be simulated."""


def describe(config: Config, out: files.PathLike | None) -> str:
    """A dry run: the grid's size, what is left of it, and a rough time."""
    plan = Plan.load(config)
    cells, analyses, chunks = plan.cells(), plan.analyses(), list(plan.chunks())
    pending = chunks if out is None else Folder(out, plan).pending()
    effort = max(1, plan.fit.min_ess / 1000)
    per_thousand = sum(_SECONDS_PER_THOUSAND[a.estimator] * (effort if a.prior else 1) for a in analyses)
    per_thousand += _CRITERIA_SECONDS_PER_THOUSAND * effort * sum(plan.fit.criteria for a in analyses if a.prior)
    seconds = per_thousand * sum((c.stop - c.start) * max(c.cell.n, 500) / 1000 for c in pending)
    seconds += sum(
        _GRAPH_SECONDS * (c.stop - c.start)
        for c in pending
        for a in analyses
        if needs_graph(plan.model(c.cell.scenario, a))
    )
    shapes = {len(plan.scenarios[chunk.cell.scenario].columns) for chunk in pending}
    seconds += _COMPILE_SECONDS * len(shapes) * len({(a.model, a.estimator) for a in analyses})
    return (
        f"{len(cells):,} cells x {plan.replicates:,} replicates x {len(analyses):,} analyses = "
        f"{len(cells) * plan.replicates * len(analyses):,} fits, in {len(chunks):,} chunks; {len(pending):,} still to "
        f"run.\nEstimated time: roughly {seconds / 60:,.1f} minutes on two CPU cores, from typical times per fit."
    )


def _work(configuration: dict[str, Any], chunk: Chunk) -> dict[str, Any]:
    with devices.single_threaded_blas():
        return run_chunk(configuration, chunk)


def run_here(chunks: list[Chunk], folder: Folder) -> Finished:
    """Two chunks at a time, so that one's bookkeeping overlaps the other's work on the device.

    Each thread stores its own, so a chunk that is under way at Ctrl-C is still kept.
    """
    configuration, device = folder.plan.model_dump(mode="json"), devices.chosen()
    if not devices.on_cpu():  # the host's cores are free to compile side by side
        first_of_each_cell = [next(own) for _, own in groupby(chunks, attrgetter("cell"))]
        for chunk in first_of_each_cell[:_CELLS_AHEAD]:
            compile_ahead(folder.plan, chunk)

    def run(chunk: Chunk) -> Chunk:
        with jax.default_device(device):
            folder.store(chunk, _work(configuration, chunk))
        return chunk

    pool = ThreadPoolExecutor(2)
    try:
        for future in as_completed([pool.submit(run, chunk) for chunk in chunks]):
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def grid(
    config: Config,
    out: files.PathLike,
    *,
    scheduler: str | None = None,
    shard: tuple[int, int] | None = None,
    progress: bool | None = None,
) -> GridResults | None:
    """Run a simulation grid into the folder `out`, or resume it there.

    The result has the tables `results`, `status`, `parameters`, `curves` and `selection`, and
    `plot()`. It is None only if other shards have yet to finish.

    Args:
        config: a TOML file, or a mapping of the same shape.
        scheduler: the address of a Dask scheduler to run on.
        shard: (I, N) runs part I of N. Parts count from 1; 0 stands for N, so 0 to N − 1 works too.
    """
    plan = Plan.load(config)
    count = 1 if shard is None else whole("The number of shards", shard[1], 1, 10**6)
    index = 1 if shard is None else whole("The shard", shard[0], 0, count) or count
    folder = Folder(out, plan)
    folder.claim()
    configuration, chunks = folder.plan.model_dump(mode="json"), folder.pending((index, count))
    finished = (
        on_dask(scheduler, partial(_work, configuration), chunks, folder)
        if scheduler and chunks
        else run_here(chunks, folder)
    )
    total = sum(chunk.stop - chunk.start for chunk in chunks)
    with (
        closing(finished),
        tqdm(total=total, unit="replicate", leave=False, disable=not shows_progress(progress)) as bar,
    ):
        for chunk in finished:
            bar.update(chunk.stop - chunk.start)
    if folder.pending():
        return None

    table, timings = folder.collect()
    results = GridResults(table)
    for name in PLOTS:
        if len(getattr(results, name)):
            files.write_figure(folder.path / f"{name}.png", results.plot(name), overwrite=True)
    tables = {name: getattr(results, name) for name in TABLES} | {"timings": timings, "results": table}
    for name, content in tables.items():  # results.csv is last: it marks the end
        files.write_csv(folder.path / f"{name}.csv", content, overwrite=True)
    fits, converged, failed = results.status[["fits", "converged", "failed"]].sum()
    if converged < fits:
        warn(
            f"Of {fits:,} fits, {fits - converged - failed:,} did not converge and {failed:,} failed. They are kept "
            "and counted; see status.csv."
        )
    return results

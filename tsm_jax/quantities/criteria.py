"""WAIC-1, WAIC-2, DIC and PSIS-LOO, in one pass over blocks of people."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Data
from tsm_jax.inference import devices, psis
from tsm_jax.model import packing
from tsm_jax.quantities import elementwise
from tsm_jax.quantities.risks import Risks

CRITERIA = ("waic1", "waic2", "dic", "loo")
_CELLS = 1 << 20


def log_likelihood_blocks(risks: Risks, data: Data) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of some people and their log-likelihoods (draws, people). It skips people with no follow-up."""
    rows = packing.columns(risks.structure, data)
    left, width, advanced, cause = map(np.asarray, (rows.left, rows.width, rows.advanced, rows.cause))
    model, step = risks.structure.model, max(1, _CELLS // len(risks.draws))
    for events, members in ((False, (data.state == 1) & (data.left > 0)), (True, data.state > 1)):
        indices = np.flatnonzero(members)
        for people in (indices[start : start + step] for start in range(0, len(indices), step)):
            cells = risks.cells(risks.draws, [np.asarray(design)[:, people] for design in rows.designs])
            if risks.loadings is not None and model.fixed_draw is not None:
                x, t = (
                    time.shifted(loading * cause[people])
                    for time, loading in zip(cells[:2], risks.loadings, strict=True)
                )
                cells = elementwise.Cells(x, t, None, cells.rule)
            with devices.precision(risks.precision):
                if events:
                    values = elementwise.log_findings(cells, left[people], width[people], advanced[people])
                else:
                    values = elementwise.log_tails(cells, 0, left[people], True)
            yield people, values


def _contributions(values: np.ndarray) -> np.ndarray:
    """From (draws + 1, people), where the last draw is the posterior mean."""
    plug_in, draws = values[-1], np.ascontiguousarray(values[:-1].T)
    top, mean = draws.max(axis=1), draws.mean(axis=1)
    lppd = top + np.log(np.exp(draws - top[:, None]).mean(axis=1))
    loo, k = psis.leave_one_out(draws)
    waic1, waic2, dic = 2 * mean - lppd, lppd - draws.var(axis=1, ddof=1), 2 * mean - plug_in
    return np.column_stack([-2 * waic1, -2 * waic2, -2 * dic, -2 * loo, k])


@devices.single_threaded_blas()
def pointwise_criteria(risks: Risks, data: Data) -> pd.DataFrame:
    """Each person's share of each criterion on the deviance scale, and their `pareto_k`."""
    with_mean = replace(risks, draws=np.vstack([risks.draws, risks.draws.mean(axis=0)])).for_work(heavy=True)
    table, workers = np.zeros((len(data), len(CRITERIA) + 1)), devices.cores()
    with ThreadPoolExecutor(workers) as pool:
        for people, values in log_likelihood_blocks(with_mean, data):
            parts = np.array_split(values, min(workers, len(people)), axis=1)
            table[people] = np.vstack(list(pool.map(_contributions, parts)))
    return pd.DataFrame(table, columns=[*CRITERIA, "pareto_k"])

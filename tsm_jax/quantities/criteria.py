"""WAIC-1, WAIC-2, DIC and PSIS-LOO, in one pass over blocks of people."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from tsm_jax.core.parts import evaluate_draws
from tsm_jax.data.cohort import Data
from tsm_jax.inference import devices, psis
from tsm_jax.model import packing
from tsm_jax.model.admission import beyond_the_paper
from tsm_jax.quantities import elementwise, history_terms
from tsm_jax.quantities.risks import Risks

CRITERIA = ("waic1", "waic2", "dic", "loo")
_CELLS = 1 << 20


def log_likelihood_blocks(risks: Risks, data: Data) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of some people and their log-likelihoods (draws, people). It skips people with no follow-up."""
    if beyond_the_paper(risks.structure.model, data):
        yield from history_terms.blocks(risks, data)
        return
    loadings = None if risks.loadings is None else np.array(risks.loadings)
    likelihood = packing.make_likelihood(risks.structure, data).with_loadings(loadings)
    step = max(1, _CELLS // len(risks.draws))
    for group in likelihood.groups:
        for start in range(0, group.capacity, step):
            rows = group.take(np.arange(start, min(start + step, group.capacity)))
            parts = evaluate_draws(risks.structure.parts, risks.draws, rows.designs)
            with devices.precision(risks.precision):
                values = np.asarray(likelihood.terms(parts, rows, risks.rule, elementwise))
            yield rows.person, values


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
    with_mean = replace(risks, draws=np.vstack([risks.draws, risks.draws.mean(axis=0)]))
    if not beyond_the_paper(risks.structure.model, data):  # whole histories have too many integrals for a finer rule
        with_mean = with_mean.for_work(heavy=True)
    table, workers = np.zeros((len(data), len(CRITERIA) + 1)), devices.cores()
    with ThreadPoolExecutor(workers) as pool:
        for people, values in log_likelihood_blocks(with_mean, data):
            parts = np.array_split(values, min(workers, len(people)), axis=1)
            table[people] = np.vstack(list(pool.map(_contributions, parts)))
    return pd.DataFrame(table, columns=[*CRITERIA, "pareto_k"])

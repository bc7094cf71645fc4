"""WAIC-1, WAIC-2, DIC and PSIS-LOO, in one pass over blocks of people."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Data
from tsm_jax.errors import DataError
from tsm_jax.inference.diagnostics import psis
from tsm_jax.inference.runtime import devices
from tsm_jax.model.packing.distinct import distinct
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.quantities.risks.direct import Risks
from tsm_jax.quantities.risks.log_likelihoods import log_likelihood_blocks, of_histories

CRITERIA = ("waic1", "waic2", "dic", "loo")


def refuse_design(has_design: bool) -> None:
    if has_design:
        raise DataError(
            "WAIC, DIC and LOO take people to be independent and of equal weight, so they do not hold with weights, "
            "clusters or strata. Compare models by the AIC of tsm.fit_ml (tsm fit --method lbfgs), which allows for "
            "the design."
        )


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
    wider = beyond_the_paper(risks.structure.model, data)  # whole histories have too many integrals for a finer rule
    with_mean, blocks = (with_mean, of_histories) if wider else (with_mean.for_work(heavy=True), log_likelihood_blocks)
    merged = distinct(risks.structure.model, data)
    table, workers = np.zeros((len(merged.data), len(CRITERIA) + 1)), devices.cores()
    with ThreadPoolExecutor(workers) as pool:
        for people, values in blocks(with_mean, merged.data):
            parts = np.array_split(values, min(workers, len(people)), axis=1)
            table[people] = np.vstack(list(pool.map(_contributions, parts)))
    return pd.DataFrame(table[merged.kind], columns=[*CRITERIA, "pareto_k"])

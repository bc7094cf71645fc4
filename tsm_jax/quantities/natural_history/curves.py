"""A `Model`'s cumulative incidence for a group (`fit.cif`) and by person (`fit.predict`); and the default times."""

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.errors import DataError
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Group, Queries, Risks

_PREDICT_CELLS = 1 << 22


def default_times(horizon: float) -> np.ndarray:
    """Round steps up to the last visit."""
    from matplotlib.ticker import MaxNLocator

    ticks = MaxNLocator(30, steps=[1, 2, 2.5, 5, 10]).tick_values(0, horizon)
    return np.array([float(f"{tick:.6g}") for tick in ticks])


def _rising(risks: np.ndarray) -> np.ndarray:
    """Remove dips of the size of the quadrature error along the last axis, which is sorted time."""
    return np.maximum.accumulate(risks, axis=-1)


def of_group(risks: Risks, group: Group, curves: list[str], times: np.ndarray) -> np.ndarray:
    """Risks (draws, curves, times)."""
    distinct, original = np.unique(times, return_inverse=True)
    values = risks.averaged(Queries.of(*((curve, distinct) for curve in curves)), group)
    return _rising(values.reshape(len(values), len(curves), -1))[:, :, original]


def of_people(result: Result, people: Group, curves: list[str], times: np.ndarray, level: float) -> pd.DataFrame:
    """row, curve, time, estimate, lower, upper. People with the same covariates are computed once."""
    count = people.size
    if count * len(curves) * len(times) > limits.RESULT_ROWS:
        raise DataError(
            f"The result would pass the limit of {limits.RESULT_ROWS:,} rows. Ask for fewer people, times or curves."
        )
    distinct, original = np.unique(times, return_inverse=True)
    _, first, same = np.unique(np.vstack(people.designs), axis=1, return_index=True, return_inverse=True)
    risks, queries = result.risks.for_work(heavy=len(first) > 1), Queries.of(*((curve, distinct) for curve in curves))
    step, bands = max(1, _PREDICT_CELLS // (len(risks.draws) * len(queries.kind))), []
    for start in range(0, len(first), step):
        values = risks.individual(queries, people.take(first[start : start + step]))
        by_person = values.transpose(0, 2, 1).reshape(len(values), -1, len(curves), len(distinct))
        bands.append(result.summarise(_rising(by_person)[..., original], requests.tails(level)))
    keys = [np.arange(1, count + 1), curves, times]
    table = pd.MultiIndex.from_product(keys, names=["row", "curve", "time"]).to_frame(index=False)
    table[["estimate", "lower", "upper"]] = np.concatenate(bands, axis=1)[:, same.ravel()].reshape(3, -1).T
    return table

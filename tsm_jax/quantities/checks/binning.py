"""Split people into the groups of every check of fit, and of a report's subgroups: by level, or at quantiles."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Data, survey_of
from tsm_jax.data.columns import cells
from tsm_jax.data.survey import quantile
from tsm_jax.model.formulas.design import factor_levels
from tsm_jax.model.structure import Structure


def names_between(cuts: Iterable[float]) -> list[str]:
    shown = [f"{cut:.10g}" for cut in cuts]
    return [f"≤ {shown[0]}", *map("{} to {}".format, shown, shown[1:]), f"> {shown[-1]}"] if shown else ["all"]


def binned(
    values: np.ndarray, deciding: np.ndarray, counts: np.ndarray, most: int
) -> tuple[pd.Categorical, np.ndarray]:
    """Groups with at least about twenty of the `deciding` values, given their `counts`; and the cut points.

    Cut points are rounded so that none is anyone's own value.
    """
    count = int(np.clip(counts.sum() // 20, 1, most))
    spread = max(float(np.ptp(deciding)), 1e-6 * float(np.abs(deciding).max()), 1e-300)
    decimals = 2 - int(np.floor(np.log10(spread)))
    cuts = np.unique(np.round(quantile(deciding, counts, np.arange(1, count) / count), decimals))
    codes = np.searchsorted(cuts, np.round(values, decimals + 3))
    return pd.Categorical.from_codes(codes, pd.Index(names_between(cuts))), cuts


def by_covariate(structure: Structure, data: Data) -> list[tuple[str, pd.Categorical]]:
    """People by level, or by the quartiles among those with a finding."""
    groupings, found = [], data.state > 1
    for name, column in data.covariates.items():
        if name in factor_levels(structure.designs) or column.nunique() <= 2:
            grouping = cells.labels(column)
        else:
            grouping, _ = binned(column.to_numpy(), column.to_numpy()[found], survey_of(data).count[found], 4)
        groupings.append((str(name), grouping.remove_unused_categories()))
    return groupings

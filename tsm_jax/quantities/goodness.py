"""A check of progression: does the model predict which findings are already state 3?

Given the interval in which onset fell, a finding is state 3 with probability P₃ / (P₂ + P₃). How
that share changes with the interval's length is nearly all that the data say about progression.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.data import cells
from tsm_jax.data.cohort import Data, row_names, select
from tsm_jax.inference import devices
from tsm_jax.model.design import factor_levels
from tsm_jax.model.structure import Structure
from tsm_jax.quantities import elementwise, requests
from tsm_jax.quantities.result import Result

FLAG_BELOW = 0.01
_DRAWS = 500
_PEOPLE_PER_PASS = 4096


def binned(values: np.ndarray, deciding: np.ndarray, most: int) -> tuple[pd.Categorical, np.ndarray]:
    """Groups with at least about twenty of the `deciding` values, and the rounded cut points between them.

    Cut points are rounded so that none is anyone's own value.
    """
    count = int(np.clip(len(deciding) // 20, 1, most))
    spread = max(float(np.ptp(deciding)), 1e-6 * float(np.abs(deciding).max()), 1e-300)
    decimals = 2 - int(np.floor(np.log10(spread)))
    cuts = np.unique(np.round(np.quantile(deciding, np.arange(1, count) / count), decimals))
    shown = [f"{cut:.10g}" for cut in cuts]
    names = [f"≤ {shown[0]}", *map("{} to {}".format, shown, shown[1:]), f"> {shown[-1]}"] if shown else ["all"]
    codes = np.searchsorted(cuts, np.round(values, decimals + 3))
    return pd.Categorical.from_codes(codes, pd.Index(names)), cuts


def by_covariate(structure: Structure, data: Data) -> list[tuple[str, pd.Categorical]]:
    """People by level, or by the quartiles among those with a finding."""
    groupings = []
    for name, column in data.covariates.items():
        if name in factor_levels(structure.designs) or column.nunique() <= 2:
            grouping = cells.labels(column)
        else:
            grouping, _ = binned(column.to_numpy(), column.to_numpy()[data.state > 1], 4)
        groupings.append((str(name), grouping.remove_unused_categories()))
    return groupings


def _work_out(result: Result, tails: list[float]) -> pd.DataFrame:
    structure, found = result.structure, select(result.data, result.data.state > 1)
    by_length, _ = binned(found.right - found.left, found.right - found.left, 5)
    groupings = [("interval length", by_length.remove_unused_categories()), *by_covariate(structure, found)]
    labels = [(name, group) for name, grouping in groupings for group in grouping.categories]
    table = pd.DataFrame(labels, columns=["variable", "group"])

    risks = result.risks.for_work(heavy=True)
    risks = replace(risks, draws=risks.draws[:: max(1, len(risks.draws) // _DRAWS)])
    designs = structure.encode(found.covariates, row_names(found))
    left, width = found.left / structure.time_scale, (found.right - found.left) / structure.time_scale
    rng, totals = np.random.default_rng(result.basis.seed), np.zeros((5, len(risks.draws), len(labels)))
    for start in range(0, len(found), _PEOPLE_PER_PASS):
        part = slice(start, start + _PEOPLE_PER_PASS)
        times = risks.times(risks.draws, [design[:, part] for design in designs])
        with devices.precision(risks.precision):
            state2, state3 = (
                elementwise.log_finding(*times, left[part], width[part], advanced, risks.loadings, risks.rule)
                for advanced in (False, True)
            )
        chance = special.expit(state3 - state2)
        members = np.vstack([g.codes[part] == np.arange(len(g.categories))[:, None] for _, g in groupings]).astype(
            float
        )
        terms = (np.ones(1), found.state[part] == 3, chance, chance * (1 - chance), rng.random(chance.shape) < chance)
        totals += np.array(np.broadcast_arrays(*terms), float) @ members.T

    size, observed, expected, variance, replicated = totals
    table["findings"], table["observed"] = size[0].astype(int), observed[0] / size[0]
    table["expected"] = result.summarise(expected / size, tails)[0]
    table[["lower", "upper"]] = np.quantile(result.uncertain(replicated / size), tails, axis=0).T
    # Pearson's discrepancy for the data and for a replicate, under each draw.
    excess = result.uncertain(((replicated - expected) ** 2 - (observed - expected) ** 2) / (variance + 1e-9))
    which = np.repeat(np.arange(len(groupings)), [len(grouping.categories) for _, grouping in groupings])
    p_values = [np.mean(np.heaviside(excess[:, which == k].sum(axis=1), 1)) for k in range(len(groupings))]
    table["p_value"] = np.array(p_values)[which]
    table["flagged"] = table["p_value"] < FLAG_BELOW
    return table


def check(result: Result, tails: list[float]) -> pd.DataFrame:
    """variable, group, findings, observed, expected, lower, upper, p_value, flagged."""
    if (key := f"progression check {tails}") not in result.memo:
        result.memo[key] = _work_out(result, tails)
    return result.memo[key].copy()


def worst_failure(table: pd.DataFrame) -> dict | None:
    """The group that is furthest outside its band, if its variable fails even allowing for how many were checked."""
    failed = table[table["p_value"] < FLAG_BELOW / table["variable"].nunique()]
    if failed.empty:
        return None
    distance = (failed["observed"] - failed["expected"]).abs() / (failed["upper"] - failed["lower"] + 1e-12)
    return failed.iloc[int(np.argmax(distance))].to_dict()


def notes(result: Result) -> list[str]:
    if (row := worst_failure(check(result, requests.tails(0.95)))) is None:
        return []
    return [
        f"The model does not reproduce the share of state 3 by {row['variable']}: it is {row['observed']:.0%} of the "
        f"findings where that is {row['group']}, against {row['expected']:.0%} expected. Schedules and waits rest on "
        "that share. Try another progression law or formula, and see fit.check_fit()."
    ]

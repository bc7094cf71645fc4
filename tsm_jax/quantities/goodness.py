"""A check of progression: does the model predict which findings are already state 3?

Given the interval in which onset fell, a finding is state 3 with probability P₃ / (P₂ + P₃). How
that share changes with the interval's length is nearly all that the data say about progression.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.data import cells
from tsm_jax.data.cohort import row_names, select
from tsm_jax.inference import devices
from tsm_jax.model.design import factor_levels
from tsm_jax.quantities import elementwise
from tsm_jax.quantities.result import Result

FLAG_BELOW = 0.01
_DRAWS = 500
_PEOPLE_PER_PASS = 4096


def _binned(values: np.ndarray, most: int) -> pd.Categorical:
    """Groups of at least about twenty, labelled by rounded cut points and not by anyone's own value."""
    count = int(np.clip(len(values) // 20, 1, most))
    spread = max(float(np.ptp(values)), 1e-6 * float(np.abs(values).max()), 1e-300)
    decimals = 2 - int(np.floor(np.log10(spread)))
    cuts = np.unique(np.round(np.quantile(values, np.arange(1, count) / count), decimals))
    shown = [f"{cut:.10g}" for cut in cuts]
    names = [f"≤ {shown[0]}", *map("{} to {}".format, shown, shown[1:]), f"> {shown[-1]}"] if shown else ["all"]
    codes = np.searchsorted(cuts, np.round(values, decimals + 3))
    return pd.Categorical.from_codes(codes, pd.Index(names)).remove_unused_categories()


def check(result: Result, tails: list[float]) -> pd.DataFrame:
    structure, found = result.structure, select(result.data, result.data.state > 1)
    groupings = [("interval length", _binned(found.right - found.left, 5))]
    for name, column in found.covariates.items():
        discrete = name in factor_levels(structure.designs) or column.nunique() <= 2
        groupings.append((str(name), cells.labels(column) if discrete else _binned(column.to_numpy(), 4)))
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

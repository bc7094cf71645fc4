"""Word the warning that results depend on the prior. `prior_dependence.py` decides whether they do."""

from typing import Any

import numpy as np

from tsm_jax.data.columns.times import IN_YEARS
from tsm_jax.errors import caution
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.regressions import Probability
from tsm_jax.model.statement import regressions, with_default_priors
from tsm_jax.quantities.checks import trade_offs
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.sensitivity.prior_dependence import Dependence, dependence

DEPENDS = "The results depend on the prior"
_PARAMETERS = 3


def _percent(risk: float, beside: float) -> str:
    """With enough decimals to show how it differs from the other."""
    decimals = 0 if abs(risk - beside) >= 0.02 and risk >= 0.02 else 1 if min(risk, beside) >= 0.002 else 3
    return f"{risk:.{decimals}%}"


def _move(sample: Sample, row: dict[str, Any]) -> str:
    name, own, other = row["quantity"], row["estimate"], row["other"]
    if row["term"]:
        return f"{name} {row['term']} from {own:.3g} to {other:.3g}"
    curve = name.removesuffix("_risk")
    if curve != name and IN_YEARS in sample.data.notes:
        name = f"{row['time']:g}-year {curve} risk"
    elif curve != name:
        name = f"{curve} risk {sample.structure.wording.by(row['time'], curve)}"
    elif "sensitivity" not in name:
        name = f"chance of {name}" if " " in name else f"{name} share"
    return f"the {name.replace('_', ' ')} from {_percent(own, other)} to {_percent(other, own)}"


def _size(sample: Sample, found: Dependence) -> str:
    table = found.table.iloc[np.argsort(-found.table["shift"].abs().to_numpy(), kind="stable")]
    risks = table[(table["term"] == "") & (table["matters"] | (table["quantity"] == "total_risk"))]
    parameters = table[(table["term"] != "") & table["matters"]]
    moves = [_move(sample, row) for rows in (risks, parameters[:_PARAMETERS]) for row in rows.to_dict("records")]
    moves += [f"and {len(parameters) - _PARAMETERS} more parameters"] * (len(parameters) > _PARAMETERS)
    size = f"Another reasonable prior moves {'; '.join(moves)}."
    trading = trade_offs.pairs(sample, trade_offs.NOTABLE)
    return size + f" These trade off against each other: {'; '.join(trading)}." * bool(trading)


def _remedy(sample: Sample) -> list[str]:
    """In words, and then its code."""
    model, stated = sample.structure.model, regressions(sample.structure.model).values()
    if model.prior == "paper":
        words = "The paper's prior misleads in small cohorts, so use the scaled one."
        code = ["tsm.Model(..., prior='scaled')  # or --prior scaled"]
    else:
        words = "Report this with the results, or state more of what you know from other studies."
        code = ["tsm.AFT(..., median=(low, high), time_ratios={term: (low, high)})"]
    if any(with_default_priors(each) != each for each in stated):
        words = f"The other prior leaves out what you stated, so check that the data agree with that. {words}"
    code += ["tsm.Probability(mean=..., sd=...)"] * any(isinstance(each, Probability) for each in stated)
    return [words, *code]


def notes(sample: Sample) -> list[str]:
    families = "" if isinstance(sample.structure.model, Multistate) else " --priors paper,scaled"
    compare = f"tsm.prior_sensitivity(model, data)  # or tsm sensitivity --kind prior{families}"
    if (found := dependence(sample)) is None:
        size = "That is unknown, since under another prior the sampler did not converge."
        return [caution("The results may depend on the prior.", size, "Fit under several priors.", compare)]
    if not found.table["matters"].any():
        return []
    what = f"{DEPENDS}, by up to {found.table['shift'].abs().max():.1f} posterior SD."
    return [caution(what, _size(sample, found), *_remedy(sample), compare)]

"""`fit.return_intervals` (`--rule`): when each person should return, from thresholds on her risks."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.errors import DataError, choose, within
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.policy.personal_risk import outcomes_of
from tsm_jax.quantities.policy.plans import one_time


class Threshold(NamedTuple):
    """If the risk of `outcome` after `wait` is at least `risk`, return after `interval`."""

    outcome: str
    wait: float
    risk: float
    interval: float


def thresholds_of(rules: Any, structure: Structure) -> list[Threshold]:
    """The most urgent first."""
    if not isinstance(rules, list | tuple) or {np.shape(np.array(rule, object)) for rule in rules} != {(4,)}:
        raise DataError("rules must be a list of (outcome, wait, risk, interval), as in [('state3', 5, 0.0055, 1)].")
    checked = [
        Threshold(
            choose("outcome", outcome, outcomes_of(structure)),
            one_time("A rule's wait", wait),
            within("A rule's risk", risk, 0, 1),
            one_time("A rule's interval", interval),
        )
        for outcome, wait, risk, interval in rules
    ]
    if structure.model.symptomatic and any(rule[:2] == ("state3", 0) for rule in checked):
        raise DataError("With symptoms, nobody is in state 3 unnoticed, so a rule on that never applies. Use 'state2'.")
    return sorted(checked, key=lambda rule: rule.interval)


def intervals(risks: pd.DataFrame, rules: list[Threshold], otherwise: float) -> pd.DataFrame:
    """From a table of `personal`: the interval at each person's estimates, and at her upper and lower bounds."""
    if otherwise < rules[-1].interval:
        raise DataError(f"otherwise is for the lowest risks, so it must be at least {rules[-1].interval:g}. Raise it.")
    by_rule = [risks[(risks["outcome"] == rule.outcome) & (risks["wait"] == rule.wait)] for rule in rules]
    table = by_rule[0].filter(["row", "id"]).reset_index(drop=True)
    for name, bound in (("interval", "estimate"), ("shortest", "upper"), ("longest", "lower")):
        met = [rows[bound].to_numpy() >= rule.risk for rule, rows in zip(rules, by_rule, strict=True)]
        chosen = np.select(met, [rule.interval for rule in rules], otherwise)
        table[name] = np.where(by_rule[0][bound].isna(), np.nan, chosen)
    return table

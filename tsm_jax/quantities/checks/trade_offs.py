"""Find and warn of correlated parameters that the data can hardly tell apart, such as sensitivity and sojourn time."""

from itertools import combinations

import numpy as np
import pandas as pd

from tsm_jax.core.parts import TRANSITIONS
from tsm_jax.errors import caution
from tsm_jax.quantities.results.result import Result

NOTABLE, _STRONG = 0.6, 0.95


def pairs(result: Result, least: float) -> list[str]:
    """In words, strongest first: those that involve a probability, with a rank correlation of at least this size."""
    names, draws = result.structure.estimated(), result.uncertain(result.risks.draws)
    correlations = pd.DataFrame(draws[:, list(result.structure.layout.free)]).corr("spearman").to_numpy()
    parts, labels = names["transition"], names.agg(" ".join, axis=1).str.removesuffix(" Intercept")
    found = [
        (abs(correlations[i, j]), f"{labels[i]} and {labels[j]} (correlation {correlations[i, j]:.2f})")
        for i, j in combinations(range(len(names)), 2)
        if parts[i] != parts[j] and parts[j] not in TRANSITIONS and np.abs(correlations[i, j]) >= least
    ]
    return [words for _, words in sorted(found, reverse=True)[:3]]


def notes(result: Result) -> list[str]:
    if len(result.structure.parts) == len(result.structure.layout.laws) or not (found := pairs(result, _STRONG)):
        return []
    return [
        caution(
            f"The data can hardly tell apart {'; '.join(found)}.",
            "They trade off, so the chosen laws decide between them.",
            "Compare laws, and state what you know of a probability.",
            "tsm.compare(model, data)",
            "tsm.Probability(mean=..., sd=...)",
        )
    ]

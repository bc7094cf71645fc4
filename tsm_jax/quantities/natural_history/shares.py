"""A `Model`'s `fit.probabilities`: shares such as `prevalent` averaged over people, and sensitivities over tests."""

import numpy as np
import pandas as pd

from tsm_jax.core.chances import Chance
from tsm_jax.core.parts import Part
from tsm_jax.model.formulas.matching import settings
from tsm_jax.model.statement import fixed_probabilities, probabilities
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result

_CELLS = 1 << 22


def _mean(result: Result, part: Part, draws: np.ndarray, at: requests.At, most: int | None) -> np.ndarray:
    group = requests.group(result.structure, result.basis.data, at, [part])
    group = group if most is None else group.thinned(result.risks.enough(most, group.size))
    pieces = np.array_split(draws[:, part.beta], -(-len(draws) * group.size // _CELLS))
    return np.concatenate([Chance(part.law, beta @ group.designs[0]).probability @ group.weights for beta in pieces])


def averaged(result: Result, draws: np.ndarray, at: requests.At, most: int | None = None) -> dict[str, np.ndarray]:
    """By part, its values (draws,) under these full vectors in working units; `most` people may be enough."""
    model, parts = result.structure.model, {part.name: part for part in result.structure.parts}
    settings(result.structure, at)  # a wrong `at` is refused, even if every part is fixed
    fixed = {name: np.full(len(draws), value) for name, value in fixed_probabilities(model).items()}
    return {
        name: fixed[name] if name in fixed else _mean(result, parts[name], draws, at, most)
        for name in probabilities(model)
    }


def table(result: Result, at: requests.At, level: float) -> pd.DataFrame:
    values = averaged(result, result.risks.draws, at)
    if not values:
        return pd.DataFrame(columns=["part", "estimate", "lower", "upper"])
    return result.table({"part": values}, np.column_stack(list(values.values())), level)

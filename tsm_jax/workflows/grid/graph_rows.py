"""For a graph, the curves and the stays that a grid records, and their true values."""

from itertools import product
from typing import Any

import numpy as np

from tsm_jax.core.integrals.quadrature import STANDARD
from tsm_jax.data.cohort import Data
from tsm_jax.errors import DataError
from tsm_jax.model.binding import bind
from tsm_jax.model.simulation.graph_scenarios import GraphScenario
from tsm_jax.quantities.graphs import occupancy, stays
from tsm_jax.quantities.graphs.people import cohort_of
from tsm_jax.quantities.results.result import Basis, Result
from tsm_jax.quantities.risks.direct import Group, Risks

Values = dict[tuple[str, Any], np.ndarray]


def values_of(risks: Risks, people: Group, times: list[float]) -> tuple[Values, Values]:
    """By state and time, the chance of ever having entered it; and by state and statistic, its stays."""
    names, curves = occupancy.curves_of(risks.structure), {}
    if times:
        entered = occupancy.ever_entered(risks, people, names, np.array(times)).mean()
        curves = dict(zip(product(names, times), entered.reshape(len(entered), -1).T, strict=True))
    return curves, stays.statistics(risks, people)


def truths(scenario: GraphScenario, data: Data, times: list[float]) -> tuple[dict[Any, float], ...]:
    """For this cohort's own people. There are none if the true model cannot be bound to them."""
    try:
        structure, used = bind(scenario.model(), data)
    except DataError:
        return {}, {}
    matrix, shift = structure.to_user
    working = np.linalg.solve(matrix, [scenario.parameters()[name] for name in structure.names] - shift)
    risks = Basis(structure, used, STANDARD, "float64", 0, {}).risks(working[None])
    found = values_of(risks, cohort_of(structure, used), times)
    return tuple({key: float(value[0]) for key, value in own.items() if np.isfinite(value[0])} for own in found)


def rows_of(fit: Result, times: list[float], tails: list[float]) -> list[dict[str, Any]]:
    people = cohort_of(fit.structure, fit.data)
    curves, statistics = values_of(fit.risks, people, times)

    def band(values: np.ndarray) -> dict[str, float]:
        found = fit.summarise(np.minimum(values, 1e300), tails)
        return dict(zip(("estimate", "lower", "upper"), found.tolist(), strict=True))

    rows = [{"kind": "curve", "quantity": state, "time": time, **band(each)} for (state, time), each in curves.items()]
    return rows + [
        {"kind": "parameter", "quantity": state, "term": name, **band(each)}
        for (state, name), each in statistics.items()
    ]

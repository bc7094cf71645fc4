"""A graph's `fit.probabilities`: each averaged over people, or for a misclassification over tests."""

import numpy as np

from tsm_jax.core.chances import Chance
from tsm_jax.core.graphs.shares import shared_out
from tsm_jax.core.parts import evaluate_draws
from tsm_jax.data.panels.panel import as_panel
from tsm_jax.model.formulas.matching import settings
from tsm_jax.model.graphs.rows import fallible_tests
from tsm_jax.model.graphs.shape import graph_of
from tsm_jax.model.statement import probabilities
from tsm_jax.quantities.graphs.people import group_of
from tsm_jax.quantities.questions.requests import At
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.by_person import batches


def _shares(result: Result, draws: np.ndarray, at: At, names: list[str], of_tests: bool) -> dict[str, np.ndarray]:
    """Of the parts that share out one whole."""
    structure, data = result.structure, result.basis.data
    parts = [part for part in structure.parts if part.name in names]
    if not parts:
        return {name: np.full(len(draws), structure.fixed_chances[name].probability) for name in names}
    tests = fallible_tests(structure.model, as_panel(data)) if of_tests and data is not None else None
    group, totals = group_of(structure, data, at, parts, tests), np.zeros((len(names), len(draws)))
    for some in map(group.take, batches(np.arange(group.size), len(draws))):
        chances: dict[str, Chance] = evaluate_draws(parts, draws, some.designs) | structure.fixed_chances
        _, shares = shared_out([chances[name] for name in names])
        for total, share in zip(totals, shares, strict=True):
            total += some.total(share)
    return dict(zip(names, totals, strict=True))


def averaged(result: Result, draws: np.ndarray, at: At) -> dict[str, np.ndarray]:
    """By part, its values (draws,) under these full vectors in working units."""
    graph, found = graph_of(result.structure), dict[str, np.ndarray]()
    settings(result.structure, at)  # a wrong `at` is refused, even if every part is fixed
    for state in range(graph.states):
        found = _shares(result, draws, at, [each.part for each in graph.misreports_of(state)], True) | found
    found |= _shares(result, draws, at, [start.part for start in graph.starts if start.among is None], False)
    names = probabilities(result.structure.model)
    return {name: (found if name in found else _shares(result, draws, at, [name], False))[name] for name in names}

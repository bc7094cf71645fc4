"""Each person's log-likelihood under every draw of a fit, for criteria, the sandwich, derivatives and ArviZ."""

import numpy as np

from tsm_jax.core.likelihoods.interface import Likelihood
from tsm_jax.core.parts import evaluate_draws
from tsm_jax.data.cohort import Data, history_of, row_names, select
from tsm_jax.data.panels.panel import is_eventful
from tsm_jax.inference import person_terms
from tsm_jax.inference.runtime import devices
from tsm_jax.model.packing import targets, tiling
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.model.statement import needs_graph
from tsm_jax.quantities.risks import elementwise
from tsm_jax.quantities.risks.by_person import Blocks, batches
from tsm_jax.quantities.risks.direct import Risks

_OF_INTERVALS, _OF_HISTORIES = 1 << 20, 1 << 24
"""Draws × people held at once."""


def _of_intervals(risks: Risks, data: Data) -> Blocks:
    loadings = None if risks.loadings is None else np.array(risks.loadings)
    likelihood = targets.make_likelihood(risks.structure, data).with_loadings(loadings)
    step = max(1, _OF_INTERVALS // len(risks.draws))
    for group in likelihood.groups:
        for start in range(0, group.capacity, step):
            rows = group.take(np.arange(start, min(start + step, group.capacity)))
            parts = evaluate_draws(risks.structure.parts, risks.draws, rows.designs)
            with devices.precision(risks.precision):
                values = np.asarray(likelihood.terms(parts, rows, risks.rule, elementwise))
            yield rows.person, values


def _by_person(risks: Risks, likelihood: Likelihood, draws: np.ndarray, people: int) -> np.ndarray:
    with devices.precision(risks.precision):
        return person_terms.by_person(likelihood, risks.structure.layout, risks.rule, draws, people)


def _in_shared_cells(risks: Risks, data: Data) -> Blocks:
    """Those who share cells go together."""
    structure, history = risks.structure, history_of(data)
    kinds = tiling.kinds_of_people(list(structure.encode(data.covariates, row_names(data))))
    order = np.lexsort([history.time[history.last], kinds])
    for people in np.array_split(order, -(-len(data) * len(risks.draws) // _OF_HISTORIES)):
        likelihood = tiling.histories(structure, select(data, people), np.ones(len(people)))
        yield people, _by_person(risks, likelihood, risks.draws, len(people))


def _of_panels(risks: Risks, data: Data) -> Blocks:
    everyone = targets.make_likelihood(risks.structure, data)
    for people in batches(np.arange(len(data)), len(risks.draws)):
        some = targets.make_likelihood(risks.structure, select(data, people), like=everyone)
        yield people, _by_person(risks, some, risks.draws, len(people))


def log_likelihood_blocks(risks: Risks, data: Data) -> Blocks:
    """The places of some rows and their log-likelihoods (draws, rows), unweighted. It may skip those that are zero."""
    if needs_graph(risks.structure.model):
        return _of_panels(risks, data)
    return (_in_shared_cells if beyond_the_paper(risks.structure.model, data) else _of_intervals)(risks, data)


def of_histories(risks: Risks, data: Data) -> Blocks:
    """`log_likelihood_blocks`, as accurately as criteria need."""
    everyone = targets.make_likelihood(risks.structure, data)

    def values(draws: np.ndarray, people: np.ndarray) -> np.ndarray:
        some = everyone
        if not np.array_equal(people, np.arange(len(data))):
            some = targets.make_likelihood(risks.structure, select(data, people), like=everyone)
        return _by_person(risks, some, risks.draws[draws], len(people))[..., None]

    for people, block in risks.by_person(values, is_eventful(data), 1):
        yield people, block[..., 0]

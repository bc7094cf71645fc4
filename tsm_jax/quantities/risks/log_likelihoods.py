"""Each person's log-likelihood under every draw, a block of people at a time."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg

from tsm_jax.core.likelihoods.histories import Histories
from tsm_jax.core.parts import evaluate_draws
from tsm_jax.data.cohort import Data, history_of, row_names, select
from tsm_jax.inference import person_terms
from tsm_jax.inference.runtime import devices
from tsm_jax.model.checks.admission import beyond_the_paper
from tsm_jax.model.packing import targets, tiling
from tsm_jax.quantities.risks import elementwise
from tsm_jax.quantities.risks.direct import Risks

Blocks = Iterator[tuple[np.ndarray, np.ndarray]]
_OF_INTERVALS, _OF_HISTORIES = 1 << 20, 1 << 24
"""Draws × people held at once."""
_PILOT, _SPANNING, _CHECKS = 320, 112, 16
_TOLERANCE = 0.02
"""Of a person's own spread over the draws. The Monte Carlo error of her mean is about 0.04 of that."""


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


def _by_person(risks: Risks, likelihood: Histories, draws: np.ndarray, people: int) -> np.ndarray:
    with devices.precision(risks.precision):
        return person_terms.by_person(likelihood, risks.structure.layout, risks.rule, draws, people)


def _of_histories(risks: Risks, data: Data) -> Blocks:
    """Those who share cells go together."""
    structure, history = risks.structure, history_of(data)
    kinds = tiling.kinds_of_people(list(structure.encode(data.covariates, row_names(data))))
    order = np.lexsort([history.time[history.last], kinds])
    for people in np.array_split(order, -(-len(data) * len(risks.draws) // _OF_HISTORIES)):
        likelihood = tiling.histories(structure, select(data, people), np.ones(len(people)))
        yield people, _by_person(risks, likelihood, risks.draws, len(people))


def log_likelihood_blocks(risks: Risks, data: Data) -> Blocks:
    """The places of some rows and their log-likelihoods (draws, rows), unweighted. It may skip those that are zero."""
    return (_of_histories if beyond_the_paper(risks.structure.model, data) else _of_intervals)(risks, data)


def interpolated_blocks(risks: Risks, data: Data) -> Blocks:
    """Of whole histories, from an eighth of the draws. The people's order must look random.

    A pilot group, computed under every draw, shows which draws span the ways in which log-likelihoods move, and how
    to mix them into all the others. Whoever then fails a check on further draws is computed in full.
    """
    if len(data) < 4 * _PILOT or len(risks.draws) < 4 * _SPANNING:
        yield from _of_histories(risks, data)
        return
    everyone = tiling.histories(risks.structure, data, np.ones(len(data)))

    def in_full(people: np.ndarray) -> np.ndarray:
        some = tiling.histories(risks.structure, select(data, people), np.ones(len(people)), like=everyone.groups)
        return _by_person(risks, some, risks.draws, len(people))

    known = in_full(np.concatenate([np.flatnonzero((data.state > 1) == found)[: _PILOT // 2] for found in (0, 1)]))
    known = np.column_stack([np.ones(len(known)), (known - known.mean(axis=0)) / (known.std(axis=0) + 1e-3)])
    chosen = linalg.qr(known.T, mode="r", pivoting=True)[1][: _SPANNING + _CHECKS]
    mixing = linalg.lstsq(known[chosen[:_SPANNING]].T, known.T, cond=1e-6)[0].T
    values = _by_person(risks, everyone, risks.draws[chosen], len(data))
    for people in np.array_split(np.arange(len(data)), -(-len(data) * len(mixing) // _OF_HISTORIES)):
        spanning, checks = np.split(values[:, people], [_SPANNING])
        guessed = spanning[0] + mixing @ (spanning - spanning[0])
        # The draws of the check are the hardest to guess, so the others' errors are smaller.
        errors = np.sqrt(np.mean((guessed[chosen[_SPANNING:]] - checks) ** 2, axis=0))
        if (fails := ~(errors <= _TOLERANCE * guessed.std(axis=0) + 1e-5)).any():
            guessed[:, fails] = in_full(people[fails])
        yield people, guessed

"""Standard errors and intervals under sampling weights, clusters or strata: the sandwich, for ML and Bayesian fits.

The weighted likelihood has the right maximum, but its curvature H says nothing of the design. The estimate's variance
is H⁻¹ J H⁻¹, where J is the design's variance of the total score. A posterior is stretched to that about its mean, as
Williams and Savitsky (2021) do. Both are large-sample results.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tsm_jax.core.parameters import Layout, positions_of
from tsm_jax.data.cohort import survey_of
from tsm_jax.errors import caution
from tsm_jax.inference.optimisers.maximum import Maximum
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.samplers.interface import cholesky
from tsm_jax.model.packing.distinct import distinct
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.quantities.results.result import Basis
from tsm_jax.quantities.risks.log_likelihoods import log_likelihood_blocks

_DRAWS, _DRAWS_PER_PARAMETER = 256, 8
_STEP = 0.5
"""In standard errors. One person's log-likelihood is as good as straight over that."""
_OUTSIDE, _TRIMMINGS = 1e-3, 20
_FAR_FROM_NORMAL = 0.05


@devices.single_threaded_blas()
def _scores(basis: Basis, positions: np.ndarray, whitened: np.ndarray) -> np.ndarray:
    """Each row's slopes (rows, free) in the `whitened` coordinates, by least squares over these positions."""
    assert basis.data is not None
    structure, merged = basis.structure, distinct(basis.structure.model, basis.data)
    draws = structure.to_working(basis.structure.fulls_at(positions))
    risks = basis.risks(draws)
    risks = risks if beyond_the_paper(structure.model, basis.data) else risks.for_work(heavy=True)
    slopes, scores = np.linalg.pinv(whitened - whitened.mean(axis=0)), np.zeros((len(merged.data), whitened.shape[1]))
    for people, values in log_likelihood_blocks(risks, merged.data):
        scores[people] = (slopes @ (values - values[0])).T
    return scores[merged.kind]


def of_maximum(basis: Basis, maximum: Maximum) -> Maximum:
    """With the design's covariance, and its number of parameters for the AIC (Lumley and Scott, 2015)."""
    if basis.data is None or not survey_of(basis.data).has_design:
        return maximum
    if maximum.verdict != "converged":
        return maximum._replace(design_parameters=np.nan)
    factor, eye = cholesky(maximum.covariance), np.eye(len(maximum.position))
    steps = _STEP * np.vstack([eye, -eye])
    middle = survey_of(basis.data).covariance(_scores(basis, maximum.position + steps @ factor.T, steps))
    return maximum._replace(covariance=factor @ middle @ factor.T, design_parameters=float(np.trace(middle)))


class Stretch(NamedTuple):
    """A linear map of positions about a centre. Plain data, so that it can be saved."""

    centre: list[float]
    matrix: list[list[float]]

    def __call__(self, basis: Basis, fulls: np.ndarray) -> np.ndarray:
        moves = positions_of(basis.structure.layout, fulls) - np.array(self.centre)
        return basis.structure.fulls_at(np.array(self.centre) + moves @ np.array(self.matrix).T)


def _of_eigenvalues(matrix: np.ndarray, power: float) -> np.ndarray:
    """This power of the matrix, without its negative part."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 0) ** power @ vectors.T


def _factor(positions: np.ndarray) -> np.ndarray:
    return cholesky(np.atleast_2d(np.cov(positions.T)) + 1e-18 * np.eye(positions.shape[1]))


def _bulk(positions: np.ndarray) -> np.ndarray:
    """All but a thousandth of normal draws. A long tail is cut off, since its few draws would decide the spread."""
    kept, limit = positions, special.chdtri(positions.shape[1], _OUTSIDE)
    for _ in range(_TRIMMINGS):
        squares = np.sum(np.linalg.solve(_factor(kept), (positions - kept.mean(axis=0)).T) ** 2, axis=0)
        kept = positions[squares <= max(limit, np.median(squares))]
    return kept


def of_posterior(basis: Basis, fulls: np.ndarray) -> Stretch:
    """For draws (draws, parameters) of the weighted posterior. The share of its spread that the prior gives stays."""
    assert basis.data is not None
    positions, survey = _bulk(positions_of(basis.structure.layout, fulls)), survey_of(basis.data)
    centre, factor, size = positions.mean(axis=0), _factor(positions), positions.shape[1]
    some = positions[np.linspace(0, len(positions) - 1, max(_DRAWS, _DRAWS_PER_PARAMETER * size)).astype(int)]
    scores = _scores(basis, some, np.linalg.solve(factor, (some - centre).T).T)
    # In these coordinates the posterior's precision is 1, and what the data do not give of that is the prior's.
    of_prior = _of_eigenvalues(np.eye(size) - (survey.total * scores.T) @ scores, 1)
    root = _of_eigenvalues(survey.covariance(scores) + of_prior, 0.5)
    return Stretch(centre.tolist(), (factor @ root @ np.linalg.inv(factor)).tolist())


def notes(layout: Layout, fulls: np.ndarray) -> list[str]:
    """For draws (draws, parameters) of the weighted posterior."""
    if (outside := 1 - len(_bulk(positions_of(layout, fulls))) / len(fulls)) <= _FAR_FROM_NORMAL:
        return []
    return [
        caution(
            "The allowance for the sampling design is rough, since it needs a nearly normal posterior.",
            f"{outside:.0%} of this one lies where a normal one has {_OUTSIDE:.1%}.",
            "A sigma that the data leave open is the usual cause. Fix it, and compare a few values.",
            "tsm.AFT(..., sigma=1)",
        )
    ]

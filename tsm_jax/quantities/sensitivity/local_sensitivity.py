"""`fit.sensitivity`: derivatives of posterior means in the prior's settings and the loadings, with no refit.

Changing a setting α reweights the draws, so d E[g] / dα = Cov(g, ∂ log p / ∂α) + E[∂g / ∂α].
Each derivative is a mean over draws, and that series gives its Monte Carlo error.
"""

from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from tsm_jax.core.integrals.common_cause import AT_ZERO
from tsm_jax.core.parameters import Layout
from tsm_jax.core.priors import SETTINGS, Prior, log_prior_terms
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.model.packing.distinct import distinct
from tsm_jax.model.priors.of_model import make_prior
from tsm_jax.model.scope import require_papers
from tsm_jax.model.statement import regressions
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.extrapolation import check_horizon
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.risks.direct import Average, Queries, Risks
from tsm_jax.quantities.risks.log_likelihoods import log_likelihood_blocks

_BLOCK = 1024
_LOADING_STEP = 0.003

# Central differences as weights on steps in (onset, progression) loading.
_STENCILS: dict[str, dict[tuple[int, int], float]] = {
    "onset_loading": {(1, 0): 0.5, (-1, 0): -0.5},
    "progression_loading": {(0, 1): 0.5, (0, -1): -0.5},
    "onset_loading^2": {(1, 0): 1, (0, 0): -2, (-1, 0): 1},
    "progression_loading^2": {(0, 1): 1, (0, 0): -2, (0, -1): 1},
    "onset_loading*progression_loading": {(1, 1): 0.25, (1, -1): -0.25, (-1, 1): -0.25, (-1, -1): 0.25},
}


@cache
def _score_kernel(layout: Layout) -> Any:
    def log_prior(settings: dict[str, Any], values: Array, prior: Prior) -> Array:
        return jnp.sum(log_prior_terms(layout, prior._replace(**settings), values))

    def prior_scores(prior: Prior, draws: Array) -> dict[str, Array]:
        gradient = jax.vmap(jax.grad(log_prior), in_axes=(None, 0, None))
        return gradient({name: getattr(prior, name) for name in SETTINGS}, draws, prior)

    return prior_scores


def _prior_scores(sample: Sample, values: np.ndarray) -> dict[str, np.ndarray]:
    """By setting, the gradient (draws, parts) of the log prior at `values`, (draws, free).

    The Student-t's normalising constant would drop out of every covariance.
    """
    prior, blocks = make_prior(sample.structure), -(-len(values) // _BLOCK)
    inputs = [(prior, block) for block in np.resize(values, (blocks, _BLOCK, values.shape[1]))]
    with devices.precision(sample.basis.precision):
        outputs = parallel.spread(_score_kernel(sample.structure.layout), inputs)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(values)].astype(float), *outputs)


def _loading_series(
    sample: Sample, parameters: np.ndarray, queries: Queries | None, average: Average | None
) -> dict[str, np.ndarray]:
    """For each derivative in the loadings, a series over draws whose mean is that derivative."""
    base = replace(sample.risks.for_work(heavy=False), precision="float64")
    merged = distinct(sample.structure.model, sample.data)
    origin = np.array(base.loadings or (0.0, 0.0))
    at_zero = base.loadings is None and sample.structure.model.fixed_draw is None
    base = replace(base, rule=base.rule._replace(latent_nodes=AT_ZERO)) if at_zero else base
    steps = _LOADING_STEP * np.median(base.draws[:, list(sample.structure.layout.sigmas)], axis=0)

    @cache
    def moved(a: int, b: int) -> tuple[np.ndarray, np.ndarray]:
        """Each draw's log-likelihood and quantities."""
        if at_zero and (a, b) < (0, 0):  # the common cause is symmetric
            return moved(-a, -b)
        risks: Risks = replace(base, loadings=tuple(origin + steps * (a, b)))
        blocks = log_likelihood_blocks(risks, merged.data)
        loglik = np.sum([values @ merged.weights[people] for people, values in blocks], axis=0)
        if queries is None or average is None:
            return loglik, parameters
        return loglik, np.hstack([parameters, average.computed_as(risks).means(queries)])

    def reweighted(point: tuple[int, int]) -> np.ndarray:
        loglik, quantities = moved(*point)
        unmoved, _ = moved(0, 0)
        change = loglik - unmoved
        weights = np.exp(change - change.max())[:, None]
        weights /= weights.mean()
        mean = np.mean(weights * quantities, axis=0)
        return mean + weights * (quantities - mean)

    sizes = (*steps, *steps**2, steps.prod())
    return {
        name: np.sum([weight * reweighted(point) for point, weight in stencil.items()], axis=0) / size
        for (name, stencil), size in zip(_STENCILS.items(), sizes, strict=True)
    }


def derivatives(sample: Sample, times: requests.Numbers | None, at: requests.At, loadings: bool) -> pd.DataFrame:
    sample = sample.unadjusted
    structure, used = sample.structure, sample.used()
    if loadings:
        require_papers(structure.model, sample.basis.data, "A derivative in the loadings", "Leave out loadings.")
    draws = np.concatenate(used)
    quantities = parameters = structure.reported(draws)
    labels = structure.estimated().rename(columns={"transition": "quantity"}).assign(time=np.nan)
    queries = average = None
    if times is not None:
        grid = requests.numbers("times", times)
        check_horizon(structure, grid)
        queries = Queries.of(*((curve, grid) for curve in requests.curves_of(structure)))
        average = sample.risks.for_work(heavy=True).condensed(queries, sample.group(at))
        quantities = np.hstack([parameters, average.means(queries)])
        more = pd.DataFrame(
            {"quantity": [f"{curve}_risk" for curve in queries.kind], "term": "", "time": queries.width}
        )
        labels = pd.concat([labels, more], ignore_index=True)

    centred, series = quantities - quantities.mean(axis=0), {}
    scores = _prior_scores(sample, draws[:, list(structure.layout.free)])
    for setting in SETTINGS:
        for part, score in zip(structure.parts, (scores[setting] - scores[setting].mean(axis=0)).T, strict=True):
            if hasattr(regressions(structure.model)[part.name], setting):
                series[f"{part.name}_{setting}"] = centred * score[:, None]
    if loadings:
        series |= _loading_series(sample, parameters, queries, average)
    tables = [
        labels.assign(
            mean=quantities.mean(axis=0),
            setting=name,
            derivative=values.mean(axis=0),
            mcse=convergence.mcse_mean(values.reshape(*used.shape[:2], -1)),
        )
        for name, values in series.items()
    ]
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

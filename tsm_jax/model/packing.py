"""Pass a cohort down to the numerical core: as a `Likelihood`, and for a fit as one `Target`."""

from dataclasses import replace

import numpy as np
from scipy import special

from tsm_jax.core.chances import LINKS
from tsm_jax.core.cohort import Likelihood
from tsm_jax.core.last_interval import IntervalRows, LastIntervals
from tsm_jax.core.parts import Share
from tsm_jax.core.posterior import Target
from tsm_jax.core.quadrature import Rule
from tsm_jax.core.rows import capacity_for
from tsm_jax.data.cohort import Data, row_names
from tsm_jax.inference.devices import on_cpu
from tsm_jax.model import tiling
from tsm_jax.model.admission import beyond_the_paper
from tsm_jax.model.priors import make_prior
from tsm_jax.model.structure import Structure


def interval_rows(structure: Structure, data: Data) -> IntervalRows:
    """Everyone, in the data's order and in working units."""
    seed, scale = structure.model.fixed_draw, structure.time_scale
    return IntervalRows(
        designs=structure.encode(data.covariates, row_names(data)),
        person=np.arange(len(data)),
        people=np.array(len(data)),
        needs_quadrature=True,
        left=data.left / scale,
        width=np.where(data.state == 1, scale, data.right - data.left) / scale,
        advanced=data.state == 3,
        cause=np.zeros(len(data)) if seed is None else special.ndtri(np.random.default_rng(seed).random(len(data))),
    )


def _loadings(structure: Structure) -> np.ndarray | None:
    return None if structure.model.loadings is None else np.array(structure.model.loadings)


def last_intervals(structure: Structure, data: Data) -> LastIntervals:
    everyone, model = interval_rows(structure, data), structure.model
    censored = everyone.take(np.flatnonzero((data.state == 1) & (data.left > 0)))
    return LastIntervals(
        groups=(replace(censored, needs_quadrature=False), everyone.take(np.flatnonzero(data.state > 1))),
        loadings=_loadings(structure),
        fixed_cause=model.fixed_draw is not None,
    )


def make_likelihood(structure: Structure, data: Data, apart: bool = False) -> Likelihood:
    """The one place that chooses a model's likelihood. Its rows are not padded. With `apart`, people share no work."""
    if beyond_the_paper(structure.model, data):
        return tiling.histories(structure, data, apart)
    return last_intervals(structure, data)


def _guess(structure: Structure, data: Data) -> np.ndarray:
    """A flat start in model units: no covariate effects, unit sigmas, and medians near the observed times."""
    found, scale = (data.state > 1) & (data.right > 0), structure.time_scale
    rough = {}
    if found.any():
        left, width = data.left[found] / scale, (data.right - data.left)[found] / scale
        rough["onset", "Intercept"] = np.log(np.median(left + width / 2) / found.mean() ** 0.5)
        rough["progression", "Intercept"] = np.log(np.median(width) / 2)
    for part in (part for part in structure.parts if isinstance(part, Share)):
        rough[part.name, "Intercept"] = LINKS[part.law].from_probability(0.8 if part.per_test else 0.1)
    working = np.array([rough.get((part, term), float(term == "sigma")) for part, term in structure.names])
    working[list(structure.fixed)] = list(structure.fixed.values())
    matrix, shift = structure.to_working
    return np.linalg.solve(matrix, working - shift)


def make_target(structure: Structure, data: Data, rule: Rule | None = None) -> Target:
    """With no `rule`, the one that a sampler should try first."""
    likelihood = make_likelihood(structure, data).with_loadings(_loadings(structure))
    capacity = capacity_for(len(data))
    return Target(
        likelihood=likelihood.each(lambda rows: rows.padded(len(data))),
        prior=make_prior(structure),
        guess=_guess(structure, data),
        matrix=structure.to_working.matrix,
        shift=structure.to_working.shift,
        offset=np.array(0.0),
        layout=structure.layout,
        rule=rule or likelihood.first_rule,
        block=min(256, capacity // 64) if on_cpu() else min(8192, capacity // 4),
    )

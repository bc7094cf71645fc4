"""Pass a cohort down to the numerical core: as a `Likelihood`, and for a fit as one `Target` or `Run`."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from tsm_jax.core.chances import LINKS
from tsm_jax.core.cohort import Likelihood
from tsm_jax.core.histories import Histories
from tsm_jax.core.last_interval import IntervalRows, LastIntervals
from tsm_jax.core.parts import Share
from tsm_jax.core.posterior import Target
from tsm_jax.core.priors import SHAPE_PRIOR
from tsm_jax.core.quadrature import Rule
from tsm_jax.core.rows import capacity_for
from tsm_jax.data.cohort import Data, one_row_each, row_names, select, survey_of
from tsm_jax.data.survey import quantile
from tsm_jax.inference.catalogue import get_sampler
from tsm_jax.inference.devices import on_cpu
from tsm_jax.inference.run import Run
from tsm_jax.inference.stand_in import People
from tsm_jax.model import tiling
from tsm_jax.model.admission import beyond_the_paper
from tsm_jax.model.distinct import Distinct, distinct
from tsm_jax.model.priors import make_prior
from tsm_jax.model.structure import Structure


def interval_rows(structure: Structure, data: Data) -> IntervalRows:
    """Everyone, in the data's order and in working units."""
    seed, scale = structure.model.fixed_draw, structure.time_scale
    return IntervalRows(
        designs=structure.encode(data.covariates, row_names(data)),
        person=np.arange(len(data)),
        weight=np.ones(len(data)),
        people=np.array(len(data)),
        needs_quadrature=True,
        left=data.left / scale,
        width=np.where(data.state == 1, scale, data.right - data.left) / scale,
        advanced=data.state == 3,
        cause=np.zeros(len(data)) if seed is None else special.ndtri(np.random.default_rng(seed).random(len(data))),
    )


def _loadings(structure: Structure) -> np.ndarray | None:
    return None if structure.model.loadings is None else np.array(structure.model.loadings)


def last_intervals(structure: Structure, data: Data, weights: np.ndarray) -> LastIntervals:
    everyone, model = replace(interval_rows(structure, data), weight=weights), structure.model
    censored = everyone.take(np.flatnonzero((data.state == 1) & (data.left > 0)))
    return LastIntervals(
        groups=(replace(censored, needs_quadrature=False), everyone.take(np.flatnonzero(data.state > 1))),
        loadings=_loadings(structure),
        fixed_cause=model.fixed_draw is not None,
    )


def make_likelihood(
    structure: Structure,
    data: Data,
    weights: np.ndarray | None = None,
    apart: bool = False,
    like: Likelihood | None = None,
) -> Likelihood:
    """The one place that chooses a model's likelihood. Its rows are not padded.

    With no `weights`, each row counts once. With `apart`, people share no work. `like` is that of a cohort that
    holds these people, whose compiled programs they are to share.
    """
    weights = np.ones(len(data)) if weights is None else weights
    if isinstance(like, Histories) or beyond_the_paper(structure.model, data):
        return tiling.histories(structure, data, weights, apart, like.groups if isinstance(like, Histories) else ())
    return last_intervals(structure, data, weights)


def _guess(structure: Structure, data: Data) -> np.ndarray:
    """A flat start in model units: no covariate effects, unit sigmas, and medians near the observed times."""
    found, scale = (data.state > 1) & (data.right > 0), structure.time_scale
    rough = {}
    if found.any():
        left, width = data.left[found] / scale, (data.right - data.left)[found] / scale
        survey = survey_of(data)
        middle, gap = (quantile(times, survey.count[found], 0.5) for times in (left + width / 2, width))
        rough["onset", "Intercept"] = np.log(middle / max(np.average(found, weights=survey.total), 1e-9) ** 0.5)
        rough["progression", "Intercept"] = np.log(gap / 2)
    for part in (part for part in structure.parts if isinstance(part, Share)):
        rough[part.name, "Intercept"] = LINKS[part.law].from_probability(0.8 if part.per_test else 0.1)
    rough |= {structure.names[place]: SHAPE_PRIOR[0] for place in structure.layout.shapes}
    working = np.array([rough.get((part, term), float(term == "sigma")) for part, term in structure.names])
    working[list(structure.fixed)] = list(structure.fixed.values())
    matrix, shift = structure.to_working
    return np.linalg.solve(matrix, working - shift)


def _padded(structure: Structure, data: Data, weights: np.ndarray, like: Likelihood | None) -> dict[str, Any]:
    """The fields of a target that depend on its people."""
    likelihood = make_likelihood(structure, data, weights, like=like).with_loadings(_loadings(structure))
    capacity = capacity_for(len(data))
    return {
        "likelihood": likelihood.each(lambda rows: rows.padded(len(data))),
        "block": min(256, capacity // 128) if on_cpu() else min(8192, capacity // 4),
    }


def _target(structure: Structure, data: Data, people: Distinct, rule: Rule | None) -> Target:
    of_people = _padded(structure, people.data, people.weights, None)
    return Target(
        prior=make_prior(structure),
        guess=_guess(structure, data),
        matrix=structure.to_working.matrix,
        shift=structure.to_working.shift,
        offset=np.array(0.0),
        layout=structure.layout,
        rule=rule or of_people["likelihood"].first_rule,
        **of_people,
    )


def make_target(structure: Structure, data: Data, rule: Rule | None = None) -> Target:
    """With no `rule`, the likelihood's first."""
    return _target(structure, data, distinct(structure.model, data), rule)


def make_run(structure: Structure, data: Data, sampler: str, seed: tuple[int, ...], rule: Rule | None = None) -> Run:
    """A sampler that uses no quadrature has latent times for every person, so for it nobody is merged."""
    if not get_sampler(sampler).uses_quadrature:
        data = one_row_each(data)
        everyone = Distinct(data, np.ones(len(data)), np.arange(len(data)))
        return Run(_target(structure, data, everyone, rule), structure.reported, seed, sampler, may_scout=False)
    merged = distinct(structure.model, data)
    target = _target(structure, data, merged, rule)
    target = replace(target, rule=rule or target.likelihood.candidate_rules({})[0])

    def of_some(who: np.ndarray, weights: np.ndarray) -> Target:
        return replace(target, **_padded(structure, select(merged.data, who), weights, target.likelihood))

    people = People(merged.weights, merged.data.state > 1, of_some) if structure.model.fixed_draw is None else None
    return Run(target, structure.reported, seed, sampler, people, may_scout=rule is None)

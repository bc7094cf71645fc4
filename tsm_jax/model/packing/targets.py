"""Choose a model's likelihood, and pack a cohort as a fit's `Target` or `Run`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy import special

from tsm_jax.core.integrals.quadrature import LADDER, STANDARD, Rule, rung
from tsm_jax.core.likelihoods.histories import Histories
from tsm_jax.core.likelihoods.interface import Likelihood
from tsm_jax.core.likelihoods.last_interval import IntervalRows, LastIntervals
from tsm_jax.core.likelihoods.panels import Panels
from tsm_jax.core.likelihoods.rows import capacity_for
from tsm_jax.core.posterior import Target
from tsm_jax.data.cohort import Data, one_row_each, row_names, select, survey_of
from tsm_jax.data.panels.panel import is_eventful
from tsm_jax.inference.runtime.devices import on_cpu
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.inference.sampling.run import Run
from tsm_jax.inference.shortcuts.coreset import People
from tsm_jax.model import starting_values
from tsm_jax.model.packing import panels, tiling
from tsm_jax.model.packing.distinct import distinct
from tsm_jax.model.priors.of_model import make_prior
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.model.statement import needs_graph
from tsm_jax.model.structure import Structure

_MOST_POSITIONS = 128
_POSITIONS_IN_CACHE = 32
"""How many a CPU takes at once with a likelihood's largest block. A smaller block leaves room for more."""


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
    roomy: bool = False,
) -> Likelihood:
    """The one place that chooses a model's likelihood. Its rows are not padded.

    With no `weights`, each row counts once. With `apart`, people share no work. `like` is that of a cohort that
    holds these people, whose compiled programs they are to share. A `roomy` one can serve as `like` for others.
    """
    weights = np.ones(len(data)) if weights is None else weights
    if needs_graph(structure.model):
        return panels.panels(structure, data, weights, like if isinstance(like, Panels) else None, roomy)
    if isinstance(like, Histories) or beyond_the_paper(structure.model, data):
        tiles = like.groups if isinstance(like, Histories) else ()
        return tiling.histories(structure, data, weights, apart, tiles, roomy)
    return last_intervals(structure, data, weights)


def _padded(likelihood: Likelihood, people: int, snug: bool) -> dict[str, Any]:
    """The fields of a target that depend on its people."""
    for_a_cpu, for_others = likelihood.largest_blocks
    if on_cpu():
        block = min(for_a_cpu, capacity_for(people, False) // 128)
        batch = min(_MOST_POSITIONS, _POSITIONS_IN_CACHE * for_a_cpu // block)
    else:
        block, batch = min(for_others, capacity_for(people, snug) // 4), _MOST_POSITIONS
    return {
        "likelihood": likelihood.each(lambda rows: rows.padded(rows.room(people, snug))),
        "block": block,
        "batch": batch,
    }


def _of_people(structure: Structure, data: Data, weights: np.ndarray, like: Likelihood | None) -> dict[str, Any]:
    likelihood = make_likelihood(structure, data, weights, like=like).with_loadings(_loadings(structure))
    return _padded(likelihood, len(data), snug=not on_cpu())


def _target(structure: Structure, data: Data, of_people: dict[str, Any], rule: Rule | None) -> Target:
    return Target(
        prior=make_prior(structure),
        guess=starting_values.guess(structure, data),
        matrix=structure.to_working.matrix,
        shift=structure.to_working.shift,
        offset=np.array(0.0),
        layout=structure.layout,
        rule=rule or of_people["likelihood"].first_rule,
        **of_people,
    )


def make_target(structure: Structure, data: Data, rule: Rule | None = None) -> Target:
    """With no `rule`, the likelihood's first."""
    merged = distinct(structure.model, data)
    return _target(structure, data, _of_people(structure, merged.data, merged.weights, None), rule)


def _in_shapes_of(like: Likelihood, likelihood: Likelihood) -> Likelihood:
    if len({jax.tree.structure(likelihood), jax.tree.structure(like)}) > 1:
        raise tiling.NoRoom("This cohort has a kind of history that the shapes were not made for.")
    pairs = list(zip(likelihood.groups, like.groups, strict=True))
    if any(rows.capacity > model.capacity for rows, model in pairs):
        raise tiling.NoRoom("This cohort is larger than the one that the shapes were made for.")
    return replace(likelihood, groups=tuple(rows.padded(model.capacity) for rows, model in pairs))


def stackable_target(
    structure: Structure, data: Data, like: Target | None = None, snug: bool = True, may_merge: bool = True
) -> Target:
    """For a one-program fit: in shapes that most other cohorts of its size fit too, or in those of `like`.

    People of the paper's model are not merged, so that Gibbs can take it. A program cannot change its rule, so it
    does not begin with the quick one.
    """
    merges = may_merge and beyond_the_paper(structure.model, data)
    people, weights = distinct(structure.model, data)[:2] if merges else (data, survey_of(data).total)
    likelihood = make_likelihood(structure, people, weights, like=like.likelihood if like else None, roomy=True)
    if like is None:
        rule = LADDER[max(0, rung(likelihood.first_rule))]
        return _target(structure, data, _padded(likelihood, len(data), snug), rule)
    fitted = {"likelihood": _in_shapes_of(like.likelihood, likelihood), "block": like.block, "batch": like.batch}
    return _target(structure, data, fitted, like.rule)


def restated(target: Target, structure: Structure, data: Data) -> Target:
    """The same people, for a model that differs only in laws and priors."""
    of_people = {"likelihood": target.likelihood, "block": target.block, "batch": target.batch}
    return _target(structure, data, of_people, target.rule)


def make_run(
    structure: Structure,
    data: Data,
    sampler: str,
    seed: tuple[int, ...],
    rule: Rule | None = None,
    shortcuts: bool = True,
) -> Run:
    """A sampler that uses no quadrature has latent times for every person, so for it nobody is merged."""
    rule = rule or (None if shortcuts else STANDARD)
    if not get_sampler(sampler).uses_quadrature:
        data = one_row_each(data)
        target = _target(structure, data, _of_people(structure, data, np.ones(len(data)), None), rule)
        return Run(replace(target, shortcuts=shortcuts), structure.reported, seed, sampler, may_scout=False)
    merged = distinct(structure.model, data)
    target = _target(structure, data, _of_people(structure, merged.data, merged.weights, None), rule)
    target = replace(target, rule=rule or target.likelihood.candidate_rules({})[0], shortcuts=shortcuts)

    def of_some(who: np.ndarray, weights: np.ndarray) -> Target:
        return replace(target, **_of_people(structure, select(merged.data, who), weights, target.likelihood))

    may_condense = shortcuts and structure.model.fixed_draw is None
    people = People(merged.weights, is_eventful(merged.data), of_some) if may_condense else None
    return Run(target, structure.reported, seed, sampler, people, may_scout=rule is None)

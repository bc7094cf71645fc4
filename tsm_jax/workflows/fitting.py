"""`tsm.fit`, `tsm.fit_ml` and `tsm.fit_markov`: their arguments and defaults, and the steps from data to a fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tsm_jax import limits
from tsm_jax.core.integrals.quadrature import LADDER, STANDARD
from tsm_jax.data.cohort import Data, doubts, people_in, survey_of
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.intervals.reading import read
from tsm_jax.errors import DataError, choose, warn, whole, yes_or_no
from tsm_jax.fits import sampling
from tsm_jax.fits.bayes import Fit
from tsm_jax.fits.loading import fit_of
from tsm_jax.fits.ml import MLFit
from tsm_jax.fits.notes import announce
from tsm_jax.fits.progress import stage
from tsm_jax.inference.optimisers import maximum
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.sampling.run import Run
from tsm_jax.model.binding import bind
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.packing import targets
from tsm_jax.model.regressions import AFT, Probability
from tsm_jax.model.scope import beyond_the_paper, informative, require_papers
from tsm_jax.model.statement import AnyModel, Model, check_model, with_each, without_priors
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.checks import loadings_check
from tsm_jax.quantities.results import sandwich
from tsm_jax.quantities.results.optimum import Optimum
from tsm_jax.quantities.results.result import Basis
from tsm_jax.quantities.results.sample import Sample


class _Unstated(str):
    """A default that can be told from the same word, given on purpose."""


_USUAL = _Unstated("em")


def _precision(name: str, shortcuts: bool) -> str:
    resolved = devices.resolve_precision(name)
    if name == "float32" and not shortcuts:
        raise DataError("shortcuts=False (--no-shortcuts) needs float64. Leave out precision='float32' (--precision).")
    return resolved if shortcuts else "float64"


def prepare(model: Model | Multistate, data: Data | Source, missing: str) -> tuple[Structure, Data]:
    """Bind the model to the data, and warn of anyone who was dropped."""
    check_model(model)
    try:
        cohort = read(data)
    except DataError as error:
        of_graph = ["For a graph, read the visits first, with tsm.read_panel."] * isinstance(model, Multistate)
        raise DataError(*error.problems, *of_graph) from None
    structure, used = bind(model, cohort, missing)
    for note in doubts(used)[len(doubts(cohort)) :]:
        warn(note)
    return structure, used


def new_run(structure: Structure, data: Data, method: str, seed: tuple[int, ...], shortcuts: bool = True) -> Run:
    if method.startswith("gibbs"):
        require_papers(structure.model, data, "The Gibbs sampler", "Use method='auto' or 'nuts'.")
        if survey_of(data).weights is not None:
            raise DataError("The Gibbs sampler has no place for sampling weights. Use method='auto' or 'nuts'.")
    run = targets.make_run(structure, data, sampling.METHODS[method], seed, shortcuts=shortcuts)
    if refusal := run.kernel.refusal(run.target):
        raise DataError(refusal)
    return run


def fit(
    model: Model | Multistate,
    data: Data | Source,
    *,
    method: str = "auto",
    seed: int = 0,
    chains: int = 4,
    min_ess: int = 1000,
    max_rhat: float = 1.01,
    max_draws: int | None = None,
    missing: str = "refuse",
    precision: str = "auto",
    progress: bool | None = None,
    shortcuts: bool = True,
) -> Fit:
    """Sample the posterior until every parameter has converged, or `max_draws` is reached.

    Ctrl-C after warm-up returns what has been drawn. On one machine's CPU, one seed gives one result.

    Args:
        data: from `read`, `read_visits` or `read_panel`, or anything that `read` takes.
        method: "auto" (independence Metropolis, falling back to NUTS), "nuts", "gibbs", or
            "gibbs-plain" (the paper's own slow sweep).
        min_ess, max_rhat: the bulk ESS and R-hat that count as converged.
        max_draws: the cap per chain; by default 20,000, or 50 × min_ess / chains if that is more.
            At the cap, the fit warns and `converged` is false.
        missing: "refuse" or "drop" people with a missing covariate.
        precision: "float64", "float32", or "auto", which is float32 on a TPU only. With short cuts, integrals may
            still be taken in float32, where a check allows it.
        progress: show each stage; by default only in a terminal or a notebook.
        shortcuts: False computes everyone, by a precise rule in float64 and with no interpolation, in the fit and
            in all that is asked of it later. That takes many times as long, and is for checking the default.
    """
    if method in maximum.METHODS:
        raise DataError(f"{method!r} is a maximum likelihood method. Use tsm.fit_ml(model, data, method={method!r}).")
    choose("method", method, sampling.METHODS)
    goal = sampling.make_goal(chains, min_ess, max_rhat, max_draws)
    seed, shortcuts = whole("seed", seed, 0, limits.SEED), yes_or_no("shortcuts", shortcuts)
    precision = _precision(precision, shortcuts)
    structure, used = prepare(model, data, missing)
    run = new_run(structure, used, method, (seed,), shortcuts)
    for verdict in (verdicts := loadings_check.notes(structure, used)):  # before the wait that they foretell
        warn(verdict)
    sampling.run_until_done(run, goal, precision, progress)
    sample = Sample.of(run, Basis(structure, used, run.target.rule, precision, seed, {}, shortcuts), goal)
    return fit_of(sample, [*announce(sample, progress), *verdicts])


def as_markov(model: AnyModel) -> AnyModel:
    """Constant hazards, with the same covariates and probabilities."""
    plain: Any = check_model(model)
    plain = plain if isinstance(plain, Multistate) else replace(plain, loadings=None, fixed_draw=None)
    return with_each(plain, lambda p: p if isinstance(p, Probability) else AFT("exponential", p.formula, never=p.never))


def maximise_many(
    bound: Sequence[tuple[Structure, Data]],
    seeds: Sequence[tuple[int, ...]],
    method: str,
    starts: int,
    precision: str,
    shortcuts: bool = True,
) -> list[Optimum]:
    for structure, data in bound if method == "em" else ():
        require_papers(structure.model, data, "EM", "Use method='lbfgs'.")
    rule = None if shortcuts else STANDARD
    with devices.precision(precision):
        maxima = maximum.maximise([targets.make_target(*pair, rule) for pair in bound], seeds, method, starts)
    optima = []
    for (structure, data), seed, best in zip(bound, seeds, maxima, strict=True):
        basis = Basis(structure, data, LADDER[best.rung], precision, seed[0], {}, shortcuts)
        people = people_in(data, informative(structure.model, data))
        if people <= len(best.position):  # its curvature would pass for a standard error
            best = best._replace(verdict="too few", culprits=[], covariance=np.full_like(best.covariance, np.nan))
        optima.append(Optimum(basis, method, sandwich.of_maximum(basis, best), people))
    return optima


def fit_ml(
    model: Model | Multistate,
    data: Data | Source,
    *,
    method: str = _USUAL,
    starts: int = 4,
    seed: int = 0,
    missing: str = "refuse",
    precision: str = "auto",
    shortcuts: bool = True,
    progress: bool | None = None,
) -> MLFit:
    """Maximise the likelihood by accelerated "em" or by "lbfgs", from several starts.

    EM fits only the paper's model and laws, so otherwise the default is "lbfgs". Priors and `standardize`
    play no part. If the likelihood is flat or unbounded, a sigma runs to zero, or a probability to 0
    or 1, the fit warns and `converged` is false. The other arguments, such as `shortcuts`, are as for `fit`.
    """
    choose("maximum likelihood method", method, maximum.METHODS)
    seed, starts = whole("seed", seed, 0, limits.SEED), whole("starts", starts, 1, 1000)
    shortcuts = yes_or_no("shortcuts", shortcuts)
    precision, bound = _precision(precision, shortcuts), prepare(without_priors(model), data, missing)
    beyond_em = beyond_the_paper(model, bound[1]) or bound[0].layout.shaped_laws
    method = "lbfgs" if method is _USUAL and beyond_em else str(method)
    with stage("compiling, and maximising the likelihood", progress):
        (optimum,) = maximise_many([bound], [(seed,)], method, starts, precision, shortcuts)
    if isinstance(model, Model):  # so that `fit.model` can be sampled as it was stated
        structure = replace(bound[0], model=replace(bound[0].model, prior=model.prior))
        optimum = replace(optimum, basis=replace(optimum.basis, structure=structure))
    return fit_of(optimum, announce(optimum, progress))


def markov_baseline(model: Model, data: Data | Source, **options: Any) -> MLFit:
    return fit_ml(as_markov(model), data, method="lbfgs", starts=2, **options)


def fit_markov(model: Model, data: Data | Source, *, missing: str = "refuse") -> MLFit:
    """The paper's Markov baseline: constant hazards with the model's covariates, by maximum likelihood.

    A coefficient is minus the log hazard ratio.
    """
    return markov_baseline(model, data, missing=missing)

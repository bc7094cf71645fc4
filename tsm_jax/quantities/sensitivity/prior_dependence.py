"""`fit.prior_dependence`: how far risks and parameters move under another prior, and whether that is enough to warn.

The draws at hand are reweighted if that can be trusted and leaves no doubt. Otherwise the answer comes
from fits with a seed of their own, so that a close verdict is the same for every seed of the user's.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from tsm_jax.core.parameters import Layout, without_laws
from tsm_jax.core.parts import Share
from tsm_jax.core.priors import Prior, log_prior_terms
from tsm_jax.data.cohort import survey_of
from tsm_jax.data.survey import quantile
from tsm_jax.inference.diagnostics.psis import pareto_k
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.inference.sampling import driver
from tsm_jax.inference.sampling.run import Goal
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.packing import targets
from tsm_jax.model.priors import distributions
from tsm_jax.model.priors.of_model import make_prior
from tsm_jax.model.regressions import Regression
from tsm_jax.model.scope import beyond_the_paper, follow_up
from tsm_jax.model.statement import with_default_priors, with_each, with_family
from tsm_jax.quantities.graphs import chances, occupancy
from tsm_jax.quantities.graphs.people import group_of, of_the_course
from tsm_jax.quantities.natural_history import shares
from tsm_jax.quantities.questions.requests import curves_of
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.risks.direct import Queries

MATTERS = 0.5
"""A move matters from this many posterior standard deviations, which is an eighth of the 95% interval."""
_CLEAR = (0.3, 0.75)
"""Outside these moves, Monte Carlo error cannot change the verdict."""
_CLEAR_IF_COSTLY = (0.44, 0.56)
"""Outside these it rarely can. A refit of whole histories takes too long to be made for the rest."""
_ONE_MORE = {False: (1, 0), True: (0, 1)}
_TRUSTED_K, _TRUSTED_SHARE = 0.6, 0.2
_REFIT = Goal(chains=4, min_ess=800, max_rhat=1.05, max_draws=10_000)
_REFIT_SEED = (0, 13)
_DRAWS, _PEOPLE = 1024, 2048
_BAND = (0.5, 0.025, 0.975)


class Dependence(NamedTuple):
    table: pd.DataFrame
    """quantity, term, time, estimate, lower, upper, other, shift, matters."""
    other: str
    """The other prior, in words."""


def _plain(stated: Regression) -> Regression:
    """With default priors, but for those that bound a term: a bound is part of the model."""
    default = {term: (0.0 if term == "sigma" else -math.inf, math.inf) for term in stated.priors}
    bounding = {
        term: each for term, each in stated.priors.items() if distributions.support(term, each) != default[term]
    }
    return replace(with_default_priors(stated), priors=bounding)  # type: ignore[type-var]


def _other_prior(sample: Sample) -> tuple[Prior, str]:
    """The scaled prior at its defaults; or, if that is the fit's own, with `beta_scale` and `lam` doubled.

    Each probability is tilted, as by one more person in whom the part acts: one prevalent case, or one missed finding.
    """
    model = sample.structure.model
    usual = with_family(with_each(model, _plain), "scaled")
    prior = make_prior(replace(sample.structure, model=usual))
    parts = {part.start: part for part in sample.structure.parts}
    prior = prior._replace(beta={i: shapes + _ONE_MORE[parts[i].per_test] for i, shapes in prior.beta.items()})
    tilt = " and tilted probabilities" if prior.beta else ""
    if usual == model:
        return prior._replace(beta_scale=2 * prior.beta_scale, lam=2 * prior.lam), f"its scales doubled{tilt}"
    return prior, ("the scaled one" if model.prior == "paper" else "the scaled default") + tilt


@cache
def _log_prior_kernel(layout: Layout) -> Callable[[Prior, Array], Array]:
    def log_priors(prior: Prior, values: Array) -> Array:
        return jnp.sum(jax.vmap(lambda each: log_prior_terms(layout, prior, each))(values), axis=1)

    return log_priors


def _weights(sample: Sample, draws: np.ndarray, drawn_under: Prior, wanted: Prior) -> np.ndarray | None:
    """Importance weights for draws (_DRAWS, parameters); None if they cannot be trusted."""
    if not sample.basis.shortcuts:
        return None
    layout = sample.structure.layout
    values = draws[:, list(layout.free)]
    kernel = _log_prior_kernel(without_laws(layout))
    before, after = parallel.spread(kernel, [(drawn_under, values), (wanted, values)], brief=True)
    log_weights = np.asarray(after - before, float)
    if not np.all(np.isfinite(log_weights)) or pareto_k(log_weights) > _TRUSTED_K:
        return None
    weights = special.softmax(log_weights)
    return weights if 1 / np.sum(weights**2) > _TRUSTED_SHARE * len(weights) else None


def _spaced(parameters: np.ndarray) -> np.ndarray:
    """`_DRAWS` of (chains, draws, parameters), repeated if there are fewer."""
    pooled = np.concatenate(parameters).astype(float)
    return pooled[np.linspace(0, len(pooled) - 1, _DRAWS).round().astype(int)]


def _refit(sample: Sample, prior: Prior) -> np.ndarray | None:
    """A check must not take many times as long as the fit, so it uses NUTS only if the fit did."""
    # The fit's own rule is compiled already. With loadings, a warm-up under the wrong one costs more than compiling.
    basis = sample.basis
    rule = None if sample.structure.model.loadings else basis.rule
    run = targets.make_run(sample.structure, sample.data, "independence", _REFIT_SEED, rule, basis.shortcuts)
    run = replace(run, target=replace(run.target, prior=prior), may_fall_back=sample.method == "nuts")
    driver.sample([run], _REFIT)
    trusted = Sample.of(run, basis, _REFIT).converged and not run.kernel.doubt(run.draws())
    return _spaced(run.draws()["parameters"]) if trusted else None


def main_time(sample: Sample) -> float:
    """A round time near the end of most people's follow-up."""
    last, counts = follow_up(sample.structure.model, sample.data), survey_of(sample.data).count
    if (age := sample.structure.wording.age) and (usual := 5 * ((age + quantile(last, counts, 0.9)) // 5) - age) > 0:
        return float(usual)
    reach = 1.25 * quantile(last[last > 0], counts[last > 0], 0.9)
    power = 10.0 ** math.floor(math.log10(reach))
    return max(step * power for step in (1, 2, 5) if step * power <= reach)


def _bands(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The median and the 95% interval, (3, quantities)."""
    if weights is None:
        return np.quantile(values, _BAND, axis=0)
    orders = np.argsort(values, axis=0).T
    shares = (np.cumsum(weights[order]) - weights[order] / 2 for order in orders)
    return np.transpose([np.interp(_BAND, p, x[order]) for p, x, order in zip(shares, values.T, orders, strict=True)])


def _estimated_shares(sample: Sample) -> list[str]:
    return [part.name for part in sample.structure.parts if isinstance(part, Share)]


def _curves(sample: Sample) -> Sequence[str]:
    return (occupancy.curves_of if isinstance(sample.structure.model, Multistate) else curves_of)(sample.structure)


def _main_figures(sample: Sample, time: float, draws: np.ndarray) -> np.ndarray:
    """The risks at this time, the probabilities and the parameters, (draws, figures)."""
    structure, risks = sample.structure, replace(sample.risks, draws=sample.structure.to_working(draws))
    if isinstance(structure.model, Multistate):
        people = group_of(structure, sample.data, None, of_the_course(structure))
        people = people.thinned(risks.enough(_PEOPLE, people.size))
        curves = occupancy.ever_entered(risks, people, list(_curves(sample)), np.array([time])).mean()[..., 0]
        of_parts = chances.averaged(sample, risks.draws, None)
    else:
        people, queries = sample.group(None), Queries.of(*((curve, time) for curve in _curves(sample)))
        curves = risks.averaged(queries, people.thinned(risks.enough(_PEOPLE, people.size)))
        of_parts = shares.averaged(sample, risks.draws, None, _PEOPLE)
    return np.column_stack([curves, *(of_parts[name] for name in _estimated_shares(sample)), structure.reported(draws)])


def _table(sample: Sample, time: float, own: np.ndarray, other: np.ndarray) -> pd.DataFrame:
    rows = [(f"{curve}_risk", "", time) for curve in _curves(sample)]
    rows += [(name, "", np.nan) for name in _estimated_shares(sample)]
    risks = pd.DataFrame(rows, columns=["quantity", "term", "time"])
    parameters = sample.structure.estimated().rename(columns={"transition": "quantity"}).assign(time=np.nan)
    table = pd.concat([risks, parameters], ignore_index=True)
    of_share = table["quantity"].isin(_estimated_shares(sample))
    (estimate, lower, upper), (moved, _, _) = own, other
    moved = np.where(table["term"] == "", moved.clip(0, 1), moved)  # a design's adjustment can overshoot
    # However narrow its interval, a risk must move by half a point, or by a tenth of itself if that is less.
    # For a probability that is five points, or a quarter. Its row stands for its intercept, which is dropped.
    least = np.where(table["term"] == "", np.minimum(0.005, 0.1 * estimate), 0)
    least = np.where(of_share, np.where(table["term"] == "", np.minimum(0.05, estimate / 4), 0), least)
    shift = (moved - estimate) / np.maximum(np.maximum((upper - lower) / 3.92, least / MATTERS), 1e-300)
    table = table.assign(estimate=estimate, lower=lower, upper=upper, other=moved, shift=shift)
    kept = table[~(of_share & (table["term"] == "Intercept"))].reset_index(drop=True)
    return kept.assign(matters=kept["shift"].abs() > MATTERS)


def _is_clear(sample: Sample, found: Dependence) -> bool:
    low, high = _CLEAR_IF_COSTLY if beyond_the_paper(sample.structure.model, sample.data) else _CLEAR
    return not low < found.table["shift"].abs().max() < high


def _work_out(sample: Sample) -> Dependence | None:
    time, own_prior, (other_prior, name) = main_time(sample), make_prior(sample.structure), _other_prior(sample)
    quantities = partial(_main_figures, sample, time)
    own = _spaced(sample.unadjusted.parameters)
    reported = None if sample.stretch is None else _bands(quantities(_spaced(sample.parameters)), None)

    def compared(ours: np.ndarray, theirs: np.ndarray) -> Dependence:
        """Under a design, the move of the weighted posterior is set against the adjusted interval."""
        if reported is not None:
            ours, theirs = reported, theirs + reported - ours
        return Dependence(_table(sample, time, ours, theirs), name)

    if (weights := _weights(sample, own, own_prior, other_prior)) is not None:
        values = quantities(own)
        if _is_clear(sample, found := compared(_bands(values, None), _bands(values, weights))):
            return found

    if (other := _refit(sample, other_prior)) is None:
        return None
    values = quantities(other)
    if (weights := _weights(sample, other, other_prior, own_prior)) is not None:
        return compared(_bands(values, weights), _bands(values, None))
    if _is_clear(sample, found := compared(_bands(quantities(own), None), _bands(values, None))):
        return found
    if (again := _refit(sample, own_prior)) is None:
        return None
    return compared(_bands(quantities(again), None), _bands(values, None))


def dependence(sample: Sample) -> Dependence | None:
    """None if a refit did not converge."""
    if "dependence" not in sample.memo:
        with devices.precision(sample.basis.precision), devices.single_threaded_blas():
            sample.memo["dependence"] = _work_out(sample)
    return sample.memo["dependence"]

"""The compiled programs of `pure.sample` and `pure.maximise`, with their derivatives. Like models share them."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient

from tsm_jax.core.posterior import Target, plain_log_likelihood
from tsm_jax.core.priors import Prior, log_prior_terms
from tsm_jax.core.tangents import as_maximum, change_in
from tsm_jax.inference.optimisers import maximum
from tsm_jax.inference.optimisers.verdicts import VERDICTS
from tsm_jax.inference.runtime.parallel import as_traced
from tsm_jax.inference.sampling import one_program
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.inference.sampling.run import Goal
from tsm_jax.model.structure import Affine
from tsm_jax.workflows.pure.cohorts import Cohort
from tsm_jax.workflows.pure.results import Best, Draws

_DRAWS_AT_ONCE = 8
_STARTS = 4


def _log_weights(target: Target, fulls: Array) -> Array:
    """For each draw, log p − stop_gradient(log p). The prior's part needs no pass over the data."""
    held, zeros = stop_gradient(target), jnp.zeros(len(fulls))

    def of_prior(inputs: tuple[Prior, Array]) -> Array:
        prior, values = inputs
        return jax.vmap(lambda draw: log_prior_terms(target.layout, prior, draw).sum())(values)

    def of_data(inputs: tuple[Target, Array]) -> Array:
        moved, workings = inputs
        return jax.lax.map(jax.checkpoint(partial(plain_log_likelihood, moved)), workings, batch_size=_DRAWS_AT_ONCE)

    by_prior = change_in(of_prior, (target.prior, fulls[:, np.array(target.layout.free)]), zeros)
    return by_prior + change_in(of_data, (replace(held, likelihood=target.likelihood), held.to_working(fulls)), zeros)


@partial(jax.jit, static_argnums=(0, 1, 2))
@as_traced
def sample(
    sampler: str, goal: Goal, draws: int, key: Array, cohort: Cohort, model: Target, to_user: Affine, loadings: Any
) -> Draws:
    target, layout = cohort.placed_in(model, loadings), model.layout
    free = np.array(layout.free)
    found = one_program.sample(get_sampler(sampler), goal, draws, key, stop_gradient(target), to_user.matrix[free])
    ess, r_hat = (layout.by_site(jnp.zeros(layout.size).at[free].set(each)) for each in found.mixing)
    log_weights = _log_weights(target, jnp.concatenate(found.parameters)).reshape(goal.chains, draws)
    parameters = layout.by_site(to_user(found.parameters))
    return Draws(parameters, ess, r_hat, found.pareto_k, found.rule_error, found.code, log_weights)


def _objective(target: Target, position: Array) -> Array:
    return plain_log_likelihood(target, target.working(position))


@partial(jax.jit, static_argnums=(0, 1))
@as_traced
def maximise(method: str, rung: int, cohort: Cohort, model: Target, to_user: Affine, loadings: Any) -> Best:
    target = cohort.placed_in(model, loadings)
    held, scattered = stop_gradient(target), maximum.scatter((0,), _STARTS, len(model.layout.free))
    best, judgement, has_second_mode = maximum.in_one_program(method, rung, held, jnp.asarray(scattered))

    moving = replace(held, likelihood=target.likelihood, rule=maximum.RULES[rung])
    position = as_maximum(_objective, moving, best.position)
    loglik = judgement.loglik + change_in(lambda inputs: _objective(*inputs), (moving, position), judgement.loglik)
    code = jnp.where(has_second_mode, len(VERDICTS), judgement.verdict)
    full = jnp.where(jnp.isnan(judgement.loglik), jnp.nan, to_user(held.full(position)))  # else it is the start
    return Best(model.layout.by_site(full), loglik, code)

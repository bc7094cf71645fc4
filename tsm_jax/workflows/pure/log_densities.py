"""`tsm.pointwise_log_likelihood`, `tsm.log_posterior` and `tsm.numpyro_model`: a model and its data as pure JAX.

All follow the caller's JAX settings, so they are float64 only in x64 mode.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tsm_jax.core.arrays import fresh
from tsm_jax.core.integrals.quadrature import PRECISE, STANDARD, Rule
from tsm_jax.core.likelihoods.one_person import as_loadings
from tsm_jax.core.likelihoods.rows import Rows
from tsm_jax.core.priors import log_prior_terms
from tsm_jax.core.settings import in_full_precision
from tsm_jax.data.cohort import Data, survey_of
from tsm_jax.data.formats.sources import Source
from tsm_jax.errors import DataError
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.packing import targets
from tsm_jax.model.priors.joint import numpyro_prior
from tsm_jax.model.priors.of_model import make_prior
from tsm_jax.model.statement import Model, needs_graph
from tsm_jax.model.structure import Structure
from tsm_jax.workflows.fitting import prepare
from tsm_jax.workflows.pure.arguments import full_vector, refuse_design, with_settings


def _likelihood(structure: Structure, data: Data, rule: Rule, apart: bool = False) -> Callable[..., Array]:
    """(full vector in model units, loadings, offsets to mu by part) to each person's log-likelihood."""
    plain = targets.make_likelihood(structure, data, apart=apart)

    def by_person(full: Array, loadings: Any, offsets: Mapping[str, ArrayLike]) -> Array:
        working = structure.to_working(full)
        likelihood = fresh(plain).with_loadings(as_loadings(loadings, working.dtype))

        def terms(rows: Rows) -> Array:
            parts = structure.layout.evaluate(working, rows.designs)
            for name, offset in offsets.items():
                own = jnp.broadcast_to(jnp.asarray(offset), len(data))[rows.design_person]
                parts[name] = parts[name]._replace(mu=parts[name].mu + own)
            return likelihood.checked_terms(parts, rows, rule)

        values = jnp.zeros(len(data), working.dtype)
        for rows in likelihood.groups:
            values = values.at[rows.person].add(rows.mapped(terms))
        return values

    return by_person


def pointwise_log_likelihood(
    model: Model | Multistate, data: Data | Source, *, missing: str = "refuse"
) -> Callable[..., Array]:
    """A pure function, `f(parameters)`, that gives one log-likelihood per person, in the data's order.

    `parameters` is as for `log_posterior`. With `symptomatic=True`, state 3 contributes a density per
    unit of your time. A row's value is that of one person, with no count or weight. It works under
    `jit`, `vmap` and `grad`. A graph's value is NaN where its hazards are too fast for its cells to follow.
    """
    structure, used = prepare(model, data, missing)
    likelihood = jax.jit(in_full_precision(_likelihood(structure, used, PRECISE)))

    @in_full_precision
    def pointwise(parameters: Mapping[str, ArrayLike]) -> Array:
        return likelihood(full_vector(structure, parameters), model.loadings, {})

    return pointwise


def log_posterior(model: Model | Multistate, data: Data | Source, *, missing: str = "refuse") -> Callable[..., Array]:
    """The log posterior as a pure function, `f(parameters, *, tau, lam, beta_scale, loadings)`.

    `parameters` maps `onset_beta`, `onset_sigma`, and so on for each estimated part, to values in the
    user's units, in the order of the summary and without a fixed sigma. Each keyword is one number, or
    one for each part in that order, and defaults to the model's. `jax.grad` goes through all of them. The
    value is the log-likelihood plus the log prior density of the parameters that the priors apply to.
    """
    structure, used = prepare(model, data, missing)
    likelihood, layout = _likelihood(structure, used, STANDARD), structure.layout
    default = make_prior(structure)
    weights = survey_of(used).total
    refuse_design(survey_of(used).has_design)

    @in_full_precision
    def density(parameters: Mapping[str, ArrayLike], *, loadings: Any = model.loadings, **settings: ArrayLike) -> Array:
        prior, full = with_settings(default, settings), full_vector(structure, parameters)
        terms = log_prior_terms(layout, prior, full[np.array(layout.free)], normalised=True)
        return jnp.sum(fresh(weights) * likelihood(full, loadings, {})) + jnp.sum(terms)

    return density


def numpyro_model(model: Model | Multistate, data: Data | Source, *, missing: str = "refuse") -> Callable[..., None]:
    """A NumPyro model, `f(onset_offset=0, progression_offset=0)`, to run or to call inside your own.

    The offsets, one per person in the data's order, are added to the two log times: a random effect,
    say. Each parameter is sampled at a site such as "onset:age", on the scale of its prior.
    `onset_beta`, `onset_sigma` and those of the other parts are recorded in the user's units.
    """
    import numpyro

    structure, used = prepare(model, data, missing)
    likelihood = _likelihood(structure, used, STANDARD, apart=True)
    sample_prior, weights = numpyro_prior(structure), survey_of(used).total
    refuse_design(survey_of(used).has_design)

    @in_full_precision
    def three_state(onset_offset: ArrayLike = 0.0, progression_offset: ArrayLike = 0.0) -> None:
        offsets = {"onset": onset_offset, "progression": progression_offset}
        if needs_graph(model):
            if not all(isinstance(offset, float | int) and offset == 0 for offset in offsets.values()):
                raise DataError("A graph or a piecewise onset takes no offsets. Leave them out.")
            offsets = {}
        elif structure.model.progression is None and jnp.shape(offsets.pop("progression")):
            raise DataError("This model has no progression, so it takes no progression_offset.")
        for offset in offsets.values():
            if jnp.shape(offset) not in ((), (len(used),)):
                raise DataError(
                    f"An offset needs one value for each of the {len(used):,} people, not shape {jnp.shape(offset)}."
                )
        full = sample_prior()
        for site, values in structure.by_site(structure.to_user(full)).items():
            numpyro.deterministic(site, values)
        numpyro.factor("screening", jnp.sum(fresh(weights) * likelihood(full, model.loadings, offsets)))

    return three_state

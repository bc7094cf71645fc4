"""`fit.to_arviz` and `fit.latent_times`: a Bayesian fit's draws, and people's drawn times, as labelled arrays."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from tsm_jax import limits
from tsm_jax.core import latent
from tsm_jax.core.laws import Time
from tsm_jax.core.likelihoods.last_interval import IntervalRows
from tsm_jax.core.parts import TRANSITIONS, evaluate_draws
from tsm_jax.data.cohort import one_row_each, people_in, row_names, survey_of
from tsm_jax.errors import DataError, whole
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.model.packing import targets
from tsm_jax.model.scope import require_papers
from tsm_jax.output.storage.saved_fit import posterior
from tsm_jax.quantities.results.criteria import refuse_design
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.risks.log_likelihoods import log_likelihood_blocks
from tsm_jax.version import __version__

_SAMPLE_STATS = {"acceptance": "acceptance_rate", "diverging": "diverging", "n_steps": "n_steps", "log_density": "lp"}


def _check_cells(draws: int, people: int) -> None:
    if draws * people > limits.RESULT_ROWS:
        raise DataError(
            f"{draws:,} draws of {people:,} people pass the limit of {limits.RESULT_ROWS:,} values. Use fewer draws."
        )


def _break_ties(values: np.ndarray) -> None:
    """ArviZ 1 cannot leave out someone whose log-likelihood is constant, as it is with no follow-up.

    Such a person's values (draws, people) get a ripple under 1e-9, which changes no criterion.
    """
    flat = np.ptp(values, axis=0) < 1e-12
    values[:, flat] -= 1e-9 * np.random.default_rng(0).random((len(values), 1))


def to_arviz(sample: Sample, log_likelihood: bool) -> Any:
    import arviz

    parameters, draws = sample.parameters, dict(sample.chains.draws)
    if "log_density" in draws:
        draws["log_density"] = draws["log_density"].astype(float) + sample.chains.offset
    stats = {new: (("chain", "draw"), draws[old]) for old, new in _SAMPLE_STATS.items() if old in draws}
    named = {name: variable[:2] for name, variable in posterior(sample.structure, parameters).items()}
    groups: dict[str, Any] = {"posterior": xr.Dataset(named), "sample_stats": xr.Dataset(stats)}
    if log_likelihood:
        refuse_design(sample.has_design)
        risks = replace(sample.risks, draws=sample.structure.to_working(np.concatenate(parameters))).for_work(
            heavy=True
        )
        _check_cells(len(risks.draws), people_in(sample.data))
        values = np.zeros((len(risks.draws), len(sample.data)))
        for people, block in log_likelihood_blocks(risks, sample.data):
            values[:, people] = block
        values = np.repeat(values, survey_of(sample.data).count, axis=1)
        _break_ties(values)
        groups["log_likelihood"] = xr.Dataset(
            {"state": (("chain", "draw", "person"), values.reshape(*parameters.shape[:2], -1))}
        )
    index = {"chain": np.arange(parameters.shape[0]), "draw": np.arange(parameters.shape[1])}
    origin = {"inference_library": "tsm_jax", "inference_library_version": __version__}
    groups = {name: group.assign_coords(index).assign_attrs(origin) for name, group in groups.items()}
    return arviz.InferenceData(**groups) if arviz.__version__.startswith("0.") else xr.DataTree.from_dict(groups)


def _draw_latent(key: Array, onset: Time, progression: Time, rows: IntervalRows, found: Array) -> tuple[Array, Array]:
    key_events, key_censored = jax.random.split(key)
    times = onset, progression
    events = latent.draw_events(key_events, *times, rows)
    censored = latent.draw_censored(key_censored, *times, rows)
    return jax.tree.map(lambda a, b: jax.numpy.exp(jax.numpy.where(found, a, b)), events, censored)


def latent_times(sample: Sample, draws: int, seed: int) -> xr.Dataset:
    """Given the parameters, people's latent times are independent, so any sampler's draws will do."""
    structure, data = sample.structure, sample.data
    require_papers(structure.model, data, "latent_times")
    if structure.model.loadings and structure.model.fixed_draw is None:
        raise DataError("Latent times are not available for a model with loadings. Fit it without them.")
    count, seed = whole("draws", draws, 1, limits.DRAWS), whole("seed", seed, 0, limits.SEED)
    _check_cells(count, people_in(data))
    data = one_row_each(data)
    parameters = np.concatenate(sample.parameters)
    working = structure.to_working(parameters[np.linspace(0, len(parameters) - 1, count).astype(int)])
    likelihood, rows, inputs = (
        targets.last_intervals(structure, data, np.ones(len(data))),
        targets.interval_rows(structure, data),
        [],
    )
    for i, point in enumerate(working):
        one_draw = likelihood.times(evaluate_draws(structure.parts, point[None], rows.designs), rows)
        inputs.append((devices.random_key(seed, i), *jax.tree.map(np.ravel, one_draw), rows, data.state > 1))
    with devices.precision(sample.basis.precision):
        times = structure.time_scale * np.array(parallel.spread(_draw_latent, inputs), float)
    variables = {name: (("draw", "person"), times[:, k]) for k, name in enumerate(TRANSITIONS)}
    return xr.Dataset(variables, coords={"draw": np.arange(count), "person": row_names(data).numbers})

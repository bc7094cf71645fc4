"""Each parameter's marginal prior density, for plots."""

import jax.numpy as jnp
import numpy as np
from scipy import special

from tsm_jax.core.laws import LAWS
from tsm_jax.core.priors import DEFAULT_LAM, SHAPE_PRIOR, Prior, log_beta_on_link
from tsm_jax.errors import DataError
from tsm_jax.model.priors import distributions, joint
from tsm_jax.model.priors.of_model import make_prior
from tsm_jax.model.structure import Structure

_POINTS = 400


def _normal(z: np.ndarray) -> np.ndarray:
    return np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)


def _spreads(structure: Structure, prior: Prior, owner: int) -> np.ndarray:
    """Equally likely values of a part's spread."""
    part = structure.parts[owner]
    if not part.is_time or all(place in structure.fixed for place in part.scalar_at.values()):
        return np.atleast_1d(part.spread(prior.fixed))
    if (place := part.scalar_at["sigma"]) in prior.custom or place in structure.fixed:
        return part.spread(joint.draw(structure, _POINTS, 0))
    z = special.ndtri((np.arange(_POINTS) + 0.5) / _POINTS)
    return prior.lam[owner] / DEFAULT_LAM * np.exp(prior.widths[place] * z)


def _density(structure: Structure, index: int, values: np.ndarray) -> np.ndarray:
    prior, owner = make_prior(structure), structure.layout.owners[structure.layout.free.index(index)]
    if index in prior.custom:
        low, high = distributions.support(structure.names[index][1], prior.custom[index])
        inside, heights = (low < values) & (values < high), np.zeros(len(values))
        heights[inside] = np.exp(prior.custom[index].log_prob(values[inside]))
        return heights
    if index in prior.linear:
        weights, mean, sd = prior.linear[index]
        # A step rests only on other steps, and any other distribution takes seconds to compile.
        part = structure.parts[owner]
        only = None if part.is_time else set(part.scalar_at.values())
        full = np.repeat(joint.draw(structure, _POINTS, 0, only)[:, None], len(values), axis=1)
        full[..., index] = values
        return np.mean(_normal((full @ weights - mean) / sd), axis=0) * abs(weights[index]) / sd
    if index in prior.beta:
        return np.exp(log_beta_on_link(structure.parts[owner].law, prior.beta[index], jnp.asarray(values)))
    if index in structure.layout.shapes:
        mean, sd = SHAPE_PRIOR
        return _normal((values - mean) / sd) / sd
    tau, lam, width = prior.tau[owner], prior.lam[owner], prior.widths[index]
    if index in structure.layout.sigmas:
        if prior.scaled and LAWS[structure.parts[owner].law].is_shaped:
            given_shapes = joint.given(structure, prior, index, joint.draw(structure, _POINTS, 0))
            return np.exp(given_shapes.log_prob(values[:, None])).mean(axis=1)
        if prior.scaled:
            return _normal(np.log(values * DEFAULT_LAM / lam) / width) / (width * values)
        return 2 * _normal(values / lam) / lam
    scales = prior.beta_scale[owner] * (width * _spreads(structure, prior, owner) if prior.scaled else np.ones(1))
    kernels = (1 + ((values - prior.centres[index]) / scales[:, None]) ** 2 / tau) ** (-(tau + 1) / 2) / scales[:, None]
    return kernels.mean(axis=0) / (np.sqrt(tau) * special.beta(0.5, tau / 2))


def density(structure: Structure, index: int, values: np.ndarray) -> np.ndarray:
    """On the scale that the prior applies to. NaN where it rests on a prior that is improper or was not saved."""
    try:
        return _density(structure, index, values)
    except DataError:
        return np.nan * values

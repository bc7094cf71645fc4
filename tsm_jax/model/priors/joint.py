"""The prior as a chain of NumPyro distributions, each given those before it: for NumPyro, for draws and for plots."""

import math
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tsm_jax.core.laws import LAWS, spread
from tsm_jax.core.parts import Part
from tsm_jax.core.priors import DEFAULT_LAM, SHAPE_PRIOR, Prior
from tsm_jax.errors import DataError
from tsm_jax.inference.runtime import devices
from tsm_jax.model.priors import distributions
from tsm_jax.model.priors.of_model import make_prior
from tsm_jax.model.structure import Structure

_TRIES = 200


def _order(structure: Structure, prior: Prior) -> list[int]:
    """The free entries, each after those that its prior depends on.

    For one in the user's units those are its part's sigma and later coefficients, and for a step the one before.
    """
    free, sigmas, shapes = list(structure.layout.free), structure.layout.sigmas, structure.layout.shapes
    if not prior.scaled and not prior.linear:
        return free
    plain = [index for index in free if index not in prior.linear]
    plain.sort(key=lambda index: (index not in shapes, index not in sigmas))
    steps = [at for part in structure.parts if not part.is_time for at in part.scalar_at.values() if at in prior.linear]
    return plain + steps + sorted(set(prior.linear) - set(steps), reverse=True)


def _scaled_sigma(part: Part, log_median: float, width: float, full: Any) -> Any:
    """The distribution under which the part's spread is lognormal."""
    from numpyro import distributions as dist

    from tsm_jax.model.priors.sigma_of_spread import SigmaOfSpread

    if (shaped_by := LAWS[part.law].error.shaped_by) == "sigma":
        return SigmaOfSpread((log_median, width))
    widening = 0 if shaped_by is None else jnp.log(spread(1, full[..., part.scalar_at[shaped_by]]))
    return dist.LogNormal(log_median - widening, width)


def given(structure: Structure, prior: Prior, index: int, full: Any) -> Any:
    """One entry's distribution, given full vectors (..., parameters) that hold the entries before it."""
    from numpyro import distributions as dist

    if index in prior.custom:
        return prior.custom[index]
    if index in prior.linear:
        weights, mean, sd = prior.linear[index]
        others = jnp.sum(full * np.where(np.arange(len(weights)) == index, 0, weights), axis=-1)
        return dist.Normal((mean - others) / weights[index], sd / abs(weights[index]))
    owner, width = structure.layout.owners[structure.layout.free.index(index)], float(prior.widths[index])
    if index in prior.beta:
        from tsm_jax.model.priors.beta_on_link import BetaOnLink

        return BetaOnLink(structure.parts[owner].law, tuple(prior.beta[index].tolist()))
    if index in structure.layout.shapes:
        return dist.Normal(*SHAPE_PRIOR)
    tau, lam, scale = (float(setting[owner]) for setting in (prior.tau, prior.lam, prior.beta_scale))
    part = structure.parts[owner]
    if index in structure.layout.sigmas:
        return _scaled_sigma(part, math.log(lam / DEFAULT_LAM), width, full) if prior.scaled else dist.HalfNormal(lam)
    if prior.scaled:
        return dist.StudentT(tau, float(prior.centres[index]), scale * width * part.spread(full))
    return dist.StudentT(tau, 0.0, scale)


def _bounds(structure: Structure) -> dict[int, tuple[float, float]]:
    return dict(zip(structure.layout.free, structure.layout.bounds, strict=True))


def numpyro_prior(structure: Structure) -> Callable[[], jax.Array]:
    """A function that samples the full vector inside a NumPyro model, at sites such as "onset:age"."""
    import numpyro
    from numpyro import distributions as dist

    prior, bounds = make_prior(structure), _bounds(structure)
    # These are cut off at zero, or their support is narrower than NumPyro takes it to be.
    narrowed = {i for i, each in prior.custom.items() if bounds[i] != distributions.declared_bounds(each.support)}

    def sample() -> jax.Array:
        full = jnp.asarray(prior.fixed)
        for index in _order(structure, prior):
            site, distribution = ":".join(structure.names[index]), given(structure, prior, index, full)
            if index in narrowed:
                value = numpyro.sample(site, dist.ImproperUniform(distributions.as_constraint(*bounds[index]), (), ()))
                numpyro.factor(f"{site}:prior", distribution.log_prob(value))
            else:
                value = numpyro.sample(site, distribution)
            full = full.at[index].set(value)
        return full

    return sample


def draw(structure: Structure, count: int, seed: int, only: Container[int] | None = None) -> np.ndarray:
    """Full vectors (count, parameters) from the prior, in model units. `only` some entries may be drawn."""
    prior, bounds = make_prior(structure), _bounds(structure)
    full = np.tile(prior.fixed, (count, 1))
    for index in (index for index in _order(structure, prior) if only is None or index in only):
        distribution, (low, high), wanted = given(structure, prior, index, full), bounds[index], np.ones(count, bool)
        for attempt in range(_TRIES):
            key = jax.random.wrap_key_data(jnp.asarray(devices.random_key(seed, index, attempt)), impl="threefry2x32")
            try:
                full[wanted, index] = np.asarray(distribution.expand((count,)).sample(key))[wanted]
            except NotImplementedError:
                break
            wanted = ~((low < full[:, index]) & (full[:, index] < high))
            if not wanted.any():
                break
        if wanted.any():
            name = " ".join(structure.names[index])
            raise DataError(f"No draws can be made from the prior of {name}. Give it a proper prior inside its bounds.")
    return full

"""A model's priors in each form that is needed: for the core, as densities, for NumPyro, and in words."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from tsm_jax.core.parts import Part
from tsm_jax.core.priors import SETTINGS, Prior
from tsm_jax.errors import DataError
from tsm_jax.model import distributions
from tsm_jax.model.distributions import Unsaved
from tsm_jax.model.statement import Regression, regressions
from tsm_jax.model.structure import Structure


def make_prior(structure: Structure) -> Prior:
    stated, custom = regressions(structure.model), {}
    for index, (part, term) in enumerate(structure.names):
        prior = stated[part].priors.get(term)
        if isinstance(prior, Unsaved):
            raise DataError(f"The {prior.name} prior of {part} {term!r} could not be saved. Fit the model again.")
        if prior is not None:
            custom[index] = prior
    settings: dict[str, Any] = {name: np.array([getattr(each, name) for each in stated.values()]) for name in SETTINGS}
    return Prior(**settings, custom=custom)


def density(stated: Regression, term: str, values: np.ndarray) -> np.ndarray:
    """One term's prior density, on the scale that it applies to."""
    prior = stated.priors.get(term)
    if isinstance(prior, Unsaved):
        return np.nan * values
    if prior is not None:
        low, high = distributions.support(term, prior)
        inside, heights = (low < values) & (values < high), np.zeros(len(values))
        heights[inside] = np.exp(prior.log_prob(values[inside]))
        return heights
    if term == "sigma":
        return np.exp(-0.5 * (values / stated.lam) ** 2) / (stated.lam * np.sqrt(np.pi / 2))
    tau, scale = stated.tau, stated.beta_scale
    kernel = (1 + (values / scale) ** 2 / tau) ** (-(tau + 1) / 2)
    return kernel / (scale * np.sqrt(tau) * special.beta(0.5, tau / 2))


def site_sampler(site: str, stated: Regression, term: str) -> Callable[[], Any]:
    """A function that draws one term from its prior, inside a NumPyro model."""
    import numpyro
    from numpyro import distributions as dist

    default = dist.HalfNormal(stated.lam) if term == "sigma" else dist.StudentT(stated.tau, 0.0, stated.beta_scale)
    prior = stated.priors.get(term, default)
    bounds = distributions.support(term, prior)
    if bounds == distributions.declared_bounds(prior.support):
        return lambda: numpyro.sample(site, prior)

    def within_bounds() -> Any:
        """The prior is cut off at zero, or its support is narrower than NumPyro takes it to be."""
        value = numpyro.sample(site, dist.ImproperUniform(distributions.as_constraint(*bounds), (), ()))
        numpyro.factor(f"{site}:prior", prior.log_prob(value))
        return value

    return within_bounds


def in_words(structure: Structure, part: Part) -> list[str]:
    stated = regressions(structure.model)[part.name]
    words = [f"Student-t prior on coefficients ({stated.tau:g} degrees of freedom, scale {stated.beta_scale:g})"]
    if part.name in structure.layout.free_sigmas and "sigma" not in stated.priors:
        words.append(f"half-normal prior on sigma (scale {stated.lam:.3g})")
    for term, prior in stated.priors.items():
        arguments = ", ".join(f"{key} {value}" for key, value in distributions.describe(term, prior).items())
        words.append(f"for {term}: {arguments}")
    return words

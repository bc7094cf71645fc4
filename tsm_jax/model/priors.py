"""A model's priors in each form that is needed: for the core, as densities, for NumPyro, and in words."""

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
        inside, heights = np.asarray(prior.support(values)), np.zeros(len(values))
        heights[inside] = np.exp(prior.log_prob(values[inside]))
        return heights
    if term == "sigma":
        return np.exp(-0.5 * (values / stated.lam) ** 2) / (stated.lam * np.sqrt(np.pi / 2))
    tau, scale = stated.tau, stated.beta_scale
    kernel = (1 + (values / scale) ** 2 / tau) ** (-(tau + 1) / 2)
    return kernel / (scale * np.sqrt(tau) * special.beta(0.5, tau / 2))


def sample_site(site: str, stated: Regression, term: str) -> Any:
    """Draw one term from its prior, inside a NumPyro model."""
    import numpyro
    from numpyro import distributions as dist
    from numpyro.distributions import constraints

    if term != "sigma":
        return numpyro.sample(site, stated.priors.get(term, dist.StudentT(stated.tau, 0.0, stated.beta_scale)))
    prior = stated.priors.get(term, dist.HalfNormal(stated.lam))
    if getattr(prior.support, "lower_bound", -1) >= 0:
        return numpyro.sample(site, prior)
    high = getattr(prior.support, "upper_bound", None)  # the prior is cut off at zero
    support = constraints.positive if high is None else constraints.interval(0, high)
    sigma = numpyro.sample(site, dist.ImproperUniform(support, (), ()))
    numpyro.factor(f"{site}:prior", prior.log_prob(sigma))
    return sigma


def in_words(structure: Structure, part: Part) -> list[str]:
    stated = regressions(structure.model)[part.name]
    words = [f"Student-t prior on coefficients ({stated.tau:g} degrees of freedom, scale {stated.beta_scale:g})"]
    if part.name in structure.layout.free_sigmas and "sigma" not in stated.priors:
        words.append(f"half-normal prior on sigma (scale {stated.lam:.3g})")
    for term, prior in stated.priors.items():
        arguments = ", ".join(f"{key} {value}" for key, value in distributions.describe(term, prior).items())
        words.append(f"for {term}: {arguments}")
    return words

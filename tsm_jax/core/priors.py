"""The log densities of the "paper" and "scaled" priors, and of those that replace them term by term.

The paper's is Student-t on each coefficient and half-normal on sigma. The *scaled* one measures each
coefficient from its centre in units of its part's sigma, and is normal on log sigma. The data fix such ratios
far better than they fix sigma, so a prior that is flat in the coefficients themselves favours a large sigma.
Where a shape widens the error, the scaled family takes the part's whole spread in place of sigma.
A shape has one normal prior in both.
"""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from tsm_jax.core.chances import LINKS
from tsm_jax.core.parameters import Layout
from tsm_jax.core.special.normal import log_pdf

FAMILIES = ("paper", "scaled")
SETTINGS = ("tau", "lam", "beta_scale")
DEFAULT_LAM = math.sqrt(10)
"""In the scaled family, sigma's prior median is `lam` over this."""
SHAPE_PRIOR = (0.5, 1.0)
"""The mean and SD of a shape: halfway between the lognormal and the Weibull law, with room beyond both."""


class Linear(NamedTuple):
    """A normal prior on `weights @ full`, which is some quantity in the user's own units."""

    weights: Any
    """(parameters,)."""
    mean: Any
    sd: Any


class Prior(NamedTuple):
    """The three settings have shape (parts,)."""

    tau: Any
    """Degrees of freedom of the coefficients' Student-t (τ)."""
    lam: Any
    """Scale of sigma's prior (λ)."""
    beta_scale: Any
    """Multiplies the scale of the coefficients' Student-t."""
    scaled: Any
    """Which family; a value, so that both share their compiled programs."""
    widths: Any
    """(parameters,): in the scaled family, each coefficient's scale in sigmas, and the SD of log sigma."""
    centres: Any
    """(parameters,): of the coefficients' Student-t."""
    fixed: Any
    """(parameters,): the values that are not estimated."""
    custom: dict[int, Any]
    """NumPyro distributions that replace the family's prior, by index in the full vector."""
    linear: dict[int, Linear]
    """The same, for priors in the user's units."""
    beta: dict[int, Any]
    """The same, for an intercept whose probability has a Beta prior: its two shapes."""


def log_beta_on_link(link: str, shapes: Any, intercept: Array, normalised: bool = True) -> Array:
    """The log density of an intercept whose probability is Beta."""
    error, (a, b) = LINKS[link].error, shapes
    kernel = (a - 1) * error.log_tail(intercept, False) + (b - 1) * error.log_tail(intercept, True)
    constant = gammaln(a + b) - gammaln(a) - gammaln(b) if normalised else 0
    return kernel + error.log_pdf(intercept) + constant


def _spreads(layout: Layout, full: Array) -> Array:
    """For each free entry, the spread of its part."""
    spreads = jnp.array([part.spread(full) for part in layout.parts], full.dtype)[layout.owners]
    return jnp.maximum(spreads, jnp.finfo(full.dtype).tiny ** 0.2)  # the family not chosen must stay finite too


def log_prior_terms(layout: Layout, prior: Prior, values: Array, normalised: bool = False) -> Array:
    """The log prior density of each of the `values`, (free,), given the others.

    The Student-t's and Beta's constants are slow to compile and no sampler needs them, so they are optional.
    """
    free = np.array(layout.free)
    tau, lam, scale = (
        jnp.asarray(setting)[layout.owners].astype(values.dtype) for setting in (prior.tau, prior.lam, prior.beta_scale)
    )
    full = jnp.asarray(prior.fixed, values.dtype).at[free].set(values)
    spread, width = _spreads(layout, full), jnp.asarray(prior.widths, values.dtype)[free]

    scale = jnp.where(prior.scaled, scale * width * spread, scale)
    centred = values - jnp.asarray(prior.centres, values.dtype)[free]
    student = -(tau + 1) / 2 * jnp.log1p((centred / scale) ** 2 / tau) - jnp.log(scale)
    if normalised:
        student += gammaln((tau + 1) / 2) - gammaln(tau / 2) - 0.5 * jnp.log(math.pi * tau)
    half_normal = -0.5 * (values / lam) ** 2 - jnp.log(lam * math.sqrt(math.pi / 2))
    lognormal = log_pdf(jnp.log(spread * DEFAULT_LAM / lam) / width) - jnp.log(width * spread)
    if layout.shaped_laws:
        along_sigmas = np.isin(range(layout.size), layout.sigmas)
        _, by_sigma = jax.jvp(partial(_spreads, layout), (full,), (along_sigmas.astype(full.dtype),))
        lognormal += jnp.log(jnp.where(along_sigmas[free], by_sigma, 1))
    terms = jnp.where(np.isin(free, layout.sigmas), jnp.where(prior.scaled, lognormal, half_normal), student)
    if layout.shapes:
        mean, sd = SHAPE_PRIOR
        terms = jnp.where(np.isin(free, layout.shapes), log_pdf((values - mean) / sd) - math.log(sd), terms)

    for index, distribution in prior.custom.items():
        slot = layout.free.index(index)
        terms = terms.at[slot].set(distribution.log_prob(values[slot]).astype(values.dtype))
    for index, (weights, mean, sd) in prior.linear.items():
        density = log_pdf((jnp.sum(weights * full) - mean) / sd) + jnp.log(jnp.abs(weights[index]) / sd)
        terms = terms.at[layout.free.index(index)].set(density.astype(values.dtype))
    for index, shapes in prior.beta.items():
        slot = layout.free.index(index)
        density = log_beta_on_link(layout.parts[layout.owners[slot]].law, shapes, values[slot], normalised)
        terms = terms.at[slot].set(density.astype(values.dtype))
    return terms


def log_volume(layout: Layout, prior: Prior, values: Array) -> Array:
    """The log Jacobian from ratios and log sigmas to a position, or zero in the paper's family.

    The scaled density has its peak where sigma is tiny and there is hardly any volume. With this added, the peak
    lies in the bulk of the posterior.
    """
    free = np.array(layout.free)
    spread = _spreads(layout, jnp.asarray(prior.fixed, values.dtype).at[free].set(values))
    in_family = ~np.isin(free, [*prior.custom, *prior.linear, *layout.shapes])
    terms = jnp.log(spread) - jnp.where(np.isin(free, layout.sigmas), jnp.log(-jnp.expm1(-spread)), 0)
    return jnp.sum(jnp.where(in_family & prior.scaled, terms, 0))

"""The prior: Student-t on coefficients and half-normal on sigma, or a distribution per term."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from tsm_jax.core.parameters import Layout

SETTINGS = ("tau", "lam", "beta_scale")


class Prior(NamedTuple):
    """Each setting has shape (parts,)."""

    tau: Array
    """Degrees of freedom of the coefficients' Student-t (τ)."""
    lam: Array
    """Scale of sigma's half-normal (λ)."""
    beta_scale: Array
    """Scale of the coefficients' Student-t; the paper's is 1."""
    custom: dict[int, Any]
    """NumPyro distributions that replace the default, by index in the full vector."""


def log_prior_terms(layout: Layout, prior: Prior, values: Array, normalised: bool = False) -> Array:
    """The log prior density of each of the `values`, (free,).

    The Student-t's constant is slow to compile and no sampler needs it, so it is optional.
    """
    tau, lam, scale = (
        jnp.asarray(setting)[layout.owners].astype(values.dtype) for setting in (prior.tau, prior.lam, prior.beta_scale)
    )
    half_normal = -0.5 * (values / lam) ** 2 - jnp.log(lam * math.sqrt(math.pi / 2))
    student = -(tau + 1) / 2 * jnp.log1p((values / scale) ** 2 / tau) - jnp.log(scale)
    if normalised:
        student += gammaln((tau + 1) / 2) - gammaln(tau / 2) - 0.5 * jnp.log(math.pi * tau)
    terms = jnp.where(np.isin(layout.free, layout.sigmas), half_normal, student)
    for index, distribution in prior.custom.items():
        slot = layout.free.index(index)
        terms = terms.at[slot].set(distribution.log_prob(values[slot]).astype(values.dtype))
    return terms

"""The NumPyro distribution of an intercept whose probability has a Beta prior. Slow to import."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from tsm_jax.core.chances import LINKS
from tsm_jax.core.priors import log_beta_on_link


class BetaOnLink(dist.Distribution):
    support = dist.constraints.real
    pytree_aux_fields = ("link", "shapes")

    def __init__(self, link: str, shapes: tuple[float, float]) -> None:
        self.link, self.shapes = link, shapes
        super().__init__()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        p = dist.Beta(*self.shapes).sample(key, sample_shape)
        return LINKS[self.link].error.tail_quantile(jnp.log(jnp.minimum(p, 1 - p)), p > 0.5)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        return log_beta_on_link(self.link, self.shapes, jnp.asarray(value, float))

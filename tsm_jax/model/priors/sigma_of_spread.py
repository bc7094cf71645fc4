"""The NumPyro distribution of the gamma law's sigma, when its spread is lognormal. Slow to import."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro import distributions as dist

from tsm_jax.core.laws import spread

_NEWTON_STEPS = 8


def _log_spread(log_sigma: Array) -> tuple[Array, Array]:
    """And its slope, which is between 0.8 and 2.2."""
    return jax.jvp(lambda x: jnp.log(spread(jnp.exp(x), jnp.exp(x))), (log_sigma,), (jnp.ones_like(log_sigma),))


class SigmaOfSpread(dist.Distribution):
    support = dist.constraints.positive
    pytree_aux_fields = ("of_log_spread",)

    def __init__(self, of_log_spread: tuple[float, float]) -> None:
        self.of_log_spread = of_log_spread
        super().__init__()

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        wanted = dist.Normal(*self.of_log_spread).sample(key, sample_shape)
        log_sigma = jnp.minimum(wanted, wanted / 2)
        for _ in range(_NEWTON_STEPS):
            value, slope = _log_spread(log_sigma)
            log_sigma += (wanted - value) / slope
        return jnp.exp(log_sigma)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        log_sigma = jnp.log(jnp.asarray(value, float))
        log_spread, slope = _log_spread(log_sigma)
        return dist.Normal(*self.of_log_spread).log_prob(log_spread) + jnp.log(slope) - log_sigma

"""The random-walk Metropolis step inside Gibbs, from BlackJAX, with a proposal that adapts to 23% acceptance.

The adaptation is Vihola's (2012) robust adaptive Metropolis. It learns from acceptance alone, so
inside a Gibbs sweep it finds the scale of the *conditional* distribution. Adapting to the
covariance of past draws would find the far wider marginal one, and the chain would stall.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc import random_walk
from jax import Array

TARGET_ACCEPTANCE = 0.234


class Walk(NamedTuple):
    position: Array
    factor: Array
    """A square root of the proposal covariance; a vector for a diagonal proposal."""
    acceptance: Array


def _adapted(factor: Array, noise: Array, surprise: Array) -> Array:
    """Stretch the proposal along the step just tried, or shrink it if `surprise` is negative."""
    direction = noise / jnp.linalg.norm(noise)
    stretch = jnp.sqrt(1 + surprise) - 1
    if factor.ndim == 1:
        return factor * (1 + stretch * direction**2)
    return factor + stretch * jnp.outer(factor @ direction, direction)


def walk(
    key: Array, density: Callable[[Array], Array], position: Array, factor: Array, steps: int, rate: Array
) -> Walk:
    """Take `steps` steps, adapting at `rate`; a rate of zero freezes the proposal."""
    kernel = random_walk.build_additive_step()
    key_noise, key_accept = jax.random.split(key)

    def move(carry: tuple[Any, Array], draw: tuple[Array, Array]) -> tuple[tuple[Any, Array], Array]:
        (state, factor), (key, noise) = carry, draw
        jump = factor * noise if factor.ndim == 1 else factor @ noise
        state, info = kernel(key, state, density, lambda *_: jump)
        surprise = rate * (info.acceptance_rate - TARGET_ACCEPTANCE)
        return (state, _adapted(factor, noise, surprise)), info.acceptance_rate

    # BlackJAX caches the log density, and the latent times have changed since the last walk.
    first = random_walk.init(position, density)
    noises = jax.random.normal(key_noise, (steps, len(position)), position.dtype)
    (last, factor), rates = jax.lax.scan(move, (first, factor), (jax.random.split(key_accept, steps), noises))
    return Walk(last.position, factor, jnp.mean(rates))

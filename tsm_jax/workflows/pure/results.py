"""`Draws` and `Best`, the pytrees that `pure.sample` and `pure.maximise` return, with `ok`, `code` and `Draws.mean`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.errors import DataError

Parameters = dict[str, Array]
_DRAWS_AT_ONCE = 16


@jax.custom_jvp
def _not_differentiated(log_weights: Array) -> Array:
    return log_weights


@_not_differentiated.defjvp
def _(_primals: Any, _tangents: Any) -> Any:
    raise DataError(
        "Single draws have no derivatives, so one through draws.parameters would be 0. Differentiate draws.mean(f). "
        "To hand the draws on beside a derivative, use jax.lax.stop_gradient(draws).parameters."
    )


def _weighted_mean(function: Callable[[Parameters], Any], parameters: Parameters, log_weights: Array) -> Any:
    if log_weights.ndim > 2:
        return jax.vmap(partial(_weighted_mean, function))(parameters, log_weights)
    pooled = {name: draws.reshape(log_weights.size, *draws.shape[2:]) for name, draws in parameters.items()}
    values = jax.lax.map(jax.checkpoint(function), pooled, batch_size=_DRAWS_AT_ONCE)
    weights = jax.nn.softmax(log_weights.ravel())
    return jax.tree.map(lambda each: jnp.tensordot(weights, each, 1, precision="highest"), values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Draws:
    """A sample from the posterior. Use it only where `ok` holds."""

    _parameters: Parameters
    ess: Parameters
    r_hat: Parameters
    pareto_k: Array
    """Of the proposal's importance weights; NaN unless the method is "auto"."""
    rule_error: Array
    """By how many posterior standard deviations the quadrature, or float32, may bias a mean."""
    code: Array
    """0, or the sum of 1 (no finite start), 2 (uneven weights), 4 (ESS or R-hat), 8 (quadrature), 16 (a missed
    mode) and 32 (divergences)."""
    _log_weights: Array
    """Zeros (chains, draws), with the derivatives of each draw's log posterior."""

    @property
    def parameters(self) -> Parameters:
        """By name, (chains, draws, ...), in the user's units. They have no derivatives: use `mean`."""
        zero = _not_differentiated(self._log_weights).sum()  # used, so that no `jit` can drop it
        return jax.tree.map(lambda draws: draws + zero, self._parameters)

    @property
    def ok(self) -> Array:
        return self.code == 0

    def mean(self, f: Callable[[Parameters], Any]) -> Any:
        """The posterior mean of `f(parameters)`, which takes one draw and may return any pytree.

        It is differentiable in the priors' settings and the loadings that `sample` was given.
        """
        return _weighted_mean(f, self._parameters, self._log_weights)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Best:
    """A maximum of the likelihood. Use it only where `ok` holds."""

    parameters: Parameters
    """By name, in the user's units."""
    loglik: Array
    code: Array
    """0, or 1 (on a boundary), 2 (unbounded), 3 (a sigma runs to zero), 4 (flat), 5 (stalled, or no finite
    likelihood), 6 (quadrature) or 7 (a second maximum)."""

    @property
    def ok(self) -> Array:
        return self.code == 0

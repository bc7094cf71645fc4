"""The ladder of quadrature rules, with the number of nodes in each, and tanh-sinh quadrature on (0, 1)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Rule(NamedTuple):
    """How finely the likelihood's integrals are taken."""

    nodes: int
    span: float
    """The tanh-sinh nodes are evenly spaced on ±span."""
    latent_nodes: int
    """Nodes in each panel over the common cause, where the model has one; or in all, if `quick`."""
    zoom: bool = False
    """First find each integrand's peak, however deep in a tail, then put all nodes on it."""
    single: bool = False
    """Take each person's integral in float32, which CPUs vectorise far better."""
    quick: bool = False
    """Take the outermost integrand to be smooth: a common cause needs no panels, and else `quick_finding` serves."""


STANDARD = Rule(32, 2.5, 20)
PRECISE = Rule(96, 9.0, 24, zoom=True)
LADDER = (
    Rule(10, 1.9, 6, single=True),
    Rule(16, 2.2, 10, single=True),
    Rule(24, 2.4, 16, single=True),
    STANDARD,
    Rule(64, 3.0, 24),
    PRECISE,
    Rule(192, 9.0, 32, zoom=True),
)
"""Rules from cheap to fine. A fit uses the cheapest that agrees with a finer one on its data."""

QUICK = LADDER[0]._replace(latent_nodes=8, quick=True)
"""Below the ladder: what a sampler tries first, unless it can tell that an integrand is sharp."""

_NEGLIGIBLE = 25.0


def rung(rule: Rule) -> int:
    """Its place in the ladder, or −1 for `QUICK`."""
    return -1 if rule.quick else LADDER.index(rule)


def log_sum(terms: Array) -> Array:
    """`logsumexp` over the first axis."""
    top = jax.lax.stop_gradient(jnp.max(terms, axis=0))
    top = jnp.where(jnp.isfinite(top), top, 0)
    return top + jnp.log(jnp.sum(jnp.exp(terms - top), axis=0))


def _column(values: np.ndarray, like: Array) -> Array:
    return jnp.asarray(values.reshape(-1, *(1,) * like.ndim), like.dtype)


def unit_nodes(rule: Rule, like: Array) -> tuple[Array, Array, Array]:
    """Log u, log(1 − u) and log weights that sum to one, on a new axis in front of `like`."""
    t = np.linspace(-rule.span, rule.span, rule.nodes)
    logit = np.pi * np.sinh(t)
    log_u, log_v = -np.logaddexp(0, -logit), -np.logaddexp(0, logit)
    weights = np.cosh(t) * np.exp(log_u + log_v)
    log_weights = np.log(weights / weights.sum())
    return _column(log_u, like), _column(log_v, like), _column(log_weights, like)


def log_integral(log_f: Callable[[Array, Array], Array], rule: Rule, like: Array) -> Array:
    """Log of ∫₀¹ f(u) du, given log f as a function of log u and log(1 − u)."""
    if not rule.zoom:
        log_u, log_v, log_weights = unit_nodes(rule, like)
        return log_sum(log_f(log_u, log_v) + log_weights)

    def terms(t: Array) -> Array:
        logit = math.pi * jnp.sinh(t)
        log_u, log_v = jax.nn.log_sigmoid(logit), jax.nn.log_sigmoid(-logit)
        return log_f(log_u, log_v) + log_u + log_v + jnp.log(math.pi * jnp.cosh(t))

    scouts = rule.nodes // 2
    t = _column(np.linspace(-rule.span, rule.span, scouts), like)
    heights = jax.lax.stop_gradient(terms(t))
    matters = heights >= jnp.max(heights, axis=0) - _NEGLIGIBLE
    margin = 2 * rule.span / (scouts - 1)
    first = jnp.min(jnp.where(matters, t, rule.span), axis=0) - margin
    last = jnp.max(jnp.where(matters, t, -rule.span), axis=0) + margin
    step = (last - first) / (rule.nodes - 1)
    return log_sum(terms(first + step * _column(np.arange(rule.nodes), like))) + jnp.log(step)

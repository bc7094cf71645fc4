"""The logit and probit links, and `Chance`: a probability, such as a test's sensitivity, on the log scale."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from tsm_jax.core.integrals.intervals import log_add
from tsm_jax.core.laws import LOGISTIC, NORMAL, Error


class Link(NamedTuple):
    error: Error
    """p is this distribution's CDF at mu."""
    to_probability: np.ufunc
    from_probability: np.ufunc


LINKS = {"logit": Link(LOGISTIC, special.expit, special.logit), "probit": Link(NORMAL, special.ndtr, special.ndtri)}
_CERTAIN = 1e4
"""The logit of a probability that is fixed at 1."""


@jax.tree_util.register_pytree_node_class
class Chance(NamedTuple):
    link: str
    mu: Any

    @classmethod
    def fixed_at(cls, probability: float) -> "Chance":
        return cls("logit", np.clip(special.logit(np.array(probability)), -_CERTAIN, _CERTAIN))

    @property
    def log_yes(self) -> Array:
        return LINKS[self.link].error.log_tail(self.mu, False)

    @property
    def log_no(self) -> Array:
        return LINKS[self.link].error.log_tail(self.mu, True)

    @property
    def probability(self) -> Any:
        return jnp.exp(self.log_yes) if isinstance(self.mu, Array) else LINKS[self.link].to_probability(self.mu)

    @property
    def complement(self) -> Any:
        """Both links are symmetric."""
        return self._replace(mu=-self.mu).probability

    def tree_flatten(self) -> tuple[tuple[Any], str]:
        return (self.mu,), self.link

    @classmethod
    def tree_unflatten(cls, link: str, leaves: tuple[Any]) -> "Chance":
        return cls(link, *leaves)


def share(chance: Chance | None) -> Any:
    return 0 if chance is None else chance.probability


def log_of_zero(like: Array) -> float:
    """A finite stand-in, which keeps gradients finite, and can be added to itself many times."""
    return -1e-6 * float(jnp.finfo(like.dtype).max)


def mixed(chance: Chance | None, if_yes: Any, if_no: Array) -> Array:
    """log(p × exp(if_yes) + (1 − p) × exp(if_no)). A chance that is None is zero."""
    return if_no if chance is None else log_add(chance.log_yes + if_yes, chance.log_no + if_no)


def unless(chance: Chance | None, log_probability: Array) -> Array:
    """log((1 − p) × exp(log_probability))."""
    return log_probability if chance is None else chance.log_no + log_probability

"""`Target`, which every sampler and optimiser works on, with its total log-likelihood and its log posterior.

Priors apply to the parameters as the model states them. The likelihood always sees them in
*working* units (time divided by a typical follow-up, columns centred and scaled), where float32
is enough whatever units the user chose. `matrix` and `shift` map the first to the second.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import parameters
from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.core.likelihoods.interface import Likelihood
from tsm_jax.core.likelihoods.rows import Rows, cast, sum_blocks
from tsm_jax.core.parameters import Layout
from tsm_jax.core.priors import Prior, log_prior_terms

T = TypeVar("T")
CHEAPER = 4
"""Rows that need no quadrature go in blocks this many times as large."""
_SHAPED = 8


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """Data, prior and model as one pytree. Only the static fields cause recompilation."""

    likelihood: Likelihood
    prior: Prior
    guess: Any
    """A rough full vector to start from, (parameters,). Its fixed entries are the fixed values."""
    matrix: Any
    """(parameters, parameters)."""
    shift: Any
    offset: Any
    """Subtracted from the log-likelihood, so that a float32 total keeps its decimals."""
    layout: Layout = field(metadata={"static": True})
    rule: Rule = field(metadata={"static": True})
    block: int = field(metadata={"static": True})
    """Rows per block of quadrature, when many positions are evaluated at once."""
    batch: int = field(metadata={"static": True})
    """How many positions that is, at most."""
    shortcuts: bool = field(default=True, metadata={"static": True})
    """Whether a fit may take any."""

    def trimmed(self) -> "Target":
        return replace(self, likelihood=self.likelihood.each(Rows.trimmed))

    @property
    def cost(self) -> float:
        """Of one evaluation, roughly, in integrals of the paper's laws."""
        return self.likelihood.cost * (_SHAPED if self.layout.shaped_laws else 1)

    @property
    def without_people(self) -> "Target":
        return replace(self, likelihood=replace(self.likelihood, groups=()))

    @cached_property
    def bare(self) -> "Target":
        """For programs that never evaluate the likelihood, and so serve all people, rules and plain laws."""
        layout = parameters.without_laws(self.layout)
        return replace(self.without_people, layout=layout, rule=None, block=0, batch=0)  # type: ignore[arg-type]

    @cached_property
    def without_prior(self) -> "Target":
        """For programs that evaluate only the likelihood. Freeing its sigmas makes derivatives a little dearer."""
        layout = self.layout if self.likelihood.is_costly else parameters.without_constraints(self.layout)
        return replace(self, prior=None, layout=layout)  # type: ignore[arg-type]

    def full(self, position: Array) -> Array:
        """The full vector (parameters,) at a position (free,)."""
        values, _ = parameters.constrain(self.layout, position)
        return jnp.asarray(self.guess).at[np.array(self.layout.free)].set(values)

    def fulls(self, positions: Array) -> Array:
        return jax.vmap(self.full)(positions)

    def to_working(self, fulls: Any) -> Any:
        """For full vectors on the last axis."""
        return fulls @ self.matrix.T + self.shift

    def working(self, position: Array) -> Array:
        return jnp.matmul(self.matrix, self.full(position), precision="highest") + self.shift

    def position(self, full: Array) -> Array:
        return parameters.unconstrain(self.layout, full[np.array(self.layout.free)])

    def log_prior(self, position: Array) -> Array:
        """The prior density of a position, Jacobian included."""
        values, log_jacobian = parameters.constrain(self.layout, position)
        return jnp.sum(log_prior_terms(self.layout, self.prior, values) + log_jacobian)

    def lowered(self, tree: T) -> T:
        """A pytree in the precision of the rule."""
        return cast(tree, jnp.float32 if self.rule.single else self.guess.dtype)

    def total(self, term: Callable[[Rows], T], start: T, widen: int = 1) -> T:
        """`start` plus the sum of `term(block)` over everyone."""
        carry = (start, jax.tree.map(jnp.zeros_like, start))
        for rows in self.likelihood.groups:
            carry = sum_blocks(term, rows, widen * self.block * (1 if rows.needs_quadrature else CHEAPER), carry)
        total, error = carry
        return jax.tree.map(jnp.subtract, total, error)


def _terms(target: Target, working: Array, rows: Rows) -> Array:
    lowered, rows = target.lowered((working, rows))
    return target.likelihood.real_terms(target.layout.evaluate(lowered, rows.designs), rows, target.rule)


def _block_sum(target: Target, working: Array, rows: Rows) -> Array:
    return jnp.sum(_terms(target, working, rows), dtype=working.dtype)


@jax.custom_jvp
def log_likelihood(target: Target, working: Array) -> Array:
    """The total, less `target.offset`. Differentiable in `working` only."""
    return target.total(partial(_block_sum, target, working), -target.offset, widen=2)


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Target, Array], tangents: tuple[Target, Array]) -> tuple[Array, Array]:
    # Reverse mode cannot cross a loop of dynamic length, so each block returns its own gradient.
    (target, working), (_, direction) = primals, tangents

    def term(rows: Rows) -> tuple[Array, Array]:
        return target.likelihood.value_and_gradient(
            partial(_block_sum, target, rows=rows), target.layout, working, target.rule
        )

    value, gradient = target.total(term, (-target.offset, jnp.zeros_like(working)), widen=2)
    return value, jnp.sum(gradient * direction)


def plain_log_likelihood(target: Target, working: Array) -> Array:
    """The total, with no offset. It is slower, but differentiable to any order in the loadings and the data too."""
    terms = [rows.mapped(partial(_terms, target, working)) for rows in target.likelihood.groups]
    return sum((group.sum(dtype=working.dtype) for group in terms), jnp.zeros((), working.dtype))


def log_likelihoods(target: Target, workings: Array) -> Array:
    """For (draws, parameters)."""
    size = math.gcd(target.batch, len(workings))

    def of_batch(batch: Array) -> Array:
        of_block = jax.vmap(partial(_block_sum, target), in_axes=(0, None))
        return target.total(partial(of_block, batch), jnp.full(size, -target.offset))

    return jax.lax.map(of_batch, workings.reshape(-1, size, workings.shape[1])).ravel()


def log_density(target: Target, position: Array) -> Array:
    """The unnormalised log posterior of a position."""
    return log_likelihood(target, target.working(position)) + target.log_prior(position)

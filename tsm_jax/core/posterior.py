"""The posterior that every sampler and optimiser works on.

Priors apply to the parameters as the model states them. The likelihood always sees them in
*working* units (time divided by a typical follow-up, columns centred and scaled), where float32
is enough whatever units the user chose. `matrix` and `shift` map the first to the second.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import cause, parameters
from tsm_jax.core.laws import Time
from tsm_jax.core.parameters import Layout
from tsm_jax.core.parts import Times
from tsm_jax.core.priors import Prior, log_prior_terms
from tsm_jax.core.quadrature import Rule
from tsm_jax.core.rows import Rows, cast, sum_blocks

T = TypeVar("T")


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Target:
    """Data, prior and model as one pytree. Only the static fields cause recompilation."""

    censored: Rows
    events: Rows
    prior: Prior
    guess: Array
    """A rough full vector to start from. Its fixed entries are the fixed values."""
    matrix: Array
    shift: Array
    loadings: Array
    offset: Any
    """Subtracted from the log-likelihood, so that a float32 total keeps its decimals."""
    layout: Layout = field(metadata={"static": True})
    rule: Rule = field(metadata={"static": True})
    integrate_cause: bool = field(metadata={"static": True})
    block: int = field(metadata={"static": True})
    """Event rows per block when many positions are evaluated at once."""

    def trimmed(self) -> "Target":
        return replace(self, censored=self.censored.trimmed(), events=self.events.trimmed())

    def full(self, position: Array) -> Array:
        """The full parameter vector at a position."""
        values, _ = parameters.constrain(self.layout, position)
        return jnp.asarray(self.guess).at[np.array(self.layout.free)].set(values)

    def working(self, position: Array) -> Array:
        return jnp.matmul(self.matrix, self.full(position), precision="highest") + self.shift

    def position(self, full: Array) -> Array:
        return parameters.unconstrain(self.layout, full[np.array(self.layout.free)])

    def log_prior(self, position: Array) -> Array:
        """The prior density of a position, Jacobian included."""
        values, log_jacobian = parameters.constrain(self.layout, position)
        return jnp.sum(log_prior_terms(self.layout, self.prior, values) + log_jacobian)

    def times(self, working: Array, rows: Rows) -> Times:
        return self.with_cause(self.layout.evaluate(working, rows.designs), rows)

    def with_cause(self, parts: dict[str, Any], rows: Rows) -> Times:
        onset, progression = Times(**parts)
        loadings = self.loadings.astype(rows.left.dtype)
        return Times(onset.shifted(loadings[0] * rows.cause), progression.shifted(loadings[1] * rows.cause))

    def row_terms(self, onset: Time, progression: Time, rows: Rows, events: bool) -> Array:
        """Each row's log-likelihood, and zero for padding."""
        loadings = self.loadings.astype(rows.left.dtype) if self.integrate_cause else None
        if events:
            terms = cause.log_finding(onset, progression, rows.left, rows.width, rows.advanced, loadings, self.rule)
        else:
            terms = cause.log_tail(onset, rows.left, True, None if loadings is None else loadings[0], self.rule)
        return jnp.where(rows.real, terms, 0)

    def lowered(self, tree: T) -> T:
        """A pytree in the precision of the rule."""
        return cast(tree, jnp.float32 if self.rule.single else self.guess.dtype)

    def pointwise(self, working: Array, rows: Rows, events: bool) -> Array:
        working, rows = self.lowered((working, rows))
        return self.row_terms(*self.times(working, rows), rows, events)

    def total(self, term: Callable[[Rows, bool], T], start: T, widen: int = 1) -> T:
        """`start` plus the sum of `term(block, is_event_block)` over everyone."""
        carry = (start, jax.tree.map(jnp.zeros_like, start))
        carry = sum_blocks(lambda rows: term(rows, False), self.censored, 4 * widen * self.block, carry)
        total, error = sum_blocks(lambda rows: term(rows, True), self.events, widen * self.block, carry)
        return jax.tree.map(jnp.subtract, total, error)


def _block_sum(target: Target, working: Array, rows: Rows, events: bool) -> Array:
    return jnp.sum(target.pointwise(working, rows, events), dtype=working.dtype)


@jax.custom_jvp
def log_likelihood(target: Target, working: Array) -> Array:
    """The total, less `target.offset`. Differentiable in `working` only."""
    return target.total(partial(_block_sum, target, working), -target.offset)


@log_likelihood.defjvp
def _log_likelihood_jvp(primals: tuple[Target, Array], tangents: tuple[Target, Array]) -> tuple[Array, Array]:
    # Reverse mode cannot cross a loop of dynamic length, so each block returns its own gradient.
    target, working = primals
    term = partial(jax.value_and_grad(_block_sum, argnums=1), target, working)
    value, gradient = target.total(term, (-target.offset, jnp.zeros_like(working)), widen=2)
    return value, jnp.sum(gradient * tangents[1])


def log_density(target: Target, position: Array) -> Array:
    """The unnormalised log posterior of a position."""
    return log_likelihood(target, target.working(position)) + target.log_prior(position)

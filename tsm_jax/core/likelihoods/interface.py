"""The likelihood of a cohort: the one interface through which fits, criteria and pure functions see the data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.core.arrays import namespace
from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.quadrature import LADDER, STANDARD, Rule
from tsm_jax.core.laws import Time
from tsm_jax.core.likelihoods.differences import Curvature, by_differences, numbers_of
from tsm_jax.core.likelihoods.rows import Rows
from tsm_jax.core.parameters import Layout
from tsm_jax.errors import DataError


class Integrals(Protocol):
    """The two probabilities that a likelihood is built from.

    `common_cause` has them in JAX, and `quantities.risks.elementwise` over large NumPy arrays of draws and people.
    """

    def log_finding(
        self, onset: Time, progression: Time, left: Any, width: Any, advanced: Any, loadings: Any, rule: Rule
    ) -> Any: ...

    def log_tail(self, time: Time, at: Any, upper: Any, loading: Any, rule: Rule) -> Any: ...


@dataclass(frozen=True)
class Likelihood(ABC):
    """A sum of independent terms, one for each row. Subclasses are registered as pytrees."""

    groups: tuple[Rows, ...]
    """Everyone who adds a term."""

    is_costly: ClassVar[bool] = False
    """Whether it is worth some work to evaluate it less often."""
    largest_blocks: ClassVar[tuple[int, int]] = 256, 8192
    """The most rows to take at once: on a CPU, whose cache they should fit, and on an accelerator."""

    @abstractmethod
    def terms(self, parts: dict[str, Any], rows: Any, rule: Rule, integrals: Integrals = common_cause) -> Any:
        """The weighted log-likelihoods (..., people) of some of a group's rows, given each part's values for them."""

    def checked_terms(self, parts: dict[str, Any], rows: Any, rule: Rule) -> Array:
        """`terms` for a caller who checks no rule: NaN where this likelihood can tell that its own is too rough."""
        return self.terms(parts, rows, rule)

    def real_terms(self, parts: dict[str, Any], rows: Rows, rule: Rule) -> Array:
        """`terms`, with zero for padding."""
        return jnp.where(rows.real, self.terms(parts, rows, rule), 0)

    def curvature(self, layout: Layout, working: Array, rows: Rows, rule: Rule, wide: Any) -> Curvature:
        """Of the sum over these rows, in the dtype `wide`. This form needs one row of each design per person."""
        parts, numbers = layout.evaluate(working, rows.designs), numbers_of(layout, rows.designs)
        return by_differences(lambda moved: self.real_terms(moved, rows, rule), parts, numbers, working, wide)

    def value_and_gradient(
        self, total: Callable[[Array], Array], layout: Layout, working: Array, rule: Rule
    ) -> tuple[Array, Array]:
        """Of the `total` of some rows' terms, as a function of the full vector."""
        return jax.value_and_grad(total)(working)

    def with_loadings(self, loadings: Any) -> Self:
        """With another common cause of the two times, or with none."""
        if loadings is not None:
            raise DataError("Only the paper's model takes loadings. Leave them out.")
        return self

    def each(self, change: Callable[[Rows], Rows]) -> Self:
        return replace(self, groups=tuple(map(change, self.groups)))

    @property
    @abstractmethod
    def integrals(self) -> Any:
        """How many people's terms need quadrature. The error of a rule grows with them."""

    def tolerance(self, is_double: bool) -> Any:
        """By how much a finer rule may change a maximum's log-likelihood."""
        return namespace(self.integrals).maximum(3e-4, (1e-7 if is_double else 1e-5) * self.integrals)

    @property
    def cost(self) -> float:
        """Of one evaluation, roughly, in plain integrals."""
        return sum(int(rows.people) * (1 if rows.needs_quadrature else 0.1) for rows in self.groups)

    @property
    def first_rule(self) -> Rule:
        """The cheapest that suits any sigmas. With many integrals, the ladder's first rarely passes its check."""
        return LADDER[1 if self.integrals > 20_000 else 0]

    def candidate_rules(self, sigmas: Mapping[str, float]) -> tuple[Rule, ...]:
        """What a sampler may start with, cheapest first, if the parts' sigmas are mostly above any that are given."""
        return (self.first_rule,)

    def search_rule(self, sampled: Rule) -> Rule:
        """For finding the mode. It rarely depends on the rule that is `sampled`, so that the search compiles once."""
        return self.first_rule

    @property
    def checking_rule(self) -> Rule:
        """What the cheaper ones are checked against."""
        return STANDARD

    @property
    def finest_rule(self) -> Rule:
        """The last that a sampler may try. The ladder's own last rule only checks the one before."""
        return LADDER[-2]

    @property
    def vanishing_sigmas(self) -> tuple[str, ...]:
        """The parts whose sigma can reach zero at little cost in likelihood."""
        return ("progression",)

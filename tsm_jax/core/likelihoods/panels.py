"""The likelihood of a `Multistate` or a piecewise onset, by the forward pass. Also the other two's plain reference."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.chances import Chance
from tsm_jax.core.graphs import forward
from tsm_jax.core.graphs.gaps import Cells
from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.steps import Seen, Steps
from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.quadrature import LADDER, Rule
from tsm_jax.core.likelihoods.differences import Curvature, in_parameters, slopes_in_parameters
from tsm_jax.core.likelihoods.interface import Integrals, Likelihood
from tsm_jax.core.likelihoods.rows import cast
from tsm_jax.core.parameters import Layout

_MANY_PEOPLE = 10_000
_MOST_DISAGREEMENT = 0.1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Panels(Likelihood):
    groups: tuple[Steps, ...]
    """Just one."""
    fixed: dict[str, Chance]
    """The parts that are not estimated."""
    log_time_scale: Any
    """Turns a density in working units into one in the user's."""
    graph: Graph = field(metadata={"static": True})

    is_costly = True
    largest_blocks = 32, 512

    def follow(self, parts: dict[str, Any], rows: Steps, cells: Cells, weights: Array | None = None) -> forward.Trace:
        return forward.follow(self.graph, parts | cast(self.fixed, rows.time.dtype), rows, cells, weights)

    def _in_user_units(self, values: Array, rows: Steps) -> Array:
        densities = jnp.sum((rows.seen == Seen.ENTRY) & rows.row_counts, axis=0, dtype=rows.time.dtype)
        return rows.weight * (values - densities * self.log_time_scale.astype(values.dtype))

    def terms(self, parts: dict[str, Any], rows: Steps, rule: Rule, integrals: Integrals = common_cause) -> Array:
        def in_working_units(cells: Cells) -> Array:
            return self.follow(parts, rows, cells).log_likelihood.sum(axis=0)

        return self._in_user_units(forward.extrapolated(self.graph, rule, in_working_units), rows)

    def checked_terms(self, parts: dict[str, Any], rows: Steps, rule: Rule) -> Array:
        if self.graph.is_markov_and_flat:
            return self.terms(parts, rows, rule)
        rough, fine = forward.at_both_resolutions(
            self.graph, rule, lambda cells: self.follow(parts, rows, cells).log_likelihood
        )
        is_wrong = jnp.abs(jnp.sum(fine - rough, axis=0)) > _MOST_DISAGREEMENT
        is_wrong |= jnp.any(fine < jnp.log(2 * forward.least_chance(fine.dtype)), axis=0)
        is_wrong |= forward.outruns_its_cells(self.graph, parts | cast(self.fixed, fine.dtype), rows, rule)
        return self._in_user_units(jnp.where(is_wrong, jnp.nan, forward.limit(rough, fine).sum(axis=0)), rows)

    def curvature(self, layout: Layout, working: Array, rows: Steps, rule: Rule, wide: Any) -> Curvature:  # type: ignore[override]
        """Covariates change from step to step, so the differences are taken in the parameters themselves.

        To steer a search, the outer product of people's scores will do for the information, at a fraction of the cost.
        """

        def terms(moved: Array) -> Array:
            return self.real_terms(layout.evaluate(moved, rows.designs), rows, rule)

        if rule != self.search_rule(rule) or self.graph.is_markov_and_flat:
            return in_parameters(terms, layout, working, wide)
        values, scores = cast(slopes_in_parameters(terms, layout, working, is_single=True), wide)
        information = jnp.matmul(scores / jnp.where(rows.weight > 0, rows.weight, 1), scores.T, precision="highest")
        return Curvature(values.sum(), scores.sum(axis=1), information)

    def value_and_gradient(
        self, total: Callable[[Array], Array], layout: Layout, working: Array, rule: Rule
    ) -> tuple[Array, Array]:
        """By differences, which run faster than a reverse pass through the loops, and compile five times as fast."""
        return slopes_in_parameters(total, layout, working, rule.single or working.dtype == jnp.float32)

    @property
    def integrals(self) -> Any:
        (rows,) = self.groups
        return (rows.weight * (rows.people > np.arange(rows.capacity))).sum()

    def tolerance(self, is_double: bool) -> Any:
        """Cells converge more slowly than quadrature does, but most of their error is the same for all parameters."""
        return 0.02 + 3e-5 * self.integrals

    @property
    def cost(self) -> float:
        (rows,) = self.groups
        gaps = np.asarray(rows.count[: int(rows.people)], float) - 1
        remembered = sum(self.graph.remembers(way.source) for way in self.graph.ways)
        per_gap = 1 if self.graph.is_markov_and_flat else len(self.graph.ways) + remembered * (gaps + 1)
        return float(np.sum(gaps * per_gap))

    @property
    def first_rule(self) -> Rule:
        """The error grows with the root of the cohort's size, and starting again would cost as much as the fit."""
        return LADDER[2 if not self.graph.is_markov_and_flat and self.integrals > _MANY_PEOPLE else 1]

    def search_rule(self, sampled: Rule) -> Rule:
        return LADDER[0]

    @property
    def vanishing_sigmas(self) -> tuple[str, ...]:
        return ()

"""The likelihood of whole histories: missed findings, prevalence, cure, symptoms and selection."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.core.chances import Chance, log_of_zero
from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.intervals import log_add
from tsm_jax.core.integrals.quadrature import LADDER, QUICK, Rule
from tsm_jax.core.likelihoods import course
from tsm_jax.core.likelihoods.course import SENSITIVITIES, Course
from tsm_jax.core.likelihoods.differences import Curvature, Number, by_differences, numbers_of
from tsm_jax.core.likelihoods.interface import Integrals, Likelihood
from tsm_jax.core.likelihoods.rows import cast
from tsm_jax.core.likelihoods.tiles import Close, Form, Move, Seen, Sums, Tiles
from tsm_jax.core.parameters import Layout


def _running(log_kept: Array, log_added: Array, depth: int) -> Array:
    """The log of value[i] = kept[i] × value[i − 1] + added[i], where each run starts by keeping nothing.

    Every pass doubles the number of steps that an element has absorbed.
    """

    def double(carry: tuple[Array, Array], reach: Array) -> tuple[tuple[Array, Array], None]:
        kept, added = carry
        return (kept + jnp.roll(kept, reach), log_add(added, kept + jnp.roll(added, reach))), None

    (_, values), _ = jax.lax.scan(double, (log_kept, log_added), 2 ** jnp.arange(depth))
    return values


def _mixtures(cells: Array, tile: Tiles, test: Chance | None) -> Array:
    """At each step, the mixture over the tests so far. A perfect test leaves only the last cell."""
    if test is None:
        return cells
    never, starts, found = log_of_zero(cells), tile.move == Move.START, tile.move == Move.FOUND
    kept = jnp.where(starts, never, jnp.where(found, test.log_yes, test.log_no))
    added = jnp.where(tile.move >= Move.FOUND, never, cells + jnp.where(starts, 0, test.log_yes))
    return _running(kept, added, tile.depth)


def _newly_reached(by_now: Array, cells: Array, sums: Sums) -> Array:
    """From state 3 by this row, take those who had reached it by the one before."""
    log_ratio = jnp.clip(cells[sums.earlier] - by_now, -100, -jnp.finfo(cells.dtype).eps)
    return by_now + jnp.where(sums.earlier >= 0, jnp.log(-jnp.expm1(log_ratio)), 0)


def _summed(mixtures: Array, sums: Sums, state3_test: Chance, depth: int) -> Array:
    """Add up the gaps in which state 3 may have begun. Each is then missed, or found, by every test that follows."""
    never, close = log_of_zero(mixtures), sums.close
    missed = (close == Close.STATE3_MISSED) | (close == Close.ALSO_MISSED)
    found = (close == Close.STATE3_FOUND) | (close == Close.ALSO_FOUND)
    factor = jnp.where(missed, state3_test.log_no, jnp.where(found, state3_test.log_yes, 0))
    added = jnp.where((close == Close.NOT_YET) | (close >= Close.ALSO_MISSED), never, factor + mixtures)
    return _running(jnp.where(sums.opens, never, factor), added, depth)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Histories(Likelihood):
    groups: tuple[Tiles, ...]
    fixed: dict[str, Chance]
    """The parts that are not estimated."""
    log_time_scale: Any
    """Turns a density in working units into one in the user's."""
    findings: Any

    is_costly = True

    def _cells(self, own: Course, tile: Tiles, rule: Rule) -> Array:
        span = tile.span
        if tile.form is Form.HEALTHY:
            return jnp.where(span.unseen, 0, course.log_healthy(own, span.left))
        if tile.form is Form.PAST_ONSET:
            return course.log_past_onset(own, span)
        if tile.form is Form.SYMPTOMS:
            return course.log_symptoms(own, span, rule) - self.log_time_scale.astype(span.left.dtype)
        state = course.log_state(own, span, tile.seen == Seen.STATE3, rule)
        return jnp.where(tile.seen == Seen.BEFORE_STATE3, log_add(state, course.log_healthy(own, span.end)), state)

    def terms(self, parts: dict[str, Any], rows: Tiles, rule: Rule, integrals: Integrals = common_cause) -> Array:
        """(steps,), for one tile."""
        parts = parts | cast(self.fixed, rows.weight.dtype)
        test, state3_test = (parts.pop(name, None) for name in SENSITIVITIES)
        cells = self._cells(Course(**parts), rows, rule)
        cells = jnp.maximum(cells, 1e-3 * log_of_zero(cells))
        by_step = cells[rows.cell] if rows.sums is None else _newly_reached(cells[rows.cell], cells, rows.sums)
        values = _mixtures(by_step, rows, test)
        if rows.sums is not None and state3_test is not None:
            values = _summed(values, rows.sums, state3_test, rows.depth)
        return jnp.where(rows.weight != 0, rows.weight * values, 0)

    def real_terms(self, parts: dict[str, Any], rows: Tiles, rule: Rule) -> Array:  # type: ignore[override]
        return self.terms(parts, rows, rule)

    def curvature(self, layout: Layout, working: Array, rows: Tiles, rule: Rule, wide: Any) -> Curvature:  # type: ignore[override]
        """A sensitivity changes from test to test, so each of its columns is a number of its own."""
        numbers = []
        for number in numbers_of(layout, rows.designs):
            if number.part.name in SENSITIVITIES:
                everyone = jnp.ones_like(rows.weight)[None]
                numbers += [Number(number.part, "mu", everyone, column) for column in number.design]
            else:
                by_cell = jnp.broadcast_to(number.design, (len(number.design), len(rows.seen)))
                numbers.append(number._replace(design=by_cell[:, rows.cell]))
        parts = layout.evaluate(working, rows.designs)
        return by_differences(lambda moved: self.terms(moved, rows, rule), parts, numbers, working, wide)

    @property
    def integrals(self) -> Any:
        """Those of findings. The many others are each a small share of their person's likelihood."""
        return self.findings

    @property
    def cost(self) -> float:
        return sum(int(g.people) * g.seen.shape[-1] * (0.6 if g.needs_quadrature else 0.1) for g in self.groups)

    @property
    def first_rule(self) -> Rule:
        return QUICK if super().first_rule == LADDER[0] else super().first_rule

"""`pure.simulate`: draw a cohort and pack it inside a JAX program, in shapes fixed beforehand with room to spare."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.arrays import fresh
from tsm_jax.core.likelihoods.histories import Histories
from tsm_jax.core.likelihoods.last_interval import IntervalRows
from tsm_jax.core.likelihoods.rows import power_of_two
from tsm_jax.core.likelihoods.tiles import Form, Tiles
from tsm_jax.data.columns.table import match_column
from tsm_jax.data.history import UNTESTED
from tsm_jax.errors import DataError
from tsm_jax.model.packing import tiling
from tsm_jax.model.packing.mixtures import Factors, all_factors, steps_of
from tsm_jax.model.simulation import programme
from tsm_jax.model.simulation.programme import Nature
from tsm_jax.model.simulation.scenarios import Columns, Scenario
from tsm_jax.model.statement import probabilities
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.risks.direct import Group
from tsm_jax.workflows.pure.cohorts import Cohort

_RARELY = 1e-6
"""The share of cohorts in which someone may have more visits than there is room for."""
_PILOT = 4096


class _Histories(NamedTuple):
    """What `History` has, with the same number of rows for everyone. The spare ones are untested."""

    time: Array
    finding: Array
    truncated: Array
    first: Array
    last: Array
    negatives: Array
    first_test: Array
    companions: Array
    selecting: Array
    interval_censored: None = None

    @classmethod
    def of(cls, rounds: programme.Rounds, truncated: bool) -> "_Histories":
        (count, n), findings = rounds.time.shape, rounds.finding * rounds.attended
        first, is_test = count * jnp.arange(n), findings != UNTESTED
        last = first + count - 1 - jnp.argmax(rounds.attended[::-1], axis=0)
        first_test = jnp.where(is_test.any(axis=0), first + jnp.argmax(is_test, axis=0), last)
        flat = rounds.time.T.ravel(), findings.T.ravel()
        selected, negatives = jnp.full(n, truncated), jnp.sum(findings == 1, axis=0)
        return cls(*flat, selected, first, last, negatives, first_test, 0 * negatives, selected.astype(int))


@dataclass(frozen=True, eq=False)
class Simulator:
    structure: Structure
    scenario: Scenario
    n: int
    pilot: Cohort
    """One that was packed on the host."""
    candidates: int
    """How many to draw. Where not all join, enough if half as many do as under the scenario's own truth."""

    @classmethod
    def of(cls, structure: Structure, scenario: Scenario, n: int, pilot: Cohort) -> "Simulator":
        plan = scenario.visits
        if not plan.truncated and not (plan.first and (scenario.symptomatic or structure.model.symptomatic)):
            return cls(structure, scenario, n, pilot, n)
        trial = programme.screen(scenario, Nature.of(scenario), programme.Dice(0), programme.BATCH)
        return cls(structure, scenario, n, pilot, math.ceil(2 * (n + 50) / trial.joins.mean()))

    def _design(self, part: str, columns: Columns) -> Array:
        """(terms, people), in the user's units."""
        rows = []
        for term in self.structure.design(part).terms:
            names = [match_column(factor, columns) for factor in term.split(":")]
            if None in names:
                raise DataError(
                    f"pure.simulate takes formulas of plain columns and their products, not the term {term!r}. Draw "
                    "the cohorts with tsm.simulate, and give each to pure.pack."
                )
            rows.append(math.prod(jnp.asarray(columns[name], float) for name in names if name))
        return jnp.stack(jnp.broadcast_arrays(*rows))

    def _working_design(self, part: str, columns: Columns) -> Array:
        return self.structure.design(part).standardiser.T @ self._design(part, columns)

    def _nature(self, full: Array) -> Nature:
        """The model's own, from a full vector in the user's units."""
        parts, model = {part.name: part for part in self.structure.parts}, self.structure.model

        def value(name: str, columns: Columns) -> Any:
            if name not in parts:
                return fresh(self.structure.fixed_chances.get(name))
            scalars = {scalar: full[place] for scalar, place in parts[name].scalar_at.items()}
            return parts[name].given(full[parts[name].beta] @ self._design(name, columns), **scalars)

        return Nature(value, model.loadings or (0.0, 0.0), model.symptomatic)

    @cached_property
    def _rounds(self) -> int:
        plan = self.scenario.visits
        follow_up = plan.mean_follow_up * math.log(self.n / _RARELY)
        usual = follow_up / ((plan.min_gap + plan.max_gap) / 2)
        return 2 + math.ceil(min(usual + 3 * usual**0.5, (plan.max_time or np.inf) / plan.min_gap))

    def _steps_for(self, tests: Any) -> Any:
        """At most, for a history with so many tests."""
        acting = probabilities(self.structure.model)
        each = tests + 2 if "test_sensitivity" in acting else 1 + 0 * tests
        return (tests + 1) * (each + 2) // 2 if "state3_sensitivity" in acting else each

    @cached_property
    def _steps(self) -> int:
        """Room for a cohort in which nobody's visits are cut short by a finding."""
        plan = self.scenario.visits
        follow_ups = -plan.mean_follow_up * np.log((np.arange(_PILOT) + 0.5) / _PILOT)
        tests = 2 + np.minimum(follow_ups, plan.max_time or np.inf) / ((plan.min_gap + plan.max_gap) / 2)
        steps = self._steps_for(tests) + self._steps_for(1) * (self.candidates > self.n)
        return math.ceil(self.n * steps.mean() + 6 * self.n**0.5 * steps.std() + self._steps_for(self._rounds))

    def _tiles(self, history: Any, designs: dict[str, Array], every: Factors, counts: Array, form: Form) -> Tiles:
        """Each step has cells of its own. A tile holds the factors that begin in its stretch of the steps."""
        longest = self._steps_for(self._rounds + 1)
        width = max(512, power_of_two(2 * longest))
        # Those that do not count come last, and one more after them, so that padding is never part of a real one.
        order = jnp.append(jnp.argsort(~counts, stable=True), 0)
        factors = every.take(order)
        steps = steps_of(self.structure.model, history, factors, form, room=self._steps)
        total = jnp.sum(steps.factor < counts.sum())
        marks = jnp.arange(0, self._steps + width - longest, width - longest)
        bounds = jnp.where(marks < total, jnp.searchsorted(steps.factor, steps.factor[marks]), total)
        step = bounds[:-1, None] + jnp.arange(width)
        is_real = step < bounds[1:, None]
        step, cell = step * is_real, jnp.broadcast_to(jnp.arange(width), step.shape)
        subtracts = ~jnp.isnan(steps.earlier[step])
        of_cell, right = step, steps.right[step]
        if "state3_sensitivity" in probabilities(self.structure.model):
            of_cell = jnp.hstack([step, step])
            right = jnp.hstack([right, jnp.where(subtracts, steps.earlier[step], right)])
        at = tiling.Placement(step, is_real, cell, jnp.where(subtracts, width + cell, -1), of_cell, right)
        tiles = tiling.assembled(self.structure, designs, factors, steps, at, form, (longest - 1).bit_length())
        return replace(tiles, weight=jnp.where(total < self._steps, tiles.weight, jnp.nan))

    def _histories(self, people: Columns, rounds: programme.Rounds, designs: dict[str, Array]) -> Histories:
        plan, pilot = self.scenario.visits, self.pilot.likelihood
        history: Any = _Histories.of(rounds, plan.truncated)
        changing = rounds.columns | {plan.clock: rounds.time + (plan.baseline_age or 0)}
        visits = {name: jnp.repeat(values, len(rounds.time)) for name, values in people.items()}
        visits |= {name: jnp.nan_to_num(values.T.ravel()) for name, values in changing.items()}
        designs = designs | {p.name: self._working_design(p.name, visits) for p in self.structure.parts if p.per_test}
        every, by_form = all_factors(self.structure.model, history)
        groups = tuple(self._tiles(history, designs, every, counts, form) for form, counts in by_form.items())
        assert isinstance(pilot, Histories)
        return replace(pilot, groups=groups, findings=jnp.sum(history.finding > 1, dtype=float))

    def _last_intervals(self, rounds: programme.Rounds, designs: dict[str, Array]) -> Any:
        findings, times = rounds.finding * rounds.attended, rounds.time / self.structure.time_scale
        state = findings.max(axis=0)
        left, right = (times * (findings == 1)).max(axis=0), (times * (findings > 1)).max(axis=0)
        left, width = jnp.where((left > 0) | (state > 1), left, 1), jnp.where(state > 1, right - left, 1)
        ones, person = jnp.ones(self.n), jnp.arange(self.n)
        everyone = IntervalRows(tuple(designs.values()), person, ones, None, True, left, width, state == 3, 0 * ones)

        def rows(like: Any, belongs: Array) -> IntervalRows:
            order = jnp.argsort(~belongs, stable=True)
            index = order[jnp.where(jnp.arange(like.capacity) < belongs.sum(), jnp.arange(like.capacity), 0)]
            own = everyone.each(lambda array: array[..., index], belongs.sum())
            return replace(own, needs_quadrature=like.needs_quadrature)

        groups = map(rows, self.pilot.likelihood.groups, (state == 1, state > 1))
        return replace(self.pilot.likelihood, groups=tuple(groups))

    def __call__(self, key: Array, full: Array | None) -> Cohort:
        """With no events, no room or impossible parameters, the weights are NaN, so that no fit of it is `ok`."""
        if self.structure.model.fixed_draw is not None:
            raise DataError("pure.simulate draws each person's common cause afresh. Leave out fixed_draw.")
        nature = Nature.of(self.scenario) if full is None else self._nature(full)
        drawn = programme.screen(self.scenario, nature, programme.KeyedDice(key, self._rounds), self.candidates)
        who = jnp.argsort(~drawn.joins, stable=True)[: self.n]
        people, rounds = jax.tree.map(lambda values: jnp.asarray(values)[..., who], (drawn.people, drawn.rounds))
        designs = {part.name: self._working_design(part.name, people) for part in self.structure.personal}
        if isinstance(self.pilot.likelihood, Histories):
            likelihood = self._histories(people, rounds, designs)
        else:
            likelihood = self._last_intervals(rounds, designs)
        is_sound = drawn.is_over & (drawn.joins.sum() >= self.n) & jnp.any(rounds.attended & (rounds.finding > 1))
        is_sound &= full is None or jnp.isfinite(full).all()
        likelihood = likelihood.each(lambda rows: replace(rows, weight=jnp.where(is_sound, rows.weight, jnp.nan)))
        count = self.n if self.structure.personal_variables else 1
        group = Group(tuple(designs.values()), jnp.full(self.n, 1 / count)).take(slice(count))  # type: ignore[arg-type]
        return fresh(replace(self.pilot, likelihood=likelihood, people=group.padded(self.pilot.people.size)))

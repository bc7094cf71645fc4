"""Simulate a graph's cohort: people move and are tested one event at a time, with no use of the forward pass."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from tsm_jax import limits
from tsm_jax.core.chances import Chance
from tsm_jax.core.graphs.shares import shared_out
from tsm_jax.core.laws import Time
from tsm_jax.data.cohort import Data
from tsm_jax.data.columns.times import AS_NUMBERS
from tsm_jax.data.panels.reading import AS_PANEL, panel_in
from tsm_jax.errors import DataError
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.model.graphs.shape import TIME_IN_STATE, shape_of
from tsm_jax.model.simulation.graph_scenarios import GraphScenario
from tsm_jax.model.simulation.scenarios import Columns

_BATCH, _MOST_EVENTS = 4096, 5000
_UNTESTED = -1


class Visits(NamedTuple):
    table: pd.DataFrame
    """With each row's true `state`."""

    def frame(self, scenario: GraphScenario, latent: bool) -> pd.DataFrame:
        """With the arguments that read it in its `attrs`."""
        plan, table = scenario.visits, self.table.drop(columns=[] if latent else "state")
        columns = {"person": "id", "time": plan.clock, "finding": "finding", "untested": "untested"}
        others = {"baseline": plan.baseline_age or 0, "truncated": plan.truncated, "date_format": AS_NUMBERS}
        table.attrs = {AS_PANEL: columns | others, "synthetic": True}
        return table

    def data(self, scenario: GraphScenario, without_prevalent: bool) -> Data:
        frame = self.frame(scenario, latent=False)
        return panel_in(frame, **frame.attrs[AS_PANEL])


def _time_given(law: Time, reached: Array, exponential: Array) -> Array:
    """A draw from the law, given that it is beyond `reached`."""
    log_above = law.log_tail(reached, True) - exponential
    upper = log_above < np.log(0.5)
    z = law.error.tail_quantile(jnp.where(upper, log_above, jnp.log(-jnp.expm1(log_above))), upper)
    return jnp.maximum(jnp.exp(law.log_time(z)), reached)


class _Lives:
    """A batch of people, each with her state and the next move that lies ahead of her."""

    def __init__(self, scenario: GraphScenario, rng: np.random.Generator) -> None:
        self._scenario, self._rng, self._parts = scenario, rng, scenario.parts
        self.graph, self.people = shape_of(scenario.model(), set()), scenario.draw_covariates(rng, _BATCH)
        self.state, self.target = np.zeros((2, _BATCH), int)
        self.entered, self.due = np.zeros((2, _BATCH))
        of_all = [start for start in self.graph.starts if start.among is None]
        state = self._pick(0, {start.state: start.part for start in of_all}, self.people)
        for start in (start for start in self.graph.starts if start.among is not None):
            state = np.where(state == start.among, self._pick(state, {start.state: start.part}, self.people), state)
        self.enter(np.ones(_BATCH, bool), state, self.entered)

    def _chance(self, part: str, columns: Columns) -> Chance:
        truth = self._parts[part]
        return Chance.fixed_at(truth) if isinstance(truth, float) else truth.given(columns)

    def _pick(self, otherwise: Any, parts: dict[int, str], columns: Columns) -> np.ndarray:
        picked, left = np.zeros(_BATCH, int) + otherwise, self._rng.random(_BATCH)
        for state, share in zip(parts, shared_out([self._chance(p, columns) for p in parts.values()])[1], strict=True):
            picked, left = np.where((left >= 0) & (left < share), state, picked), left - share
        return picked

    def enter(self, who: np.ndarray, state: np.ndarray, time: np.ndarray) -> None:
        self.state, self.entered = np.where(who, state, self.state), np.where(who, time, self.entered)
        self.due[who] = np.inf
        for way in (way for way in self.graph.ways if np.any(who & (self.state == way.source))):
            truth = self._parts[way.part]
            origin = self.entered * truth.from_entry
            inputs = truth.given(self.people), self.entered - origin, self._rng.exponential(size=_BATCH)
            when = origin + parallel.call(_time_given, *inputs, brief=True)
            wins = who & (self.state == way.source) & (when < self.due)
            if way.never is not None:
                wins &= self._rng.random(_BATCH) >= self._chance(way.never, self.people).probability
            self.due[wins], self.target[wins] = when[wins], way.target

    def test(self, time: np.ndarray, columns: Columns) -> np.ndarray:
        columns, found = self.people | columns | {TIME_IN_STATE: time - self.entered}, self.state
        for state in range(self.graph.states):
            wrong = {each.finding: each.part for each in self.graph.misreports_of(state)}
            found = np.where(self.state == state, self._pick(state, wrong, columns), found)
        return found


def _batch(scenario: GraphScenario, rng: np.random.Generator) -> pd.DataFrame:
    """The rows of those who join. Follow-up ends with an untested row, if the graph has an exact state."""
    plan, model, lives = scenario.visits, scenario.model(), _Lives(scenario, rng)
    states, graph, rows = np.array([*model.states, "untested"], object), lives.graph, []
    treated = np.array([model.states.index(model.treated[name]) if name in model.treated else -1 for name in states])
    is_final = [
        name in plan.stop_at or (i in graph.exact and treated[i] < 0 and not graph.ways_out(i))
        for i, name in enumerate(states)
    ]

    def rounded(times: np.ndarray) -> np.ndarray:
        return times if plan.decimals is None else times.round(plan.decimals)

    def record(who: np.ndarray, time: np.ndarray, finding: np.ndarray, columns: Columns) -> None:
        own = {name: values for name, values in (lives.people | columns).items() if name != "Intercept"}
        row = {
            plan.clock: time + (plan.baseline_age or 0),
            "finding": states[finding],
            **own,
            "state": states[lives.state],
        }
        rows.append(pd.DataFrame(row).rename_axis("id")[who])
        lives.enter(who & (treated[finding] >= 0), treated[finding], time)
        followed[who & np.array(is_final)[finding]] = False

    earliest, latest = plan.first or (0.0, 0.0)
    visit = rounded(rng.uniform(earliest, latest, _BATCH))
    end = rounded(np.minimum(visit + rng.exponential(plan.mean_follow_up, _BATCH), plan.max_time or np.inf))
    followed, joined, untested = np.ones(_BATCH, bool), np.zeros(_BATCH, bool), np.full(_BATCH, _UNTESTED)
    for _ in range(_MOST_EVENTS):
        if not followed.any():
            return pd.concat(rows).reset_index().sort_values("id", kind="stable")
        columns, now = scenario.draw_covariates(rng, _BATCH, per_visit=True), np.minimum(visit, end)
        moving, due = followed & (lives.due < now), lives.due.copy()
        lives.enter(moving, lives.target.copy(), due)
        shown = moving & np.isin(lives.state, graph.exact)
        followed &= joined | ~shown
        record(shown & joined, due, lives.state.copy(), columns)

        visiting, leaving = (followed & ~moving & is_so for is_so in (visit <= end, visit > end))
        is_tested = joined | ((rng.random(_BATCH) < plan.tested_first) & (plan.first is not None))
        finding = np.where(is_tested & ~np.isin(lives.state, graph.exact), lives.test(visit, columns), untested)
        followed &= ~(visiting & ~joined & (finding != 0) & plan.truncated)
        record(visiting & followed, visit, finding, columns)
        record(leaving & bool(graph.exact), end, untested, columns)
        joined, followed = joined | visiting, followed & ~leaving
        visit = np.where(visiting, rounded(visit + rng.uniform(plan.min_gap, plan.max_gap, _BATCH)), visit)
    raise DataError(f"Some people have over {_MOST_EVENTS:,} moves and visits. Slow the transitions, or set max_time.")


def simulate_panel(scenario: GraphScenario, n: int, seed: tuple[int, ...]) -> Visits:
    rng, batches, joined = np.random.default_rng(devices.random_key(*seed, 3)), [], 0
    while joined < n:
        batch = _batch(scenario, rng)
        if (count := batch["id"].nunique()) < _BATCH / 100:
            raise DataError("Under 1% of the people can join, for an exact state or a finding. Let them join earlier.")
        if len(batch) / count * n > limits.ROWS:
            raise DataError(f"{n:,} such people would have more than {limits.ROWS:,} visits. Lower n.")
        batches.append(batch.assign(id=joined + 1 + pd.factorize(batch["id"])[0]))
        joined += count
    table = pd.concat(batches, ignore_index=True)
    return Visits(table[table["id"] <= n])

"""Gather the histories that `model/simulation/programme.py` draws into a cohort: a table of visits, or ready to fit."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data.cohort import Data, select
from tsm_jax.data.columns.table import RowNames
from tsm_jax.data.columns.times import AS_NUMBERS
from tsm_jax.data.history import UNTESTED, History
from tsm_jax.data.intervals.reading import AS_VISITS
from tsm_jax.data.wording import wording_of
from tsm_jax.errors import DataError
from tsm_jax.inference.runtime import devices
from tsm_jax.model.simulation import programme
from tsm_jax.model.simulation.scenarios import Columns, Scenario

_LABELS = np.array(["untested", "1", "2", "3"], object)


class Histories(NamedTuple):
    people: Columns
    lives: programme.Lives
    person: np.ndarray
    """(visits,), as are the rest."""
    time: np.ndarray
    finding: np.ndarray
    columns: Columns

    def frame(self, scenario: Scenario, latent: bool) -> pd.DataFrame:
        """One row per visit, with the arguments that read it in its `attrs`."""
        plan = scenario.visits
        table = pd.DataFrame(
            {"id": self.person + 1, plan.clock: self.time + (plan.baseline_age or 0), "finding": _LABELS[self.finding]}
            | {name: self.people[name][self.person] for name in scenario.columns}
            | {name: self.columns[name] for name in scenario.visit_columns}
            | {name: values[self.person] for name, values in self.lives._asdict().items() if latent}
        )
        table.attrs[AS_VISITS] = {
            "person": "id",
            "time": plan.clock,
            "finding": "finding",
            "untested": "untested",
            "baseline": plan.baseline_age or 0,
            "prevalent": "keep",
            "truncated": plan.truncated,
            "date_format": AS_NUMBERS,
        }
        return table

    def data(self, scenario: Scenario, without_prevalent: bool) -> Data:
        """What reading the `frame` gives a model, in a twentieth of the time."""
        plan, count, is_tested = scenario.visits, len(self.lives.onset), self.finding != UNTESTED
        changing = {name: self.columns[name] for name in scenario.visit_columns}
        changing[plan.clock] = self.time + (plan.baseline_age or 0)
        columns = pd.DataFrame({name: np.where(is_tested, values, np.nan) for name, values in changing.items()})
        history = History(self.person, self.time, self.finding, np.full(count, plan.truncated), columns)
        state = np.maximum(self.finding[history.last], 1)
        left = np.maximum.reduceat(self.time * (self.finding == 1), history.first)
        right = np.where(state > 1, self.time[history.last], np.inf)
        own = {name: self.people[name] for name in scenario.columns}
        own |= {name: changing[name][history.first] for name in scenario.visit_columns}
        if without_prevalent and not plan.truncated:
            at_baseline = (self.time[history.first_test] == 0) & (self.finding[history.first_test] == 1)
            history = replace(history, truncated=at_baseline)
        numbers, wording = (
            np.arange(1, count + 1),
            wording_of({"baseline": plan.baseline_age or 0}, plan.clock, False, False, self.time[history.last]),
        )
        covariates, rows = pd.DataFrame(own, range(count), dtype=float), RowNames(numbers, numbers, "person")
        data = Data(left, right, state, covariates, rows, synthetic=True, _history=history, _wording=wording)
        return select(data, right > 0) if without_prevalent else data


def _of_those_who_join(screened: programme.Screened, before: int, n: int) -> Histories:
    """As many as are still wanted, when so many have joined `before`."""
    joining = np.flatnonzero(screened.joins)
    if len(joining) < len(screened.joins) / 100:
        raise DataError("Under 1% of the people can join, for symptoms or a finding. Let them join earlier.")
    if np.count_nonzero(screened.rounds.attended & screened.joins) / len(joining) * n > limits.ROWS:
        raise DataError(f"{n:,} such people would have more than {limits.ROWS:,} visits. Lower n.")
    who = joining[: n - before]
    person, round_ = np.nonzero(screened.rounds.attended[:, who].T)
    people, lives = jax.tree.map(lambda values: values[who], (screened.people, screened.lives))
    _, *visits = jax.tree.map(lambda values: values[round_, who[person]], screened.rounds)
    return Histories(people, lives, before + person, *visits)


def simulate_histories(scenario: Scenario, n: int, seed: tuple[int, ...]) -> Histories:
    """People are drawn in batches, until enough have joined."""
    dice, nature = programme.Dice(devices.random_key(*seed, 2)), programme.Nature.of(scenario)
    all_join = not (scenario.visits.truncated or scenario.symptomatic)
    batches, joined = [], 0
    while joined < n:
        size = min(programme.BATCH, n - joined) if all_join else programme.BATCH
        batches.append(_of_those_who_join(programme.screen(scenario, nature, dice, size), joined, n))
        joined += len(batches[-1].lives.onset)
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *batches)

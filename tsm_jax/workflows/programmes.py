"""Simulate whole histories: people's lives, and what a programme with fallible tests sees of them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from tsm_jax import limits
from tsm_jax.core import intervals, latent
from tsm_jax.core.laws import Time
from tsm_jax.data.history import UNTESTED
from tsm_jax.data.reading import AS_VISITS
from tsm_jax.data.times import AS_NUMBERS
from tsm_jax.errors import DataError
from tsm_jax.inference import devices
from tsm_jax.model.scenarios import Scenario
from tsm_jax.quantities.incidence import share

_BATCH = 4096
"""People are drawn in batches of one size, until enough have joined."""
_LABELS = np.array(["untested", "1", "2", "3"], object)


class _Lives(NamedTuple):
    onset: np.ndarray
    """0 for the prevalent, and infinite for the immune."""
    progression: np.ndarray
    """0 for those in state 3 at baseline, and infinite for the indolent."""


def _log_times(key: Array, times: list[Time]) -> list[Array]:
    keys = jax.random.split(key, len(times))
    return [
        latent.draw(k, time, intervals.beyond(time, jnp.zeros(_BATCH))) for k, time in zip(keys, times, strict=True)
    ]


def _lives(scenario: Scenario, people: pd.DataFrame, rng: np.random.Generator) -> _Lives:
    course, cause = scenario.course(people), rng.standard_normal(_BATCH)
    laws = [time for time in (course.onset, course.progression) if time is not None]
    drawn = devices.call(_log_times, devices.random_key(int(rng.integers(2**62))), laws)
    with np.errstate(over="ignore"):
        x, t, *_ = *(np.exp(log + b * cause) for log, b in zip(drawn, scenario.loadings, strict=False)), np.inf
    chances = course.prevalent, course.prevalent_state3, course.immune, course.indolent
    prevalent, in_state3, immune, indolent = (rng.random(_BATCH) < share(chance) for chance in chances)
    return _Lives(
        np.select([prevalent, immune], [0, np.inf], x), np.select([prevalent & in_state3, indolent], [0, np.inf], t)
    )


def _test(scenario: Scenario, visit: pd.DataFrame, lives: _Lives, time: np.ndarray, rng: np.random.Generator) -> Any:
    """What a test at these times would find."""
    of_state2, of_state3 = (scenario.part(name, visit) for name in ("test_sensitivity", "state3_sensitivity"))
    state = 1 + (lives.onset <= time) * (1 + (lives.onset + lives.progression <= time))
    finds_state2 = 1 if of_state2 is None else of_state2.probability
    sensitivity = np.where(state == 3, finds_state2 if of_state3 is None else of_state3.probability, finds_state2)
    return np.where(rng.random(_BATCH) < sensitivity, state, 1)


def _screened(scenario: Scenario, people: pd.DataFrame, lives: _Lives, rng: np.random.Generator) -> pd.DataFrame:
    """The rows of those who join, round by round."""
    plan, rounds = scenario.visits, []
    symptoms = lives.onset + lives.progression if scenario.symptomatic else np.full(_BATCH, np.inf)

    def rounded(time: np.ndarray) -> np.ndarray:
        return time if plan.decimals is None else time.round(plan.decimals)

    def after_a_gap(time: np.ndarray) -> np.ndarray:
        return rounded(time + rng.uniform(plan.min_gap, plan.max_gap, _BATCH))

    def record(who: np.ndarray, time: np.ndarray, finding: Any, visit: pd.DataFrame) -> None:
        rounds.append(visit.assign(**{"id": np.arange(_BATCH), plan.clock: time, "finding": finding})[who])

    earliest, latest = plan.first or (0, 0)
    time = rounded(rng.uniform(earliest, latest, _BATCH))
    tested, second = rng.random(_BATCH) < plan.tested_first * (plan.first is not None), after_a_gap(time)
    first_test = np.where(tested, time, second)
    end = np.minimum(first_test + rng.exponential(plan.mean_follow_up, _BATCH), plan.max_time or np.inf)
    end, going, last_seen = np.maximum(rounded(end), first_test), symptoms > time, time
    unfound = going.copy()
    while going.any():
        visit = pd.concat([people, scenario.draw_covariates(rng, _BATCH, per_visit=True)], axis=1)
        finding = np.where(tested, _test(scenario, visit, lives, time, rng), UNTESTED)
        record(going, time, finding, visit)
        unfound &= ~going | (finding <= 1)
        last_seen, time = np.where(going, time, last_seen), after_a_gap(time) if len(rounds) > 1 else second
        going, tested = going & unfound & (time <= end) & (time < symptoms), np.ones(_BATCH, bool)
    if scenario.symptomatic:
        exit_ = np.minimum(symptoms, end)
        record(unfound & (exit_ > last_seen), exit_, np.where(symptoms <= end, 3, UNTESTED), people)
    rows = pd.concat(rounds).sort_values("id", kind="stable")
    if plan.truncated:
        first_findings = rows[rows["finding"] != UNTESTED].groupby("id")["finding"].first()
        rows = rows[rows["id"].map(first_findings) == 1]
    return rows


def simulate_visits(scenario: Scenario, n: int, seed: tuple[int, ...], latent: bool) -> pd.DataFrame:
    """One row per visit, with the arguments that read it in its `attrs`."""
    rng, plan, batches, joined = np.random.default_rng(devices.random_key(*seed, 2)), scenario.visits, [], 0
    while joined < n:
        people = scenario.draw_covariates(rng, _BATCH)
        lives = _lives(scenario, people, rng)
        rows = _screened(scenario, people, lives, rng)
        if latent:
            rows = rows.assign(**{name: values[rows["id"]] for name, values in lives._asdict().items()})
        number, ids = pd.factorize(rows["id"])
        if len(ids) < _BATCH / 100:
            raise DataError("Under 1% of the people can join, for symptoms or a finding. Let them join earlier.")
        if len(rows) / len(ids) * n > limits.ROWS:
            raise DataError(f"{n:,} such people would have more than {limits.ROWS:,} visits. Lower n.")
        batches.append(rows.assign(id=joined + 1 + number))
        joined += len(ids)
    table = pd.concat(batches, ignore_index=True).query(f"id <= {n}")
    table = table.assign(
        finding=_LABELS[table["finding"]], **{plan.clock: table[plan.clock] + (plan.baseline_age or 0)}
    )
    table = table[["id", plan.clock, "finding", *table.columns.drop(["id", plan.clock, "finding"])]]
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

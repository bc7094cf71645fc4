"""Simulate a `Model`'s lives and visit histories, with fallible tests and symptoms. In NumPy, or inside a program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import latent
from tsm_jax.core.arrays import namespace, stack
from tsm_jax.core.chances import share
from tsm_jax.core.integrals import intervals
from tsm_jax.core.laws import Time
from tsm_jax.core.likelihoods.course import SENSITIVITIES, Course
from tsm_jax.data.history import UNTESTED
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.model.simulation.scenarios import Columns, Scenario

BATCH = 4096
"""On the host, people are drawn so many at a time. Another number would change every seed's cohort."""


class Nature(NamedTuple):
    """What is true of the disease and of the test."""

    part: Callable[[str, Columns], Any]
    """The value of a part for these people or tests, or None if there is no such part."""
    loadings: Any
    symptomatic: bool

    @classmethod
    def of(cls, scenario: Scenario) -> "Nature":
        return cls(scenario.part, scenario.loadings, scenario.symptomatic)


class Lives(NamedTuple):
    onset: Any
    """0 for the prevalent, and infinite for the immune."""
    progression: Any
    """0 for those in state 3 at baseline, and infinite for the indolent."""


class Rounds(NamedTuple):
    """Arrays (rounds, people). With symptoms, the last round is each person's exit."""

    attended: Any
    time: Any
    finding: Any
    columns: Columns
    """The covariates that are drawn at each visit."""


class Screened(NamedTuple):
    people: Columns
    lives: Lives
    rounds: Rounds
    joins: Any
    """(people,). The others had symptoms, or a finding, too early."""
    is_over: Any
    """Whether there were enough rounds."""


class _Waiting(NamedTuple):
    """Arrays (people,), before a round."""

    time: Any
    is_tested: Any
    comes: Any
    is_unfound: Any
    last_seen: Any


def _log_times(key: Array, times: list[Time]) -> list[Array]:
    keys = jax.random.split(key, len(times))
    return [latent.draw(k, t, intervals.beyond(t, jnp.zeros(len(t.mu)))) for k, t in zip(keys, times, strict=True)]


class Dice:
    """NumPy's random numbers for up to a `BATCH` of people.

    Each draw uses up a whole batch's numbers, so the first people's lives do not depend on how many are drawn.
    """

    def __init__(self, seed: Any) -> None:
        self._stream = np.random.PCG64(seed)
        self._numbers = np.random.Generator(self._stream)

    def random(self, n: int) -> np.ndarray:
        return self.uniform(0, 1, n)

    def uniform(self, low: float, high: float, n: int) -> np.ndarray:
        drawn = self._numbers.uniform(low, high, n)
        self._stream.advance(BATCH - n)  # a uniform number takes exactly one step, unlike the others
        return drawn

    def normal(self, mean: float, sd: float, n: int) -> np.ndarray:
        return self._numbers.normal(mean, sd, BATCH)[:n]

    def exponential(self, mean: float, n: int) -> np.ndarray:
        return self._numbers.exponential(mean, BATCH)[:n]

    def log_times(self, times: list[Time]) -> list[Any]:
        key, n = devices.random_key(int(self._numbers.integers(2**62))), len(times[0].mu)
        of_batch = [time._replace(mu=np.resize(time.mu, BATCH)) for time in times]  # type: ignore[arg-type]
        return [drawn[:n] for drawn in parallel.call(_log_times, key, of_batch)]

    def repeat(self, one_round: Callable[..., Any], waiting: _Waiting) -> tuple[_Waiting, list[Rounds]]:
        rounds = []
        while waiting.comes.any():
            waiting, seen = one_round(self, waiting)
            rounds.append(stack([seen]))
        return waiting, rounds


class KeyedDice:
    """The same from a JAX key, for any number of people and so many rounds."""

    def __init__(self, key: Array, rounds: int = 0) -> None:
        self._key, self._rounds = key, rounds

    def _next(self) -> Array:
        self._key, key = jax.random.split(self._key)
        return key

    def random(self, n: int) -> Array:
        return jax.random.uniform(self._next(), (n,))

    def uniform(self, low: float, high: float, n: int) -> Array:
        return low + (high - low) * self.random(n)

    def normal(self, mean: float, sd: float, n: int) -> Array:
        return mean + sd * jax.random.normal(self._next(), (n,))

    def exponential(self, mean: float, n: int) -> Array:
        return mean * jax.random.exponential(self._next(), (n,))

    def log_times(self, times: list[Time]) -> list[Any]:
        return _log_times(self._next(), times)

    def repeat(self, one_round: Callable[..., Any], waiting: _Waiting) -> tuple[_Waiting, list[Rounds]]:
        keys = jax.random.split(self._next(), self._rounds)
        waiting, rounds = jax.lax.scan(lambda waiting, key: one_round(KeyedDice(key), waiting), waiting, keys)
        return waiting, [rounds]


def _lives(nature: Nature, people: Columns, dice: Any, n: int) -> Lives:
    course, cause = Course(*(nature.part(name, people) for name in Course._fields)), dice.normal(0, 1, n)
    xp, drawn = namespace(cause), dice.log_times([time for time in course[:2] if time is not None])
    with np.errstate(over="ignore"):
        x, t, *_ = *(xp.exp(log + b * cause) for log, b in zip(drawn, nature.loadings, strict=False)), np.inf
    chances = course.prevalent, course.prevalent_state3, course.immune, course.indolent
    prevalent, in_state3, immune, indolent = (dice.random(n) < share(chance) for chance in chances)
    return Lives(
        xp.select([prevalent, immune], [0, np.inf], x), xp.select([prevalent & in_state3, indolent], [0, np.inf], t)
    )


def _test(nature: Nature, visit: Columns, lives: Lives, time: Any, dice: Any) -> Any:
    """What a test at these times would find."""
    xp, (of_state2, of_state3) = namespace(time), (nature.part(name, visit) for name in SENSITIVITIES)
    state = 1 + (lives.onset <= time) * (1 + (lives.onset + lives.progression <= time))
    finds_state2 = 1 if of_state2 is None else of_state2.probability
    sensitivity = xp.where(state == 3, finds_state2 if of_state3 is None else of_state3.probability, finds_state2)
    return xp.where(dice.random(len(time)) < sensitivity, state, 1)


def screen(scenario: Scenario, nature: Nature, dice: Any, n: int) -> Screened:
    """The scenario gives the covariates and the visits. Seeds are promises, so the order of the draws must stay."""
    plan, people = scenario.visits, scenario.draw_covariates(dice, n)
    lives = _lives(nature, people, dice, n)
    xp = namespace(lives)
    symptoms = lives.onset + lives.progression if nature.symptomatic else xp.full(n, np.inf)

    def rounded(time: Any) -> Any:
        return time if plan.decimals is None else time.round(plan.decimals)

    def after_a_gap(dice: Any, time: Any) -> Any:
        return rounded(time + dice.uniform(plan.min_gap, plan.max_gap, n))

    entry = rounded(dice.uniform(*(plan.first or (0, 0)), n))
    is_tested, second = dice.random(n) < plan.tested_first * (plan.first is not None), after_a_gap(dice, entry)
    first_test = xp.where(is_tested, entry, second)
    end = xp.minimum(first_test + dice.exponential(plan.mean_follow_up, n), plan.max_time or np.inf)
    end = xp.maximum(rounded(end), first_test)

    def one_round(dice: Any, now: _Waiting, following: Any = None) -> tuple[_Waiting, Rounds]:
        columns = scenario.draw_covariates(dice, n, per_visit=True)
        visit = people | columns | {plan.clock: now.time + (plan.baseline_age or 0)}
        finding = xp.where(now.is_tested, _test(nature, visit, lives, now.time, dice), UNTESTED)
        is_unfound = now.is_unfound & (~now.comes | (finding <= 1))
        time = after_a_gap(dice, now.time) if following is None else following
        comes = now.comes & is_unfound & (time <= end) & (time < symptoms)
        waiting = _Waiting(time, xp.ones(n, bool), comes, is_unfound, xp.where(now.comes, now.time, now.last_seen))
        return waiting, Rounds(now.comes, now.time, finding, columns)

    waiting, first = one_round(dice, _Waiting(entry, is_tested, symptoms > entry, symptoms > entry, entry), second)
    waiting, later = dice.repeat(one_round, waiting)
    if nature.symptomatic:
        exit_, blank = xp.minimum(symptoms, end), dict.fromkeys(first.columns, xp.full(n, np.nan))
        exits = waiting.is_unfound & (exit_ > waiting.last_seen)
        later.append(stack([Rounds(exits, exit_, xp.where(symptoms <= end, 3, UNTESTED), blank)]))
    rounds = jax.tree.map(lambda *pieces: xp.concatenate(pieces), stack([first]), *later)

    joins = first.attended
    if plan.truncated:
        findings = rounds.finding * rounds.attended
        joins = findings[xp.argmax(findings != UNTESTED, axis=0), np.arange(n)] == 1
    return Screened(people, lives, rounds, joins, ~waiting.comes.any())

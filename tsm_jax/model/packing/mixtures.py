"""Write each history as mixtures over its last test that worked, and those as the steps of `tiles`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from tsm_jax import limits
from tsm_jax.core.arrays import namespace
from tsm_jax.core.likelihoods.tiles import Close, Form, Move, Seen
from tsm_jax.data.history import ALSO_FOUND, History
from tsm_jax.errors import DataError
from tsm_jax.model.statement import Model, probabilities


class Factors(NamedTuple):
    """The factors of the likelihood. Each is a whole history, or the start of one that selected it."""

    person: np.ndarray
    negatives: np.ndarray
    """How many of her negative tests it has."""
    end: np.ndarray
    """Its last row."""
    finding: np.ndarray
    """1 for none."""
    weight: np.ndarray
    """1 for a history, and −1 for what it is conditional on."""

    def take(self, index: Any) -> "Factors":
        return Factors(*(column[index] for column in self))


class Mixtures(NamedTuple):
    """Each is over the first `negatives` tests of a person, and is about her state at the row `end`."""

    factor: np.ndarray
    """Which factor it is a part of. Those of one stand together."""
    negatives: np.ndarray
    end: np.ndarray
    seen: np.ndarray
    found: np.ndarray
    """Whether the test at `end` must have worked."""
    since_last_test: np.ndarray
    """Whether state 3 began after the last of its negative tests."""
    close: np.ndarray


class Steps(NamedTuple):
    factor: np.ndarray
    move: np.ndarray
    left: np.ndarray
    right: np.ndarray
    unseen: np.ndarray
    seen: np.ndarray
    earlier: np.ndarray
    """The `right` of the cell to subtract, or NaN."""
    close: np.ndarray
    test_row: np.ndarray
    """The row whose covariates the test's sensitivity reads."""
    closing_row: np.ndarray
    """The same for the sensitivity to state 3."""


def all_factors(model: Model, history: History) -> tuple[Factors, dict[Form, Any]]:
    """Two for each person, and by the form of their cells, which of them count."""
    xp = namespace(history.time)
    people, finding = xp.arange(len(history.first)), xp.maximum(history.finding[history.last], 1)
    whole = Factors(people, history.negatives, history.last, finding, xp.ones(len(people)))
    first = xp.where(history.truncated, history.first_test, history.first)
    selection = Factors(people, history.selecting, first, xp.ones_like(finding), -whole.weight)
    selects = history.truncated | (model.symptomatic & (history.time[first] > 0))
    informative = ~history.truncated | (first + history.selecting <= history.last)
    informative &= model.symptomatic | (history.negatives > 0) | (finding > 1)
    factors = Factors(*map(xp.concatenate, zip(whole, selection, strict=True)))
    counts = xp.concatenate([informative, informative & selects])

    if model.progression is None:
        forms = {Form.HEALTHY: factors.finding == 1, Form.PAST_ONSET: factors.finding > 1}
    elif model.symptomatic:
        forms = {Form.STATES: factors.finding < 3, Form.SYMPTOMS: factors.finding == 3}
        if history.interval_censored is not None:
            forms[Form.SYMPTOMS_BETWEEN] = forms[Form.SYMPTOMS] & history.interval_censored[factors.person]
            forms[Form.SYMPTOMS] &= ~forms[Form.SYMPTOMS_BETWEEN]
    elif "state3_sensitivity" in probabilities(model):
        forms = {Form.STATES: factors.finding > 0}
    else:
        forms = {Form.HEALTHY: factors.finding == 1, Form.STATES: factors.finding > 1}
    return factors, {form: counts & which for form, which in forms.items()}


def _ragged(lengths: Any, room: int | None) -> tuple[Any, Any]:
    """For runs of these lengths laid end to end: each element's run, and its place in that.

    A JAX program has `room` for so many elements. It cuts off any more, or repeats the last.
    """
    if room is not None:
        ends, elements = jnp.cumsum(lengths), jnp.arange(room)
        runs = jnp.minimum(jnp.searchsorted(ends, elements, side="right"), len(lengths) - 1)
        return runs, jnp.minimum(elements - (ends - lengths)[runs], lengths[runs] - 1)
    if lengths.sum() > limits.HISTORY_STEPS:
        raise DataError(
            f"These histories need {lengths.sum():,} terms; the limit is {limits.HISTORY_STEPS:,}. Fit a random sample "
            "of the people. With state3_sensitivity, the terms grow with the square of a person's tests: fix it at 1, "
            "or leave it out."
        )
    run = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
    return run, np.arange(len(run), dtype=np.int32) - (np.cumsum(lengths) - lengths).astype(np.int32)[run]


class _Negatives:
    """Looks up the row of a person's k-th negative test, counting from 1. For k = 0 the answer means nothing."""

    def __init__(self, history: History) -> None:
        xp = namespace(history.time)
        self._rows = xp.append(0, xp.argsort(history.finding != 1, stable=True)).astype(np.int32)
        self._before = xp.cumsum(history.negatives) - history.negatives

    def __call__(self, person: np.ndarray, k: np.ndarray) -> np.ndarray:
        return self._rows[(self._before[person] + k).clip(max=len(self._rows) - 1)]


def _one_each(factors: Factors, form: Form) -> Mixtures:
    xp, count = namespace(factors), len(factors.person)
    found = (factors.finding > 1) & (form not in (Form.SYMPTOMS, Form.SYMPTOMS_BETWEEN))
    return Mixtures(
        xp.arange(count), factors.negatives, factors.end, factors.finding, found, found & False, xp.zeros(count)
    )


def _by_gap_of_state3(factors: Factors, history: History, certain: bool, room: int | None) -> Mixtures:
    """With two sensitivities: a mixture for each gap in which state 3 may have begun unnoticed, and one for the end.

    If tests are `certain` to find state 3, or state 2 was found, there is only the last.
    """
    xp = namespace(factors)
    lengths = xp.where(certain | (factors.finding == 2), 1, factors.negatives + 1)
    factor, place = _ragged(lengths, room)
    own, negative = factors.take(factor), _Negatives(history)
    is_last = place == lengths[factor] - 1
    negatives = xp.where(is_last, own.negatives, place)
    last_test = xp.where(own.finding > 1, own.end, negative(own.person, own.negatives))
    seen = xp.where(is_last, own.finding, Seen.STATE3)
    close = xp.select([~is_last, seen == Seen.STATE3], [Close.STATE3_MISSED, Close.STATE3_FOUND], Close.AS_IT_IS)
    end = xp.where(is_last, last_test, negative(own.person, place + 1))
    return Mixtures(factor, negatives, end, seen, seen == Seen.STATE2, seen == Seen.STATE3, close)


def subtracts(model: Model, form: Form) -> bool:
    """Whether some steps take one cell from another."""
    return "state3_sensitivity" in probabilities(model) or form is Form.SYMPTOMS_BETWEEN


def _with_companions(steps: Steps, history: History, own: Mixtures, beyond: np.ndarray) -> Steps:
    """A step that is `beyond` its mixture's own is for a companion. Given the state, that is one more toss."""
    xp, is_extra, by_state3_test = namespace(steps), beyond > 0, own.close == Close.STATE3_FOUND
    row = own.end - beyond.clip(min=0)
    found = history.finding[row] == ALSO_FOUND
    close = xp.where(by_state3_test, xp.where(found, Close.ALSO_FOUND, Close.ALSO_MISSED), steps.close)
    return steps._replace(
        move=xp.where(is_extra, xp.where(found, Move.FOUND, Move.MISSED), steps.move).astype(np.int8),
        close=xp.select([is_extra, by_state3_test & (beyond == 0)], [close, own.close], steps.close).astype(np.int8),
        test_row=xp.where(is_extra, row, steps.test_row),
        closing_row=row,
    )


def steps_of(model: Model, history: History, factors: Factors, form: Form, room: int | None = None) -> Steps:
    xp, acting, negative = namespace(factors), probabilities(model), _Negatives(history)
    if "state3_sensitivity" in acting:
        mixtures = _by_gap_of_state3(factors, history, acting["state3_sensitivity"] == 1, room)
    else:
        mixtures = _one_each(factors, form)
    misses = "test_sensitivity" in acting
    own_steps = 1 + misses * (mixtures.negatives + mixtures.found)
    may_miss = (misses & mixtures.found) | (mixtures.close == Close.STATE3_FOUND)
    lengths = own_steps + may_miss * history.companions[factors.person[mixtures.factor]]
    mixture, place = _ragged(lengths, room)
    own = Mixtures(*(column[mixture] for column in mixtures))
    person, found = factors.person[own.factor], place > own.negatives
    worked = xp.minimum(place, own.negatives) if misses else own.negatives
    worked_row = negative(person, worked)
    left = xp.where(worked > 0, history.time[worked_row], 0)
    if form is Form.SYMPTOMS_BETWEEN:
        earlier = xp.where(history.time[own.end - 1] > left, history.time[own.end - 1], np.nan)
    else:
        last_test = history.time[negative(person, own.negatives)]
        earlier = xp.where(own.since_last_test & (worked < own.negatives), last_test, np.nan)
    steps = Steps(
        factor=own.factor,
        move=xp.select([place == 0, found], [Move.START, Move.FOUND], Move.NEGATIVE).astype(np.int8),
        left=left,
        right=left if form is Form.HEALTHY else history.time[own.end],
        unseen=(worked == 0) & ("prevalent" in acting),
        seen=(own.seen * (form in (Form.STATES, Form.SYMPTOMS_BETWEEN))).astype(np.int8),
        earlier=earlier,
        close=xp.where(place == lengths[mixture] - 1, own.close, Close.NOT_YET).astype(np.int8),
        test_row=xp.where(found, own.end, worked_row),
        closing_row=own.end,
    )
    if room is not None or not history.companions.any():  # a simulated cohort has none
        return steps
    return _with_companions(steps, history, own, place + 1 - own_steps[mixture])

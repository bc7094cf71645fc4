"""`fit.check_fit(part="rounds")` and its warning: findings by round, age and covariate, and symptoms between tests.

Each test is predicted from the person's history up to it, and each stretch of time likewise. Observed less expected is
then a sum of uncorrelated terms, with a known variance. Everyone is computed under one central draw, and samples of
people show how the expected numbers vary over the others.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.data.cohort import Data, history_of, survey_of, weighed
from tsm_jax.data.history import History
from tsm_jax.data.panels.panel import Panel
from tsm_jax.errors import DataError, caution, warn
from tsm_jax.inference.runtime import devices
from tsm_jax.model.checks.admission import has_histories
from tsm_jax.model.packing.distinct import distinct
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.checks import binning, flagging
from tsm_jax.quantities.checks.central import central_draw, ratios_to_central
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Risks
from tsm_jax.quantities.risks.screened import Screened
from tsm_jax.quantities.risks.undiagnosed import States, Unfound

_ROUNDS = 8
_STATE2, _STATE3, _UNTESTED = 0, _ROUNDS, 2 * _ROUNDS
"""A person's counts: from these places on, each state by round; then symptoms before any test, and by stretch.
The last `_BANDS` count the same findings again, by the time since baseline. Where state 3 shows itself, its rounds
count the symptoms after each test."""
_BANDS = 5
_MOST_STRETCHES, _SLACK = 6, 1e-6
_DRAWS = 200
_ENOUGH = 10
_EXACT = 12
"""Times of symptoms with fewer different values are too few, or too rounded, to be split into stretches."""


class _Cuts(NamedTuple):
    stretches: np.ndarray
    """Of the time since the last test."""
    bands: np.ndarray
    """Of the time since baseline. Symptoms count in the band of the test before them."""

    @property
    def slots(self) -> int:
        return _UNTESTED + len(self.stretches) + 2 + _BANDS

    def band(self, times: np.ndarray) -> np.ndarray:
        return self.slots - _BANDS + np.searchsorted(self.bands, times)


class _Group(NamedTuple):
    variable: str
    label: str
    people: np.ndarray
    slots: slice


def _at_risk_from(screened: Screened, people: np.ndarray, done: np.ndarray | int) -> np.ndarray:
    """The time of her last negative test, when she has had so many; or of her first row."""
    rows, tested = screened.history.first[people], np.broadcast_to(np.greater(done, 0), people.shape)
    rows[tested] = screened.test_row(people[tested], np.broadcast_to(done, people.shape)[tested] - 1)
    return screened.history.time[rows]


def _likely_times(history: History) -> np.ndarray:
    """Of every row. Someone with symptoms within an interval was at risk for about half of it."""
    times = history.time.copy()
    if history.interval_censored is not None:
        rows = history.last[history.interval_censored]
        times[rows] = (times[rows - 1] + times[rows]) / 2
    return times


def _symptoms(unfound: Unfound, begin: np.ndarray, end: np.ndarray, cuts: np.ndarray) -> tuple[np.ndarray, States]:
    """The cumulative hazards (draws, people, stretches), and the states at the end."""
    states = [unfound.states(np.minimum(begin + cut, end)) for cut in (0, *cuts, np.inf)]
    free = np.log(np.maximum(np.stack([each.healthy + each.state2 for each in states], axis=-1), 1e-300))
    return np.maximum(-np.diff(free), 0), states[-1]._replace(state3=0 * states[-1].state3)


def _expected(screened: Screened, risks: Risks, everyone: np.ndarray, cuts: _Cuts) -> np.ndarray:
    """Means and variances of the counts, (2, draws, people, slots). What selected a person is left out."""
    history, moments = screened.history, np.zeros((2, len(risks.draws), len(everyone), cuts.slots))
    symptomatic, times = screened.structure.model.symptomatic, _likely_times(history)
    for done, places, unfound in screened.follow(risks, everyone):
        counts = done >= history.selecting[everyone[places]]
        counts &= symptomatic | (screened.tests[everyone[places]] > done)
        if not counts.any():
            continue
        places, unfound = places[counts], unfound.take(counts)
        people, tested = everyone[places], screened.tests[everyone[places]] > done
        rows = history.last[people]
        rows[tested] = screened.test_row(people[tested], done)
        if symptomatic:
            stretches, first = (cuts.stretches, _UNTESTED + 1) if done else (np.zeros(0), _UNTESTED)
            begin = _at_risk_from(screened, people, done)
            hazards, now = _symptoms(unfound, begin, times[rows], stretches)
            moments[:, :, places, cuts.band(begin)] += hazards.sum(axis=-1)
            moments[:, :, places, _STATE3 + np.clip(done - 1, 0, _ROUNDS - 1)] += hazards.sum(axis=-1) * (done > 0)
            moments[:, :, places, first : first + len(stretches) + 1] += hazards
        else:
            now = unfound.states(history.time[rows])
        finds, remaining = screened.sensitivities(risks, rows), np.maximum(sum(now), 1e-300)
        for first, found in ((_STATE2, finds.state2 * now.state2), (_STATE3, finds.of_state3 * now.state3)):
            chance = tested * found / remaining
            for slot in (first + min(done, _ROUNDS - 1), cuts.band(history.time[rows])):
                moments[..., places, slot] += np.array([chance, chance * (1 - chance)])
    return moments


def _earliest_symptoms(history: History) -> np.ndarray:
    """Each person's last row; or the one before, if her symptoms came at some time since."""
    is_interval = False if history.interval_censored is None else history.interval_censored
    return history.time[history.last - is_interval]


def _shared_stretches(earliest: np.ndarray, latest: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """For symptoms known only to lie in these intervals, as in a trial's table: the cuts that split none, and names."""
    ends = np.unique(np.append(earliest, latest).round(6)) if np.any(earliest < latest) else np.zeros(0)
    cuts = [end for end in ends if end > 0 and not np.any((earliest < end - _SLACK) & (end + _SLACK < latest))]
    if not (cuts := cuts[:_MOST_STRETCHES]):
        return np.zeros(0), ["any time"]
    return np.array(cuts), binning.names_between(cuts)


def _observed(screened: Screened, people: np.ndarray) -> tuple[np.ndarray, _Cuts, list[str], list[str]]:
    """The counts (people, slots), the cut points, and the names of the stretches and of the bands.

    `people` is how many each history stands for.
    """
    history, model, everyone = screened.history, screened.structure.model, np.arange(len(screened.tests))
    finding = np.minimum(history.finding[history.last], 3 if model.progression else 2)
    slot = np.where(finding == 3, _STATE3, _STATE2) + np.minimum(history.negatives, _ROUNDS - 1)
    cuts, names = np.zeros(0), ["any time"]
    if model.symptomatic:
        slot[finding == 3], after_test = _UNTESTED, (finding == 3) & (history.negatives > 0)
        since = (history.time[history.last] - _at_risk_from(screened, everyone, history.negatives))[after_test]
        if len(np.unique(since.round(6))) >= _EXACT and history.interval_censored is None:
            stretch, cuts = binning.binned(since, since, people[after_test], 4)
            slot[after_test], names = _UNTESTED + 1 + stretch.codes, list(stretch.categories)
        else:
            earliest = (_earliest_symptoms(history) - _at_risk_from(screened, everyone, history.negatives))[after_test]
            cuts, names = _shared_stretches(earliest, since)
            slot[after_test] = _UNTESTED + 1 + np.searchsorted(cuts, since - _SLACK)
    found, when = finding > 1, history.time[history.last]
    if model.symptomatic:
        when = np.where(finding == 3, _at_risk_from(screened, everyone, history.negatives), when)
    age = screened.structure.baseline_age or 0
    bands, band_cuts = binning.binned(age + when[found], age + when[found], people[found], _BANDS)
    every = _Cuts(cuts, band_cuts - age + 1e-9)
    counts = np.zeros((len(everyone), every.slots))
    counts[everyone[found], slot[found]] = counts[everyone[found], every.band(when[found])] = 1
    if model.symptomatic:
        counts[everyone[after_test], _STATE3 + np.minimum(history.negatives[after_test], _ROUNDS) - 1] = 1
    return counts, every, names, list(bands.categories)


def _groups(
    structure: Structure, data: Data, expected: np.ndarray, stretches: list[str], bands: list[str]
) -> list[_Group]:
    """Late rounds are pooled by their expected counts. Pooling by the observed ones would bias the test."""
    model, everyone, groups = structure.model, np.ones(len(expected), bool), []
    by_round = {"state 2 by round": _STATE2} if model.progression else {"findings by round": _STATE2}
    by_round |= {"state 3 by round": _STATE3} if model.progression and not model.symptomatic else {}
    by_round |= {"symptoms after each round": _STATE3} if model.symptomatic and structure.recipe.by_round else {}
    for variable, first in by_round.items():
        from_here_on = np.cumsum(expected[:, first : first + _ROUNDS].sum(axis=0)[::-1])
        last = max(int(np.sum(from_here_on >= _ENOUGH)), 1) - 1
        groups += [_Group(variable, str(k + 1), everyone, slice(first + k, first + k + 1)) for k in range(last)]
        groups.append(_Group(variable, f"{last + 1} or later", everyone, slice(first + last, first + _ROUNDS)))
    for slot, name in enumerate(["no test yet", *stretches] if model.symptomatic else [], _UNTESTED):
        groups.append(_Group("symptoms by time since a test", name, everyone, slice(slot, slot + 1)))
    history, first = history_of(data), expected.shape[1] - _BANDS
    starts = history.time[history.first if structure.baseline_age is None else history.first_test]
    if len(bands) > 1 and np.ptp(np.quantile(starts, [0.1, 0.9])) > 0:  # or else the rounds say the same
        variable = "findings by time since baseline" if structure.baseline_age is None else "findings by age"
        groups += [_Group(variable, name, everyone, slice(k, k + 1)) for k, name in enumerate(bands, first)]
    for name, grouping in binning.by_covariate(structure, data):
        groups += [
            _Group(f"findings by {name}", g, np.asarray(grouping == g), slice(first, None)) for g in grouping.categories
        ]
    return groups


def _p_values(table: pd.DataFrame, variance: np.ndarray, spread: np.ndarray) -> pd.Series:
    """Pearson's test by variable. A group loses the share of its degree of freedom that the fit has used up."""
    tested = np.maximum(table["observed"], table["expected"]) >= _ENOUGH
    variance = np.maximum(variance, 1)
    terms = {"chi": (table["observed"] - table["expected"]) ** 2 / variance, "free": 1 - np.fmin(spread / variance, 1)}
    sums = pd.DataFrame(terms).where(tested, 0, axis=0).groupby(table["variable"]).transform("sum")
    return special.chdtrc(np.maximum(sums["free"], 1), sums["chi"])


def judged(
    result: Result, table: pd.DataFrame, expected: np.ndarray, variance: np.ndarray, unit: Any, tails: list[float]
) -> pd.DataFrame:
    """The table of observed counts, with those `expected` (draws, groups). A design inflates a variance by `unit`."""
    table, spread = table.assign(expected=result.summarise(expected, [])[0]), result.uncertain(expected).var(axis=0)
    margins = special.ndtri(tails) * np.sqrt(unit * variance + spread)[:, None]
    table[["lower", "upper"]] = np.maximum(table[["expected"]].to_numpy() + margins, 0)
    as_if_independent = table.assign(observed=table["observed"] / unit, expected=table["expected"] / unit)
    table["p_value"] = _p_values(as_if_independent, variance / unit, spread / unit**2)
    table["flagged"] = table["p_value"] < flagging.FLAG_BELOW
    return table[(table["findings"] > 0) | (table["expected"] > 1e-6)].reset_index(drop=True)


@devices.single_threaded_blas()
def _work_out(result: Result, tails: list[float]) -> pd.DataFrame:
    structure, data, risks = result.structure, weighed(result.data), result.risks.for_work(heavy=True)
    survey, merged = survey_of(data), distinct(structure.model, data, by_history=True)
    screened, everyone = Screened.of(structure, merged.data), np.arange(len(merged.data))
    people = np.bincount(merged.kind, survey.count).round().astype(int)
    observed, cuts, stretches, bands = _observed(screened, people)
    central = central_draw(result)
    moments = _expected(screened, replace(risks, draws=central), everyone, cuts)[:, 0]
    groups = _groups(structure, data, survey.total[:, None] * moments[0, merged.kind], stretches, bands)

    def by_group(counts: np.ndarray, some: np.ndarray) -> np.ndarray:
        """From slots to groups, for these of the distinct people."""
        rows = merged.rows[some]
        return np.stack([counts[..., each.slots].sum(axis=-1) * each.people[rows] for each in groups], axis=-1)

    def totals(under: Risks, some: np.ndarray) -> np.ndarray:
        return merged.weights[some] @ by_group(_expected(screened, under, some, cuts)[0], some)

    observed, moments = by_group(observed, everyone), by_group(moments, everyone)
    mean, variance = merged.weights @ moments
    draws = replace(risks, draws=risks.draws[:: max(1, len(risks.draws) // _DRAWS)])
    expected = mean * ratios_to_central(totals, draws, central, len(everyone))
    unit = survey.inflation((observed - moments[0])[merged.kind], variance, data.state > 1)

    table = pd.DataFrame([group[:2] for group in groups], columns=["variable", "group"])
    table["findings"] = (people @ observed).round().astype(int)
    table["observed"] = merged.weights @ observed
    return judged(result, table, expected, variance, unit, tails)


def is_telling(data: Data) -> bool:
    return has_histories(data) and not isinstance(data, Panel) and not history_of(data).is_abridged


def check(result: Result, tails: list[float]) -> pd.DataFrame:
    """The columns of `progression_check.check`, with numbers of people in place of shares."""
    if not has_histories(result.data):
        raise DataError(
            "This check needs every test, and the fit was made from one row per person. Read the visits with "
            "tsm.read_visits (--person, --time, --finding), and fit again."
        )
    if not is_telling(result.data):
        warn("These histories seem to lack their earlier negative tests, so this check by round misleads.")
    return result.remembered(f"round check {tails}", lambda: _work_out(result, tails))


def notes(result: Result) -> list[str]:
    if not is_telling(result.data) or (row := flagging.worst_failure(check(result, requests.tails(0.95)))) is None:
        return []
    return [
        caution(
            f"{flagging.MISFIT} the {row['variable']}.",
            f"The group {row['group']!r} has {row['observed']:,.0f}, against {row['expected']:,.0f} expected.",
            "A part may be missing, such as missed findings, prevalent cases or indolent ones; or a law or formula may "
            "be wrong. Look at the check.",
            "fit.check_fit(part='rounds')",
        )
    ]

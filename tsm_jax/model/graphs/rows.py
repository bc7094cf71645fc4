"""What each row of a panel means under a graph, and the histories that the graph rules out."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.core.graphs.graph import downstream
from tsm_jax.core.graphs.steps import NOWHERE, Seen
from tsm_jax.data.cohort import history_of, row_names
from tsm_jax.data.columns.text import fold
from tsm_jax.data.panels.panel import Panel
from tsm_jax.errors import DataError, counted, listing, unknown
from tsm_jax.model.graphs.multistate import FIRST, Multistate, ends_of, pair_in, start_in, starts

_CAUSES = 5


class Meanings(NamedTuple):
    """Arrays (rows,), in order of person and time. The fields after `row` are those of `Steps`."""

    person: np.ndarray
    time: np.ndarray
    row: np.ndarray
    """Whose covariates it has: a row of the history."""
    seen: np.ndarray
    findings: np.ndarray
    moved_to: np.ndarray
    row_counts: np.ndarray
    wait_counts: np.ndarray
    unwatched: np.ndarray

    @classmethod
    def of_forecasts(cls, person: np.ndarray, time: np.ndarray, row: np.ndarray) -> "Meanings":
        """Times at which nothing is seen, and after which nobody watches."""
        zeros = np.zeros(len(time), int)
        return cls(person, time, row, zeros, zeros, zeros + NOWHERE, zeros > 0, zeros > 0, zeros == 0)

    def take(self, rows: np.ndarray) -> "Meanings":
        return Meanings(*(each[rows] for each in self))


def _state_named(finding: str, model: Multistate) -> int:
    places = [i for i, state in enumerate(model.states) if fold(state) == fold(finding)]
    if finding not in model.states and len(places) != 1:
        raise DataError(
            f"{unknown('finding', finding, model.states)} Findings, and those that either= lists, must be names of "
            "states. Map others with states= (--states), or name them in untested=, ends=, ignore= or either=."
        )
    return model.states.index(finding) if finding in model.states else places[0]


def named_states(model: Multistate, panel: Panel) -> list[list[int]]:
    """For each of the panel's findings, the states that it may name. The first is for no test."""
    occurring = np.bincount(history_of(panel).finding, minlength=1 + len(panel.findings))[1:] > 0
    members = [
        panel.either.get(name, [name]) * occurs for name, occurs in zip(panel.findings, occurring.tolist(), strict=True)
    ]
    return [[], *([_state_named(each, model) for each in own] for own in members)]


def _treatment(model: Multistate, label: str, named: list[int]) -> int:
    """Where this finding moves a person."""
    states = model.states
    if len(named) > 1 and any(states[each] in model.exact for each in named):
        raise DataError(f"{label!r} may be an exact state, whose entry must be known. Leave that out of either=.")
    targets = {model.treated.get(label, model.treated.get(states[each])) for each in named} or {None}
    if len(targets) > 1:
        raise DataError(
            f"{label!r} may be a finding that is treated, or one that is not treated alike. Say what follows it, as in "
            f"treated={{{label!r}: {next(filter(None, targets))!r}}}."
        )
    return NOWHERE if (target := targets.pop()) is None else states.index(target)


def _refuse_clashes(
    panel: Panel, person: np.ndarray, moment: np.ndarray, values: np.ndarray, what: str, remedy: str
) -> None:
    """Where the order of rows at one time would decide."""
    kinds = pd.Series(values).where(values != NOWHERE).groupby(moment).transform("nunique").to_numpy()
    if (who := np.isin(np.arange(len(panel)), person[kinds > 1])).any():
        raise DataError(f"One person has two findings at one time {what}, in {row_names(panel)(who)}. {remedy}")


def meanings_of(model: Multistate, panel: Panel) -> Meanings:
    history, named = history_of(panel), named_states(model, panel)
    for finding in (name for name in model.treated if name not in (*model.states, *panel.either)):
        raise DataError(unknown("finding in treated:", finding, [*model.states, *panel.either]))
    is_exact = np.array([any(model.states[each] in model.exact for each in own) for own in named])
    # At one time, the tests come first, and then the exact states in the order in which the graph leads to them.
    links = list(map(ends_of, model.transitions))
    onward = np.array([len(downstream(links, [model.states[each] for each in own])) for own in named]) * is_exact
    row = np.lexsort([-onward[history.finding], is_exact[history.finding], history.time, history.person])
    person, time, code = history.person[row], history.time[row], history.finding[row]
    confirmed = np.zeros(len(row), bool) if history.confirmed is None else history.confirmed[row]
    seen = np.select([code == 0, is_exact[code], confirmed], [Seen.NOTHING, Seen.ENTRY, Seen.TRUTH], Seen.TEST)
    own_state = np.array([own[0] if len(own) == 1 else NOWHERE for own in named])[code]
    treated = np.array([_treatment(model, *each) for each in zip(("", *panel.findings), named, strict=True)])[code]

    # A treatment waits for the other tests at its time.
    moment = np.cumsum((np.diff(person, prepend=-1) != 0) | (np.diff(time, prepend=-1) != 0))
    _refuse_clashes(panel, person, moment, treated, "that are treated in different ways", "Keep the one that decided.")
    due = pd.Series(treated).where(treated != NOWHERE).groupby(moment).transform("last").fillna(NOWHERE).to_numpy(int)
    is_entry, is_last = seen == Seen.ENTRY, np.diff(moment, append=-1) != 0
    moved_to = np.where(is_entry, np.where(treated == NOWHERE, own_state, treated), np.where(is_last, due, NOWHERE))

    place, first_test = np.arange(len(row)), np.full(len(panel), len(row))
    np.minimum.at(first_test, person[code > 0], place[code > 0])
    given = np.where(history.truncated | (model.start == FIRST), first_test, history.first - 1)
    if model.start == FIRST:
        begins = np.isin(place, first_test)
        at_first = np.where(np.isin(moment, moment[begins]) & (code > 0) & ~is_entry, code, NOWHERE)
        _refuse_clashes(panel, person, moment, at_first, "that differ, and are her first", "Give start shares.")
        if (vague := begins & (own_state == NOWHERE)).any():
            who = row_names(panel)(np.isin(np.arange(len(panel)), person[vague]))
            raise DataError(f"start='first' needs one state as each first finding, unlike {who}. Give start shares.")
        moved_to = np.where(begins & (moved_to == NOWHERE), own_state, moved_to)
        seen = np.where(begins, Seen.NOTHING, seen)
    is_given = place <= given[person]
    if model.start != FIRST:  # all tests at the time of enrolment selected her
        is_given |= ~is_entry & np.isin(moment, moment[is_given])
    masks = np.array([sum(1 << each for each in set(own)) for own in named])[code]
    waited = ~is_given & (place > history.first[person])
    return Meanings(person, time, row, seen, masks, moved_to, ~is_given, waited, np.zeros(len(row), bool))


def fallible_tests(model: Multistate, panel: Panel) -> np.ndarray:
    """The rows at which a finding may be wrong."""
    meanings = meanings_of(model, panel)
    return np.sort(meanings.row[meanings.seen == Seen.TEST])


class _Possible(NamedTuple):
    """Sets of states, as bits. Each table is by such a set."""

    at_baseline: int
    after_a_gap: np.ndarray
    reporting: np.ndarray
    """The states in which a test can give one of these findings."""
    leading_to: np.ndarray

    @classmethod
    def of(cls, model: Multistate) -> "_Possible":
        bit, sets = {state: 1 << i for i, state in enumerate(model.states)}, np.arange(1 << len(model.states))
        ways = [ends_of(name) for name, each in model.transitions.items() if each.never != 1]
        reach, reporting, leading_to = sets.copy(), sets.copy(), 0 * sets
        for source, target in ways * len(bit):
            reach |= bit[target] * (reach & bit[source] > 0) * (target not in model.exact)
            leading_to |= bit[source] * (sets & bit[target] > 0)
        chances = {
            pair_in(key, "as", model.states): model.seen_as.get(p, p) if isinstance(p, str) else p
            for key, p in model.seen_as.items()
        }
        for state in bit:
            if sum(p for (true, _), p in chances.items() if true == state and isinstance(p, float)) > 1 - 1e-9:
                reporting &= ~bit[state]
        for (state, finding), chance in chances.items():
            reporting |= bit[state] * (sets & bit[finding] > 0) * (chance != 0)
        begun = sum(bit[start_in(key, model.states)[0]] for key, share in starts(model).items() if share != 0)
        certain = [start_in(key, model.states) for key, share in starts(model).items() if share == 1]
        fixed = sum(s for key, s in starts(model).items() if isinstance(s, float) and key in model.states)
        emptied = sum(bit[among] for _, among in certain if among is not None) | (fixed > 1 - 1e-9)
        return cls((1 + begun) & ~emptied, reach, reporting, leading_to)


def _first_impossible(model: Multistate, rows: Meanings, people: int) -> np.ndarray:
    """Each person's first row that no path can give, or −1."""
    possible, failed = _Possible.of(model), np.full(people, -1)
    states, times = np.full(people, possible.at_baseline), np.zeros(people)
    number = np.arange(len(rows.person)) - np.searchsorted(rows.person, rows.person)
    for now in (np.flatnonzero(number == k) for k in range(number.max() + 1)):
        who, own = rows.person[now], rows.take(now)
        before = np.where(own.time > times[who], possible.after_a_gap[states[who]], states[who])
        allowed = [possible.reporting[own.findings], own.findings, possible.leading_to[own.findings] * own.wait_counts]
        after = before & np.select([own.seen == kind for kind in (Seen.TEST, Seen.TRUTH, Seen.ENTRY)], allowed, -1)
        failed[who] = np.where((after == 0) & (failed[who] < 0), now, failed[who])
        states[who], times[who] = np.where(own.moved_to == NOWHERE, after, 1 << own.moved_to.clip(0)), own.time
    return failed


def _remedy(model: Multistate, earlier: str, finding: str, at_once: bool) -> str:
    if at_once:
        return (
            "The two rows have one time, so no transition fits between them. Check her times and findings, or seen_as="
        )
    if not earlier and finding in model.exact:
        return (
            "People must join before entering an exact state. Add an untested row for when each came under observation"
        )
    if not earlier:
        return f"Give {finding!r} a share in start=, or use start='first', or an earlier baseline="
    if earlier == finding and finding in model.exact:
        return "A row with an exact state is the time of entering it. Give her later rows an untested finding"
    if earlier in model.states and not any(
        ends_of(name)[0] == model.treated.get(earlier, earlier) for name in model.transitions
    ):
        stuck_in = model.treated.get(earlier, earlier)
        return f"No way leads out of {stuck_in!r}. Check the times, or add a transition, or a wrong finding in seen_as="
    return (
        "If that can happen, add a transition that leads there, and see that no fixed chance of 0 or 1 bars it. If a "
        "test can be wrong, add it to seen_as="
    )


def problems(model: Multistate, panel: Panel) -> list[str]:
    history, names = history_of(panel), row_names(panel)
    if (long := history.last - history.first >= limits.PANEL_ROWS).any():
        return [
            f"{counted(long.sum(), 'people have')} more than the limit of {limits.PANEL_ROWS} rows: {names(long)}. "
            "Check their IDs, or keep fewer of their rows."
        ]
    rows = meanings_of(model, panel)
    failed, labels = _first_impossible(model, rows, len(panel)), np.array(["", *panel.findings], object)
    finding = pd.Series(labels[history.finding[rows.row]])
    tests = pd.DataFrame({"finding": finding, "time": rows.time}).where(finding != "")
    previous = tests.groupby(rows.person).shift().groupby(rows.person).ffill()
    earlier, at_once = previous["finding"].fillna(""), previous["time"] == rows.time
    table = pd.DataFrame({"earlier": earlier, "finding": finding, "at_once": at_once, "time": rows.time})
    faults = table.iloc[failed[failed >= 0]].groupby(["earlier", "finding", "at_once"])
    found = []
    for (before, then, is_tied), own in sorted(faults, key=lambda pair: -len(pair[1])):
        what = f"{then!r} after {before!r}" if before else f"{then!r} as their first finding"
        who, times = names(np.isin(failed, own.index)), listing((f"{time:.4g}" for time in own["time"]), 3)
        found.append(
            f"{counted(len(own), 'people have')} {what}, which this graph rules out: {who}, at time {times} since "
            f"baseline. {_remedy(model, str(before), str(then), bool(is_tied))}."
        )
    return found[:_CAUSES] + [f"There are {len(found) - _CAUSES} more kinds of such a fault."] * (len(found) > _CAUSES)

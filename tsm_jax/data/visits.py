"""Read visit histories."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data import cells, changes, checks, fates, identity, survey_columns, times, undeclared, wide
from tsm_jax.data.cohort import Data, doubts, history_of
from tsm_jax.data.covariates import Facts, facts_of, holds_integers, label_notes, other_columns
from tsm_jax.data.history import History
from tsm_jax.data.recipe import recipe_of
from tsm_jax.data.registry import ends, events, recalls, ties
from tsm_jax.data.sources import Source, is_synthetic, open_table
from tsm_jax.data.survey import ARRAYS, Survey
from tsm_jax.data.table import RowNames, Table, find_column
from tsm_jax.data.visit_table import Columns, Meanings, Visits, read_visit_table
from tsm_jax.data.wording import wording_of
from tsm_jax.errors import DataError, choose, listing, warn, within, yes_or_no


def _first_visits(table: Table, names: Columns, visits: Visits, used: pd.DataFrame, others: list[str]) -> Table:
    """One row for each person, filled from her enrolment: rows with no finding that are not later than her first visit.

    An undated row that stands after both that visit and another such row may be her exit, and is left. A first visit
    that is untested is also filled from her first test.
    """
    first, ignored = used.groupby("person").head(1), visits.frame[~visits.frame["observed"]]
    blank = ignored[cells.is_missing(table.frame[names.finding][ignored.index])]
    first_visit = first.assign(row=first.index).set_index("person")
    early = blank[~(blank["time"] > blank["person"].map(first_visit["time"]))].sort_index()
    below = early.index > early["person"].map(first_visit["row"])
    maybe_exit = early["time"].isna() & below & early.duplicated("person")
    first_test = used[used["state"] > 0].groupby("person").head(1).drop(first.index, errors="ignore")
    sources = pd.concat([early[~maybe_exit], first_test])
    late = changes.late_enrolments(table, used, visits.frame[visits.frame["state"] == 0], others)
    return changes.filled_in(table, first, {name: pd.concat([sources, late.get(name)]) for name in others})


def _history(table: Table, used: pd.DataFrame, per_visit: list[str]) -> History:
    used = ties.with_companions(used) if (used["test"] >= 0).any() else used.assign(finding=used["state"])
    person, finding = pd.factorize(used["person"])[0], used["finding"].to_numpy()
    rows = replace(table, frame=table.frame[per_visit]).take(used.index.to_numpy())
    columns = other_columns(replace(rows, frame=rows.frame[finding != 0]), []).reindex(rows.frame.index)
    history = History(person, used["time"].to_numpy(), finding, np.zeros(person[-1] + 1, bool), columns)
    censored = used["interval_censored"].to_numpy()[history.last]
    return replace(history, interval_censored=censored) if censored.any() else history


def _selected(history: History, visits: Visits, people: pd.Index, prevalent: str, truncated: bool) -> np.ndarray:
    """Who is in the data only because her first test was negative. A test before baseline selects nobody."""
    if not truncated:
        at_baseline = (history.time[history.first_test] == 0) & (history.finding[history.first_test] == 1)
        return at_baseline & (prevalent == "exclude")
    frame = visits.frame
    selected = ~people.isin(frame["person"][(frame["time"] < 0) & (frame["state"] > 0)])
    found_at_once = (history.finding[history.last] > 1) & (
        history.time[history.last] == history.time[history.first_test]
    )
    if (wrong := selected & ((history.finding[history.first_test] != 1) | found_at_once)).any():
        raise DataError(
            f"truncated=True says that everyone's first test was negative, but {wrong.sum():,} people have a finding "
            f"first, or no test: {listing(visits.ids[people[wrong]])}. Remove them, or leave out truncated "
            "(--truncated)."
        )
    return selected


def _people(
    table: Table, names: Columns, visits: Visits, prevalent: str, truncated: bool, survey: Survey | None
) -> Data:
    fate, excluded = fates.of_visits(visits, prevalent)
    is_used = np.isin(fate, fates.USED)
    used = visits.frame[is_used]
    by_person = used.groupby("person")
    state = by_person["state"].max().clip(lower=1)
    right = by_person["time"].last().where(state > 1, np.inf)
    was_negative = (used["state"] == 1) & (used["time"] < used["person"].map(right))
    left = used["time"].where(was_negative, 0).groupby(used["person"]).max().to_numpy()
    sampled = survey or Survey(np.ones(len(visits.ids), int))
    ids, flow = visits.ids[state.index], fates.flow(visits, fate, state, excluded, sampled.count)

    # A single ID is kept as text. The columns of a compound one are ordinary covariates.
    own = [names.time, names.finding, names.baseline, *(names.person if len(names.person) == 1 else ())]
    own += survey_columns.not_covariates(sampled.columns)
    others = [name for name in table.frame.columns if name not in own]
    first = _first_visits(table, names, visits, used, others)
    covariates = other_columns(first, own)
    changed, facts = changes.find(table, visits.frame, is_used, others), facts_of(first, covariates)
    facts |= {name: replace(facts[name], changes=each.people) for name, each in changed.items() if not each.with_time}
    of_changes, remarks = changes.in_words(changed, int(np.sum(by_person.size() > 1)))
    notes = [*visits.notes, *label_notes(table, covariates.select_dtypes(float)), *table.notes, *of_changes]
    notes += [*fates.doubts(visits, flow), *ends.doubts(table, names.finding, visits.frame, used)]
    notes += [*ties.doubts(table, visits.frame, others), *recalls.doubts(used, visits.window)]
    remarks = [*first.remarks, *remarks, *([times.IN_YEARS] if visits.dated else [])]
    if len(names.person) == 1:
        covariates.insert(0, names.person[0], pd.Categorical(ids))
        facts[names.person[0]] = Facts(integers=holds_integers(first, names.person[0]))

    history = _history(table, used, [*changed, *([] if visits.dated else [names.time])])
    history = replace(history, truncated=_selected(history, visits, state.index, prevalent, truncated))
    rows = RowNames(np.arange(1, len(state) + 1), ids, "person")
    data = Data(left, right.to_numpy(), state.to_numpy(), covariates, rows, (), flow, _facts=facts, _history=history)
    data, of_survey = survey_columns.attach(data, survey and survey.leaving(state.index.to_numpy()))
    remarks += of_survey
    data = replace(data, _doubts_if={"symptomatic": recalls.if_symptomatic(used), "risks": recalls.pending(used)})
    return replace(
        data,
        notes=(*notes, *undeclared.of_counts_and_weights(data), *checks.of_any(data), *remarks),
        _remarks=tuple(remarks),
    )


def _as_list(findings: Any) -> list[Any]:
    return list(findings) if isinstance(findings, Iterable) and not isinstance(findings, str) else [findings]


def read_visits(
    source: Source,
    *,
    person: str | Sequence[str],
    time: str | Sequence[str],
    finding: str | Sequence[str],
    states: Mapping[Any, int] | None = None,
    ignore: Iterable[Any] = (),
    untested: Iterable[Any] = (),
    baseline: str | float | None = None,
    prevalent: str = "refuse",
    truncated: bool = False,
    entry: str | None = None,
    ends: Iterable[Any] = (),
    events: Mapping[str, Any] | None = None,
    linked: Source | None = None,
    positive: Iterable[Any] | Mapping[Any, int] = (),
    window: float | None = None,
    test: str | None = None,
    ties: str = "refuse",
    interval_censored: Iterable[Any] = (),
    count: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely: str = "refuse",
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Data:
    """Read one row per visit, and cut each history at its first abnormal finding.

    The result's `flow` says how many people and visits went where. Covariates are those of a
    person's first visit from baseline on, but a sensitivity reads each visit's own. Dates become years of 365.25 days.

    Args:
        person: the column with the ID, or several that identify a person together.
        time, finding: column names. `time` holds numbers or dates. For a table with a pair of columns
            for each round, give two lists, or patterns such as "date_*" and "result_*".
        states: findings to states, if they are not 1, 2 and 3.
        ignore: findings whose rows are left out.
        untested: findings that mean "under observation, with no test", such as entry, exit or death.
        baseline: time 0, as a column or a number. By default, each person's first row. Without a
            `prevalent` part, the model takes everyone to be healthy then.
        prevalent: "refuse", "exclude" or "keep" people who are already abnormal at baseline.
        truncated: only people whose first test was negative were enrolled. The fit allows for that.
        entry: a column with the time at which each person came under observation, untested and without symptoms.
        ends: untested findings that end follow-up, such as death. Later rows are counted and left out.
        events: columns of times to their findings, as in {"dx_age": "cancer", "exit_age": "exit"}.
        linked: a second table with the same IDs. It has the columns of `events`, or else `time` and `finding`.
        positive: findings of a screen that is positive only if a diagnosis follows within `window`. It then has the
            diagnosis's state, or the one that a mapping such as {"recall": 2} gives.
        window: in the unit of time. Without `positive`, a finding of state 2 this soon after a test is that test's.
        test: the column that tells apart several tests at one time.
        ties: for other rows at one time: "refuse"; "ordered", if times are rounded and a negative test or entry
            came before the finding; or "worst", to keep the gravest.
        interval_censored: findings of state 3 whose symptoms began at some time since the person's row before.
        count: a column with the number of alike people that each history stands for.
        weights: a column of sampling weights, such as the inverse of the chance of being sampled.
        cluster, strata: the columns of the sampling design; several may name one together.
        lonely: as for `read`.
        date_format: such as "%d/%m/%Y", where the dates leave it open.
        encoding, decimal, sheet: as for `read`.
    """
    data = visits_in(**locals())
    for note in doubts(data):
        warn(note)
    return data


def _meanings(asked: dict[str, Any]) -> Meanings:
    positive, window = asked["positive"], asked["window"]
    positive = dict(positive) if isinstance(positive, Mapping) else dict.fromkeys(_as_list(positive), 1)
    if any(state not in (1, 2, 3) for state in positive.values()):
        raise DataError(f"positive must list findings, or map each to state 2 or 3, not {positive!r}.")
    if positive and window is None:
        raise DataError("positive needs window= (--window): the longest time from such a screen to its diagnosis.")
    lists = {name: _as_list(asked[name]) for name in ("ignore", "untested", "ends", "interval_censored")}
    lists["untested"] += [events.ENTRY] * (asked["entry"] is not None)
    window, tied = window and within("window", window), choose("ties option", asked["ties"], ties.TIES)
    return Meanings(asked["states"], **lists, positive=positive, window=window, ties=tied)


def _long_table(source: Source, asked: dict[str, Any]) -> tuple[events.Joined, Columns]:
    """With one row for each visit and each event."""
    named = [asked[role] for role in ("person", "time", "finding", "baseline")]
    expected = [name for given in named if isinstance(given, str | list | tuple) for name in wide.as_list(given)]
    text_options = {name: asked[name] for name in ("encoding", "decimal")}
    table = open_table(source, expected, sheet=asked["sheet"], **text_options)
    columns = list(table.frame.columns)
    ids = wide.find_columns("person", asked["person"], columns)
    baseline, test = (
        find_column(asked[role], columns, f"Check {role}= (--{role}).") if isinstance(asked[role], str) else asked[role]
        for role in ("baseline", "test")
    )
    rounds = wide.paired(asked["time"], asked["finding"], columns)
    if len(rounds) > 1:
        identity.refuse_repeats(table, ids)
    table, time, finding = wide.as_visits(table, rounds, keep=baseline)
    if not isinstance(in_columns := asked["events"] or {}, Mapping):
        raise DataError(f"events must map columns to findings, as in {{'dx_age': 'cancer'}}, not {in_columns!r}.")
    in_columns = {**in_columns, **({} if asked["entry"] is None else {asked["entry"]: events.ENTRY})}
    names = Columns(ids, time, finding, baseline, test)
    as_given = asked["date_format"] == times.AS_NUMBERS
    return events.join(table, names, in_columns, asked["linked"], as_given, **text_options), names


def _check_entry(table: Table, names: Columns, visits: Visits) -> None:
    frame = visits.frame
    is_entry = (table.frame[names.finding] == events.ENTRY).to_numpy(bool)[frame.index]
    entered = frame["time"].where(is_entry).groupby(frame["person"]).transform("min")
    if len(early := frame["person"][frame["observed"] & (frame["time"] < entered)].unique()):
        raise DataError(
            f"{len(early):,} people have rows before their entry: {listing(visits.ids[early])}. A history is followed "
            "from its first row, so correct the entry, or remove those rows."
        )


def visits_in(source: Source, **given: Any) -> Data:
    """`read_visits` with no warnings. Its doubts are among the notes."""
    asked = (read_visits.__kwdefaults__ or {}) | given
    asked |= {name: list(value) for name, value in given.items() if isinstance(value, Iterator)}
    prevalent = choose("prevalent option", asked["prevalent"], ("refuse", "exclude", "keep"))
    meanings, truncated = _meanings(asked), yes_or_no("truncated", asked["truncated"])
    (table, is_event, strangers), names = _long_table(source, asked)
    is_counted = asked["count"] is not None or bool(checks.hint_of_rounds(table.frame.columns))
    visits = read_visit_table(table, names, meanings, asked["date_format"], is_event, is_counted)
    if asked["entry"] is not None:
        _check_entry(table, names, visits)
    taken = [*names.person, names.time, names.finding, names.baseline]
    of_survey = survey_columns.find(table, {role: asked[role] for role in ARRAYS}, taken)
    survey, problems = survey_columns.read(
        table, of_survey, asked["lonely"], visits.frame["person"].sort_index().to_numpy()
    )
    if problems:
        raise DataError(*problems)
    data = _people(table, names, visits._replace(strangers=strangers), prevalent, truncated, survey)
    wording = wording_of(asked["states"], names.time, visits.dated, names.baseline)
    history = history_of(data)
    recipe = recipe_of(asked, None if visits.dated else visits.origins, history.time[history.first])
    return replace(data, synthetic=is_synthetic(source), _wording=wording, _recipe=recipe)

"""Build `Data` from checked visits: each person's last interval, covariates and history, and `truncated=`."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tsm_jax.data import survey_columns
from tsm_jax.data.checks import plausibility, undeclared
from tsm_jax.data.cohort import Data, with_notes
from tsm_jax.data.columns import cells, times
from tsm_jax.data.columns.covariates import Facts, facts_of, holds_integers, label_notes, other_columns
from tsm_jax.data.columns.table import RowNames, Table
from tsm_jax.data.history import History
from tsm_jax.data.registry import ends, recalls
from tsm_jax.data.registry.deaths import Deaths
from tsm_jax.data.survey import Survey
from tsm_jax.data.visits import changing_covariates, flow, ties
from tsm_jax.data.visits.table import Columns, Visits
from tsm_jax.errors import DataError, counted, listing, safe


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
    late = changing_covariates.late_enrolments(table, used, visits.frame[visits.frame["state"] == 0], others)
    return changing_covariates.filled_in(table, first, {name: pd.concat([sources, late.get(name)]) for name in others})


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
    first, last = history.first_test, history.last
    found_at_once = (history.finding[last] > 1) & (history.time[last] == history.time[first])
    if (wrong := selected & ((history.finding[first] != 1) | found_at_once)).any():
        raise DataError(
            f"truncated=True says that everyone's first test was negative, but {counted(wrong.sum(), 'people have')} "
            f"a finding first, or no test: {listing(visits.ids[people[wrong]])}. Remove them, or leave out "
            "truncated (--truncated)."
        )
    return selected


def people_of(
    table: Table, names: Columns, visits: Visits, prevalent: str, truncated: bool, survey: Survey | None, deaths: Deaths
) -> Data:
    fate, excluded = flow.of_visits(visits, prevalent)
    is_used = np.isin(fate, flow.USED)
    used = visits.frame[is_used]
    by_person = used.groupby("person")
    state = by_person["state"].max().clip(lower=1)
    right = by_person["time"].last().where(state > 1, np.inf)
    was_negative = (used["state"] == 1) & (used["time"] < used["person"].map(right))
    left = used["time"].where(was_negative, 0).groupby(used["person"]).max().to_numpy()
    sampled = survey or Survey(np.ones(len(visits.ids), int))
    ids, counted = visits.ids[state.index], flow.flow(visits, fate, state, excluded, sampled.count)

    # A single ID is kept as text. The columns of a compound one are ordinary covariates.
    own = [names.time, names.finding, names.baseline, *(names.person if len(names.person) == 1 else ())]
    own += survey_columns.not_covariates(sampled.columns)
    others = [name for name in table.frame.columns if name not in own]
    first = _first_visits(table, names, visits, used, others)
    covariates = other_columns(first, own)
    changed, facts = changing_covariates.find(table, visits.frame, is_used, others), facts_of(first, covariates)
    facts |= {name: replace(facts[name], changes=each.people) for name, each in changed.items() if not each.with_time}
    of_changes, remarks = changing_covariates.in_words(changed, int(np.sum(by_person.size() > 1)))
    of_ends = ends.doubts(table, names.finding, visits.frame, used)
    notes = [*visits.notes, *label_notes(table, covariates.select_dtypes(float)), *table.notes, *safe(of_changes)]
    notes += safe([*flow.doubts(visits, counted, sampled.count), *of_ends])
    notes += safe([*ties.doubts(table, visits.frame, others), *recalls.doubts(used, visits.window)])
    remarks = [*first.remarks, *remarks, *([times.IN_YEARS] if visits.dated else [])]
    if len(names.person) == 1:
        covariates.insert(0, names.person[0], pd.Categorical(ids))
        facts[names.person[0]] = Facts(integers=holds_integers(first, names.person[0]))

    history = _history(table, used, [*changed, *([] if visits.dated else [names.time])])
    history = replace(history, truncated=_selected(history, visits, state.index, prevalent, truncated))
    rows = RowNames(np.arange(1, len(state) + 1), ids, "person")
    data = Data(left, right.to_numpy(), state.to_numpy(), covariates, rows, (), counted, _facts=facts, _history=history)
    data = replace(data, _died=deaths.died[state.index], _faults_if={"watches": of_ends, "risks": deaths.doubts})
    data, of_survey = survey_columns.attach(data, survey and survey.leaving(state.index.to_numpy()))
    remarks += of_survey
    data = replace(data, _doubts_if={"symptomatic": recalls.if_symptomatic(used), "risks": recalls.pending(used)})
    return with_notes(
        data, [*notes, *safe(undeclared.of_counts_and_weights(data)), *plausibility.of_any(data)], remarks
    )

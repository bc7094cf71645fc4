"""`tsm.read_panel`, for a `Multistate`: visits that go on after a finding, with their covariates and flow table."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data import survey_columns
from tsm_jax.data.checks import plausibility, undeclared
from tsm_jax.data.cohort import doubts, history_of, with_notes
from tsm_jax.data.columns import times
from tsm_jax.data.columns.covariates import Facts, facts_of, holds_integers, label_notes, other_columns
from tsm_jax.data.columns.table import RowNames, Table, find_column, match_column
from tsm_jax.data.formats.sources import Source, is_synthetic
from tsm_jax.data.history import History
from tsm_jax.data.panels import findings, start_stop
from tsm_jax.data.panels.panel import Panel, panel_of
from tsm_jax.data.recipe import recipe_of
from tsm_jax.data.registry import ends, events
from tsm_jax.data.registry.deaths import deaths_in
from tsm_jax.data.survey import ARRAYS, Survey
from tsm_jax.data.visits import changing_covariates, flow, identity
from tsm_jax.data.visits.reading import as_list, check_entry, visit_table, with_defaults, with_events
from tsm_jax.data.visits.table import Columns, Visits, timeline
from tsm_jax.data.wording import wording_of
from tsm_jax.errors import DataError, Note, counted, listing, safe, warn, with_known_arguments, yes_or_no

AS_PANEL = "read_panel"
"""The key in a table's `attrs` under which the arguments that read it are kept."""
_FATES = ("ignored finding", "after the end of follow-up", "before baseline", "untested")


@with_known_arguments
def read_panel(
    source: Source,
    *,
    person: str | Sequence[str],
    time: str | Sequence[str],
    finding: str | Sequence[str],
    states: Mapping[Any, str] | None = None,
    ignore: Iterable[Any] = (),
    untested: Iterable[Any] = (),
    confirmed: str | None = None,
    either: Mapping[Any, Collection[Any]] | None = None,
    baseline: str | float | None = None,
    unit: str | None = None,
    ages: bool | None = None,
    start: str | bool | None = None,
    truncated: bool = False,
    entry: str | None = None,
    ends: Iterable[Any] = (),
    dead: Iterable[Any] | None = None,
    events: Mapping[str, Any] | None = None,
    linked: Source | None = None,
    count: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    lonely: str = "refuse",
    date_format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Panel:
    """Read one row per visit, for a `Multistate`. A history goes on after a finding, and covariates may change.

    Several rows at one time are independent tests. The arguments not listed here are as for `read_visits`.

    Args:
        finding: the column with the names of states.
        states: findings to the names of states, where they differ.
        confirmed: a column that is true where the finding is the true state.
        either: labels that stand for one of several findings, as in {"abnormal": ["cin2", "cin3"]}.
        start: the column with the start of each row's interval, where `time` is its stop. A row's covariates then held
            in that interval. By default such a column is recognised; False says that there is none.
        truncated: people were enrolled for the finding on their first row, so the fit is conditional on it.
    """
    panel = panel_in(**locals())
    for note in doubts(panel):
        warn(note)
    return panel


def _visits(table: Table, names: Columns, asked: dict[str, Any]) -> tuple[Visits, tuple[str, ...]]:
    """With the findings' names, which `state` counts from 1."""
    roles = {role: as_list(asked[role]) for role in ("ignore", "untested", "ends")}
    roles["untested"] += [events.ENTRY] * (asked["entry"] is not None or bool(asked["start"]))
    named = findings.named(table, names.finding, asked["states"], asked["either"], roles)
    line = timeline(table, names, named.observed, asked["date_format"], named.problems)
    frame = line.frame.assign(state=named.name.codes.astype(int) + 1, ends=named.ends, confirmed=False)
    if asked["confirmed"] is not None:
        frame["confirmed"] = findings.flags(table, asked["confirmed"]) & (frame["state"] > 0)
    visits = line.visits(table, frame.sort_values(["person", "time"], kind="stable"), [], None)
    return visits, tuple(named.name.categories)


def _flow(visits: Visits, fate: np.ndarray, counts: np.ndarray) -> pd.DataFrame:
    person = visits.frame["person"].to_numpy()
    kept = counts[np.unique(person[np.isin(fate, flow.USED)])].sum()
    rows = [("people", "used", kept), ("people", "excluded: no usable visit", counts.sum() - kept)]
    rows += [("visits", name, counts[person[fate == name]].sum()) for name in ("used", *reversed(_FATES))]
    if len(visits.strangers):
        rows.append(("people", "excluded: only in the linked table", len(set(visits.strangers))))
    return pd.DataFrame([row for row in rows if row[2]], columns=["unit", "outcome", "count"])


def _covariates(table: Table, visits: Visits, used: pd.DataFrame, own: list[Any]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each person's first value, which may stand on a row that is not used; and by row, the columns that change."""
    typed, person = other_columns(table, own), visits.frame["person"]
    before, firsts = person.index[visits.frame["time"] < 0], used.groupby("person").head(1)["person"]
    latest = typed.loc[before].groupby(person[before]).last().reindex(firsts).set_axis(firsts.index)
    typed.loc[firsts.index] = typed.loc[firsts.index].fillna(latest)  # what held before baseline still holds
    order = used.index.append(visits.frame.index.difference(used.index))
    first = typed.loc[order].groupby(person[order]).first().reindex(used["person"].unique())
    changing = typed.loc[used.index].groupby(used["person"]).nunique().gt(1).any()
    return first.reset_index(drop=True), typed.loc[used.index, changing[changing].index].reset_index(drop=True)


def _doubts(table: Table, used: pd.DataFrame, changing: pd.DataFrame) -> list[str]:
    notes: list[str] = []
    if (repeated := table.frame.loc[used.index[used["state"] > 0]].astype(str).duplicated()).any():
        rows = table.rows(np.isin(np.arange(len(table.frame)), repeated.index[repeated]))
        what = f"{counted(repeated.sum(), 'rows repeat')} another in every column"
        outcome = "Each counts as a further test at that time. If it is one record twice, remove it."
        notes.append(Note(f"{what} ({rows}). {outcome}", f"{what}. {outcome}"))
    if fixed := [name for name in changing if plausibility.is_named(name, changing_covariates.FIXED)]:
        what = f"Column {listing(map(repr, fixed))} changes between one person's visits."
        notes.append(Note(f"{what} {identity.SHARED_IDS}"))
    return notes


def _selected(history: History, ids: pd.Index, truncated: bool) -> np.ndarray:
    if truncated and (untested := history.finding[history.first] == 0).any():
        raise DataError(
            "truncated=True is conditional on the finding of each person's first row, but "
            f"{counted(untested.sum(), 'people have')} no test there: {listing(ids[untested])}. Remove those rows, "
            "or leave out truncated (--truncated)."
        )
    return np.full(len(ids), truncated)


def panel_in(source: Source, **given: Any) -> Panel:
    """`read_panel` with no warnings. Its doubts are among the notes."""
    asked = with_defaults(read_panel, given)
    truncated, either = (
        yes_or_no("truncated", asked["truncated"]),
        findings.alternatives(asked["either"], asked["states"]),
    )
    table, names = visit_table(source, asked | {"test": None})
    start, of_start = start_stop.layout_of(table, names, asked)
    if start is not None:
        is_entry = asked["entry"] is not None and match_column(asked["entry"], [start]) is not None
        asked |= {"start": start, "entry": None if is_entry else asked["entry"]}
        table = start_stop.with_first_rows(table, names, start, asked["date_format"])
    table, _, strangers = with_events(table, names, asked)
    remedy = "It was named as confirmed=. If no finding is confirmed, add it as an empty column."
    confirmed = asked["confirmed"] and find_column(asked["confirmed"], table.frame.columns, remedy)
    visits, labels = _visits(table, names, asked | {"confirmed": confirmed})
    visits, frame = visits._replace(strangers=strangers), visits.frame
    if asked["entry"] is not None:
        check_entry(table, names, visits)
    own = [names.time, names.finding, names.baseline, confirmed]
    of_survey = survey_columns.find(table, {role: asked[role] for role in ARRAYS}, [*names.person, *own])
    survey, problems = survey_columns.read(table, of_survey, asked["lonely"], frame["person"].sort_index().to_numpy())
    if problems:
        raise DataError(*problems)

    fate = np.select([~frame["observed"], ends.is_after(frame), frame["time"] < 0, frame["state"] == 0], _FATES, "used")
    if not len(used := frame[np.isin(fate, flow.USED)]):
        raise DataError("No visit is left to use. Check ignore= and baseline=.")
    person, people = pd.factorize(used["person"])
    ids, is_one_id = visits.ids[people], len(names.person) == 1
    own += [*survey_columns.not_covariates(of_survey), *names.person * is_one_id]
    covariates, changing = _covariates(table, visits, used, own)
    first_rows = table.take(used.groupby("person").head(1).index.to_numpy())
    facts, notes = facts_of(first_rows, covariates), [*visits.notes, *table.notes, *_doubts(table, used, changing)]
    notes += label_notes(table, covariates.select_dtypes(float))
    if is_one_id:
        covariates.insert(0, names.person[0], pd.Categorical(ids))
        facts[names.person[0]] = Facts(integers=holds_integers(first_rows, names.person[0]))
    if not visits.dated:
        changing[names.time] = used["time"].to_numpy() + visits.origins[used.index]

    history = History(person, used["time"].to_numpy(), used["state"].to_numpy(), np.zeros(len(ids), bool), changing)
    is_confirmed = used["confirmed"].to_numpy() if confirmed else None
    history = replace(history, truncated=_selected(history, ids, truncated), confirmed=is_confirmed)
    history = replace(history, columns_held_before=start is not None)
    deaths, of_ends = deaths_in(table, names.finding, frame, asked), ends.doubts(table, names.finding, frame, used)
    each = (survey or Survey(np.ones(len(visits.ids), int))).count
    tally = _flow(visits, fate, each)
    panel = panel_of(
        history,
        labels,
        covariates=covariates,
        _rows=RowNames(np.arange(1, len(ids) + 1), ids, "person"),
        flow=tally,
        synthetic=is_synthetic(source),
        _facts=facts,
        _wording=wording_of(
            asked | {"states": None}, names.time, visits.is_in_years, visits.dated, history.time[history.last]
        ),
        _died=deaths.died[people],
        _faults_if={"watches": of_ends, "change": of_start, "risks": deaths.doubts},
        either=either,
    )
    panel, remarks = survey_columns.attach(panel, survey and survey.leaving(people.to_numpy()))
    history = history_of(panel)
    panel = replace(
        panel, _recipe=recipe_of(asked, None if visits.dated else visits.origins, history.time[history.first])
    )
    notes += [
        *safe(flow.doubts(visits, tally, each)),
        *safe(undeclared.of_counts_and_weights(panel)),
        *plausibility.of_any(panel),
    ]
    remarks += [f"A row's covariates are taken to have held since its {start!r}."] * (start is not None)
    return with_notes(panel, notes, [*table.remarks, *[times.IN_YEARS] * visits.dated, *remarks])

"""Read visit histories, cut each at its first finding, and account for every visit."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data import cells, changes, checks, identity, survey_columns, times, wide
from tsm_jax.data.cohort import Data, doubts
from tsm_jax.data.covariates import facts_of, label_notes, other_columns
from tsm_jax.data.history import History
from tsm_jax.data.sources import Source, is_synthetic, open_table
from tsm_jax.data.survey import Survey
from tsm_jax.data.table import RowNames, Table, find_column
from tsm_jax.data.visit_table import Columns, Meanings, Visits, read_visit_table
from tsm_jax.data.wording import wording_of
from tsm_jax.errors import DataError, choose, listing, warn, yes_or_no

_VISIT_FATES = (
    "ignored finding",
    "of an excluded prevalent case",
    "before baseline",
    "repeated record",
    "after the first abnormal finding",
)
_MANY = 0.1


def _check_prevalent(visits: Visits, found_at: pd.Series, prevalent: str) -> None:
    def who(rows: pd.Series) -> tuple[int, str]:
        people = visits.frame["person"][rows].unique()
        return len(people), listing(visits.ids[people])

    if prevalent == "refuse" and (found_at <= 0).any():
        raise DataError(
            "{:,} people are abnormal at their first visit or at baseline (prevalent): {}. Keep them for a model with "
            "a prevalent part, with prevalent='keep' (--prevalent keep). Or leave them out with prevalent='exclude' "
            "(--prevalent exclude), or give an earlier baseline= at which they were healthy.".format(
                *who(found_at <= 0)
            ),
            *visits.notes,
        )
    if prevalent == "keep" and (found_at < 0).any():
        raise DataError(
            "{:,} people have a finding before their baseline, so their histories end before they begin: {}. Give an "
            "earlier baseline=, or remove these people.".format(*who(found_at < 0))
        )


def _fates(visits: Visits, prevalent: str) -> tuple[np.ndarray, np.ndarray]:
    """What becomes of each visit, and who is excluded as prevalent."""
    frame = visits.frame
    found_at = frame["time"].where(frame["state"] > 1).groupby(frame["person"]).transform("min")
    _check_prevalent(visits, found_at, prevalent)
    excluded, untested = (found_at <= 0) & (prevalent == "exclude"), frame["observed"] & (frame["state"] == 0)
    repeated = frame.duplicated(["person", "time", "state", "observed"])
    if untested.any():  # such a row adds nothing to a test at the same time
        repeated |= untested & (frame.groupby(["person", "time"])["state"].transform("max") > 0)
    reasons = [~frame["observed"], excluded, frame["time"] < 0, repeated, frame["time"] > found_at, untested]
    fate = np.select(reasons, (*_VISIT_FATES, "untested"), "used")
    if not np.isin(fate, ("used", "untested")).any():
        raise DataError("No visit is left to use. Check states=, ignore= and baseline=.")
    return fate, frame["person"][excluded].unique()


def _flow(visits: Visits, fate: np.ndarray, state: pd.Series, prevalent: np.ndarray, each: np.ndarray) -> pd.DataFrame:
    """`state` is by person, and `each` is how many people every history stands for."""
    people = {f"state {k}": each[state.index[state == k]].sum() for k in (1, 2, 3)}
    people["excluded: prevalent"] = each[prevalent].sum()
    people["excluded: no usable visit"] = each.sum() - sum(people.values())
    fates = ["used", *["untested"] * bool(np.any(fate == "untested")), *_VISIT_FATES]
    counts = [("people", name, int(count)) for name, count in people.items()]
    counts += [("visits", name, int(each[visits.frame["person"][fate == name]].sum())) for name in fates]
    return pd.DataFrame(counts, columns=["unit", "outcome", "count"])


def _of_losses(visits: Visits, fate: np.ndarray, flow: pd.DataFrame) -> list[str]:
    excluded = flow[flow["outcome"].str.startswith("excluded") & (flow["count"] > 0)]
    notes = [f"{count:,} people were {what}." for _, what, count in excluded.to_numpy()]
    before = visits.frame[(visits.frame["time"] < 0) & (visits.frame["state"] > 0)]
    if (people := before["person"].nunique()) >= max(2, _MANY * len(visits.ids)):
        gap = -before.groupby("person")["time"].max().median()
        shown = f"{gap * times.DAYS_PER_YEAR:,.0f} days" if visits.dated else f"{gap:.3g}"
        notes.append(
            f"{len(before):,} visits of {people:,} of the {len(visits.ids):,} people lie before baseline, the last "
            f"typically by {shown}, and are not used. If that is not meant, check baseline=, and that both columns "
            "have the same unit, rounding and time zone."
        )
    return notes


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
    return changes.filled_in(table, first, pd.concat([early[~maybe_exit], first_test]), others)


def _history(table: Table, used: pd.DataFrame, per_visit: list[str]) -> History:
    person, finding = pd.factorize(used["person"])[0], used["state"].to_numpy()
    rows = replace(table, frame=table.frame[per_visit]).take(used.index.to_numpy())
    columns = other_columns(replace(rows, frame=rows.frame[finding > 0]), []).reindex(rows.frame.index)
    return History(person, used["time"].to_numpy(), finding, np.zeros(person[-1] + 1, bool), columns)


def _selected(history: History, visits: Visits, people: pd.Index, prevalent: str, truncated: bool) -> np.ndarray:
    """Who is in the data only because her first test was negative. A test before baseline selects nobody."""
    if not truncated:
        at_baseline = (history.time[history.first_test] == 0) & (history.finding[history.first_test] == 1)
        return at_baseline & (prevalent == "exclude")
    frame = visits.frame
    selected = ~people.isin(frame["person"][(frame["time"] < 0) & (frame["state"] > 0)])
    if (wrong := selected & (history.finding[history.first_test] != 1)).any():
        raise DataError(
            f"truncated=True says that everyone's first test was negative, but {wrong.sum():,} people have a finding "
            f"first, or no test: {listing(visits.ids[people[wrong]])}. Remove them, or leave out truncated "
            "(--truncated)."
        )
    return selected


def _people(
    table: Table, names: Columns, visits: Visits, prevalent: str, truncated: bool, survey: Survey | None
) -> Data:
    fate, excluded = _fates(visits, prevalent)
    is_used = np.isin(fate, ("used", "untested"))
    used = visits.frame[is_used]
    by_person = used.groupby("person")
    state = by_person["state"].last().clip(lower=1)
    left = used["time"].where(used["state"] == 1, 0).groupby(used["person"]).max().to_numpy()
    right = np.where(state > 1, by_person["time"].last(), np.inf)
    sampled = survey or Survey(np.ones(len(visits.ids), int))
    ids, flow = visits.ids[state.index], _flow(visits, fate, state, excluded, sampled.count)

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
    notes += _of_losses(visits, fate, flow)
    remarks = [*first.remarks, *remarks, *([times.IN_YEARS] if visits.dated else [])]
    if len(names.person) == 1:
        covariates.insert(0, names.person[0], pd.Categorical(ids))

    history = _history(table, used, [*changed, *([] if visits.dated else [names.time])])
    history = replace(history, truncated=_selected(history, visits, state.index, prevalent, truncated))
    rows = RowNames(np.arange(1, len(state) + 1), ids, "person")
    data = Data(left, right, state.to_numpy(), covariates, rows, (), flow, _facts=facts, _history=history)
    data, of_survey = survey_columns.attach(data, survey and survey.take(state.index.to_numpy()))
    remarks += of_survey
    return replace(data, notes=(*notes, *checks.of_any(data), *remarks), _remarks=tuple(remarks))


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
    count: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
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
        count: a column with the number of alike people that each history stands for.
        weights: a column of sampling weights, such as the inverse of the chance of being sampled.
        cluster, strata: the columns of the sampling design; several may name one together.
        date_format: such as "%d/%m/%Y", where the dates leave it open.
        encoding, decimal, sheet: as for `read`.
    """
    data = visits_in(**locals())
    for note in doubts(data):
        warn(note)
    return data


def visits_in(
    source: Source,
    *,
    person: wide.Names,
    time: wide.Names,
    finding: wide.Names,
    states: Mapping[Any, int] | None = None,
    ignore: Iterable[Any] = (),
    untested: Iterable[Any] = (),
    baseline: str | float | None = None,
    prevalent: str = "refuse",
    truncated: bool = False,
    count: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    date_format: str | None = None,
    **file_options: str | None,
) -> Data:
    """`read_visits` with no warnings. Its doubts are among the notes."""
    choose("prevalent option", prevalent, ("refuse", "exclude", "keep"))
    meanings, truncated = Meanings(states, _as_list(ignore), _as_list(untested)), yes_or_no("truncated", truncated)
    asked = (person, time, finding, baseline)
    expected = [name for given in asked if isinstance(given, str | list | tuple) for name in wide.as_list(given)]
    table = open_table(source, expected, **file_options)
    columns = list(table.frame.columns)
    ids = wide.find_columns("person", person, columns)
    if isinstance(baseline, str):
        baseline = find_column(baseline, columns, "Check baseline= (--baseline).")
    rounds = wide.paired(time, finding, columns)
    if len(rounds) > 1:
        identity.refuse_repeats(table, ids)
    table, time, finding = wide.as_visits(table, rounds, keep=baseline)
    names = Columns(ids, time, finding, baseline)
    visits = read_visit_table(table, names, meanings, date_format)
    sampling = {"count": count, "weights": weights, "cluster": cluster, "strata": strata}
    of_survey = survey_columns.find(table, sampling, [*ids, time, finding, baseline])
    survey, problems = survey_columns.read(table, of_survey, visits.frame["person"].sort_index().to_numpy())
    if problems:
        raise DataError(*problems)
    data = _people(table, names, visits, prevalent, truncated, survey)
    return replace(data, synthetic=is_synthetic(source), _wording=wording_of(states, time, visits.dated, baseline))

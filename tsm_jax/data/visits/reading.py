"""`tsm.read_visits`, for a table with one row per visit: its arguments, their checks, and its steps in order."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from tsm_jax.data import survey_columns
from tsm_jax.data.checks import plausibility
from tsm_jax.data.cohort import Data, doubts, history_of, last_visits
from tsm_jax.data.columns import times
from tsm_jax.data.columns.table import Table, find_column
from tsm_jax.data.formats.sources import Source, is_synthetic, open_table
from tsm_jax.data.recipe import recipe_of
from tsm_jax.data.registry import events
from tsm_jax.data.registry.deaths import deaths_in
from tsm_jax.data.survey import ARRAYS
from tsm_jax.data.visits import identity, ties, wide
from tsm_jax.data.visits.people import people_of
from tsm_jax.data.visits.table import Columns, Meanings, Visits, read_visit_table
from tsm_jax.data.wording import wording_of
from tsm_jax.errors import DataError, choose, counted, listing, warn, with_known_arguments, within, yes_or_no


def as_list(findings: Any) -> list[Any]:
    return list(findings) if isinstance(findings, Iterable) and not isinstance(findings, str) else [findings]


@with_known_arguments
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
    unit: str | None = None,
    ages: bool | None = None,
    prevalent: str = "refuse",
    truncated: bool = False,
    entry: str | None = None,
    ends: Iterable[Any] = (),
    dead: Iterable[Any] | None = None,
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
        unit: what times that are numbers are in: "years", "months", "weeks" or "days". Discounts and life tables are
            converted to it. Without it, they take times that look like years as years, and refuse others.
        ages: whether the times are ages. By default they are if the baseline and the times look so.
        prevalent: "refuse", "exclude" or "keep" people who are already abnormal at baseline.
        truncated: only people whose first test was negative were enrolled. The fit allows for that.
        entry: a column with the time at which each person came under observation, untested and without symptoms.
        ends: untested findings that end follow-up, such as death. Later rows are counted and left out.
        dead: the findings that are deaths. They end follow-up too, and those people get no risks.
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
    positive = dict(positive) if isinstance(positive, Mapping) else dict.fromkeys(as_list(positive), 1)
    if any(state not in (1, 2, 3) for state in positive.values()):
        raise DataError(f"positive must list findings, or map each to state 2 or 3, not {positive!r}.")
    if positive and window is None:
        raise DataError("positive needs window= (--window): the longest time from such a screen to its diagnosis.")
    lists = {name: as_list(asked[name]) for name in ("ignore", "untested", "ends", "interval_censored")}
    lists["untested"] += [events.ENTRY] * (asked["entry"] is not None)
    window, tied = window and within("window", window), choose("ties option", asked["ties"], ties.TIES)
    return Meanings(asked["states"], **lists, positive=positive, window=window, ties=tied)


def visit_table(source: Source, asked: dict[str, Any]) -> tuple[Table, Columns]:
    """With one row for each visit."""
    named = [asked[role] for role in ("person", "time", "finding", "baseline")]
    expected = [name for given in named if isinstance(given, str | list | tuple) for name in wide.as_list(given)]
    table = open_table(source, expected, **{name: asked[name] for name in ("encoding", "decimal", "sheet")})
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
    return table, Columns(ids, time, finding, baseline, test)


def with_events(table: Table, names: Columns, asked: dict[str, Any]) -> events.Joined:
    """With one more row for each event and each entry."""
    if not isinstance(in_columns := asked["events"] or {}, Mapping):
        raise DataError(f"events must map columns to findings, as in {{'dx_age': 'cancer'}}, not {in_columns!r}.")
    in_columns = {**in_columns, **({} if asked["entry"] is None else {asked["entry"]: events.ENTRY})}
    as_given, text_options = asked["date_format"] == times.AS_NUMBERS, {n: asked[n] for n in ("encoding", "decimal")}
    return events.join(table, names, in_columns, asked["linked"], as_given, **text_options)


def check_entry(table: Table, names: Columns, visits: Visits) -> None:
    frame = visits.frame
    is_entry = (table.frame[names.finding] == events.ENTRY).to_numpy(bool)[frame.index]
    entered = frame["time"].where(is_entry).groupby(frame["person"]).transform("min")
    if len(early := frame["person"][frame["observed"] & (frame["time"] < entered)].unique()):
        raise DataError(
            f"{counted(len(early), 'people have')} rows before their entry: {listing(visits.ids[early])}. A history is "
            "followed from its first row, so correct the entry, or remove those rows."
        )


def with_defaults(reader: Callable[..., Data], given: dict[str, Any]) -> dict[str, Any]:
    listed = {name: list(value) for name, value in given.items() if isinstance(value, Iterator)}
    asked = (reader.__kwdefaults__ or {}) | given | listed
    if asked["dead"] is not None:
        asked["dead"], ends = as_list(asked["dead"]), as_list(asked["ends"])
        asked["ends"] = ends + [finding for finding in asked["dead"] if finding not in ends]
        for role in ("untested", "ignore"):
            asked[role] = [finding for finding in as_list(asked[role]) if finding not in asked["dead"]]
    return asked


def visits_in(source: Source, **given: Any) -> Data:
    """`read_visits` with no warnings. Its doubts are among the notes."""
    asked = with_defaults(read_visits, given)
    prevalent = choose("prevalent option", asked["prevalent"], ("refuse", "exclude", "keep"))
    meanings, truncated = _meanings(asked), yes_or_no("truncated", asked["truncated"])
    table, names = visit_table(source, asked)
    table, is_event, strangers = with_events(table, names, asked)
    is_counted = asked["count"] is not None or bool(plausibility.hint_of_rounds(table.frame.columns))
    visits = read_visit_table(table, names, meanings, asked["date_format"], is_event, is_counted)
    if asked["entry"] is not None:
        check_entry(table, names, visits)
    taken = [*names.person, names.time, names.finding, names.baseline]
    of_survey = survey_columns.find(table, {role: asked[role] for role in ARRAYS}, taken)
    survey, problems = survey_columns.read(
        table, of_survey, asked["lonely"], visits.frame["person"].sort_index().to_numpy()
    )
    if problems:
        raise DataError(*problems)
    deaths = deaths_in(table, names.finding, visits.frame, asked)
    data = people_of(table, names, visits._replace(strangers=strangers), prevalent, truncated, survey, deaths)
    wording = wording_of(asked, names.time, visits.is_in_years, visits.dated, last_visits(data))
    history = history_of(data)
    recipe = recipe_of(asked, None if visits.dated else visits.origins, history.time[history.first])
    return replace(data, synthetic=is_synthetic(source), _wording=wording, _recipe=recipe)

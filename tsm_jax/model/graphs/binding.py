"""Bind a `Multistate` to its panel: the covariates and designs of transitions and tests, and people who lack one."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsm_jax.core.graphs.steps import Seen
from tsm_jax.data.cohort import (
    Data,
    facts,
    history_of,
    people_in,
    recipe,
    row_names,
    survey_of,
    with_notes,
    with_only,
    without,
    wording,
)
from tsm_jax.data.columns.table import find_column
from tsm_jax.data.columns.text import fold, label
from tsm_jax.data.panels.panel import Panel, as_panel, is_eventful
from tsm_jax.data.survey import quantile
from tsm_jax.data.visits.reading import as_list
from tsm_jax.errors import DataError, Note, counted, listing
from tsm_jax.model import settling
from tsm_jax.model.checks import admission, graph_admission
from tsm_jax.model.extent import Extent, extent_of
from tsm_jax.model.formulas import design, visit_columns
from tsm_jax.model.formulas.design import Design
from tsm_jax.model.formulas.safety import Template, to_template
from tsm_jax.model.graphs import advancing, covariates, rows
from tsm_jax.model.graphs.multistate import FIRST, Multistate
from tsm_jax.model.graphs.shape import TIME_IN_STATE
from tsm_jax.model.statement import own_ranges, regressions
from tsm_jax.model.structure import Structure


def with_covariates(
    model: Multistate, panel: Panel, variables: dict[str, tuple[str, ...]], missing: str, remedy: str
) -> Panel:
    """With only the columns that each part's `variables` name, and the people who have them."""
    wanted = dict.fromkeys(name for own in variables.values() for name in own if name != TIME_IN_STATE)
    changing = visit_columns.among(panel, wanted)
    own = {name: find_column(name, panel.covariates.columns) for name in wanted if name not in changing}
    table = pd.DataFrame({name: panel.covariates[column] for name, column in own.items()}, panel.covariates.index)
    panel = with_only(visit_columns.keeping(panel, changing), table)
    history, tests, everyone = history_of(panel), rows.fallible_tests(model, panel), np.arange(len(panel))
    lacking, remarks = {name: table[name].isna().to_numpy() for name in own}, []
    for name in changing:
        is_empty, readers = (
            history.columns[name].isna().to_numpy(),
            {part for part in variables if name in variables[part]},
        )
        lacking[name] = np.isin(everyone, history.person[tests][is_empty[tests]]) & bool(readers & set(model.seen_as))
        if readers - set(model.seen_as):
            lacking[name] |= ~np.isin(everyone, history.person[~is_empty])
            if held := np.count_nonzero(np.delete(is_empty, history.last)):
                remarks.append(
                    f"{name} is empty on {counted(held, 'rows')} of {len(is_empty):,}. Each takes that person's "
                    "latest value, or her first if none came before. If empty means 0 or none, fill that in."
                )
    problems = [
        f"Covariate {name!r} is missing in {row_names(panel)(who)}. {remedy}"
        for name, who in lacking.items()
        if who.any()
    ]
    if problems and missing == "refuse":
        raise DataError(*problems)
    if problems:
        dropped = np.any(list(lacking.values()), axis=0)
        if dropped.all():
            raise DataError(*problems)
        note = f"{people_in(panel, dropped):,} of {people_in(panel):,} people were dropped for a missing covariate."
        panel = with_notes(without(panel, dropped), [Note(note)])
    return with_notes(panel, remarks=[remark for remark in remarks if remark not in panel.notes])


def _typical_gap(panel: Panel) -> float | None:
    history = history_of(panel)
    gaps, person = np.diff(history.time), history.person[1:]
    is_gap = (np.diff(history.person) == 0) & (gaps > 0)
    return float(quantile(gaps[is_gap], survey_of(panel).count[person[is_gap]], 0.5)) if is_gap.any() else None


def _check_straight(name: str, made: Design, table: pd.DataFrame, panel: Panel) -> None:
    """The forward pass takes a chance's predictor to be a straight line in the time in a state."""
    some, reach = table.iloc[:50], table[TIME_IN_STATE].max()
    names = row_names(panel)[np.zeros(len(some), int)]
    try:
        start, middle, end = (made.matrix(some.assign(**{TIME_IN_STATE: t}), names) for t in (0.0, 0.37 * reach, reach))
    except DataError:
        start = middle = end = np.array(np.nan)
    if not np.allclose(middle, start + 0.37 * (end - start)):
        raise DataError(
            f"In {name!r}, {TIME_IN_STATE} can stand only as it is, alone or in an interaction. For a test that "
            "improves in steps, split the state into two."
        )


def _design(model: Multistate, name: str, template: Template, panel: Panel, gap: float) -> Design:
    """Learnt on the rows that the part reads."""
    if not template.text:
        return Design(template, {}, terms=("Intercept",))
    history, read = history_of(panel), history_of(panel).first
    if name in model.seen_as:
        read = rows.fallible_tests(model, panel)
    elif name in model.transitions and visit_columns.among(panel, template.variables):
        read = np.union1d(history.first, np.delete(np.arange(len(history.time)), history.last))
    if not len(read):
        raise DataError(f"No row is a test that could be wrong, so nothing can estimate {name!r}. Leave it out.")
    read = read[design.repeated(survey_of(panel).count[history.person[read]])]
    table = covariates.filled_in(panel).iloc[read].reset_index(drop=True)
    if TIME_IN_STATE in template.variables:  # a scale for its slope's prior
        table[TIME_IN_STATE] = np.random.default_rng(0).permutation(np.linspace(0, 2 * gap, len(table)))
    made = design.learn(template, table, row_names(panel)[history.person[read]])
    if TIME_IN_STATE in template.variables:
        _check_straight(name, made, table, panel)
    return made


def _erased_entries(model: Multistate, panel: Panel) -> list[str]:
    arguments = recipe(panel).arguments or {}
    return [
        f"{state!r} is an exact state of the graph, but was read with {role}=, which would lose every entry into it. "
        f"Take it out of {role}= (--{role}), or out of the graph."
        for role in ("ends", "untested", "ignore")
        for state in model.exact
        if fold(state) in {fold(label(finding)) for finding in as_list(arguments.get(role, []))}
    ]


def problems(model: Multistate, panel: Panel) -> list[str]:
    if erased := _erased_entries(model, panel):
        return erased
    if not np.any(panel.left > 0):
        return ["Nobody is seen after baseline, so the data say nothing of any transition. Check time= and baseline=."]
    has_entries = np.any(rows.meanings_of(model, panel).seen == Seen.ENTRY)
    if not has_entries and not np.any(survey_of(panel).total[is_eventful(panel)]):
        return ["There are no events: every finding is the same, so there is nothing to fit. Check the findings."]
    return [*rows.problems(model, panel), *admission.without_variance(panel)]


def with_its_course(extent: Extent, model: Multistate, data: Data, of_transitions: Sequence[str]) -> Extent:
    """With what predictions must know of the cohort: which covariates advance, and where people start."""
    rates = {name: rate for name, rate in advancing.rates_in(data).items() if name in of_transitions}
    extent = extent._replace(advancing=rates, staleness=advancing.staleness(data))
    if model.start != FIRST:
        return extent
    states, weights = covariates.first_states(model, data), survey_of(data).total
    totals = np.bincount(states[states >= 0], weights[states >= 0])
    return extent._replace(first_states={model.states[i]: totals[i] / totals.sum() for i in np.flatnonzero(totals)})


def bind(model: Multistate, data: Data, missing: str) -> tuple[Structure, Panel]:
    panel = as_panel(data, 3 if "3" in model.states else 2)
    columns = [*panel.covariates.columns, *visit_columns.names(panel)]
    templates = {name: to_template(stated.formula or "", columns) for name, stated in regressions(model).items()}
    variables = {name: template.variables for name, template in templates.items()}
    if wrong := [name for name, own in variables.items() if TIME_IN_STATE in own and name not in model.seen_as]:
        raise DataError(
            f"Only seen_as can use {TIME_IN_STATE}, not {listing(map(repr, wrong))}. A transition follows that time "
            "through its law."
        )
    of_transitions = [name for transition in model.transitions for name in variables[transition]]
    stuck = advancing.stuck_in(panel, of_transitions)  # while the other columns are there
    panel = with_covariates(model, panel, variables, missing, settling.IF_MISSING)
    found = graph_admission.of_changing_covariates(model, panel, variables)
    if found := found or problems(model, panel) or graph_admission.problems(model, panel):
        raise DataError(*found)
    survey, followed, gap = survey_of(panel), panel.left > 0, _typical_gap(panel)
    typical = float(quantile(panel.left[followed], survey.count[followed], 0.5))
    designs = {name: _design(model, name, template, panel, gap or typical) for name, template in templates.items()}
    means = {
        name: np.average(made.matrix(covariates.first_rows(panel), row_names(panel)), 0, survey.total).tolist()
        for name, made in designs.items()
        if (name, "Intercept") in own_ranges(model)
    }
    labels = {
        name: dict(facts(panel, name).labels) for own in variables.values() for name in own if facts(panel, name).labels
    }
    extent = with_its_course(
        extent_of(panel, means)._replace(typical_gap=gap, stuck=stuck), model, panel, of_transitions
    )
    rest = float(panel.left.max()), labels, extent, wording(panel), recipe(panel)
    return settling.settled(Structure(model, tuple(designs.values()), typical, *rest)), panel

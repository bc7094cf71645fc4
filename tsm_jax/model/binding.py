"""Bind a `Model` to its data: pick its covariates, refuse or drop people who lack one (`missing=`), learn designs."""

import numpy as np
import pandas as pd

from tsm_jax.core.likelihoods.course import SENSITIVITIES
from tsm_jax.data.cohort import (
    Data,
    facts,
    people_in,
    recipe,
    row_names,
    survey_of,
    with_notes,
    with_only,
    without,
    wording,
)
from tsm_jax.data.columns.table import RowNames, find_column, match_column
from tsm_jax.data.panels.panel import Panel
from tsm_jax.data.survey import quantile
from tsm_jax.errors import DataError, Note, choose, counted
from tsm_jax.model import scope
from tsm_jax.model.checks import admission
from tsm_jax.model.extent import extent_of
from tsm_jax.model.formulas import design, visit_columns
from tsm_jax.model.formulas.design import Design
from tsm_jax.model.formulas.safety import Template, to_template
from tsm_jax.model.graphs import binding as of_graph
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.settling import IF_MISSING, settled
from tsm_jax.model.statement import Model, own_ranges, regressions
from tsm_jax.model.structure import Structure


def pick_covariates(
    variables: tuple[str, ...], covariates: pd.DataFrame, rows: RowNames, missing: str, remedy: str
) -> tuple[pd.DataFrame, np.ndarray, list[str]]:
    """The variables that exist, under the formula's spelling; the complete rows; and the problems."""
    columns = {}
    problems: list[str] = []
    for name in variables:
        try:
            columns[name] = covariates[find_column(name, covariates.columns)]
        except DataError as error:
            problems += error.problems
    picked = pd.DataFrame(columns, index=covariates.index)
    gaps = {name: column.isna().to_numpy() for name, column in columns.items()}
    if missing == "refuse":
        problems += [
            f"Covariate {name!r} is missing in {rows(gaps[name])}. {remedy}" for name in columns if gaps[name].any()
        ]
    return picked, ~np.any([np.zeros(len(picked), bool), *gaps.values()], axis=0), problems


def _without_idle_gaps(data: Data, variables: tuple[str, ...], symptomatic: bool) -> Data:
    """Someone with no weight needs no covariates. She stays in the design."""
    if not (idle := survey_of(data).total == 0).any():
        return data
    per_visit = visit_columns.among(data, variables)
    own = tuple(name for name in variables if name not in per_visit)
    _, complete, _ = pick_covariates(own, data.covariates, row_names(data), "drop", "")
    gaps = visit_columns.gaps(visit_columns.keeping(data, per_visit), symptomatic)
    if not (lacking := idle & np.any([~complete, *gaps.values()], axis=0)).any():
        return data
    who = counted(people_in(data, lacking), "people")
    remark = f"A covariate is missing for {who} with a weight of 0. They count only in the design."
    return with_notes(without(data, lacking), remarks=[remark])


def with_covariates(
    data: Data, personal: tuple[str, ...], of_tests: tuple[str, ...], missing: str, symptomatic: bool, remedy: str
) -> tuple[Data, list[str]]:
    """With only the columns that the model uses, and the people who have them; and the problems."""
    per_visit = visit_columns.among(data, of_tests)
    variables = tuple(dict.fromkeys([*personal, *(name for name in of_tests if name not in per_visit)]))
    picked, complete, problems = pick_covariates(variables, data.covariates, row_names(data), missing, remedy)
    words = [
        f"{word!r} in {name!r} is read as missing. If it is a level, rename it, or declare the column a factor."
        for name in picked.columns
        for word in facts(data, name).missing_words
    ]
    data = visit_columns.keeping(with_only(data, picked), per_visit)
    for name, lacking in visit_columns.gaps(data, symptomatic).items():
        complete = complete & ~lacking
        if missing == "refuse":
            problems.append(f"Covariate {name!r} is missing at a test, in {row_names(data)(lacking)}. {remedy}")
    problems += words if missing == "refuse" else []
    if not complete.all():
        note = f"{people_in(data, ~complete):,} of {people_in(data):,} people were dropped for a missing covariate."
        data = with_notes(without(data, ~complete), [Note(" ".join([note, *words]))])
    return data, problems


def _designs(templates: dict[str, Template], data: Data, symptomatic: bool) -> tuple[dict[str, Design], list[str]]:
    """By part, and the problems. Parts with one formula and one kind of row share a design."""
    learnt, designs = {}, {}
    problems: list[str] = []
    for name, template in templates.items():
        key = template, name in SENSITIVITIES
        if not template.text:
            designs[name] = Design(template, {}, terms=("Intercept",))
            continue
        table, rows = visit_columns.of_tests(data, symptomatic) if key[1] else (data.covariates, row_names(data))
        try:
            if key not in learnt and len(table) and set(template.variables) <= set(table.columns):
                counts = survey_of(data).count[visit_columns.testees(data, symptomatic) if key[1] else slice(None)]
                each = design.repeated(counts if template.variables else np.ones(1, int))
                if len(each) != len(table):
                    table, rows = table.iloc[each].reset_index(drop=True), rows[each]
                learnt[key] = design.learn(template, table, rows)
        except DataError as error:
            problems += error.problems
        if key in learnt:
            designs[name] = learnt[key]
    return designs, problems


def _of_model(model: Model, data: Data, missing: str) -> tuple[Structure, Data]:
    if isinstance(data, Panel):
        raise DataError(
            "A Model takes histories that end at their first finding, from tsm.read_visits. For panel data, use "
            "tsm.Multistate, or model.as_multistate()."
        )
    columns = [*data.covariates.columns, *visit_columns.names(data)]
    templates = {name: to_template(stated.formula or "", columns) for name, stated in regressions(model).items()}
    personal, of_tests = (
        tuple(v for name, each in templates.items() if (name in SENSITIVITIES) == per_test for v in each.variables)
        for per_test in (False, True)
    )
    for name in visit_columns.among(data, personal):
        if match_column(name, data.covariates.columns) is None:
            raise DataError(
                f"{name!r} is the time scale, so only a sensitivity can use it. For its value at a person's first "
                "visit, add a column of its own."
            )
    data = _without_idle_gaps(data, (*personal, *of_tests), model.symptomatic)
    data, problems = with_covariates(data, personal, of_tests, missing, model.symptomatic, IF_MISSING)
    problems += admission.problems(model, data)
    designs, of_designs = _designs(templates, data, model.symptomatic)
    if problems or of_designs:
        raise DataError(*dict.fromkeys([*problems, *of_designs]))
    last, survey = scope.follow_up(model, data), survey_of(data)
    labels = {name: dict(facts(data, name).labels) for name in (*personal, *of_tests) if facts(data, name).labels}
    means = {
        name: np.average(made.matrix(data.covariates, row_names(data)), 0, survey.total).tolist()
        for name, made in designs.items()
        if (name, "Intercept") in own_ranges(model)
    }
    typical = float(quantile(last[last > 0], survey.count[last > 0], 0.5))
    structure = Structure(
        model,
        tuple(designs.values()),
        typical,
        float(last.max()),
        labels,
        extent_of(data, means),
        wording(data),
        recipe(data),
    )
    return settled(structure), data


def bind(model: Model | Multistate, data: Data, missing: str = "refuse") -> tuple[Structure, Data]:
    """Also returns the people and covariates that it uses."""
    choose("missing option", missing, ("refuse", "drop"))
    return of_graph.bind(model, data, missing) if isinstance(model, Multistate) else _of_model(model, data, missing)

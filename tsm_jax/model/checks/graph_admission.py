"""Refuse a graph whose defaults the panel plainly contradicts: a death as a test, or people who start elsewhere."""

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import faults_if, history_of, survey_of
from tsm_jax.data.panels.panel import Panel
from tsm_jax.errors import listing
from tsm_jax.model.formulas import visit_columns
from tsm_jax.model.graphs import roles
from tsm_jax.model.graphs.multistate import FIRST, Multistate, ends_of, start_in, starts
from tsm_jax.model.graphs.rows import named_states
from tsm_jax.model.regressions import AFT, Piecewise

_SEVERAL, _MANY = 10, 20
_EARLY, _MOSTLY = 0.75, 0.6
"""Deaths fall anywhere within the usual gap between tests, and a test's findings at its end."""
_LATE = 0.1
_BEYOND_CHANCE, _PLAINLY = 5, 0.2


def _findings(model: Multistate, panel: Panel) -> pd.DataFrame:
    """Each row that names a state: person, time, state, count, and the gap since the finding `before`."""
    history = history_of(panel)
    names = np.array([model.states[own[0]] if len(own) == 1 else "" for own in named_states(model, panel)])
    rows = pd.DataFrame({"person": history.person, "time": history.time, "state": names[history.finding]})
    rows = rows.assign(count=survey_of(panel).count[history.person])[history.finding > 0]
    earlier = rows.groupby("person").shift()
    return rows.assign(before=earlier["state"], gap=rows["time"] - earlier["time"])


def _comes_between_tests(model: Multistate, rows: pd.DataFrame, state: str) -> bool:
    tests, own = rows[~rows["state"].isin([state, *model.exact])], rows[(rows["state"] == state) & (rows["gap"] > 0)]
    usual = own["before"].map(tests.groupby("before")["gap"].median())
    return len(own) >= _MANY and np.mean(own["gap"] < _EARLY * usual) > _MOSTLY


def _of_inexact_ends(model: Multistate, rows: pd.DataFrame) -> list[str]:
    """As tests, such rows would say only that each entry came after the row before, which places it too early."""
    unclear, misread = [], {state for key in model.seen_as for state in key.split(" as ")}
    for state in (
        roles.final_states(model).keys() - {*model.exact, *model.treated, *misread} if model.dead is None else ()
    ):
        own, is_retested = rows[rows["state"] == state], ((rows["before"] == state) & (rows["gap"] > 0)).any()
        is_shaped_so = state in roles.like_deaths(model) and len(own) >= _SEVERAL
        is_named_so = state in roles.named_deaths(model) and len(own) > 0
        if is_named_so or (not is_retested and (is_shaped_so or _comes_between_tests(model, rows, state))):
            unclear.append(state)
    return [
        f"{state!r} looks like a death or like symptoms, but is not an exact state, so its rows would count as tests. "
        f"If they have the time of entry, give the graph exact=[{state!r}]. If they say only that it came since the "
        f"row before, give it dead=[{state!r}] for a death, or else dead=[]."
        for state in sorted(unclear)
    ]


def _of_late_clocks(model: Multistate, rows: pd.DataFrame) -> list[str]:
    """start="first" starts a state's clock at the first finding, though she may have been in it since baseline."""
    if model.start != FIRST:
        return []
    firsts = rows.drop_duplicates("person")
    late = firsts[(firsts["time"] > 0) & ~firsts["state"].isin(model.exact)]
    is_constant = {
        name: isinstance(each, AFT) and each.law == "exponential" for name, each in model.transitions.items()
    }
    ageing = [
        name
        for name, each in model.transitions.items()
        if each.clock == "entry" and not (is_constant[name] and each.never is None)
        if late["count"][late["state"] == ends_of(name)[0]].sum() >= _LATE * firsts["count"].sum()
    ]
    return [
        f"start='first' takes people to enter the state of their first finding just then, but "
        f"{late['count'].sum():,} are first seen after baseline, and {listing(map(repr, ageing))} depends on the time "
        "since entry. Leave out start='first', and read the data with truncated=True (--truncated). Or give that "
        "transition clock='baseline'."
    ] * bool(ageing)


def _of_prevalence(model: Multistate, rows: pd.DataFrame) -> list[str]:
    """A false positive at baseline says nothing of the next test. A true one is mostly found again."""
    if model.start == FIRST:
        return []
    begun = {model.states[0], *(start_in(key, model.states)[0] for key in starts(model))}
    seconds = rows[(rows["gap"] > 0) & (rows["gap"] == rows["time"])]
    others, found = seconds[seconds["before"].isin(begun)], []
    for state, own in seconds[~seconds["before"].isin([*begun, *model.treated, ""])].groupby("before"):
        if not len(others):
            break
        again, anew = (np.average(~each["state"].isin(begun), weights=each["count"]) for each in (own, others))
        error = 0.5 * np.sqrt(1 / own["count"].sum() + 1 / others["count"].sum())
        if again - anew > max(_PLAINLY, _BEYOND_CHANCE * error):
            found.append(
                f"The graph lets nobody start in {state!r}, so every such finding at baseline would count as a wrong "
                f"one. But {again:.0%} of those people have a finding again at their next test, against {anew:.0%} of "
                f"the others. Give the graph start={{{state!r}: tsm.Probability()}}; or a share of 0 if none were."
            )
    return found


def of_changing_covariates(model: Multistate, panel: Panel, variables: dict[str, tuple[str, ...]]) -> list[str]:
    """`variables` are those of each part."""
    changing = [name for name in model.transitions if visit_columns.among(panel, variables[name])]
    stepped = [
        name for name in changing if isinstance(way := model.transitions[name], Piecewise) and way.clock == "entry"
    ]
    return faults_if(panel, "change") * bool(changing) + [
        f"{name!r} is piecewise since entry, and so cannot have a covariate that changes between rows. Give it a "
        "column with one value for each person, or an AFT law."
        for name in stepped
    ]


def problems(model: Multistate, panel: Panel) -> list[str]:
    rows = _findings(model, panel)
    found = [problem for check in (_of_inexact_ends, _of_late_clocks, _of_prevalence) for problem in check(model, rows)]
    return [*found, *faults_if(panel, "watches") * bool(model.exact)]

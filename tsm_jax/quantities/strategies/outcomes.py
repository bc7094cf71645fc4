"""Name and compute the outcomes of a strategy or a graph's `fit.schedule`, and the outside knowledge each rests on."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.core.graphs.graph import downstream
from tsm_jax.core.graphs.tallies import ByRound, Tallies
from tsm_jax.errors import listing
from tsm_jax.model.graphs.multistate import pair_in
from tsm_jax.model.graphs.roles import final_states
from tsm_jax.quantities.questions.requests import At
from tsm_jax.quantities.strategies import expectations
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.people import people_of
from tsm_jax.quantities.strategies.protocols import USUAL, Protocol
from tsm_jax.quantities.strategies.timetables import Layout, diagnoses

RATIOS = ("overdiagnosed_share", "lead_time")
"""These are not expected values per person, and so take no price."""
_HEAVY_TAIL = 0.01
Values = dict[str, np.ndarray]


class Outcome(NamedTuple):
    name: str
    states: Sequence[str]
    """Those whose people it depends on."""


def _confusions(course: Course, keys: Iterable[str]) -> list[tuple[str, str]]:
    """Each state and its wrong finding, among keys such as "b as a"."""
    return [pair_in(" ".join(key.split()), "as", course.states) for key in keys if " as " in str(key)]


def listed(course: Course, protocols: Sequence[Protocol]) -> Iterator[Outcome]:
    """Those that can arise under any of these strategies."""
    own = [key for protocol in protocols for kind in protocol.kinds.values() for key in kind]
    wrong, roles, findings = _confusions(course, [*course.model.seen_as, *own]), course.roles, course.findings
    kinds = dict.fromkeys(kind for protocol in protocols for kind in protocol.kinds if kind != USUAL)
    dying = any(protocol.plan.period.mortality is not None for protocol in protocols)
    for by in ("", *(f" by {kind}" for kind in kinds)):
        yield Outcome(f"tests{by}", findings)
        yield from (Outcome(f"found {f}{by}", [f, *(state for state, to in wrong if to == f)]) for f in findings)
    for finding in (finding for finding in findings if any(to == finding for _, to in wrong)):
        yield Outcome(f"wrongly found {finding}", [state for state, to in wrong if to == finding])
    counted = (*course.untested, *(roles.disease or final_states(course.model)))
    for state in (state for state in course.states if state in counted):
        yield Outcome(f"reached {state}", [source for source, target in course.links if target == state])
    yield from (Outcome(f"time in {state}", [state]) for state in course.states)
    yield Outcome("time alive", roles.dead)
    yield from (Outcome(name, roles.dead) for name in ("died", "time after death") if dying)
    if any(diagnoses(course, protocol) for protocol in protocols):
        has_lead = dying or set(roles.disease) <= set(course.model.exact)
        yield from (Outcome(name, roles.precursors) for name in ("overdiagnosed", *RATIOS[: 1 + has_lead]))


def of_tests(course: Course, protocol: Protocol, tallies: Tallies) -> Values:
    """Those that depend on the kinds of test, summed over people."""
    values = {}
    kinds = {f" by {kind}": tallies.found[:, place] for place, kind in enumerate(protocol.kinds) if kind != USUAL}
    for by, found in ({"": tallies.found.sum(axis=1)} | kinds).items():
        values[f"tests{by}"] = found.sum(axis=1)
        values |= {f"found {state}{by}": found[:, place] for place, state in enumerate(course.states)}
    return values


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def named(course: Course, groups: Sequence[tuple[Protocol, Tallies]], outcomes: Sequence[Outcome]) -> Values:
    """Per person, (rounds, draws), from the tallies of the groups that make up a cohort."""
    scale, states = course.result.structure.time_scale, course.states
    tallies = expectations.added([each._replace(found=None) for _, each in groups])
    screened = ByRound(*map(np.add, tallies.unscreened, tallies.change))
    by_group = [of_tests(course, *group) for group in groups]
    totals: dict[str, Any] = {o.name: sum(each.get(o.name, 0 * screened.died) for each in by_group) for o in outcomes}
    for place, state in enumerate(states):
        totals[f"wrongly found {state}"] = tallies.wrong[:, place]
        totals[f"reached {state}"], totals[f"time in {state}"] = (
            screened.entries[:, place],
            scale * screened.time[:, place],
        )
    totals["time alive"] = sum(totals[f"time in {state}"] for state in states if state not in course.roles.dead)
    totals["died"], totals["time after death"] = screened.died, scale * screened.time_after_death
    overdiagnosed = np.maximum(tallies.diagnosed - tallies.reaching, 0)
    values = {name: np.maximum(total, 0) / tallies.enrolled for name, total in totals.items()}
    values["overdiagnosed"] = overdiagnosed[:, 1] / tallies.enrolled
    values["overdiagnosed_share"] = _ratio(overdiagnosed[:, 0], tallies.diagnosed[:, 0])
    lead = np.where(tallies.far_lead > _HEAVY_TAIL * tallies.lead, np.inf, tallies.lead + tallies.far_lead)
    values["lead_time"] = scale * _ratio(lead, tallies.reaching[:, 0])
    return {outcome.name: values[outcome.name] for outcome in outcomes}


def rests_on(course: Course, protocols: Sequence[Protocol], outcomes: Sequence[Outcome]) -> dict[str, list[str]]:
    """By outcome, the transitions, treatments and chances of a wrong finding that come from outside the data."""
    outside = dict(course.outside)
    for kind, own in (each for protocol in protocols for each in protocol.kinds.items()):
        if confused := [state for pair in _confusions(course, own) for state in pair]:
            outside[f"the accuracy of {kind}"] = downstream(course.links, confused)
    return {o.name: [name for name, states in outside.items() if states & set(o.states)] for o in outcomes}


def annotated(table: pd.DataFrame, resting: dict[str, list[str]]) -> pd.DataFrame:
    """With the column `rests_on`, if any outcome does."""
    if not any(resting.values()):
        return table
    return table.assign(rests_on=[listing(resting[name], 40) for name in table["outcome"]])


def table(course: Course, protocols: Sequence[Protocol], at: At, by_round: bool, level: float) -> pd.DataFrame:
    """Of the first strategy, less any second. A ratio counts as zero where nobody is diagnosed."""
    result, outcomes = course.result, list(listed(course, protocols))
    layouts, names = [Layout.of(course, protocol, by_round) for protocol in protocols], [each.name for each in outcomes]
    people, draws = people_of(course, at, [protocols[0].kinds]), np.arange(len(result.risks.draws))
    found = expectations.totals(course, layouts, expectations.common_size(layouts), people, draws)
    own, *rivals = (
        np.stack(list(named(course, [group], outcomes).values())).T for group in zip(protocols, found, strict=True)
    )
    with np.errstate(invalid="ignore"):
        values = own - sum(np.nan_to_num(rival, posinf=np.inf) for rival in rivals)
    rounds = {"round": range(1, own.shape[1] + 1)} if by_round else {}
    rows = result.open_ended_table({**rounds, "outcome": names}, values, level)
    if by_round:
        rows.insert(1, "time", layouts[0].ends[rows["round"] - 1])
    return annotated(rows, rests_on(course, protocols, outcomes))

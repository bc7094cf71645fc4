"""A graph's `fit.check_fit` and its warning: findings by time, by the finding before, by the gap and by covariate.

Each row is predicted from the person's history up to it, so observed less expected is a sum of uncorrelated terms. An
exact state is expected by its cumulative hazard. As in `round_check`, everyone is computed under one central draw.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.core.graphs.steps import Seen, Steps
from tsm_jax.core.likelihoods.panels import Panels
from tsm_jax.data.cohort import survey_of, weighed
from tsm_jax.data.columns import cells
from tsm_jax.data.panels.panel import is_eventful
from tsm_jax.errors import caution
from tsm_jax.inference.runtime import devices
from tsm_jax.model.formulas.design import factor_levels
from tsm_jax.model.graphs import covariates
from tsm_jax.model.packing import panels
from tsm_jax.model.packing.distinct import distinct
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.checks import binning, flagging, round_check
from tsm_jax.quantities.checks.central import central_draw, ratios_to_central
from tsm_jax.quantities.graphs import passes
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Risks

_DRAWS, _AT_ONCE = 192, 4096


class _Grouping(NamedTuple):
    variable: str
    """With {} for the finding."""
    labels: list[str]
    of_tests: np.ndarray
    """(steps, people): each row's group, or −1."""
    of_entries: np.ndarray
    """The same for the gap before it. That may depend only on what was known when the gap began."""
    findings: list[int]


def _previous(values: np.ndarray, is_set: np.ndarray, default: float) -> np.ndarray:
    """At each step, the value of the latest step before it that has one."""
    latest = np.maximum.accumulate(np.where(is_set, np.arange(len(values))[:, None], -1))
    before = np.vstack([np.full_like(latest[:1], -1), latest[:-1]])
    return np.where(before < 0, default, np.take_along_axis(values, before, axis=0))


def _bands(values: np.ndarray, deciding: np.ndarray, counts: np.ndarray, most: int) -> tuple[list[str], np.ndarray]:
    groups, cuts = binning.binned(values[deciding], values[deciding], (counts + 0 * deciding)[deciding], most)
    return list(groups.categories), cuts + 1e-9


def _groupings(
    structure: Structure, steps: Steps, firsts: pd.DataFrame, counts: np.ndarray, exact: list[int]
) -> list[_Grouping]:
    states, scale, is_row = structure.model.states, structure.time_scale, steps.seen != Seen.NOTHING
    later, tested = list(range(1, len(states))), [state for state in range(1, len(states)) if state not in exact]
    is_event = is_row & steps.row_counts & (steps.findings != 1)
    is_event = is_event if is_event.any() else is_row
    time, began = (
        (structure.baseline_age or 0) + scale * t for t in (steps.time, _previous(steps.time, steps.time >= 0, 0))
    )
    labels, cuts = _bands(time, is_event, counts, 5)
    variable = "{} by time since baseline" if structure.baseline_age is None else "{} by age"
    by_time = _Grouping(variable, labels, np.searchsorted(cuts, time), np.searchsorted(cuts, began), tested)
    variable = "{} by time at the gap's start" if structure.baseline_age is None else "{} by age at the gap's start"
    groupings = [by_time, by_time._replace(variable=variable, findings=exact)]

    is_one = is_row & (steps.findings & (steps.findings - 1) == 0)
    before = _previous(np.where(is_one, np.log2(np.maximum(steps.findings, 1)), -1), is_row, -1).astype(int)
    labels = [f"after {name}" for name in states]
    groupings.append(_Grouping("{} by the finding before", labels, before, before, later))
    gap = scale * (steps.time - _previous(steps.time, is_row, np.nan))
    if np.any(has_gap := is_event & (gap > 0)):
        labels, cuts = _bands(gap, has_gap, counts, 4)
        by_gap = np.where(gap > 0, np.searchsorted(cuts, gap), -1)
        groupings.append(_Grouping("{} by time since a test", labels, by_gap, 0 * by_gap - 1, tested))
    for name, column in firsts.items():
        if name in factor_levels(structure.designs) or column.nunique() <= 2:
            groups = cells.labels(column)
        else:
            groups, _ = binning.binned(column.to_numpy(), column.to_numpy(), counts, 4)
        codes = np.broadcast_to(groups.codes, time.shape)
        variable = "{} by " + str(name).replace("{", "{{").replace("}", "}}")
        groupings.append(_Grouping(variable, list(groups.categories), codes, codes, later))
    return groupings


def _predicted(risks: Risks, likelihood: Panels, steps: Steps) -> tuple[np.ndarray, np.ndarray]:
    """(draws, steps, states, people): the chance of each finding at a test, and the hazard of each exact state."""
    trace = passes.ask(passes.trace, risks, replace(likelihood, groups=(steps,)))
    is_test, is_truth = (((steps.seen == kind) & steps.row_counts)[:, None] for kind in (Seen.TEST, Seen.TRUTH))
    chances = np.where(is_truth, trace.states, is_test * trace.findings).clip(0, 1)
    return chances, np.maximum(steps.wait_counts[:, None] * trace.entries, 0)


def _by_group(
    by_tests: np.ndarray, by_entries: np.ndarray, exact: Sequence[int], groupings: list[_Grouping], people: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each finding of each grouping: its values (any, steps, people), and the members (steps, people, groups)."""
    for grouping in groupings:
        for finding in grouping.findings:
            values, codes = (by_entries, grouping.of_entries) if finding in exact else (by_tests, grouping.of_tests)
            yield values[:, :, finding], (codes[:, people, None] == np.arange(len(grouping.labels))).astype(float)


def _counts(central: Risks, likelihood: Panels, groupings: list[_Grouping], people: np.ndarray) -> np.ndarray:
    """(3, people, groups) under one draw: the expected counts, their variances, and the observed."""
    steps = likelihood.groups[0].take(people)
    (chances,), (hazards,) = _predicted(central, likelihood, steps)
    is_test, is_truth, is_entry = (((steps.seen == kind) & steps.row_counts)[:, None] for kind in list(Seen)[1:])
    named = steps.findings[:, None] >> np.arange(likelihood.graph.states)[:, None] & 1
    found = named * (chances + 1e-300 * (is_test | is_truth))  # one of several findings is shared out among them
    found /= np.maximum(found.sum(axis=1, keepdims=True), 1e-300)
    by_tests = np.stack([chances, chances * (1 - chances), found])
    by_entries = np.stack([hazards, hazards, is_entry * named])
    pairs = _by_group(by_tests, by_entries, likelihood.graph.exact, groupings, people)
    return np.concatenate([np.einsum("ksp,spg->kpg", values, members) for values, members in pairs], axis=-1)


def _totals(risks: Risks, likelihood: Panels, groupings: list[_Grouping], people: np.ndarray) -> np.ndarray:
    """(draws, groups): the expected counts among these people."""
    steps = likelihood.groups[0].take(people)
    pairs = _by_group(*_predicted(risks, likelihood, steps), likelihood.graph.exact, groupings, people)
    return np.hstack([np.tensordot(values, members * steps.weight[:, None], 2) for values, members in pairs])


@devices.single_threaded_blas()
def _work_out(result: Result, tails: list[float]) -> pd.DataFrame:
    structure, data, risks = result.structure, weighed(result.data), result.risks.for_work(heavy=True)
    survey, merged = survey_of(data), distinct(structure.model, data)
    likelihood = panels.panels(structure, merged.data, merged.weights, every_row=True)
    everyone = np.arange(len(merged.data))
    people, firsts = np.bincount(merged.kind, survey.count).round().astype(int), covariates.first_rows(merged.data)
    groupings = _groupings(structure, likelihood.groups[0], firsts, people, list(likelihood.graph.exact))

    central = central_draw(result)
    blocks = np.array_split(everyone, -(-len(everyone) // _AT_ONCE))
    counts = [_counts(replace(risks, draws=central), likelihood, groupings, some) for some in blocks]
    mean, variance, observed = np.concatenate(counts, axis=1)
    draws = replace(risks, draws=risks.draws[:: -(-len(risks.draws) // (_DRAWS - 1))])
    ratios = ratios_to_central(
        lambda under, some: _totals(under, likelihood, groupings, some), draws, central, len(everyone)
    )
    expected, variance = merged.weights @ mean * ratios, merged.weights @ variance
    unit = survey.inflation((observed - mean)[merged.kind], variance, is_eventful(data))

    states = structure.model.states
    names = [(g.variable.format(states[each]), label) for g in groupings for each in g.findings for label in g.labels]
    table = pd.DataFrame(names, columns=["variable", "group"])
    table["findings"], table["observed"] = (people @ observed).round().astype(int), merged.weights @ observed
    return round_check.judged(result, table, expected, variance, unit, tails)


def check(result: Result, tails: list[float]) -> pd.DataFrame:
    """The columns of `round_check.check`."""
    return result.remembered(f"panel check {tails}", lambda: _work_out(result, tails))


def notes(result: Result) -> list[str]:
    if (row := flagging.worst_failure(check(result, requests.tails(0.95)))) is None:
        return []
    return [
        caution(
            f"{flagging.MISFIT} {row['variable']}.",
            f"In the group {row['group']!r} it is found {row['observed']:,.0f} times, against {row['expected']:,.0f} "
            "expected.",
            "A transition, a misclassification or a covariate may be missing, or a law may be wrong. Look "
            "at the check.",
            "fit.check_fit()",
        )
    ]

"""The outcomes of a `Model`'s `fit.schedule`. For a graph, or with `attendance` and the like, see `strategies/`."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.core.likelihoods.course import SENSITIVITIES
from tsm_jax.inference.runtime import devices
from tsm_jax.model.statement import Model, probabilities
from tsm_jax.quantities.policy import overdiagnosis
from tsm_jax.quantities.policy.plans import Plan
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Average, Group, Queries, Risks
from tsm_jax.quantities.risks.undiagnosed import Unfound

Outcomes = dict[str, np.ndarray]
ALL_DISEASE = "reached 3"
"""All who reach state 3 alive and untreated, diagnosed or not."""
_TALLIES = ("state1", "state2", "state3", "visits", "missed", "died", "overdiagnosed", "lead", ALL_DISEASE, "enrolled")
"""`lead` is summed over people."""
_STANDING = ("state1", "missed")
"""These are counted at the end of a round, and the others during it."""


def shown(model: Model, plans: list[Plan]) -> list[str]:
    """The outcomes that can be other than zero, after the four that every table has."""
    acting, dying, three = probabilities(model), plans[0].period.mortality is not None, model.progression is not None
    optional = {
        "missed": any(name in acting for name in SENSITIVITIES) or any(len(p.ends) > len(p.visits) for p in plans),
        "died": dying,
        "overdiagnosed": three and (dying or "indolent" in acting),
        "lead_time": three and (dying or model.symptomatic),
        ALL_DISEASE: three,
    }
    return [*_TALLIES[:4], *(name for name, possible in optional.items() if possible)]


def _follow(risks: Risks, plan: Plan, searching: bool, people: Group) -> np.ndarray:
    """`_TALLIES` for these people, (tallies, rounds, draws)."""
    model, start, life = risks.structure.model, plan.period.start, plan.period.life
    unfound, finds = Unfound.at_baseline(risks, people.designs), risks.sensitivities(risks.draws, people.designs)
    tallies = np.zeros((len(_TALLIES), len(plan.ends), len(risks.draws)))

    def count(name: str, values: Any) -> None:
        tallies[_TALLIES.index(name), number] += people.total(values)

    number, time, state3 = 0, start, unfound.states(start).state3
    if model.symptomatic:
        unfound, state3 = unfound.without(state3), 0 * state3
    count("enrolled", unfound.remaining)
    for number, end in enumerate(plan.ends):
        count("died", life.alive(time - start) * unfound.remaining)
        for step in [end] if searching else np.append(start + life.steps(time - start, end - start)[:-1], end):
            now = unfound.states(step)
            reached = life.mean_alive(time - start, step - start) * np.maximum(now.state3 - state3, 0)
            count(ALL_DISEASE, reached)
            if model.symptomatic:
                count("state3", reached)
                count("died", -reached)
                unfound, now = unfound.without(now.state3), now._replace(state3=0 * state3)
            time, state3 = step, now.state3
        alive = life.alive(end - start)
        count("died", -alive * unfound.remaining)
        if number < len(plan.visits):
            found = alive * finds.state2
            count("visits", alive * unfound.remaining)
            count("state2", found * now.state2)
            count("state3", alive * finds.of_state3 * now.state3)
            indolent, reaching, lead = overdiagnosis.indolent(unfound, now), np.ones(1), np.zeros(1)
            if "lead_time" in shown(model, [plan]) and not searching:
                reaching, lead = overdiagnosis.of_progressive(unfound, end, life.seen_from(end - start))
            count("overdiagnosed", found * (now.state2 - reaching * (now.state2 - indolent)))
            count("lead", found * lead * (now.state2 - indolent))
            unfound, state3 = unfound.after_test(end, finds, now), (1 - finds.of_state3) * state3
        count("state1", alive * now.healthy)
        count("missed", alive * (unfound.remaining - now.healthy))
    return tallies


def tallied(average: Average, plan: Plan, by_round: bool = False, searching: bool = False) -> Outcomes:
    """By name, (draws,) or (draws, rounds). With `searching`, only all disease is right, and it is rough but smooth."""
    risks = average.risks
    tests = len(plan.visits) + 1 if "test_sensitivity" in probabilities(risks.structure.model) else 1
    tallies = dict(zip(_TALLIES, average.summed(partial(_follow, risks, plan, searching), tests), strict=True))
    enrolled = tallies.pop("enrolled")[0]
    values = {name: np.maximum(each / enrolled, 0).T for name, each in tallies.items()}
    if not by_round:
        values = {name: each[:, -1] if name in _STANDING else each.sum(axis=1) for name, each in values.items()}
    others = values["state2"] - values["overdiagnosed"]
    values["lead_time"] = values.pop("lead") / np.where(others > 0, others, np.nan)
    progression = risks.course(risks.draws, average.people.take([0]).designs).progression
    if progression is not None and plan.period.life.spares_some:
        endless = np.isinf(progression.error.log_mean(progression.sigma))[:, 0]
        values["lead_time"][endless] += np.inf
    return values


def _like(model: Model, plan: Plan) -> list[Any]:
    """Queries whose answers vary between people as this plan's outcomes do."""
    previous, three = np.append(0, plan.ends[:-1]), model.progression is not None
    queries: list[Any] = [("survival", plan.ends), *[("total", plan.ends - previous, previous)] * three]
    if "test_sensitivity" in probabilities(model):
        queries.append(("missed", plan.ends))
    if "overdiagnosed" in (names := shown(model, [plan])) or "lead_time" in names:
        queries.append(("progression", (plan.horizon or 1) * np.geomspace(0.05, 2, 4)))
    return queries


@devices.single_threaded_blas()
def average_for(result: Result, plans: list[Plan], at: requests.At) -> Average:
    """For the people of `at`, with their tests."""
    group = requests.tested_group(result.structure, result.basis.data, at)
    risks = replace(result.risks, tested=True).for_work(heavy=group.size > 1)
    return risks.condensed(Queries.of(*(each for plan in plans for each in _like(result.structure.model, plan))), group)


@devices.single_threaded_blas()
def table(result: Result, plans: list[Plan], at: requests.At, by_round: bool, level: float) -> pd.DataFrame:
    """Of the first plan, less any second. Nobody gains lead time from a plan with no visits."""
    names, average = shown(result.structure.model, plans), average_for(result, plans, at)
    each = [tallied(average, plan, by_round) for plan in plans]
    own, *rivals = (np.stack([outcomes[name] for name in names], axis=-1) for outcomes in each)
    if not by_round:
        with np.errstate(invalid="ignore"):
            values = own - sum(np.nan_to_num(rival, posinf=np.inf) for rival in rivals)
        return result.open_ended_table({"outcome": names}, values, level)
    rows = result.open_ended_table({"round": range(1, own.shape[1] + 1), "outcome": names}, own, level)
    rows.insert(1, "time", plans[0].ends[rows["round"] - 1])
    return rows

"""Split a cohort by `among` into groups that are screened differently, and total the outcomes of every strategy."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.core.graphs.tallies import Tallies
from tsm_jax.data.cohort import all_columns
from tsm_jax.data.columns import cells
from tsm_jax.data.columns.text import label
from tsm_jax.errors import DataError, caution, listing, unknown, warn, within
from tsm_jax.model.formulas.matching import settings
from tsm_jax.quantities.graphs.people import of_the_course
from tsm_jax.quantities.questions.requests import At
from tsm_jax.quantities.strategies import expectations, outcomes
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.outcomes import Outcome, Values
from tsm_jax.quantities.strategies.people import People, people_of
from tsm_jax.quantities.strategies.protocols import Protocol
from tsm_jax.quantities.strategies.timetables import Layout

_BOUNDS = {"from": np.greater_equal, "below": np.less}


class Group(NamedTuple):
    among: Mapping[str, Any]
    """By covariate: a value, a list of values, or bounds. It is empty for everyone."""
    protocol: Protocol


class Strategy(NamedTuple):
    name: str
    at: At
    groups: list[Group]


def _members(course: Course, among: Mapping[str, Any], people: People) -> np.ndarray:
    is_member = np.ones(len(people.weights), bool)
    for name, given in among.items():
        column = people.table[name]
        if not isinstance(given, Mapping):
            values = given if isinstance(given, list | tuple | set | range) else [given]
            if name in (structure := course.result.structure).variables:
                is_member &= column.isin([settings(structure, {name: value})[name][0] for value in values]).to_numpy()
            else:
                is_member &= np.asarray(cells.labels(column).isin(list(map(label, values))))
        elif given.keys() <= _BOUNDS.keys() and column.dtype.kind in "iuf":
            for bound, value in given.items():
                is_member &= _BOUNDS[bound](column.to_numpy(), within(f"{bound!r} for {name!r}", value, -np.inf))
        else:
            raise DataError(
                f"{name!r} cannot be among {given!r}. Only numbers have bounds, 'from' and 'below'; levels "
                "go in a list."
            )
    return is_member


def _places(course: Course, strategy: Strategy, people: People) -> np.ndarray:
    """Each person's group."""
    members = np.array([_members(course, group.among, people) for group in strategy.groups])
    for wrong, where in ((members.sum(axis=0) == 0, "in no group"), (members.sum(axis=0) > 1, "in several groups")):
        if wrong.any():
            named = list(dict.fromkeys(name for group in strategy.groups for name in group.among))
            raise DataError(
                f"In {strategy.name!r}, {people.weights[wrong].sum():.1%} of people are {where}, such as those with "
                f"{people.table[wrong][named].iloc[0].to_dict()}. Put each in exactly one; visits=[] screens nobody."
            )
    if empty := [group.among for group, own in zip(strategy.groups, members, strict=True) if not own.any()]:
        raise DataError(f"In {strategy.name!r}, nobody is among {empty[0]}. Check it against the data and at=.")
    return members.argmax(axis=0)


class _Job(NamedTuple):
    """People whom no strategy of these tells apart."""

    people: People
    layouts: dict[str, Layout]


def _refuse_other_deaths(layouts: dict[str, Layout]) -> None:
    """For the same people under each strategy."""
    (first, life), *others = ((name, layout.protocol.plan.period.life) for name, layout in layouts.items())
    for name, other in others:
        if not all(map(np.array_equal, life, other)):
            raise DataError(
                f"Some people have one life table in {first!r} and another in {name!r}, so their totals cannot be "
                "compared. Give mortality once for all, or give each group the same in every strategy."
            )


def _jobs(course: Course, strategies: Sequence[Strategy]) -> list[_Job]:
    """For strategies with one `at`."""
    groups, data = [group for each in strategies for group in each.groups], course.result.basis.data
    variables = list(dict.fromkeys([*course.result.structure.variables, *(() if data is None else all_columns(data))]))
    named = list(dict.fromkeys(name for group in groups for name in group.among))
    if strange := [name for name in named if name not in variables]:
        raise DataError(f"{unknown('covariate in among:', strange[0], variables)} A saved fit has only its model's.")
    people = people_of(course, strategies[0].at, [group.protocol.kinds for group in groups], named)
    places = np.array([_places(course, strategy, people) for strategy in strategies])
    layouts = [[Layout.of(course, group.protocol) for group in strategy.groups] for strategy in strategies]
    jobs = []
    for pattern in np.unique(places, axis=1).T:
        own = {strategy.name: layouts[i][pattern[i]] for i, strategy in enumerate(strategies)}
        _refuse_other_deaths(own)
        jobs.append(_Job(people.take(np.flatnonzero(np.all(pattern == places.T, axis=1))), own))
    return jobs


def _of_other_people(course: Course, strategies: Sequence[Strategy]) -> None:
    """A covariate of the tests may differ freely."""
    structure = course.result.structure
    personal = structure.variables_of(of_the_course(structure))
    given = pd.concat([settings(structure, each.at) for each in strategies]).filter(personal)
    if differing := [name for name, column in given.items() if column.nunique(dropna=False) > 1]:
        what = f"These strategies are for different people, since at= sets {listing(differing)} differently in them."
        size = "All of that difference is counted as the strategy's doing, as if it changed the covariate in everyone."
        warn(
            caution(
                what,
                size,
                "To screen a group of one cohort differently, name it in among.",
                "{'among': {...}, 'visits': ...}",
            )
        )


def side_by_side(
    course: Course,
    strategies: Sequence[Strategy],
    wanted: Sequence[Outcome],
    draws: np.ndarray,
    advance: Callable[[float], object],
) -> Values:
    """Each outcome, (draws, strategies). `advance` is told of each piece of work, as a share of the whole."""
    _of_other_people(course, strategies)
    alike: dict[str, list[Strategy]] = {}
    for strategy in strategies:
        alike.setdefault(settings(course.result.structure, strategy.at).to_json(), []).append(strategy)
    jobs = [job for some in alike.values() for job in _jobs(course, some)]
    layouts = [layout for job in jobs for layout in job.layouts.values()]
    size, found = expectations.common_size(layouts), dict[str, list[tuple[Protocol, Tallies]]]()
    for people, own in jobs:
        totals = expectations.totals(course, list(own.values()), size, people, draws, lambda: advance(1 / len(layouts)))
        for (name, layout), tallies in zip(own.items(), totals, strict=True):
            found.setdefault(name, []).append((layout.protocol, tallies))
    values = [outcomes.named(course, found[strategy.name], wanted) for strategy in strategies]
    return {outcome.name: np.column_stack([each[outcome.name][0] for each in values]) for outcome in wanted}

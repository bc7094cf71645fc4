"""One strategy's checks and defaults: its kinds of `tests`, what comes `after` a finding, `attendance`, `discount`."""

from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from tsm_jax import limits
from tsm_jax.data.columns.text import label
from tsm_jax.errors import DataError, choose, within
from tsm_jax.model import years
from tsm_jax.quantities.policy import plans
from tsm_jax.quantities.policy.plans import Period, Plan
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.strategies.course import Course

Kinds = Mapping[str, Mapping[str, Any]]
"""By kind of test, its covariates and its own chances of a wrong finding."""
USUAL = ""
"""The kind of every test, where none are named."""
_MOST_DISCOUNT = 0.25
"""A higher number was meant as a percentage."""


class Recall(NamedTuple):
    interval: float
    kind: str | None
    """None for that of the test before."""


class Protocol(NamedTuple):
    plan: Plan
    kind_of_visit: list[str]
    kinds: Kinds
    after: dict[str, Recall | None]
    """None ends testing. After any other finding, the next scheduled visit follows."""
    until: float
    """The latest time of a test that `after` sets."""
    attendance: float
    discount: float
    """For each year."""
    in_a_year: float
    """How many units of time that is."""


def returns_after_removal(after: Any) -> bool:
    """Whether a `Model`'s people are tested again after a finding of state 2."""
    return isinstance(after, Mapping) and any(label(key) == "2" and each is not None for key, each in after.items())


def _kinds(tests: Any) -> Kinds:
    if tests is None:
        return {USUAL: {}}
    is_named = isinstance(tests, Mapping) and all(name and isinstance(name, str) for name in tests)
    if not is_named or not 0 < len(tests) <= limits.KINDS or not all(isinstance(v, Mapping) for v in tests.values()):
        raise DataError(
            f"tests must name 1 to {limits.KINDS} kinds of test, each with its covariates or its chances of a wrong "
            f"finding, as in {{'stool': {{'adenoma as healthy': 0.8}}, 'colonoscopy': {{}}}}, not {tests!r}."
        )
    return tests


def _kind(name: Any, kinds: Kinds) -> str:
    if USUAL in kinds:
        raise DataError(
            f"Say what the kind of test {name!r} is, with tests=, as in {{{name!r}: {{}}}}. To compare strategies that "
            "differ in more than their visits, use tsm.strategies."
        )
    return choose("kind of test", name, kinds)


def _visits(name: str, given: Any, kinds: Kinds, clock: UserClock) -> tuple[Any, list[str]]:
    """The times since baseline, and the kind of each. Plain times are of the first kind."""
    if not isinstance(given, Mapping):
        return clock.since_baseline(name, given), [next(iter(kinds))] * np.size(given)
    each = {_kind(kind, kinds): plans.times_of(name, clock.since_baseline(name, t), 0) for kind, t in given.items()}
    pairs = sorted((time, kind) for kind, times in each.items() for time in times)
    return [time for time, _ in pairs], [kind for _, kind in pairs]


def _recall(finding: str, given: Any, kinds: Kinds) -> Recall | None:
    if given is None:
        return None
    interval, kind = given if isinstance(given, tuple | list) and len(given) == 2 else (given, None)
    return Recall(within(f"The interval after {finding!r}", interval), kind if kind is None else _kind(kind, kinds))


def _after(course: Course, after: Any, kinds: Kinds) -> dict[str, Recall | None]:
    if not isinstance(after, Mapping | None):
        raise DataError(f"after must map findings to intervals, as in {{'adenoma': 3, 'cancer': None}}, not {after!r}.")
    found: dict[str, Recall | None] = {name: None for name in course.after if name in course.findings}
    for key, given in (after or {}).items():
        if label(key) not in course.untested or given is not None:
            finding = choose("finding in after:", label(key), course.findings)
            found[finding] = _recall(finding, given, kinds)
    for finding, state in course.model.treated.items():
        if state in course.untested:
            if found.get(finding) is not None:
                raise DataError(
                    f"A finding of {finding!r} leads to {state!r}, which ends testing. Leave it out of after, or treat "
                    "it otherwise with fit.extend(treated=)."
                )
            found[finding] = None
    return found


def _share(name: str, value: Any, most: float, example: str) -> float:
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) <= most:
        raise DataError(f"{name} must be a number from 0 to {most:g}, such as {example}, not {value!r}.")
    return float(value)


def protocol_of(
    course: Course,
    clock: UserClock,
    period: Period,
    visits: Any,
    horizon: float | None,
    tests: Any = None,
    after: Any = None,
    surveillance_until: float | None = None,
    attendance: float | None = None,
    discount: float | None = None,
) -> Protocol:
    """`horizon` counts from baseline, and the visits are on the `clock`."""
    times, kind_of_visit = _visits("visits", visits, kinds := _kinds(tests), clock)
    plan = plans.plan_of(course.result.structure, times, horizon, period)
    if plan.horizon <= 0:
        raise DataError("This schedule ends at baseline. Give a later horizon= (--horizon).")
    attendance = 1.0 if attendance is None else _share("attendance", attendance, 1, "0.7")
    discount = 0.0 if discount is None else _share("discount", discount, _MOST_DISCOUNT, "0.03 for 3% a year")
    in_a_year = years.in_a_year(clock.structure, "A discount") if discount else 1.0
    until = plan.horizon
    if surveillance_until is not None:
        until = min(
            until, plans.one_time("surveillance_until", clock.since_baseline("surveillance_until", surveillance_until))
        )
    return Protocol(plan, kind_of_visit, kinds, _after(course, after, kinds), until, attendance, discount, in_a_year)


def side_by_side(
    course: Course,
    clock: UserClock,
    period: Period,
    visits: Any,
    versus: Any,
    horizon: float | None,
    how: Mapping[str, Any],
) -> list[Protocol]:
    """A schedule and any rival, which differ only in their visits, and are followed for equally long."""
    own = protocol_of(course, clock, period, visits, horizon, **how)
    if versus is None:
        return [own]
    rival = protocol_of(course, clock, period, versus, horizon if np.size(versus) else own.plan.horizon, **how)
    end = max(own.plan.horizon, rival.plan.horizon)
    return [protocol_of(course, clock, period, each, end, **how) for each in (visits, versus)]

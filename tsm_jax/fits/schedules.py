"""`fit.schedule`, for a `Model` or a graph; and `fit.extend`, which adds outside knowledge such as survival."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.formats.sources import Source
from tsm_jax.errors import DataError, warn, yes_or_no
from tsm_jax.fits.progress import stage
from tsm_jax.model.graphs.extension import Extension
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.graphs.roles import States
from tsm_jax.model.regressions import AFT, Piecewise
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.policy import plans, schedules
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.questions.extrapolation import check_gaps
from tsm_jax.quantities.questions.requests import At, Numbers
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.strategies import assumptions, outcomes, protocols
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.protocols import Kinds

Visits = Numbers | Mapping[str, Numbers]


class Schedules:
    _result: Result
    _structure: Structure
    _unheard: list[str]
    _extension: Extension | None = None

    def _advising(self, gaps: np.ndarray, what: str) -> None:
        """What goes with any answer that a programme may act on."""
        for doubt in self._unheard:
            warn(doubt)
        if getattr(self._structure.model, "progression", None) is not None:
            check_gaps(self._structure, gaps, what)

    def schedule(
        self,
        visits: Visits,
        *,
        at: At = None,
        versus: Visits | None = None,
        level: float = 0.95,
        start: float = 0.0,
        horizon: float | None = None,
        mortality: Source | None = None,
        age: float | None = None,
        by_round: bool = False,
        ages: bool = False,
        attendance: float | None = None,
        after: Mapping[str, float | tuple[float, str] | None] | None = None,
        surveillance_until: float | None = None,
        discount: float | None = None,
        tests: Kinds | None = None,
        disease: States = None,
        dead: States = None,
        disease_deaths: States = None,
        unit: str | None = None,
    ) -> pd.DataFrame:
        """What screening at these times after baseline finds: outcome, estimate, lower, upper.

        It follows people who are alive, undiagnosed and never tested at `start`. A `Model` follows them until their
        first finding: `state2` and `state3` are the chances of that finding, by a test or by symptoms. `state1` is
        that of being healthy at the horizon, and `visits` the expected number attended. Where they can arise, there
        are also `missed`, `died`, `overdiagnosed` and `lead_time`. The shares sum to one in every draw, but their
        medians need not. `reached 3` is all disease, diagnosed or not: compare schedules by that.

        A graph gives expected values per person up to the horizon: `tests`, `found <finding>`, `wrongly found
        <finding>`, `reached <state>`, `time in <state>` and `time alive`. Where they can arise, there are also `died`,
        `time after death`, `overdiagnosed`, `overdiagnosed_share` and `lead_time`. So does a `Model`, if it is given
        any argument from `attendance` to `dead`.

        Args:
            versus: another schedule, from which the table then holds the differences. [] is no screening.
            horizon: the end of follow-up; by default the last visit.
            mortality: death from other causes: a table from `read_life_table`, or a file that needs no choices.
            age: people's age in years at baseline, unless the fit has age as its time scale.
            by_round: give each visit and the gap before it rows of their own, with `round` and `time`.
            ages: `visits`, `versus`, `start`, `horizon` and `surveillance_until` are ages, for a fit that has age as
                its time scale, or with `age`.
            attendance: the chance of attending each visit. Whoever stays away is invited to the next scheduled one.
            after: by finding, the time until the next test; (time, kind of test); or None for no more tests. After any
                other finding, the next scheduled visit follows.
            surveillance_until: `after` sets no test later than this, and testing then ends. By default the horizon.
            discount: the rate for each year since `start`, such as 0.03.
            tests: by kind of test, its covariates or its own chances of a wrong finding, as in {"stool": {"adenoma as
                healthy": 0.8}, "colonoscopy": {}}. `visits` may then map kinds to times; plain times are of the first.
            disease: the states that screening should prevent. By default the exact ones, or else the last.
            dead: the states that are deaths, where the graph leaves that open.
            disease_deaths: those of them that are only from the disease, where the healthy can enter one and there is
                a life table too.
            unit: the fit's unit of time, if it was not stated when its data were read.
        """
        if yes_or_no("by_round", by_round) and versus is not None:
            raise DataError("Two schedules do not share their rounds. Give by_round or versus, not both.")
        structure, clock = self._structure, UserClock.of(self._structure, ages, age, unit)
        horizon = clock.since_baseline("horizon", horizon)
        period = plans.period_of(clock, start, mortality)
        how: dict[str, Any] = {"tests": tests, "after": after, "attendance": attendance, "discount": discount}
        how["surveillance_until"] = surveillance_until
        is_graph = isinstance(structure.model, Multistate) or self._extension is not None
        if is_graph or any(each is not None for each in (*how.values(), disease, dead)):
            course = course_of(self, disease, dead, protocols.returns_after_removal(after))
            both = protocols.side_by_side(course, clock, period, visits, versus, horizon, how)
            advise(self, clock, [protocol.plan for protocol in both])
            notes = assumptions.announce(course, both, clock, disease_deaths)
            with stage("following people through the schedule", None):
                table = outcomes.table(course, both, at, by_round, level)
        else:
            own = plans.plan_of(structure, clock.since_baseline("visits", visits), horizon, period)
            rival = clock.since_baseline("versus", versus)
            advise(self, clock, asked := [own] if rival is None else plans.side_by_side(structure, own, rival, horizon))
            table, notes = schedules.table(self._result, asked, at, by_round, level), []
        table = clock.with_ages(table)
        table.attrs["notes"] = [*period.notes, *notes]
        return table

    def extend(
        self,
        transitions: Mapping[str, AFT | Piecewise] | None = None,
        *,
        treated: Mapping[str, str] | None = None,
        dead: States = None,
    ) -> "Extended":
        """Add what the cohort could not show, such as survival after diagnosis, for `schedule` and `tsm.strategies`.

        A new state ends testing, unless a path leads from it back to a tested one. A `Model`'s states are "1", "2" and
        "3", and those in whom state 2 is found are in "treated".

        Args:
            transitions: as for a `Multistate`, with no formula. Each term is fixed or has a prior in your own units, as
                in `AFT("weibull", median=(3, 6), sigma=0.8)`. That uncertainty reaches every result.
            treated: by finding, the state to which it moves a person. It replaces what the fit has for that finding.
            dead: the states that are deaths, where the graph leaves that open.
        """
        return Extended(self._result, self._unheard, (self._extension or Extension()).plus(transitions, treated, dead))


class Extended(Schedules):
    """A fit with outside knowledge. It has `schedule` and `extend`, and `tsm.strategies` takes it."""

    model: Multistate
    """The whole graph."""

    def __init__(self, result: Result, unheard: list[str], extension: Extension) -> None:
        self._result, self._structure, self._unheard, self._extension = result, result.structure, unheard, extension
        course = course_of(self, dead=extension.dead or ())  # `schedule` may yet be told
        self.model = course.model
        for doubt in course.doubts():
            warn(doubt)

    def __repr__(self) -> str:
        return f"<Extended: {len(self.model.states)} states>"


def course_of(fit: object, disease: States = None, dead: States = None, returns: bool = False) -> Course:
    """The plain value behind a fit's strategies, for the package's own workflows."""
    if not isinstance(fit, Schedules):
        raise DataError(f"This needs a fit from tsm.fit, tsm.fit_ml or tsm.load, not {type(fit).__name__}.")
    return Course.of(fit._result, fit._extension or Extension(), disease, dead, returns)


def advise(fit: Schedules, clock: UserClock, asked: Sequence[plans.Plan]) -> None:
    """Give the warnings that go with these schedules."""
    for plan in asked:
        clock.check(plan.visits)
    fit._advising(np.concatenate([plan.gaps(fit._structure) for plan in asked]), "gap")

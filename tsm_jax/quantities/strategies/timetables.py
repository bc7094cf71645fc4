"""Lay a strategy out for the forward pass: each time of a test, the queue that waits for it, and the discount."""

from itertools import count, pairwise
from typing import NamedTuple

import numpy as np

from tsm_jax import limits
from tsm_jax.core.graphs.gaps import Cells
from tsm_jax.core.graphs.screening import FIRST_QUEUE, Timetable
from tsm_jax.core.graphs.tallies import WEIGHTS, Calendar
from tsm_jax.errors import DataError
from tsm_jax.model.packing.panels import breaks_of
from tsm_jax.quantities.policy.plans import Plan
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.protocols import Protocol

_FEWEST_GAPS = 24
_SAME = 1e-7
"""Times that differ by less than this share of the horizon are one."""
_TAIL = np.cumsum(np.exp(0.3 * np.arange(23) + 0.002 * np.arange(23) ** 3))
"""The times after the horizon to which the diagnosed are followed, in longest gaps. They reach for ever."""
_FAR = 1e3


class Invitation(NamedTuple):
    time: float
    kind: str
    queue: int
    following: dict[str | None, int]
    """The queue that each finding joins, if any. None stands for staying away."""


def _invitations(course: Course, protocol: Protocol) -> list[Invitation]:
    """In order of time. A queue is used again once its people have been tested."""
    visits, horizon = protocol.plan.visits, protocol.plan.horizon
    slack, waiting, done = _SAME * horizon, dict[tuple[float, str], int](), list[Invitation]()
    known = [*visits, horizon]

    def queue_for(time: float, kind: str) -> int:
        known.append(time := next((other for other in known if abs(other - time) < slack), time))
        return waiting.setdefault((time, kind), next(free for free in count() if free not in waiting.values()))

    if len(visits):
        queue_for(visits[0], protocol.kind_of_visit[0])
    while waiting:
        time, kind = min(waiting, key=lambda due: (due[0], list(protocol.kinds).index(due[1])))
        queue, following, scheduled = waiting.pop((time, kind)), {}, np.searchsorted(visits, time + slack)
        for finding in (None, *course.findings):
            if finding not in protocol.after and scheduled < len(visits):
                following[finding] = queue_for(visits[scheduled], protocol.kind_of_visit[scheduled])
            elif (recall := protocol.after.get(finding or "")) and time + recall.interval < protocol.until + slack:
                following[finding] = queue_for(time + max(recall.interval, 2 * slack), recall.kind or kind)
        done.append(Invitation(time, kind, queue, following))
        if len(done) > limits.TEST_TIMES:
            raise DataError(
                f"The visits and the intervals in after lead to over {limits.TEST_TIMES} different times of a test. "
                "Use fewer, or make them all multiples of one step, such as a half."
            )
    return done


def diagnoses(course: Course, protocol: Protocol) -> list[str]:
    """The findings of a precursor that are treated, or end testing. One that is only watched is no diagnosis."""
    acting = [name for name in course.findings[1:] if name in course.model.treated or not protocol.after.get(name, 1)]
    return acting if course.roles.precursors else []


def _is_by_baseline(part: object) -> bool:
    return getattr(part, "clock", None) != "entry"


def _grid(course: Course, protocol: Protocol, tests: list[float]) -> np.ndarray:
    """The time of each step."""
    (_, horizon, period), longest = protocol.plan, protocol.plan.horizon / _FEWEST_GAPS
    added = [time for part in course.added.values() if _is_by_baseline(part) for time in getattr(part, "breaks", ())]
    breaks = np.array([*breaks_of(course.result.structure), *added])
    marks = np.unique([0, period.start, horizon, *tests, *breaks[breaks < horizon]])
    gaps = [np.linspace(a, b, int(np.ceil((b - a) / longest - 1e-9)) or 1, endpoint=False) for a, b in pairwise(marks)]
    later = np.zeros(0)
    if tests and diagnoses(course, protocol):
        end = np.inf if period.life.spares_some else period.start + period.life.last_death
        later = np.append(np.minimum(horizon + longest * _TAIL, end), breaks)
    return np.concatenate([*gaps, [horizon], np.unique(later[later > horizon])])


class Size(NamedTuple):
    """Strategies that are padded to one size share a program."""

    steps: int
    queues: int
    untreated: int


class Layout(NamedTuple):
    """In the user's unit of time."""

    protocol: Protocol
    invitations: list[Invitation]
    grid: np.ndarray
    ends: np.ndarray
    """Of its rounds."""
    diagnoses: list[str]

    @classmethod
    def of(cls, course: Course, protocol: Protocol, by_round: bool = False) -> "Layout":
        invitations = _invitations(course, protocol)
        grid = _grid(course, protocol, [each.time for each in invitations])
        ends = protocol.plan.ends if by_round else np.array([protocol.plan.horizon])
        return cls(protocol, invitations, grid, ends, diagnoses(course, protocol))

    @property
    def size(self) -> Size:
        queues = 1 + max((each.queue for each in self.invitations), default=0)
        return Size(-(-len(self.grid) // 16) * 16, queues, WEIGHTS * len(self.ends))

    def padded(self, size: Size) -> tuple[np.ndarray, np.ndarray]:
        time = np.pad(self.grid, (0, size.steps - len(self.grid)), mode="edge")
        return time, np.diff(time, append=time[-1])

    def _discount(self, time: np.ndarray) -> np.ndarray:
        plan = self.protocol.plan
        return (1 + self.protocol.discount) ** -(np.maximum(time - plan.period.start, 0) / self.protocol.in_a_year)

    def timetable(self, course: Course, size: Size) -> Timetable:
        protocol, (time, width), scale = self.protocol, self.padded(size), course.result.structure.time_scale
        kinds, states, untreated = list(protocol.kinds), course.states, FIRST_QUEUE + size.queues
        invited, absent = np.zeros((2, size.steps, len(kinds), untreated + size.untreated))
        queued = np.zeros((size.steps, len(kinds), len(states), invited.shape[-1]))
        diagnosed = np.zeros((size.steps, len(states), invited.shape[-1]))
        for each in self.invitations:
            step, kind = np.searchsorted(self.grid, each.time), kinds.index(each.kind)
            invited[step, kind, FIRST_QUEUE + each.queue] = 1
            for finding, queue in each.following.items():
                if finding is None:
                    absent[step, kind, FIRST_QUEUE + queue] = 1 - protocol.attendance
                else:
                    queued[step, kind, states.index(finding), FIRST_QUEUE + queue] = 1
            first = untreated + WEIGHTS * np.searchsorted(self.ends, each.time)
            weights = 1, self._discount(time[step]), each.time / scale
            diagnosed[step, [states.index(name) for name in self.diagnoses], first : first + WEIGHTS] = weights
        is_real, has_started = np.arange(size.steps) < len(self.grid), time >= protocol.plan.period.start
        attendance = np.full(size.steps, protocol.attendance)
        return Timetable(
            time / scale, width / scale, is_real, has_started, invited, absent, attendance, queued, diagnosed
        )

    def calendar(self, course: Course, size: Size, cells: Cells) -> Calendar:
        plan: Plan = self.protocol.plan
        (time, width), start = self.padded(size), plan.period.start
        points, is_first = time[:, None] + width[:, None] * cells.edges.T, cells.edges.T == 0
        round_ = np.searchsorted(self.ends, np.where(is_first, time[:, None], np.append(time[1:], np.inf)[:, None]))
        counts = ((time >= start) & (np.arange(size.steps) < len(self.grid)))[:, None]
        return Calendar(
            time=points / course.result.structure.time_scale,
            alive=plan.period.life.alive(np.maximum(points - start, 0)),
            discount=self._discount(points),
            in_round=(counts & (round_ == np.arange(len(self.ends))[:, None, None])).astype(float),
            is_start=(counts & is_first & (time == start)[:, None]).astype(float),
            is_far=points > _FAR * plan.horizon,
        )

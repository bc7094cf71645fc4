"""People who have had only negative tests, followed from one test to the next. Times are in the user's units.

As in the likelihood, they are a mixture over the last test that worked. Schedules, waits, personal risks and the
check by round all follow people in this way.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from tsm_jax.core.likelihoods.course import Course
from tsm_jax.inference.runtime import devices
from tsm_jax.quantities.risks.direct import Risks, Sensitivities
from tsm_jax.quantities.risks.incidence import incidence, may_progress, of_laws, prevalent_in_state3

_NEGLIGIBLE = 1e-8


class States(NamedTuple):
    """The chances of being undiagnosed and in each state."""

    healthy: np.ndarray
    state2: np.ndarray
    state3: np.ndarray


@dataclass(frozen=True)
class Unfound:
    """Its arrays are (draws, people), after any axis for the tests."""

    risks: Risks
    course: Course
    lefts: np.ndarray
    """(tests, 1, people): the time of each test that may be the last that worked, or of baseline."""
    weights: np.ndarray
    """The chance that it is."""
    unseen: np.ndarray
    """The chance that no test has worked."""
    remaining: np.ndarray
    """The chance of being undiagnosed."""
    surplus: np.ndarray
    """How many of the mixture's people in state 3 are gone: by symptoms, or as tests find them more easily."""

    @classmethod
    def at_baseline(cls, risks: Risks, designs: Sequence[np.ndarray]) -> "Unfound":
        course = risks.course(risks.draws, designs)
        one = np.ones(course.onset.mu.shape)
        return cls(risks, course, np.zeros((1, 1, one.shape[1])), one[None], one, one, 0 * one)

    def take(self, people: np.ndarray) -> "Unfound":
        def some(values: Any) -> Any:
            return values[..., people] if np.shape(values)[-1:] == self.remaining.shape[-1:] else values

        fields = {name: value for name, value in vars(self).items() if name != "risks"}
        return replace(self, **jax.tree.map(some, fields))

    def _healthy(self, time: Any) -> np.ndarray:
        risks = self.risks
        with devices.precision(risks.precision):
            return incidence("survival", self.course, time / risks.structure.time_scale, 0, risks.loadings, risks.rule)

    def _reached(self, time: Any) -> Any:
        """The mixture's chance of state 3."""
        if self.course.progression is None:
            return 0
        course, scale, how = self.course, self.risks.structure.time_scale, (self.risks.loadings, self.risks.rule)
        with devices.precision(self.risks.precision):
            by_test = of_laws("total", course, (time - self.lefts) / scale, self.lefts / scale, *how)
            prevalent = 0 if course.prevalent is None else prevalent_in_state3(course, time / scale, *how)
        return may_progress(course)[0] * np.sum(self.weights * by_test, axis=0) + self.unseen * prevalent

    def states(self, time: Any) -> States:
        """At a time from the last test on: one for all, or (people,)."""
        healthy = self._healthy(time)
        diseased = np.maximum(self.remaining - healthy, 0)
        state3 = np.clip(self._reached(time) - self.surplus, 0, diseased)
        return States(healthy, diseased - state3, state3)

    def without(self, state3: np.ndarray) -> "Unfound":
        """After these have had symptoms."""
        return replace(self, remaining=self.remaining - state3, surplus=self.surplus + state3)

    def after_test(self, time: Any, finds: Sensitivities, now: States | None = None) -> "Unfound":
        """Those who test negative. Give their states at this time if they are at hand."""
        misses, extra = 1 - finds.state2, 0
        if finds.state3 is not None:
            extra = (finds.state3 - finds.state2) * (now := now or self.states(time)).state3
        lefts = np.concatenate([self.lefts, time + 0 * self.lefts[:1]])
        weights = np.concatenate([misses * self.weights, finds.state2 + 0 * self.weights[:1]])
        matters = weights.max(axis=(1, 2)) > _NEGLIGIBLE
        return replace(
            self,
            lefts=lefts[matters],
            weights=weights[matters],
            unseen=misses * self.unseen,
            remaining=misses * self.remaining + finds.state2 * (now.healthy if now else self._healthy(time)) - extra,
            surplus=misses * self.surplus + extra,
        )

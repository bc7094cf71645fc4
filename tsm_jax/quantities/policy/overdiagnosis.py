"""A `Model`'s overdiagnosis and lead time: who, found in state 2, would never reach state 3, and when others would."""

from typing import Any

import numpy as np

from tsm_jax.core.chances import share
from tsm_jax.data.life.table import LifeTable
from tsm_jax.inference.runtime import devices
from tsm_jax.quantities.risks import elementwise
from tsm_jax.quantities.risks.incidence import may_progress
from tsm_jax.quantities.risks.undiagnosed import States, Unfound

_LIFE_STEPS = 4096
_INSTANT = 1e-6


def indolent(unfound: Unfound, now: States) -> np.ndarray:
    """The chance of being in state 2, never to progress."""
    course = unfound.course
    past_onset = unfound.remaining + unfound.surplus - now.healthy
    began_in_state3 = unfound.unseen * share(course.prevalent) * share(course.prevalent_state3)
    return np.clip(share(course.indolent) * (past_onset - began_in_state3), 0, now.state2)


def of_progressive(unfound: Unfound, time: float, life: LifeTable) -> tuple[np.ndarray, np.ndarray]:
    """For the others in state 2: the share who live to reach state 3, and that share times their time until then.

    `life` counts from this time. An infinite mean is taken as finite here, and is the caller's to report.
    """
    course, scale = unfound.course, unfound.risks.structure.time_scale
    onset, progression, span = course.onset, course.progression, life.last_death or scale
    assert progression is not None
    hazards = life.cumulative(np.linspace(0, span, _LIFE_STEPS))
    mean = life.spares_some * np.exp(np.minimum(progression.mu + progression.error.log_mean(progression.sigma), 60))

    def futures(onset: Any, left: Any, width: Any) -> np.ndarray:
        with devices.precision(unfound.risks.precision):
            return elementwise.futures(
                onset, progression, left, width, hazards, span / scale, mean, unfound.risks.is_plain
            )

    incident, prevalent = may_progress(course)
    lefts, end = unfound.lefts / scale, max(time / scale, _INSTANT)
    totals = incident * np.sum(unfound.weights * futures(onset, lefts, np.maximum(end - lefts, _INSTANT)), axis=1)
    if course.prevalent is not None:
        at_baseline = onset._replace(mu=np.log(end) - 20, sigma=np.array(0.1))  # type: ignore[arg-type]
        totals += prevalent * unfound.unseen * futures(at_baseline, 0, end)
    found, reaching, lead = totals
    return reaching / (found + 1e-300), scale * lead / (found + 1e-300)

"""Each state's chance under a `Model`, with its prevalent, immune and indolent, given no onset by an earlier time.

These are the A₁, A₂ and A₃ of `docs/explanation/model.md`, on the log scale and elementwise.
Where `unseen` holds, nothing is known of the person: the span starts at baseline, and she may be prevalent.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from tsm_jax.core.chances import Chance, log_of_zero, mixed, unless
from tsm_jax.core.integrals import finding, intervals, quick_finding, symptoms
from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.core.laws import Time

SENSITIVITIES = ("test_sensitivity", "state3_sensitivity")
"""The parts that belong to a test. All others belong to a person."""


class Course(NamedTuple):
    """A person's parts. Code takes `Course(**parts)`, so that it cannot ignore one."""

    onset: Time
    progression: Time | None = None
    prevalent: Chance | None = None
    prevalent_state3: Chance | None = None
    immune: Chance | None = None
    indolent: Chance | None = None


class Span(NamedTuple):
    """The times (left, left + width]. The width may be zero."""

    left: Any
    width: Any
    unseen: Any

    @property
    def end(self) -> Any:
        return self.left + self.width

    @property
    def safe_width(self) -> Array:
        return jnp.where(self.width > 0, self.width, 1)


def _by_origin(course: Course, span: Span, if_incident: Array, if_prevalent: Any) -> Array:
    """Add the two ways to have onset: in the span, or before baseline."""
    never = log_of_zero(if_incident)
    incident = unless(course.immune, jnp.where(span.width > 0, if_incident, never))
    return mixed(course.prevalent, jnp.where(span.unseen, jnp.maximum(if_prevalent, never), never), incident)


def _log_onset(course: Course, span: Span) -> Array:
    return intervals.between(course.onset, span.left, span.safe_width).log_mass


def log_healthy(course: Course, time: Array) -> Array:
    """State 1 at this time."""
    return unless(course.prevalent, mixed(course.immune, 0, course.onset.log_tail(time, True)))


def log_past_onset(course: Course, span: Span) -> Array:
    """State 2 or 3 at the end of the span."""
    return _by_origin(course, span, _log_onset(course, span), 0)


def log_state(course: Course, span: Span, advanced: Array, rule: Rule) -> Array:
    """State 3 (where `advanced`) or state 2 at the end of the span."""
    assert course.progression is not None
    never = log_of_zero(span.left)

    def with_indolent(if_indolent: Any, if_not: Array) -> Array:
        return mixed(course.indolent, jnp.where(advanced, never, if_indolent), if_not)

    interval = course.onset, course.progression, span.left, span.safe_width, advanced
    progressive = quick_finding.log_finding(*interval) if rule.quick else finding.log_finding(*interval, rule)
    from_state2 = with_indolent(0, jnp.maximum(course.progression.log_tail(span.end, ~advanced), never))
    prevalent = mixed(course.prevalent_state3, jnp.where(advanced, 0, never), from_state2)
    return _by_origin(course, span, with_indolent(_log_onset(course, span), progressive), prevalent)


def log_symptoms(course: Course, span: Span, rule: Rule) -> Array:
    """The density of reaching state 3 just at the end of the span."""
    assert course.progression is not None
    incident = symptoms.log_density(course.onset, course.progression, span.left, span.safe_width, rule)
    log_end = jnp.log(span.left + span.safe_width)
    prevalent = course.progression.log_density(log_end) - log_end
    return unless(course.indolent, _by_origin(course, span, incident, prevalent))

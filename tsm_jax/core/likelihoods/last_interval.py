"""The paper's likelihood of a cohort, in which a person is their last interval and the state found at its end."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax
import numpy as np
from jax import Array

from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.quadrature import LADDER, QUICK, STANDARD, Rule
from tsm_jax.core.likelihoods.interface import Integrals, Likelihood
from tsm_jax.core.likelihoods.rows import Rows
from tsm_jax.core.parts import TRANSITIONS, Times
from tsm_jax.core.posterior import Target

_CAUSE_NODES = 48
_SMOOTH_FROM = 0.55
"""Below this sigma of progression, the quick rule mostly fails its check."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class IntervalRows(Rows):
    """Arrays (people,). Those with a finding need quadrature; for those in state 1, only `left` counts."""

    left: Any
    width: Any
    """right − left, taken in float64 so that narrow intervals survive float32."""
    advanced: Any
    """Whether state 3 was found."""
    cause: Any
    """A fixed draw of the common cause w, or zero."""

    @property
    def outcomes(self) -> tuple[Any, ...]:
        return self.advanced, self.width, self.left


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LastIntervals(Likelihood):
    groups: tuple[IntervalRows, ...]
    """Those in state 1, and then those with a finding."""
    loadings: Any
    """(β_xw, β_tw), or None with no common cause."""
    fixed_cause: bool = field(metadata={"static": True})
    """Whether the common cause is held at each row's own draw. Otherwise it is integrated out."""

    @property
    def integrates_cause(self) -> bool:
        return self.loadings is not None and not self.fixed_cause

    def times(self, parts: dict[str, Any], rows: IntervalRows) -> Times:
        """Both times, given a common cause that is held fixed."""
        times = Times(**parts)
        if self.loadings is None or not self.fixed_cause:
            return times
        loadings = self.loadings.astype(times.onset.mu.dtype)
        return Times(*(time.shifted(loading * rows.cause) for time, loading in zip(times, loadings, strict=True)))

    def terms(self, parts: dict[str, Any], rows: IntervalRows, rule: Rule, integrals: Integrals = common_cause) -> Any:
        onset, progression = self.times(parts, rows)
        loadings = self.loadings.astype(onset.mu.dtype) if self.integrates_cause else None
        if rows.needs_quadrature:
            values = integrals.log_finding(onset, progression, rows.left, rows.width, rows.advanced, loadings, rule)
        else:
            values = integrals.log_tail(onset, rows.left, True, common_cause.loading_on("onset", loadings), rule)
        return rows.weight * values

    def with_loadings(self, loadings: Any) -> Self:
        return replace(self, loadings=loadings)

    @property
    def integrals(self) -> Any:
        _, events = self.groups
        return (events.weight * (events.people > np.arange(events.capacity))).sum()

    @property
    def cost(self) -> float:
        return super().cost * (_CAUSE_NODES if self.integrates_cause else 1)

    def candidate_rules(self, sigmas: Mapping[str, float]) -> tuple[Rule, ...]:
        if self.integrates_cause:  # a warm-up with the wrong one would take long
            return (QUICK, *LADDER[: LADDER.index(self.finest_rule) + 1])
        is_smooth = self.loadings is None and sigmas.get("progression", math.inf) > _SMOOTH_FROM
        return (QUICK if is_smooth else self.first_rule,)

    def search_rule(self, sampled: Rule) -> Rule:
        """A common cause's panels cost seven times as much."""
        return QUICK if self.integrates_cause and sampled.quick else self.first_rule

    @property
    def checking_rule(self) -> Rule:
        return self.finest_rule if self.integrates_cause else super().checking_rule

    @property
    def finest_rule(self) -> Rule:
        """With a common cause, the float64 rules would take hours."""
        return LADDER[LADDER.index(STANDARD) - 1] if self.integrates_cause else super().finest_rule

    @property
    def vanishing_sigmas(self) -> tuple[str, ...]:
        """A common cause can account for all of onset's spread too."""
        return TRANSITIONS if self.integrates_cause else super().vanishing_sigmas


# Gibbs and EM work with the latent times of this likelihood, and so take a target apart.


def _likelihood(target: Target) -> LastIntervals:
    assert isinstance(target.likelihood, LastIntervals)
    return target.likelihood


def censored_and_events(target: Target) -> tuple[IntervalRows, IntervalRows]:
    censored, events = _likelihood(target).groups
    return censored, events


def times_of(target: Target, working: Array, rows: IntervalRows) -> Times:
    return _likelihood(target).times(target.layout.evaluate(working, rows.designs), rows)

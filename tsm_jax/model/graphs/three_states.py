"""`Model.as_multistate()`: the graph that equals a `Model`, with the states "1", "2" and "3"."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from tsm_jax.errors import DataError
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.regressions import AFT, Piecewise, Probability

PARTS = {
    "1 -> 2": "onset",
    "2 -> 3": "progression",
    "never 1 -> 2": "immune",
    "never 2 -> 3": "indolent",
    "2 as 1": "test_sensitivity",
    "3 as 1": "state3_sensitivity",
    "start 2": "prevalent",
    "start 3 among 2": "prevalent_state3",
}
"""The `Model`'s name for each part of the graph. A sensitivity is the chance that its part does not happen."""


def _of_missing(name: str, sensitivity: Probability | float) -> Probability | float:
    """Both links are symmetric, so each coefficient changes its sign."""
    if not isinstance(sensitivity, Probability):
        return 1 - sensitivity
    if sensitivity.priors:
        raise DataError(
            f"A graph states the chance of a miss, so the priors= of {name} would have to be mirrored. Leave them out, "
            "and give the graph its own."
        )
    mean = None if sensitivity.mean is None else 1 - sensitivity.mean
    return replace(sensitivity, mean=mean, fixed={term: -value for term, value in sensitivity.fixed.items()})


def graph_of(
    onset: AFT | Piecewise, progression: AFT | None, acting: Mapping[str, Any], symptomatic: bool
) -> Multistate:
    """`acting` has the probabilities that change anything."""
    clock = "entry" if isinstance(onset, AFT) else None  # nobody returns to state 1, so the two clocks agree
    transitions: dict[str, Any] = {"1 -> 2": replace(onset, never=acting.get("immune"), clock=clock)}  # type: ignore[arg-type]
    if progression is not None:
        transitions["2 -> 3"] = replace(progression, never=acting.get("indolent"))
    seen_as: dict[str, Any] = {
        key: _of_missing(PARTS[key], acting[PARTS[key]]) for key in ("2 as 1", "3 as 1") if PARTS[key] in acting
    }
    if "2 as 1" in seen_as and progression is not None and not symptomatic:
        seen_as.setdefault("3 as 1", "2 as 1")
    start = {key: acting[PARTS[f"start {key}"]] for key in ("2", "3 among 2") if PARTS[f"start {key}"] in acting}
    return Multistate(transitions, seen_as=seen_as, start=start, exact=["3"] * symptomatic)

"""The chances of each state at baseline, and of each finding at a test: a sensitivity, also by `time_in_state`."""

from typing import Any

import numpy as np
from jax import Array

from tsm_jax.core.arrays import namespace
from tsm_jax.core.chances import Chance
from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.steps import at_step


def _is_fixed(chance: Chance) -> bool:
    """An estimated one has a value for each person."""
    return np.ndim(chance.mu) == 0


def shared_out(chances: list[Chance]) -> tuple[Any, list[Any]]:
    """What is left for the reference, and each one's share, in NumPy or in JAX.

    Fixed chances take theirs first. The others divide the rest with the reference, by their odds against it.
    """
    xp = namespace(chances)
    rest = xp.maximum(1 - sum(chance.probability for chance in chances if _is_fixed(chance)), 0)
    odds = [0 if _is_fixed(chance) else chance.probability / xp.maximum(chance.complement, 1e-15) for chance in chances]
    reference = rest / (1 + sum(odds))
    return reference, [c.probability if _is_fixed(c) else reference * own for c, own in zip(chances, odds, strict=True)]


def at_baseline(graph: Graph, parts: dict[str, Any]) -> list[Any]:
    """By state: a number, or (people,)."""
    own = {start: parts[start.part] for start in graph.starts}
    chances = {start: each if _is_fixed(each) else each._replace(mu=each.mu[0]) for start, each in own.items()}
    of_all = [start for start in graph.starts if start.among is None]
    first, shares = shared_out([chances[start] for start in of_all]) if of_all else (1, [])
    found = [first, *[0] * (graph.states - 1)]
    for start, share in zip(of_all, shares, strict=True):
        found[start.state] = share
    for start in graph.starts:
        if start.among is not None:
            found[start.state] = found[start.among] * chances[start].probability
            found[start.among] *= chances[start].complement
    return found


def of_findings(graph: Graph, parts: dict[str, Any], state: int, step: Array, time_in_state: Any) -> dict[int, Any]:
    """For a test of someone in this state: the chance of each finding that it can give."""
    misreports, chances = graph.misreports_of(state), []
    for misreport in misreports:
        chance = parts[misreport.part]
        mu = chance.mu if _is_fixed(chance) else at_step(chance.mu, step)
        mu = mu[0] + mu[1] * time_in_state if misreport.ages else mu
        chances.append(chance._replace(mu=-mu if misreport.flipped else mu))
    right, wrong = shared_out(chances) if chances else (1, [])
    return {state: right} | {each.finding: chance for each, chance in zip(misreports, wrong, strict=True)}

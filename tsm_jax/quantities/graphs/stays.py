"""A graph's `fit.sojourn` and its warning: the mean and median stay in each state, and the chance of each way out."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from tsm_jax.core.graphs.stays import TIMES, stay
from tsm_jax.core.graphs.steps import Steps
from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.core.likelihoods.panels import Panels
from tsm_jax.errors import caution, listing
from tsm_jax.model.graphs.rows import Meanings
from tsm_jax.model.graphs.shape import graph_of
from tsm_jax.model.packing import panels
from tsm_jax.quantities.graphs import passes
from tsm_jax.quantities.graphs.people import designer, unscreened
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Group, Risks

_HEAVY_TAIL = 0.01
"""If the last of the times alone would add this share of a mean, that is taken to be infinite."""


def _stays(likelihood: Panels, parts: dict[str, Any], steps: Steps, rule: Rule) -> Array:
    graph, parts = likelihood.graph, parts | likelihood.fixed
    return jnp.vstack([stay(graph, parts, state) for state in range(graph.states) if graph.ways_out(state)])


def _mean_and_median(lasting: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the chances (draws, times) of lasting beyond each of `TIMES`, which are evenly spaced in their logarithm."""
    spacing, draws = np.log(TIMES[1] / TIMES[0]), np.arange(len(lasting))
    mean = TIMES[0] + spacing * (lasting @ TIMES)
    after = np.clip(np.sum(lasting > 0.5, axis=1), 1, len(TIMES) - 1)
    above, below = lasting[draws, after - 1], lasting[draws, after]
    median = TIMES[after - 1] * np.exp(spacing * np.clip((above - 0.5) / np.maximum(above - below, 1e-300), 0, 1))
    is_heavy = lasting[:, -1] * TIMES[-1] > _HEAVY_TAIL * mean
    return np.where(is_heavy, np.inf, mean), np.where(below > 0.5, np.inf, median)


def statistics(risks: Risks, people: Group) -> dict[tuple[str, str], np.ndarray]:
    """By state and statistic, (draws,). The mean and the median are among the stays that end."""
    structure, risks = risks.structure, risks.for_work(heavy=False)
    graph, names = graph_of(structure), structure.model.states
    states = [state for state in range(graph.states) if graph.ways_out(state)]
    sizes = [len(TIMES) + 1 + len(graph.ways_out(state)) for state in states]

    def values(draws: np.ndarray, some: np.ndarray) -> np.ndarray:
        rows = Meanings.of_forecasts(np.arange(len(some)), np.zeros(len(some)), some)
        steps, design = unscreened(structure, graph, people, rows, None)[0], designer(structure, graph, people)
        middles = structure.time_scale * (TIMES - np.diff(TIMES, prepend=0) / 2)[:, None]
        steps = replace(steps, designs=tuple(design(part, some[None], middles) for part in structure.parts))
        likelihood = panels.likelihood_of(structure, graph, steps)
        return passes.ask(_stays, passes.with_draws(risks, draws), likelihood).swapaxes(1, 2)

    means, found = risks.mean_of(values, people.weights, sum(sizes)), dict[tuple[str, str], np.ndarray]()
    for state, own in zip(states, np.split(means, np.cumsum(sizes)[:-1], axis=1), strict=True):
        lasting, endless, by_way = np.split(own, [len(TIMES), len(TIMES) + 1], axis=1)
        by_way = (1 - endless) * by_way / np.maximum(by_way.sum(axis=1, keepdims=True), 1e-300)  # with the far tail
        mean, median = _mean_and_median(np.maximum(lasting - endless, 0) / np.maximum(1 - endless, 1e-300))
        chances = {f"to {names[way.target]}": each for way, each in zip(graph.ways_out(state), by_way.T, strict=True)}
        chances |= {"never ends": endless[:, 0]} if endless.any() else {}
        lengths = {"mean": structure.time_scale * mean, "median": structure.time_scale * median}
        found |= {(names[state], statistic): each for statistic, each in (lengths | chances).items()}
    return found


def table(result: Result, people: Group, level: float) -> tuple[pd.DataFrame, list[str]]:
    """And the doubts about it. Hardly any cohort is followed until all have left the first state, so that has none."""
    found, horizon = statistics(result.risks, people), result.structure.horizon
    rows = result.open_ended_table({"place": range(len(found))}, np.column_stack(list(found.values())), level)
    rows = pd.concat([pd.DataFrame(list(found), columns=["state", "statistic"]), rows.drop(columns="place")], axis=1)
    means = rows[(rows["statistic"] == "mean") & (rows["state"] != result.structure.model.states[0])]
    long = means["state"][means["estimate"] > horizon]
    doubt = caution(
        f"The mean stay in {listing(long)} is extrapolation, and rests on the chosen laws.",
        f"It is longer than the longest follow-up, which is {horizon:.3g}.",
        "Report the risks within the time that was seen.",
        "fit.cif(times)",
    )
    return rows, [doubt] * bool(len(long))

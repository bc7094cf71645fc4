"""One stay in a state: how long it lasts, and how it ends."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.graphs.clocks import FASTEST, departures, hazard_of
from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.piecewise import Pieces

TIMES = np.geomspace(1e-5, 1e5, 400)
"""In working units."""


def stay(graph: Graph, parts: dict[str, Any], state: int) -> Array:
    """For a stay that begins at baseline, (values, people).

    The values are the chance that it lasts beyond each of `TIMES`, that it never ends, and that it ends by each way.
    A part whose covariates advance has a value for the cell before each of `TIMES`.
    """
    cumulatives, endless = [], 1
    for way in graph.ways_out(state):
        (hazard, log_speed), time = hazard_of(way, parts), parts[way.part]
        edges = np.append(0, TIMES).astype(time.mu.dtype)[:, None]
        is_piecewise = way.is_flat and isinstance(time.shape, Pieces)
        read = time.shape.cumulative if is_piecewise else partial(jnp.multiply, jnp.exp(log_speed.clip(max=FASTEST)))
        if len(time.mu) == 1:
            reading = read(edges)
        else:
            runs = read(edges[1:]) - read(edges[:-1])
            reading = jnp.vstack([0 * runs[0], jnp.cumsum(runs, axis=0)])
        cumulatives.append(hazard.cumulative(reading))
        endless *= 0 if hazard.never is None else hazard.never.probability
    chances, lasting = departures(cumulatives)
    by_way = [each.sum(axis=0) for each in chances]
    return jnp.vstack([lasting[1:], endless + 0 * lasting[0], *by_way])

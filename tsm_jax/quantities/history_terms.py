"""Each person's log-likelihood under every draw, for a model of whole histories."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.histories import Histories
from tsm_jax.core.parameters import Layout
from tsm_jax.core.quadrature import Rule
from tsm_jax.core.rows import cast
from tsm_jax.core.tiles import Tiles
from tsm_jax.data.cohort import Data, history_of, row_names, select
from tsm_jax.inference import devices
from tsm_jax.model import tiling
from tsm_jax.quantities.risks import Risks

_VALUES = 1 << 23
"""Draws × people held at once."""
_DRAWS, _BATCH = 256, 32


@cache
def _kernel(layout: Layout, rule: Rule) -> Callable[[Histories, Tiles, Array], Array]:
    def step_values(likelihood: Histories, tile: Tiles, draws: Array) -> Array:
        tile, draws = cast((tile, draws), jnp.float32 if rule.single else draws.dtype)
        return jax.lax.map(
            lambda draw: likelihood.terms(layout.evaluate(draw, tile.designs), tile, rule), draws, batch_size=_BATCH
        )

    return step_values


def _of_people(risks: Risks, data: Data) -> np.ndarray:
    """(draws, people)."""
    likelihood, count = tiling.histories(risks.structure, data), len(risks.draws)
    kernel, bare = _kernel(risks.structure.layout, risks.rule), replace(likelihood, groups=())
    batches = np.resize(risks.draws, (-(-count // _DRAWS), _DRAWS, risks.draws.shape[1]))
    values = np.zeros((len(data), count))
    for tile in (tile for group in likelihood.groups for tile in group.one_by_one()):
        with devices.precision(risks.precision):
            steps = np.concatenate(devices.spread(kernel, [(bare, tile, draws) for draws in batches]))
        for ends in (tile.weight > 0, tile.weight < 0):  # a person has at most one of each
            values[tile.person[ends]] += steps[:count, ends].T
    return values.T


def blocks(risks: Risks, data: Data) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of some people and their log-likelihoods (draws, people). Those who share cells go together."""
    history, designs = history_of(data), risks.structure.encode(data.covariates, row_names(data))
    order = np.lexsort([history.time[history.last], tiling.kinds_of_people(list(designs))])
    for people in np.array_split(order, -(-len(data) * len(risks.draws) // _VALUES)):
        chosen = np.isin(np.arange(len(data)), people)
        yield np.flatnonzero(chosen), _of_people(risks, select(data, chosen))

"""A graph's `cif` for `tsm.pure`: the cohort's chance of ever having been in a state, as pure JAX."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.arrays import fresh
from tsm_jax.core.integrals.quadrature import STANDARD
from tsm_jax.model.graphs.rows import Meanings
from tsm_jax.model.graphs.shape import graph_of
from tsm_jax.model.packing import panels
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.graphs import passes
from tsm_jax.quantities.graphs.people import of_the_course, unscreened
from tsm_jax.quantities.risks.direct import Group


def ever_in(structure: Structure, state: int, working: Array, people: Group, times: Array) -> Array:
    """At times (times,) in working units. Each is reached in a few equal gaps, which are also cut at the breaks."""
    graph, breaks = graph_of(structure), np.array(panels.breaks_of(structure)) / structure.time_scale
    shares, everyone = np.linspace(0, 1, 1 + passes.MOST_PIECES), np.arange(people.size)
    blank = Group(tuple(np.zeros(design.shape) for design in people.designs), everyone)
    length, rows = len(shares) + len(breaks), Meanings.of_forecasts(everyone, 0.0 * everyone, everyone)
    steps, _ = unscreened(structure, graph, blank, rows, length)
    own = dict(zip(of_the_course(structure), people.designs, strict=True))
    designs = [
        own[part][:, None] if part in own else each for part, each in zip(structure.parts, steps.designs, strict=True)
    ]
    steps = replace(steps, designs=tuple(designs), count=0 * everyone + length, held_in=0 * everyone + state)
    likelihood = jax.tree.map(jnp.asarray, fresh(panels.likelihood_of(structure, graph, steps)))
    parts = structure.layout.evaluate(working, likelihood.groups[0].designs)

    def by(end: Array) -> Array:
        time = jnp.sort(jnp.concatenate([end * shares, jnp.minimum(breaks, end)]))[:, None] * jnp.ones(people.size)
        until = replace(likelihood.groups[0], time=time, width=jnp.diff(time, axis=0, append=time[-1:]))
        return passes.before_each_row(likelihood, parts, until, STANDARD)[-1, state] @ people.weights

    return jax.lax.map(by, times)

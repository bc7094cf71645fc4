"""Carry people through a gap in which every hazard is constant, by a matrix exponential."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from tsm_jax.core.graphs.gaps import Crossed, Gap
from tsm_jax.core.graphs.steps import Steps

_SQUARINGS, _ORDER, _SMALL = 14, 7, 0.25
_MOST = _SMALL * 2**_SQUARINGS
"""Of a state's cumulative hazard in one gap. One that is left faster is slowed to this, some 4,000 stays."""


def _product(first: Array, second: Array) -> Array:
    """Of matrices (rows, columns, people), which are too small for `matmul`."""
    return sum(first[:, k, None] * second[k] for k in range(len(second)))  # type: ignore[return-value]


@custom_vmap
def _largest(values: Array) -> Array:
    """Also over any draws under `vmap`, so that a branch on it is still skipped."""
    return jnp.max(values)


_largest.def_vmap(lambda _size, _is_batched, values: (_largest(values), False))


def _exponential(generator: Array) -> Array:
    """By Taylor's series of a small fraction, which each person squares as often as she needs."""
    fastest = jax.lax.stop_gradient(jnp.max(-jnp.diagonal(generator), axis=-1))
    halvings = jnp.ceil(jnp.log2(jnp.maximum(fastest / _SMALL, 1))).clip(max=_SQUARINGS)
    eye, fraction = np.eye(len(generator), dtype=generator.dtype)[..., None], generator / 2**halvings
    most = _largest(halvings.astype(jnp.int32))

    def square(matrix: Array, done: Array) -> tuple[Array, None]:
        def squared(matrix: Array) -> Array:
            return jnp.where(done < halvings, _product(matrix, matrix), matrix)

        return jax.lax.cond(done < most, squared, lambda matrix: matrix, matrix), None

    def horner(series: Array, order: Array) -> tuple[Array, None]:
        return eye + _product(fraction, series) / order, None

    orders = jnp.arange(_ORDER - 1, 0, -1, dtype=generator.dtype)
    power, _ = jax.lax.scan(horner, eye + fraction / _ORDER, orders)
    power, _ = jax.lax.scan(square, jnp.maximum(power, 0), jnp.arange(_SQUARINGS))
    return power


def cross(gap: Gap, steps: Steps, alive: list[Array]) -> Crossed:
    """While she is watched, whoever enters an exact state stays in it, and is then taken out."""
    graph, states, zero = gap.graph, range(gap.graph.states), 0 * alive[0]
    unwatched = steps.unwatched[gap.step]
    # An exact state with ways out needs a second, absorbing copy for those who enter it while watched.
    copies = [state for state in graph.exact if graph.ways_out(state)]
    size = graph.states + len(copies)
    generator, rates = [[zero] * size for _ in range(size)], {}
    for state in states:
        clocks = {way: gap.now[way] for way in graph.ways_out(state)}
        runs = {way: clock.run * clock.hazard.is_open for way, clock in clocks.items()}
        slowed = _MOST / jnp.maximum(sum(runs.values(), zero), _MOST)
        for way, run in runs.items():
            rates[way], generator[state][way.target] = slowed * clocks[way].speed, slowed * run
            generator[state][state] -= slowed * run
            if way.target in copies:
                generator[state][graph.states + copies.index(way.target)] = slowed * run * ~unwatched
                generator[state][way.target] *= unwatched
    ends = [state for state in graph.exact if state not in copies]
    moving = jnp.stack([*(zero if state in ends else alive[state] for state in states), *[zero] * len(copies)])
    (moved,) = _product(moving[None], _exponential(jnp.stack([jnp.stack(row) for row in generator])))
    following, lost, density = list(moved[: graph.states]), [zero] * graph.states, dict.fromkeys(graph.exact, zero)
    for state in ends:
        following[state], lost[state] = alive[state] + moved[state] * unwatched, moved[state]
    for place, state in enumerate(copies, graph.states):
        lost[state] = moved[place]
    for way in (way for way in graph.ways if way.target in graph.exact):
        density[way.target] += following[way.source] * rates[way]
    return Crossed(following, density, jnp.stack(lost))

"""Each person's log-likelihood under many draws at once, in batches."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.core.likelihoods.interface import Likelihood
from tsm_jax.core.likelihoods.rows import Rows, cast
from tsm_jax.core.parameters import Layout, without_constraints
from tsm_jax.core.posterior import CHEAPER
from tsm_jax.inference.runtime import parallel

_ROWS, _DRAWS, _BATCH = 128, 64, 32
_WAVE = 1 << 22
"""Values held at once."""


@cache
def _kernel(layout: Layout, rule: Rule) -> Callable[[Likelihood, Rows, Array], Array]:
    def row_terms(likelihood: Likelihood, rows: Rows, draws: Array) -> Array:
        rows, draws = cast((rows, draws), jnp.float32 if rule.single else draws.dtype)
        return jax.lax.map(
            lambda draw: likelihood.terms(layout.evaluate(draw, rows.designs), rows, rule), draws, batch_size=_BATCH
        )

    return row_terms


def _pieces(rows: Rows) -> list[Rows]:
    return rows.pieces(_ROWS * (1 if rows.needs_quadrature else 2 * CHEAPER))


def compile_ahead(likelihood: Likelihood, layout: Layout, rule: Rule) -> None:
    for piece in (piece for rows in likelihood.groups for piece in _pieces(rows)[:1]):
        bare, draws = replace(likelihood, groups=()), np.zeros((_DRAWS, layout.size))
        parallel.compile_ahead(_kernel(without_constraints(layout), rule), [(bare, piece, draws)])


def terms(
    likelihood: Likelihood, layout: Layout, rule: Rule, draws: np.ndarray, dither: float = 0
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some people, and their terms (draws, people) under these full vectors in working units.

    A person who was selected has a second term, which comes in another batch. With `dither`, each block of
    people sees the draws moved by up to that much, and so has rounding errors of its own.
    """
    batches = np.resize(draws, (-(-len(draws) // _DRAWS), _DRAWS, layout.size))
    kernel, bare = _kernel(without_constraints(layout), rule), replace(likelihood, groups=())
    rng = np.random.default_rng(0)
    for pieces in filter(None, map(_pieces, likelihood.groups)):
        step = max(1, _WAVE // (len(draws) * len(pieces[0].weight)))
        for wave in (pieces[start : start + step] for start in range(0, len(pieces), step)):
            moves = rng.uniform(-dither, dither, (len(wave), layout.size))
            moved = (batches + move if dither else batches for move in moves)
            inputs = [(bare, rows, batch) for rows, own in zip(wave, moved, strict=True) for batch in own]
            outputs = iter(parallel.spread(kernel, inputs))
            for rows in wave:
                values = np.concatenate([next(outputs) for _ in batches])[: len(draws)]
                for counted in (each for each in (rows.weight > 0, rows.weight < 0) if each.any()):
                    yield rows.person[counted], values if counted.all() else values[:, counted]


def by_person(likelihood: Likelihood, layout: Layout, rule: Rule, draws: np.ndarray, people: int) -> np.ndarray:
    """All the terms, as (draws, people)."""
    table = np.zeros((people, len(draws)))
    for who, values in terms(likelihood, layout, rule, draws):
        table[who] += values.T
    return table.T

"""L-BFGS directly on the log-likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from tsm_jax.core.posterior import Target, log_likelihood
from tsm_jax.inference.optimisers.interface import MAX_ITERATIONS, Ascent, Optimiser, unfinished


class _Search(NamedTuple):
    ascent: Ascent
    step: Array
    """From the start, in whitened coordinates."""
    solver_state: Any
    improved: Array


def maximise(target: Target, start: Array, factor: Array) -> Ascent:
    """Climb from `start`, in coordinates whitened by `factor`."""

    def loss(step: Array) -> Array:
        return -log_likelihood(target, target.working(start + factor @ step))

    solver = optax.lbfgs(memory_size=20, linesearch=optax.scale_by_zoom_linesearch(20, initial_guess_strategy="one"))
    unwhiten = jnp.linalg.inv(factor)

    def iterate(search: _Search) -> _Search:
        ascent, step, state, _ = search
        value, gradient = optax.value_and_grad_from_state(loss)(step, state=state)
        update, state = solver.update(gradient, state, step, value=value, grad=gradient, value_fn=loss)
        value, gradient = -optax.tree.get(state, "value"), -optax.tree.get(state, "grad") @ unwhiten
        better = (value > ascent.value) & jnp.all(jnp.isfinite(gradient))
        moved = Ascent(start + factor @ (step + update), value, gradient, ascent.iterations + 1)
        best = jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, ascent)
        return _Search(best, step + update, state, better)

    def going(search: _Search) -> Array:
        return search.improved & unfinished(target, search.ascent, factor, MAX_ITERATIONS)

    origin = jnp.zeros_like(start)
    first = _Search(Ascent.at(start), origin, solver.init(origin), jnp.array(True))
    return jax.lax.while_loop(going, iterate, first).ascent


OPTIMISER = Optimiser(maximise, is_brief=lambda target: not target.likelihood.is_costly)

"""NUTS on the posterior with the latent times integrated out.

Chains move in coordinates whitened by a shared `factor`, which amounts to a dense mass matrix.
It starts as the Laplace approximation and is re-estimated from all chains during warm-up.

A state is `position` (free,), `factor` (free, free) and `step_size`.
"""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation
from jax import Array

from tsm_jax.core.arrays import in_floats, namespace
from tsm_jax.core.posterior import Target, log_density
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.samplers.interface import Draws, Sampler, State, cholesky

_CHUNK = 64
_WARM_UP_CHUNKS = 4
_TARGET_ACCEPTANCE = 0.88


def start(target: Target, mode: Mode) -> State:
    return {"factor": cholesky(mode.covariance), "step_size": np.array(0.1)}


def step(key: Array, target: Target, state: State, tuning: Array) -> tuple[State, Draws]:
    def position(whitened: Array) -> Array:
        return state["position"] + jnp.matmul(state["factor"], whitened, precision="highest")

    def density(whitened: Array) -> Array:
        return log_density(target, position(whitened))

    kernel = blackjax.nuts.build_kernel()
    begin, update, final = dual_averaging_adaptation(_TARGET_ACCEPTANCE)
    origin = jnp.zeros_like(state["position"])

    def transition(carry: tuple[Any, Any], key: Array) -> tuple[tuple[Any, Any], Draws]:
        chain, averaging = carry
        step_size = jnp.where(tuning, jnp.exp(averaging.log_step_size), state["step_size"])
        chain, info = kernel(key, chain, density, step_size, jnp.ones_like(origin))
        draw = {
            "position": position(chain.position),
            "log_density": chain.logdensity,
            "acceptance": info.acceptance_rate,
            "diverging": info.is_divergent,
            "n_steps": info.num_integration_steps,
        }
        return (chain, update(averaging, info.acceptance_rate)), draw

    first = (blackjax.nuts.init(origin, density), begin(state["step_size"]))
    (_, averaging), draws = jax.lax.scan(transition, first, jax.random.split(key, _CHUNK))
    step_size = jnp.where(tuning, final(averaging), state["step_size"])
    draws["parameters"] = target.fulls(draws["position"])
    draws["log_prior"] = jax.vmap(target.log_prior)(draws["position"])
    return {**state, "position": draws["position"][-1], "step_size": step_size}, draws


def tune(target: Target, states: State, history: Draws, rounds: Any, min_ess: int) -> tuple[State, Any]:
    xp = namespace(history)
    positions, factor, step_sizes = in_floats((history["position"], states["factor"][0], states["step_size"]))
    chunk, _, draw = np.indices(positions.shape[:3]).reshape(3, -1)
    counts = (rounds > chunk) & (chunk * _CHUNK + draw >= _CHUNK // 3)
    positions, count = positions.reshape(len(counts), -1), counts.sum()
    centred = counts[:, None] * (positions - counts @ positions / count)
    trust = count / (count + 5 * len(factor))
    refitted = cholesky(trust * centred.T @ centred / (count - 1) + (1 - trust) * factor @ factor.T)
    done = rounds >= _WARM_UP_CHUNKS
    return {"step_size": xp.asarray(xp.median(step_sizes)), "factor": xp.where(done, factor, refitted)}, done


SAMPLER = Sampler(
    "NUTS", start, step, tune, lambda chains: _WARM_UP_CHUNKS, evaluations=lambda min_ess: 50 * (1000 + min_ess)
)

"""Metropolis-within-Gibbs with data augmentation (section 4.1 of the paper). It needs no quadrature.

`PLAIN` is the paper's sweep: draw the latent times, then move all parameters with one diagonal
random walk. Like BayesTSM it leaves out t in state 1, where the data say nothing of it. `SAMPLER`
mixes far better by conditioning on less:

1. The onset block moves given x, with state 1 entering through its survival term.
2. The progression block moves given x, with t integrated out. Then t is drawn given x.
3. The progression block moves again given t's *residuals*, with x integrated out. Then x is
   drawn given t.

Step 2 is quick when progression is diffuse, and step 3 when it is sharp.

A state is `position` (free,), `log_onset` (events,), the rate of adaptation, and the proposals:
`scales` (free,) in the plain form, and otherwise a square `*_factor` for each of the three steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core import latent
from tsm_jax.core.arrays import in_floats, namespace
from tsm_jax.core.integrals import intervals
from tsm_jax.core.integrals.quadrature import STANDARD
from tsm_jax.core.likelihoods.last_interval import IntervalRows, LastIntervals, censored_and_events, times_of
from tsm_jax.core.parts import Times
from tsm_jax.core.posterior import Target
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.samplers.interface import Draws, Sampler, State, cholesky
from tsm_jax.inference.samplers.metropolis import walk

_CHUNK = 128
_WARM_UP_CHUNKS = 5
_STEPS = 6
PLAIN_THINNING = 50
"""The plain form keeps one draw in this many sweeps."""

Sweep = Callable[[Array, Target, State, Array], tuple[State, Array]]


def _times(target: Target, position: Array, rows: IntervalRows) -> Times:
    return times_of(target, target.working(position), rows)


def _sum(rows: IntervalRows, terms: Array) -> Array:
    return jnp.sum(jnp.where(rows.real, terms, 0))


def plain_sweep(key: Array, target: Target, state: State, rate: Array) -> tuple[State, Array]:
    (censored, events), log_x = target.lowered((censored_and_events(target), state["log_onset"]))
    key_times, key_walk = jax.random.split(key)
    u = latent.uniforms(key_times, (2 * events.capacity + censored.capacity,), log_x.dtype)
    u_t, u_x, u_unseen = jnp.split(u, [events.capacity, 2 * events.capacity])

    def times(point: Array, rows: IntervalRows) -> Times:
        return times_of(target, target.lowered(target.working(point)), rows)

    t, unseen = times(state["position"], events).progression, times(state["position"], censored).onset
    log_t = latent.invert(u_t, t, latent.progression_interval(t, events, log_x))
    log_unseen = latent.invert(u_unseen, unseen, intervals.beyond(unseen, censored.left))

    def complete_data(point: Array) -> Array:
        x, t = times(point, events)
        found = (x.log_density(log_x) + t.log_density(log_t)).astype(point.dtype)
        others = times(point, censored).onset.log_density(log_unseen).astype(point.dtype)
        return _sum(events, found) + _sum(censored, others) + target.log_prior(point)

    position, scales, acceptance = walk(key_walk, complete_data, state["position"], state["scales"], 1, rate)
    x = times(position, events).onset
    log_x = latent.invert(u_x, x, latent.onset_interval(x, events, log_t)).astype(position.dtype)
    return {"position": position, "scales": scales, "log_onset": log_x}, acceptance


def collapsed_sweep(key: Array, target: Target, state: State, rate: Array) -> tuple[State, Array]:
    keys = iter(jax.random.split(key, 5))
    (censored, events), log_x = censored_and_events(target), state["log_onset"]
    state, rates = dict(state), []

    def update(name: str, block: slice, log_likelihood: Callable[[Array], Array]) -> None:
        position = jnp.asarray(state["position"])

        def density(part: Array) -> Array:
            point = position.at[block].set(part)
            return log_likelihood(point) + target.log_prior(point)

        part, state[name], acceptance = walk(next(keys), density, position[block], state[name], _STEPS, rate)
        state["position"] = position.at[block].set(part)
        rates.append(acceptance)

    def onset_given_x(point: Array) -> Array:
        survival = _times(target, point, censored).onset.log_tail(censored.left, True)
        return _sum(events, _times(target, point, events).onset.log_density(log_x)) + _sum(censored, survival)

    log_limit = jnp.log(latent.time_left(events, log_x))

    def progression_given_x(point: Array) -> Array:
        t = _times(target, point, events).progression
        return _sum(events, t.error.log_tail(t.standardise(log_limit), ~events.advanced))

    blocks = target.layout.blocks
    update("onset_factor", blocks["onset"], onset_given_x)
    update("centred_factor", blocks["progression"], progression_given_x)
    x, t = _times(target, state["position"], events)
    residual = t.standardise(latent.draw(next(keys), t, latent.progression_interval(t, events, log_x)))

    def progression_given_residuals(point: Array) -> Array:
        log_t = _times(target, point, events).progression.log_time(residual)
        mass = latent.onset_interval(x, events, log_t).log_mass
        return _sum(events, jnp.where(events.advanced & (log_t >= jnp.log(events.width)), -jnp.inf, mass))

    update("residual_factor", blocks["progression"], progression_given_residuals)
    log_t = _times(target, state["position"], events).progression.log_time(residual)
    state["log_onset"] = latent.draw(next(keys), x, latent.onset_interval(x, events, log_t))
    return state, jnp.mean(jnp.array(rates))


def step(sweep: Sweep, thinning: int, key: Array, target: Target, state: State, tuning: Array) -> tuple[State, Draws]:
    """One chunk of `sweep`, keeping one draw in `thinning`."""
    state = dict(state)
    rate = state.pop("rate")

    def keep_one(state: State, keys: Array) -> tuple[State, Draws]:
        state, rates = jax.lax.scan(lambda s, k: sweep(k, target, s, jnp.where(tuning, rate, 0)), state, keys)
        return state, {"parameters": target.full(state["position"]), "acceptance": jnp.mean(rates)}

    state, draws = jax.lax.scan(keep_one, state, jax.random.split(key, (_CHUNK, thinning)))
    return {**state, "rate": rate}, draws


def start(plain: bool, target: Target, mode: Mode) -> State:
    xp, (_, events), covariance = namespace(mode), censored_and_events(target), in_floats(mode.covariance)
    shared: State = {"log_onset": xp.log(events.left + events.width / 2), "rate": np.array(0.5)}
    if plain:
        return shared | {"scales": 0.3 / xp.sqrt(xp.diag(xp.linalg.inv(covariance)))}
    factors = {name: cholesky(covariance[block, block]) for name, block in target.layout.blocks.items()}
    onset, progression = factors["onset"], factors["progression"]
    return shared | {"onset_factor": onset, "centred_factor": progression, "residual_factor": progression / 2}


def tune(target: Target, states: State, history: Draws, rounds: Any, min_ess: int) -> tuple[State, Any]:
    """Each chain adapts its own proposals; between chunks the rate only slows down."""
    return {"rate": namespace(states).asarray(states["rate"][0] / 2.5)}, rounds >= _WARM_UP_CHUNKS


def _trim_plain(target: Target) -> Target:
    """The plain sweep holds times in the rule's precision, and float32 cannot place one in a narrow interval."""
    _, events = censored_and_events(target)
    narrow = np.any(events.width < 1e-3 * events.left)
    return replace(target.trimmed(), rule=STANDARD if narrow else target.rule)


def _refusal(target: Target) -> str | None:
    if not isinstance(target.likelihood, LastIntervals):
        return "The Gibbs sampler fits the paper's model only. Use method='auto' or 'nuts'."
    if laws := target.layout.shaped_laws:
        return f"The Gibbs sampler does not fit the {laws[0]} law. Use method='auto' or 'nuts'."
    if target.likelihood.integrates_cause:
        return "The Gibbs sampler cannot integrate out a common cause. Use method='auto' or 'nuts' with loadings."
    return None


SAMPLER = Sampler(
    "partly collapsed Gibbs",
    partial(start, False),
    partial(step, collapsed_sweep, 1),
    tune,
    lambda chains: _WARM_UP_CHUNKS,
    uses_quadrature=False,
    refusal=_refusal,
    trim=Target.trimmed,
)
PLAIN = SAMPLER._replace(
    title="the paper's plain Gibbs sampler",
    start=partial(start, True),
    step=partial(step, plain_sweep, PLAIN_THINNING),
    trim=_trim_plain,
)

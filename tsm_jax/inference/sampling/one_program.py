"""Sampling as one JAX program, for `tsm.pure` and grids: the modes, the warm-up, the draws, and the driver's checks.

It runs the driver's samplers. Where the driver would start again with another warm-up, rule or sampler, it reports a
`Flag`. Shapes cannot grow, so chains that need to be longer are thinned, and always give the same number of draws.
"""

from dataclasses import replace
from enum import IntFlag, auto
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.posterior import Target
from tsm_jax.inference.diagnostics import convergence, quadrature_error
from tsm_jax.inference.diagnostics.convergence import Mixing
from tsm_jax.inference.modes import multimodality
from tsm_jax.inference.samplers.interface import Draws, Sampler, State, dispersed
from tsm_jax.inference.sampling.run import Goal


class Flag(IntFlag):
    """Why the draws cannot be trusted."""

    NO_START = auto()
    """The posterior is not finite at the starting values."""
    WEIGHTS = auto()
    """The proposal's importance weights are too uneven."""
    MIXING = auto()
    """The ESS or the R-hat falls short."""
    RULE = auto()
    """The quadrature, or float32, is too rough."""
    SECOND_MODE = auto()
    """The draws miss a second mode."""
    DIVERGED = auto()


class Outcome(NamedTuple):
    parameters: Any
    """Full vectors in model units, (chains, draws, parameters)."""
    mixing: Mixing
    pareto_k: Any
    """NaN for a sampler with no weights."""
    rule_error: Any
    code: Any
    """The sum of its flags."""


class _Chains(NamedTuple):
    sampler: Sampler
    target: Target

    def step(self, key: Array, states: State, tuning: bool) -> tuple[State, Draws]:
        """One chunk of all. They share the target."""
        keys = jax.random.split(key, len(states["position"]))
        return jax.vmap(self.sampler.step, (0, None, 0, None))(keys, self.target, states, jnp.array(tuning))

    def blank_chunk(self, key: Array, states: State) -> Draws:
        return jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: self.step(key, states, False)[1]))


def _for_each(shared: State, chains: int) -> State:
    return {name: jnp.broadcast_to(value, (chains, *np.shape(value))) for name, value in shared.items()}


def _warmed_up(key: Array, chains: _Chains, states: State, goal: Goal) -> State:
    sampler, most = chains.sampler, chains.sampler.warm_up_rounds(goal.chains)

    def one_round(carry: tuple[State, Draws, Array, Array]) -> tuple[State, Draws, Array, Array]:
        states, history, rounds, _ = carry
        states, chunk = chains.step(jax.random.fold_in(key, rounds), states, tuning=True)
        history = {name: history[name].at[rounds].set(values) for name, values in chunk.items()}
        changes, done = sampler.tune(chains.target, states, history, rounds + 1, goal.min_ess)
        return states | _for_each(changes, goal.chains), history, rounds + 1, done | (rounds + 1 == most)

    first = states, _for_each(chains.blank_chunk(key, states), most), jnp.array(0), jnp.array(False)
    return jax.lax.while_loop(lambda carry: ~carry[-1], one_round, first)[0]


class _Drawing(NamedTuple):
    key: Array
    states: State
    kept: Draws
    """Arrays (chains, draws, ...)."""
    made: Array
    """Draws of each chain since the burn-in, kept or not."""
    thinning: Array
    diverged: Array

    @property
    def length(self) -> Array:
        """How many draws must be made to fill `kept`."""
        return self.thinning * self.kept["parameters"].shape[1]

    def with_chunk(self, chains: _Chains) -> "_Drawing":
        key, own = jax.random.split(self.key)
        states, chunk = chains.step(own, self.states, tuning=False)
        numbers = self.made + jnp.arange(chunk["parameters"].shape[1])
        slots = jnp.where((numbers >= 0) & (numbers % self.thinning == 0), numbers // self.thinning, self.length)
        kept = {name: values.at[:, slots].set(chunk[name], mode="drop") for name, values in self.kept.items()}
        diverged = self.diverged | jnp.any(chunk.get("diverging", False))
        return _Drawing(key, states, kept, numbers[-1] + 1, self.thinning, diverged)

    def filled(self, chains: _Chains) -> "_Drawing":
        return jax.lax.while_loop(lambda now: now.made < now.length, lambda now: now.with_chunk(chains), self)

    def thinned(self) -> "_Drawing":
        """With every second draw moved to the front, to make room for as many again."""
        kept = {name: jnp.concatenate([each[:, ::2], each[:, 1::2]], axis=1) for name, each in self.kept.items()}
        return self._replace(kept=kept, made=self.length, thinning=2 * self.thinning)


class _Checked(NamedTuple):
    drawing: _Drawing
    mixing: Mixing
    is_trusted: Array
    pareto_k: Array
    is_over: Array


def _drawn(
    key: Array, chains: _Chains, states: State, report: Array, goal: Goal, draws: int, has_started: Array
) -> _Checked:
    """Double the chains until they meet the goal, or cannot."""

    def lengthen(before: _Checked) -> _Checked:
        drawing = before.drawing.filled(chains)
        mixing = convergence.ess_and_r_hat(drawing.kept["parameters"] @ report.T)
        is_trusted, k = map(jnp.asarray, chains.sampler.vouch(drawing.kept))
        is_hopeless = ~is_trusted | (2 * drawing.length > goal.max_draws) | (goal.chains * draws < goal.min_ess)
        is_over = goal.met_by_each(mixing).all() | is_hopeless | ~has_started
        return _Checked(jax.lax.cond(is_over, lambda: drawing, drawing.thinned), mixing, is_trusted, k, is_over)

    blank = chains.blank_chunk(key, states)
    kept = {name: jnp.zeros_like(each, shape=(goal.chains, draws, *each.shape[2:])) for name, each in blank.items()}
    no, zeros = jnp.array(False), jnp.zeros(len(report))
    drawing = _Drawing(key, states, kept, jnp.array(-chains.sampler.burn_in), jnp.array(1), no)
    first = _Checked(drawing, Mixing(zeros, zeros), no, zeros[0], no)
    return jax.lax.while_loop(lambda checked: ~checked.is_over, lengthen, first)


def sample(sampler: Sampler, goal: Goal, draws: int, key: Array, target: Target, report: Array) -> Outcome:
    """The first three are static. `report` (free, parameters) maps full vectors to what must converge.

    The target must have the shape that `sampler.trim` gives.
    """
    target, (key_start, key_warm_up, key_draws) = jax.tree.map(jnp.asarray, target), jax.random.split(key, 3)
    modes = multimodality.ascend_all(target)
    mode, has_started = modes[0], jnp.isfinite(modes[0].value)
    chains = _Chains(sampler, replace(target, offset=target.offset + jnp.where(has_started, mode.value, 0)))

    positions = dispersed(jax.random.normal(key_start, (goal.chains, len(mode.position))), mode)
    states = {"position": positions, **_for_each(sampler.start(chains.target, mode), goal.chains)}
    states = _warmed_up(key_warm_up, chains, states, goal)
    drawing, mixing, is_trusted, k, _ = _drawn(key_draws, chains, states, report, goal, draws, has_started)

    parameters = drawing.kept["parameters"]
    rule_error = quadrature_error.error(chains.target, drawing.kept) if sampler.uses_quadrature else jnp.zeros(())
    missed = multimodality.missed_shares(modes, jax.vmap(target.position)(jnp.concatenate(parameters)))
    raised = {
        Flag.WEIGHTS: ~is_trusted,
        Flag.MIXING: ~goal.met_by_each(mixing).all(),
        Flag.RULE: ~(rule_error <= goal.rule_tolerance),
        Flag.SECOND_MODE: missed.any(),
        Flag.DIVERGED: drawing.diverged,
    }
    code = sum(flag.value * is_raised for flag, is_raised in raised.items())
    return Outcome(parameters, mixing, k, rule_error, jnp.where(has_started, code, Flag.NO_START.value))

"""The EM algorithm (section 4.2 of the paper), deterministic and accelerated.

The complete data are x for everyone and t for people with a finding; t says nothing in state 1.
By Fisher's identity, the expected complete-data score is the gradient of the observed
log-likelihood. For a lognormal time that gradient holds the whole E-step, and the M-step is the
paper's least squares. For other laws the E-step puts weighted nodes on each latent time, and optax
maximises over them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from tsm_jax.core import latent
from tsm_jax.core.integrals import intervals
from tsm_jax.core.integrals.intervals import Interval
from tsm_jax.core.integrals.quadrature import Rule, unit_nodes
from tsm_jax.core.laws import LAWS, NORMAL, Error, Time
from tsm_jax.core.likelihoods.last_interval import LastIntervals, censored_and_events, times_of
from tsm_jax.core.parts import Part
from tsm_jax.core.posterior import Target, log_likelihood
from tsm_jax.inference.optimisers.interface import MAX_ITERATIONS, Ascent, Optimiser, unfinished

_RULE = Rule(10, 1.9, 0)
"""The nodes only shape the M-step's curvature; its slope is set to the exact score."""
_M_STEPS = 3
_BLOCK = 128
"""At least. EM evaluates only two starts at once, so a sampler's small blocks would leave the vector units idle."""


class Expected(NamedTuple):
    """One latent log time for some people, as nodes and weights of shape (nodes, people)."""

    log_time: Array
    weights: Array


def _nodes(time: Time, interval: Interval) -> tuple[Array, Array]:
    """Log times across an interval, and the log of the probability that each stands for."""
    log_u, log_v, log_weights = unit_nodes(_RULE, time.mu)
    z = jnp.clip(intervals.quantile(time.error, interval, log_u, log_v), interval.low, interval.high)
    return time.log_time(z), log_weights + interval.log_mass[None]


def _expected_onset(target: Target, working: Array) -> Expected:
    censored, events = censored_and_events(target)
    x, t = times_of(target, working, events)
    found, log_prior = _nodes(x, intervals.between(x, events.left, events.width))
    log_weights = log_prior + t.log_tail(latent.time_left(events, found), ~events.advanced)
    x, _ = times_of(target, working, censored)
    unseen, log_prior = _nodes(x, intervals.beyond(x, censored.left))
    return Expected(jnp.hstack([found, unseen]), jax.nn.softmax(jnp.hstack([log_weights, log_prior]), axis=0))


def _expected_progression(target: Target, working: Array) -> Expected:
    _, events = censored_and_events(target)
    x, t = times_of(target, working, events)
    within, log_within = _nodes(t, intervals.between(t, jnp.zeros_like(events.width), events.width))
    after, log_after = _nodes(t, intervals.beyond(t, events.width))
    log_within += latent.onset_interval(x, events, within).log_mass
    log_after += jnp.where(events.advanced, -jnp.inf, intervals.between(x, events.left, events.width).log_mass)
    return Expected(jnp.vstack([within, after]), jax.nn.softmax(jnp.vstack([log_within, log_after]), axis=0))


def _least_squares(gram: Array, block: Array, score: Array, free_sigma: bool) -> Array:
    """The lognormal M-step, from Σ z E[ε] = σ ∇β and Σ E[ε²] = n + σ ∇σ."""
    people, sigma = gram[0, 0], block[-1]
    change = sigma**2 * jnp.linalg.solve(gram, score[:-1])
    squares = sigma**2 * (people + sigma * score[-1]) - change @ gram @ change
    return jnp.append(block[:-1] + change, jnp.sqrt(squares / people) if free_sigma else sigma)


def _numerical(
    error: Error, design: Array, expected: Expected, gram: Array, block: Array, score: Array, free_sigma: bool
) -> Array:
    """Maximise the expected complete-data log-likelihood, in coordinates where it is nearly round."""
    whitener = block[-1] * jnp.linalg.inv(jnp.linalg.cholesky(gram)).T

    def moved(step: Array) -> Array:
        sigma = block[-1] * jnp.exp(free_sigma * step[-1] / jnp.sqrt(2 * gram[0, 0]))
        return jnp.append(block[:-1] + whitener @ step[:-1], sigma)

    def on_nodes(step: Array) -> Array:
        point = moved(step)
        time = Time(error, (point[:-1] @ design)[None], point[-1])
        return jnp.sum(expected.weights * time.log_density(expected.log_time))

    origin = jnp.zeros_like(block)
    tilt = jax.grad(lambda step: moved(step) @ score - on_nodes(step))(origin)

    def loss(step: Array) -> Array:
        return -on_nodes(step) - tilt @ step

    search = optax.scale_by_backtracking_linesearch(15, decrease_factor=0.5, store_grad=True, rtol=1e-14)
    solver = optax.lbfgs(memory_size=_M_STEPS, scale_init_precond=False, linesearch=search)

    def iterate(_: Array, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        step, state = carry
        value, gradient = optax.value_and_grad_from_state(loss)(step, state=state)
        update, state = solver.update(gradient, state, step, value=value, grad=gradient, value_fn=loss)
        return step + update, state

    return moved(jax.lax.fori_loop(0, _M_STEPS, iterate, (origin, solver.init(origin)))[0])


def em_step(target: Target, position: Array) -> tuple[Array, Array, Array]:
    """The log-likelihood at a position, its gradient, and the position after one plain EM step.

    The target must be in working units, with no loadings.
    """
    layout, (censored, events) = target.layout, censored_and_events(target)
    working, pull_back = jax.vjp(target.working, position)
    value, score = jax.value_and_grad(log_likelihood, argnums=1)(target, working)
    onset, progression = layout.parts
    (onset_found, progression_found), (onset_censored, _) = events.designs, censored.designs
    of_events, of_censored = (jnp.where(rows.real, rows.weight, 0) for rows in (events, censored))
    everyone = jnp.concatenate([of_events, of_censored])

    def update(part: Part, design: Array, counts: Array, e_step: Callable[[Target, Array], Expected]) -> Array:
        """A part's new β and σ, from the design (columns, people) and the weights of those whose time counts."""
        gram = (counts[None] * design) @ design.T
        # The ridge matters only if a level of a factor has no findings, and then leaves its coefficient alone.
        gram += 10 * jnp.finfo(gram.dtype).eps * gram[0, 0] * jnp.eye(len(gram))
        arguments = (gram, working[part.entries], score[part.entries], part.name in layout.free_sigmas)
        error = LAWS[part.law].error
        if error is NORMAL:
            return _least_squares(*arguments)
        log_time, weights = e_step(target, working)
        return _numerical(
            error, design, Expected(log_time, jnp.where(counts[None] > 0, counts[None] * weights, 0)), *arguments
        )

    blocks = [
        update(onset, jnp.hstack([onset_found, onset_censored]), everyone, _expected_onset),
        update(progression, progression_found, of_events, _expected_progression),
    ]
    return value, pull_back(score)[0], target.position(jnp.concatenate(blocks))


class _Search(NamedTuple):
    ascent: Ascent
    em_move: Array
    correction: Array
    """What the inverse Hessian adds to the inverse complete-data information."""
    length: Array


def _corrected(search: _Search, step: Array, gradient: Array, em_move: Array) -> Array:
    """The BFGS update of the correction, after a step."""
    fall = search.ascent.gradient - gradient
    image, bend = search.em_move - em_move + search.correction @ fall, step @ fall
    cross = jnp.outer(image, step)
    update = ((1 + fall @ image / bend) * jnp.outer(step, step) - cross - cross.T) / bend
    # Where the likelihood curves upwards there is nothing to learn, except to go further.
    onward = jnp.outer(step, step) / (step @ gradient)
    return search.correction + jnp.where(bend > 0, update, onward)


def maximise(target: Target, start: Array, factor: Array, max_iterations: int = MAX_ITERATIONS) -> Ascent:
    """EM with Jamshidian and Jennrich's (1997) quasi-Newton acceleration, QN2.

    A step that would lower the likelihood is shortened, and in the end replaced by plain EM.
    """

    def iterate(search: _Search) -> _Search:
        now = search.ascent
        direction = search.em_move + search.correction @ now.gradient
        step = search.length * direction / jnp.maximum(1, jnp.max(jnp.abs(direction) / (1 + jnp.abs(now.position))))
        value, gradient, following = em_step(target, now.position + step)
        count, em_move = now.iterations + 1, following - now.position - step
        correction = jnp.where(now.iterations > 0, _corrected(search, step, gradient, em_move), 0)
        correction = jnp.where(gradient @ (em_move + correction @ gradient) > 0, correction, 0)
        moved = _Search(Ascent(now.position + step, value, gradient, count), em_move, correction, jnp.ones_like(value))
        give_up = (search.length < 0.01) & jnp.any(search.correction != 0)
        stayed = _Search(
            now._replace(iterations=count),
            search.em_move,
            jnp.where(give_up, 0, search.correction),
            jnp.where(give_up, 1, search.length / 3),
        )
        better = (value > now.value) & jnp.all(jnp.isfinite(following))
        return jax.tree.map(lambda a, b: jnp.where(better, a, b), moved, stayed)

    def going(search: _Search) -> Array:
        return unfinished(target, search.ascent, factor, max_iterations) & (search.length > 1e-3)

    zero = jnp.zeros_like(start)
    first = _Search(Ascent.at(start), zero, jnp.outer(zero, zero), jnp.ones((), start.dtype))
    return jax.lax.while_loop(going, iterate, first).ascent


def _trim(target: Target) -> Target:
    """The numerical steps have no blocks to skip, and so pay for padding."""
    target = replace(target, block=max(target.block, _BLOCK))
    return target if all(LAWS[law].error is NORMAL for law in target.layout.laws) else target.trimmed()


def _refusal(target: Target) -> str | None:
    if not isinstance(target.likelihood, LastIntervals):
        return "EM fits the paper's model only. Use method='lbfgs'."
    if laws := target.layout.shaped_laws:
        return f"EM does not fit the {laws[0]} law. Use method='lbfgs'."
    if target.likelihood.loadings is not None:
        return "EM does not handle a common cause. Use method='lbfgs' with loadings."
    return None


OPTIMISER = Optimiser(maximise, _trim, _refusal)

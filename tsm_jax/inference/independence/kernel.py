"""Independence Metropolis, the fast path of `method="auto"`: its step, its warm-up, and when its draws are doubted.

Proposals do not depend on the chain, so a whole chunk of them is evaluated as one batch, with no
gradients. The accept step makes the chain exact for any proposal; a poor one only mixes slowly.
It can also miss a tail without showing it, so the importance weights are checked, and the driver
falls back to NUTS when they cannot be trusted.

A state is `position` (free,), its `log_density` and `log_weight`, its `Reparameterisation`'s `ratios` and `origin`, and
the fields of the `Proposal`; and where the likelihood is costly or has a shape, those of a `Surrogate`. A free shape
adds its `shear`.
"""

from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.arrays import in_floats, mapped, namespace, softmax
from tsm_jax.core.posterior import Target, log_likelihoods
from tsm_jax.inference.diagnostics.psis import UNRELIABLE_K, pareto_k
from tsm_jax.inference.independence import conditional_laplace
from tsm_jax.inference.independence import proposal as proposals
from tsm_jax.inference.independence.proposal import Proposal
from tsm_jax.inference.independence.reparameterisation import Reparameterisation
from tsm_jax.inference.independence.shape_ridge import Shear
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.runtime import parallel
from tsm_jax.inference.samplers.interface import Chain, Draws, Programs, Sampler, State, first_states
from tsm_jax.inference.shortcuts import surrogate as surrogates
from tsm_jax.inference.shortcuts.surrogate import Surrogate

_CHUNK = 128
_MIN_EFFICIENCY = 0.05
_LOST = 0.02
_MAX_WARM_UP_DRAWS = 10_000
_WARM_UP_DRAWS_IN_A_PROGRAM = 5120


def _proposal(state: State) -> Proposal:
    return Proposal(*(state[name] for name in Proposal._fields))


def _coordinates(target: Target, state: State) -> Reparameterisation:
    return Reparameterisation.of(target, state["ratios"], state["origin"], state.get("shear"))


def start(target: Target, mode: Mode, ratios: bool = False) -> State:
    """The scaled prior is stated in ratios, and a surrogate wants wide proposals, so both are always non-centred."""
    is_hard = target.likelihood.is_costly or bool(target.layout.shapes)  # a shape bends the posterior
    coordinates = Reparameterisation.of(target)._replace(shear=Shear.around(target, mode))
    coordinates = coordinates.around(mode, ratios or is_hard or target.prior.scaled)
    centre, covariance = coordinates.laplace(mode)
    first = proposals.from_laplace(centre, covariance, coordinates.pivot, target.layout, coordinates.ratios)
    shared = {"ratios": coordinates.ratios, "origin": coordinates.origin, **first._asdict()}
    if coordinates.shear.places:
        shared["shear"] = coordinates.shear.tables
    if is_hard and target.shortcuts and len(centre) <= surrogates.MAX_PARAMETERS:
        shared |= Surrogate.open(len(centre))._asdict()
    return shared | {"log_weight": np.array(-np.inf), "log_density": np.array(-np.inf)}


def _has_surrogate(state: State) -> bool:
    return set(Surrogate._fields) <= state.keys()


def _points(key: Array, state: State, coordinates: Reparameterisation, tuning: Array) -> tuple[Array, Array, Array]:
    """A chunk of points, their log densities up to a constant, and a uniform for each."""
    # Warm-up overshoots on purpose: a proposal fitted to its own draws never learns of a tail it misses.
    proposal = proposals.stretched(_proposal(state), jnp.where(tuning, 1.3, 1.0))
    if not _has_surrogate(state):
        return proposals.sample(key, proposal, coordinates.pivot, _CHUNK, coordinates.ratios)
    (key, key_keep), count = jax.random.split(key), _CHUNK * surrogates.OVERSAMPLING
    draw = partial(proposals.sample, proposal=proposal, pivot=coordinates.pivot, count=count, ratios=coordinates.ratios)
    (points, pilot), (log_q, pilot_q), (uniform, _) = jax.vmap(draw)(jnp.stack([key, jnp.zeros_like(key)]))
    log_chances = surrogates.log_chances(
        Surrogate(*(state[name] for name in Surrogate._fields)), points, log_q, (pilot, pilot_q)
    )
    kept = jnp.log(jax.random.uniform(key_keep, (count,), log_q.dtype)) < log_chances
    first = jnp.argsort(~kept, stable=True)[:_CHUNK]
    return points[first], jnp.where(kept, log_q + log_chances, jnp.inf)[first], uniform[first]


class Candidates(NamedTuple):
    """All of a chunk that needs no likelihood. The first three fields start with the chain's present position."""

    positions: Any
    fulls: Any
    log_priors: Any
    log_jacobians: Any
    log_q: Any
    thresholds: Any


def propose(key: Array, target: Target, state: State, tuning: Array) -> Candidates:
    coordinates = _coordinates(target, state)
    points, log_q, uniform = _points(key, state, coordinates, tuning)
    positions, log_jacobians = coordinates.positions(points)
    positions = jnp.concatenate([state["position"][None], positions])
    log_priors = jax.vmap(target.log_prior)(positions)
    return Candidates(positions, target.fulls(positions), log_priors, log_jacobians, log_q, jnp.log(uniform))


def accept(target: Target, workings: Array, candidates: Candidates, state: State) -> tuple[State, Draws]:
    """Evaluate the candidates, which are given in working units too, and walk through them. It needs no prior."""
    densities = log_likelihoods(target, workings) + candidates.log_priors[1:]
    of_points = densities + candidates.log_jacobians
    log_weights = jnp.where(jnp.isnan(of_points - candidates.log_q), -jnp.inf, of_points - candidates.log_q)

    def consider(current: Array, offer: tuple[Array, Array]) -> tuple[Array, Array]:
        log_weight, threshold = offer
        is_accepted = log_weight - current > threshold
        return jnp.where(is_accepted, log_weight, current), is_accepted

    current, accepted = jax.lax.scan(consider, state["log_weight"], (log_weights, candidates.thresholds))
    # For each draw, the latest accepted candidate, counting from 1; 0 is the state that the chunk began with.
    held = jax.lax.cummax(accepted * jnp.arange(1, _CHUNK + 1))
    draws = {
        "log_density": jnp.append(state["log_density"], densities)[held],
        "log_prior": candidates.log_priors[held],
        "parameters": candidates.fulls[held],
        "acceptance": accepted.astype(densities.dtype),
        "candidate": candidates.positions[1:],
        "density_of_point": of_points,
        "log_weight": log_weights,
    }
    last = {"position": candidates.positions[held[-1]], "log_density": draws["log_density"][-1], "log_weight": current}
    return last, draws


def step(key: Array, target: Target, state: State, tuning: Array) -> tuple[State, Draws]:
    candidates = propose(key, target, state, tuning)
    moved, draws = accept(target, target.to_working(candidates.fulls[1:]), candidates, state)
    return state | moved, draws


def _to_accept(chain: Chain, candidates: Candidates) -> tuple[Any, ...]:
    """The arguments of `accept`, without what would make it compile again for another prior or form."""
    state = {name: chain.state[name] for name in ("log_weight", "log_density")}
    return chain.target.without_prior, chain.target.to_working(candidates.fulls[1:]), candidates, state


def _advance(chains: list[Chain]) -> list[tuple[State, Draws]]:
    """`step` as two programs. The first is the slower to compile, and serves every law and rule."""
    proposed = parallel.spread(propose, [chain._replace(target=chain.target.bare) for chain in chains], brief=True)
    accepted = parallel.spread(accept, list(map(_to_accept, chains, proposed)))
    return [(chain.state | moved, draws) for chain, (moved, draws) in zip(chains, accepted, strict=True)]


def _compile_ahead(chains: list[Chain]) -> None:
    chain = chains[0]
    parallel.compile_ahead(propose, [chain._replace(target=chain.target.bare)], brief=True)
    layout, each = chain.target.layout, np.zeros(_CHUNK)
    positions, fulls = np.zeros((1 + _CHUNK, len(layout.free))), np.zeros((1 + _CHUNK, layout.size))
    parallel.compile_ahead(accept, [_to_accept(chain, Candidates(positions, fulls, fulls[:, 0], each, each, each))])


def _pooled_weights(log_weights: Any, rounds: Any) -> Any:
    """From (chunks, chains, draws), one weight for each candidate. Each chunk's add up to its effective size."""
    xp = namespace(log_weights)
    weights = mapped(softmax, in_floats(log_weights).reshape(len(log_weights), -1))
    weights = xp.minimum(weights, xp.sort(weights, axis=1)[:, -3, None])  # so that no single draw decides
    tiny = xp.finfo(weights.dtype).tiny ** 0.5
    weights *= weights.sum(axis=1, keepdims=True) / xp.maximum(xp.sum(weights**2, axis=1, keepdims=True), tiny)
    return xp.where(rounds > np.arange(len(weights))[:, None], weights + tiny, 0).ravel()


def tune(target: Target, states: State, history: Draws, rounds: Any, min_ess: int) -> tuple[State, Any]:
    """Refit the proposal to all candidates so far."""
    xp, state, size = namespace(history), jax.tree.map(itemgetter(0), states), len(target.layout.free)
    coordinates, weights = _coordinates(target, state), _pooled_weights(history["log_weight"], rounds)
    points, effective = coordinates.points(history["candidate"].reshape(-1, size)), weights.sum()
    fitted = proposals.refit(
        in_floats(_proposal(state)), points, weights / effective, coordinates.pivot, coordinates.ratios
    )
    # The chains' weights belong to the old proposal. Each chain restarts at its next candidate.
    changes = {"log_weight": np.array(-np.inf), **fitted._asdict()}
    if _has_surrogate(state):
        densities = xp.where(weights > 0, in_floats(history["density_of_point"]).ravel(), np.nan)
        curved = [*coordinates.logits, *reversed(target.layout.free_shapes), *reversed(coordinates.coefficients)]
        changes |= surrogates.fit(points, densities, weights / effective, curved)._asdict()
    is_enough = (rounds >= 3) & (effective >= max(50 * size, min(min_ess / 3, 2000)))
    return changes, is_enough | (rounds * history["log_weight"][0].size >= _MAX_WARM_UP_DRAWS)


def _efficiency(draws: Draws) -> Any:
    weights = softmax(in_floats(draws["log_weight"]))
    return 1 / (weights**2).sum() / weights.size


def _as_chunks(rough: np.ndarray, chains: int) -> list[Draws]:
    """Rough draws as chunks of warm-up with equal weights, and with no densities."""
    count = len(rough) // (chains * _CHUNK)
    shuffled = np.random.default_rng(0).permutation(rough)
    shape = max(count, 1), chains, _CHUNK
    unweighed = {"log_weight": np.zeros(shape[1:]), "density_of_point": np.full(shape[1:], np.nan)}
    return [{"candidate": each, **unweighed} for each in np.resize(shuffled, (*shape, rough.shape[1]))]


def retry(
    rng: np.random.Generator, target: Target, mode: Mode | None, states: list[State], draws: Draws, tries: int
) -> tuple[list[State], list[Draws]] | None:
    """Two longer warm-ups, and then two in the non-centred form. NUTS would cost some fifty times as much."""
    if tries == 0 and mode is not None and _efficiency(draws) < _LOST:
        # A proposal that is far off cannot learn from its own weights, so it is given rough draws to fit.
        rough = conditional_laplace.rough_draws(rng, target, mode)
        return states, [] if rough is None else _as_chunks(rough, len(states))
    if tries < (4 if states[0]["ratios"] else 2):
        return states, []
    if mode is not None and target.layout.free_sigmas and not states[0]["ratios"]:
        return first_states(rng, start(target, mode, ratios=True), mode, len(states)), []
    return None


def vouch(draws: Draws) -> tuple[Any, Any]:
    xp, weights = namespace(draws), softmax(in_floats(draws["log_weight"]))
    k = pareto_k(xp.log(weights + xp.finfo(weights.dtype).tiny))
    return (_efficiency(draws) >= _MIN_EFFICIENCY) & (k <= UNRELIABLE_K), k


def doubt(draws: Draws) -> str | None:
    if (efficiency := _efficiency(draws)) < _MIN_EFFICIENCY:
        return f"only {efficiency:.1%} of its proposals counted"
    is_trusted, k = vouch(draws)
    return None if is_trusted else f"its weights have Pareto k = {k:.2f}, above {UNRELIABLE_K}"


SAMPLER = Sampler(
    "independence Metropolis, checked by its importance weights",
    start,
    step,
    tune,
    lambda chains: max(3, _WARM_UP_DRAWS_IN_A_PROGRAM // (chains * _CHUNK)),
    Programs(_advance, _compile_ahead),
    fallback="nuts",
    doubt=doubt,
    vouch=vouch,
    retry=retry,
    evaluations=lambda min_ess: 1500 + 3 * min_ess,
    burn_in=32,
    transient=("candidate", "density_of_point", "log_prior"),
)

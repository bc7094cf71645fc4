"""Independence Metropolis: the fast path of `method="auto"`.

Proposals do not depend on the chain, so a whole chunk of them is evaluated as one batch, with no
gradients. The accept step makes the chain exact for any proposal; a poor one only mixes slowly.
It can also miss a tail without showing it, so the importance weights are checked, and the driver
falls back to NUTS when they cannot be trusted.

A state is `position` (free,), its `log_density` and `log_weight`, its `Chart`'s `ratios` and `origin`, and the
fields of the `Proposal`; and where the likelihood is costly or has a shape, those of a `Sieve`. A free shape adds its
`shear`.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.posterior import Target, log_likelihoods
from tsm_jax.inference import devices, slices
from tsm_jax.inference import proposal as proposals
from tsm_jax.inference import sieve as sieves
from tsm_jax.inference.chart import Chart
from tsm_jax.inference.mode import Mode
from tsm_jax.inference.proposal import Proposal
from tsm_jax.inference.psis import UNRELIABLE_K, pareto_k
from tsm_jax.inference.sampler import Chain, Draws, Sampler, State, Step, dispersed
from tsm_jax.inference.shear import Shear
from tsm_jax.inference.sieve import Sieve

_CHUNK = 128
_MIN_EFFICIENCY = 0.05
_LOST = 0.02
_MAX_WARM_UP_DRAWS = 10_000


def _proposal(state: State) -> Proposal:
    return Proposal(*(state[name] for name in Proposal._fields))


def _chart(target: Target, state: State) -> Chart:
    return Chart.of(target, state["ratios"], state["origin"], state.get("shear"))


def start(rng: np.random.Generator, target: Target, mode: Mode, chains: int, ratios: bool = False) -> list[State]:
    """The scaled prior is stated in ratios, and a sieve wants wide proposals, so both always get that chart."""
    sifts = target.likelihood.is_costly or bool(target.layout.shapes)  # a shape bends the posterior
    chart = Chart.of(target)._replace(shear=Shear.around(target, mode))
    chart = chart.around(mode) if ratios or target.prior.scaled or sifts else chart
    centre, covariance = chart.laplace(mode, widen=1.3 if chart.ratios else 1.1)
    first = proposals.from_laplace(centre, covariance, chart.pivot, target.layout, bool(chart.ratios))
    shared = {"ratios": np.array(chart.ratios), "origin": chart.origin, **first._asdict()}
    if chart.shear.places:
        shared["shear"] = chart.shear.tables
    if sifts and len(centre) <= sieves.MAX_PARAMETERS:
        shared |= Sieve.open(len(centre))._asdict()
    unweighed = {"log_weight": np.array(-np.inf), "log_density": np.array(-np.inf)}
    return [{"position": position, **unweighed, **shared} for position in dispersed(rng, mode, chains)]


def _has_sieve(state: State) -> bool:
    return set(Sieve._fields) <= state.keys()


def _points(key: Array, state: State, chart: Chart, tuning: Array) -> tuple[Array, Array, Array]:
    """A chunk of points, their log densities up to a constant, and a uniform for each."""
    # Warm-up overshoots on purpose: a proposal fitted to its own draws never learns of a tail it misses.
    proposal = proposals.stretched(_proposal(state), jnp.where(tuning, 1.3, 1.0))
    if not _has_sieve(state):
        return proposals.sample(key, proposal, chart.pivot, _CHUNK, chart.ratios)
    (key, key_keep), count = jax.random.split(key), _CHUNK * sieves.OVERSAMPLING
    draw = partial(proposals.sample, proposal=proposal, pivot=chart.pivot, count=count, ratios=chart.ratios)
    (points, pilot), (log_q, pilot_q), (uniform, _) = jax.vmap(draw)(jnp.stack([key, jnp.zeros_like(key)]))
    log_chances = sieves.log_chances(Sieve(*(state[name] for name in Sieve._fields)), points, log_q, (pilot, pilot_q))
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
    chart = _chart(target, state)
    points, log_q, uniform = _points(key, state, chart, tuning)
    positions, log_jacobians = chart.positions(points)
    positions = jnp.concatenate([state["position"][None], positions])
    log_priors = jax.vmap(target.log_prior)(positions)
    return Candidates(positions, target.fulls(positions), log_priors, log_jacobians, log_q, jnp.log(uniform))


@np.errstate(invalid="ignore")
def _accept(state: State, candidates: Candidates, likelihoods: Any) -> tuple[State, Draws]:
    densities = likelihoods + candidates.log_priors[1:]
    in_chart = densities + candidates.log_jacobians
    log_weights = np.where(np.isnan(densities), -np.inf, in_chart - candidates.log_q)
    # For each draw, the latest accepted candidate, counting from 1; 0 is the state that the chunk began with.
    current, latest, held = float(state["log_weight"]), 0, np.empty(_CHUNK, int)
    for i, (log_weight, threshold) in enumerate(zip(log_weights.tolist(), candidates.thresholds.tolist(), strict=True)):
        if log_weight - current > threshold:
            current, latest = log_weight, i + 1
        held[i] = latest
    draws = {
        "log_density": np.insert(densities, 0, state["log_density"])[held],
        "log_prior": candidates.log_priors[held],
        "parameters": candidates.fulls[held],
        "acceptance": (held == np.arange(1, _CHUNK + 1)).astype(densities.dtype),
        "candidate": candidates.positions[1:],
        "log_weight": log_weights,
        **({"density_in_chart": in_chart} if _has_sieve(state) else {}),
    }
    last = {"position": candidates.positions[latest], "log_density": draws["log_density"][-1], "log_weight": current}
    return state | {name: np.asarray(value) for name, value in last.items()}, draws


def _advance(chains: list[Chain]) -> list[tuple[State, Draws]]:
    """Proposing and evaluating are two programs. The first is the slower to compile, and serves every law and rule."""
    proposed = devices.spread(propose, [chain._replace(target=chain.target.bare) for chain in chains], brief=True)
    pairs = zip((chain.target for chain in chains), proposed, strict=True)
    likelihoods = devices.spread(log_likelihoods, [(t.without_prior, t.to_working(c.fulls[1:])) for t, c in pairs])
    return list(map(_accept, (chain.state for chain in chains), proposed, likelihoods))


def _compile_ahead(chain: Chain) -> None:
    devices.compile_ahead(propose, *chain._replace(target=chain.target.bare), brief=True)
    devices.compile_ahead(log_likelihoods, chain.target.without_prior, np.zeros((_CHUNK, chain.target.layout.size)))


def _normalised(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(np.maximum(log_weights.ravel().astype(float), -1e300) - max(float(log_weights.max()), -1e300))
    return weights / weights.sum()


def _refitted_sieve(target: Target, chart: Chart, history: list[Draws], weights: np.ndarray) -> Sieve:
    """The curved directions are those of the probabilities, shapes and sigmas. Rough draws have no densities."""
    positions = np.concatenate([chunk["candidate"].reshape(-1, len(chart.origin)) for chunk in history])
    densities = [chunk.get("density_in_chart", np.nan * chunk["log_weight"]).ravel() for chunk in history]
    first = [*chart.logits, *reversed(target.layout.free_shapes), *reversed(chart.coefficients)]
    return sieves.fit(chart.points(positions), np.concatenate(densities).astype(float), weights / weights.sum(), first)


def tune(target: Target, states: list[State], history: list[Draws], min_ess: int) -> tuple[list[State], bool]:
    """Refit the proposal to all candidates so far; each round counts by its effective size."""
    pooled = []
    for chunk in history:
        weights = _normalised(chunk["log_weight"])
        weights = np.minimum(weights, np.sort(weights)[-3])  # so that no single draw decides
        pooled.append(weights * weights.sum() / max(np.sum(weights**2), 1e-300) + 1e-300)
    weights = np.concatenate(pooled)
    size = len(target.layout.free)
    positions = np.concatenate([chunk["candidate"].reshape(-1, size) for chunk in history])
    previous = Proposal(*(np.asarray(value, float) for value in _proposal(states[0])))
    chart = _chart(target, states[0])
    fitted = proposals.refit(
        previous, chart.points(positions), weights / weights.sum(), chart.pivot, bool(chart.ratios)
    )
    enough = len(history) >= 3 and weights.sum() >= max(50 * size, min(min_ess / 3, 2000))
    # The chains' weights belong to the old proposal. Each chain restarts at its next candidate.
    fresh = {"log_weight": np.array(-np.inf), **fitted._asdict()}
    if _has_sieve(states[0]):
        fresh |= _refitted_sieve(target, chart, history, weights)._asdict()
    return [{**state, **fresh} for state in states], enough or len(weights) >= _MAX_WARM_UP_DRAWS


def _efficiency(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2) / len(weights))


def retry(
    rng: np.random.Generator, target: Target, mode: Mode | None, states: list[State], draws: Draws, tries: int
) -> tuple[list[State], list[Draws]] | None:
    """Two longer warm-ups, and then two in the ratio chart. NUTS would cost some fifty times as much."""
    if tries == 0 and mode is not None and _efficiency(_normalised(draws["log_weight"])) < _LOST:
        # A proposal that is far off cannot learn from its own weights, so it is given rough draws to fit.
        rough = slices.rough_draws(rng, target, mode)
        return states, [] if rough is None else [{"candidate": rough, "log_weight": np.zeros(len(rough))}]
    if tries < (4 if states[0]["ratios"] else 2):
        return states, []
    if mode is not None and target.layout.free_sigmas and not states[0]["ratios"]:
        return start(rng, target, mode, len(states), ratios=True), []
    return None


def doubt(draws: Draws) -> str | None:
    weights = _normalised(draws["log_weight"])
    if (efficiency := _efficiency(weights)) < _MIN_EFFICIENCY:
        return f"only {efficiency:.1%} of its proposals counted"
    k = pareto_k(np.log(weights + 1e-300))
    return None if k <= UNRELIABLE_K else f"its weights have Pareto k = {k:.2f}, above {UNRELIABLE_K}"


SAMPLER = Sampler(
    "independence Metropolis, checked by its importance weights",
    start,
    Step(_advance, _compile_ahead),
    tune,
    fallback="nuts",
    doubt=doubt,
    retry=retry,
    evaluations=lambda min_ess: 1500 + 3 * min_ess,
    burn_in=32,
    transient=("candidate", "density_in_chart", "log_prior"),
)

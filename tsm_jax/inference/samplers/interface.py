"""What a sampler is: three pure functions, which both loops run. Also the chains' dispersed starting positions."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tsm_jax.core.arrays import eigh, in_floats, namespace
from tsm_jax.core.posterior import Target
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.runtime import devices, parallel

State = dict[str, Any]
"""One chain's position and tuning, as named arrays. Saved fits store it under these names."""

Draws = dict[str, Any]
"""Arrays with one entry per draw. Every sampler gives `parameters` (draws, parameters) and
`acceptance` (draws,). One that uses quadrature also gives `log_density` and `log_prior`,
to check the rule. Once chains are gathered, each array has a leading axis of chains.
"""


class Chain(NamedTuple):
    """What one chunk of one chain is made from."""

    key: Any
    target: Target
    state: State
    tuning: Any


class Programs(NamedTuple):
    """How the driver runs a sampler's step."""

    advance: Callable[[list[Chain]], list[tuple[State, Draws]]]
    """One more chunk of each chain."""
    compile_ahead: Callable[[list[Chain]], None]


class Sampler(NamedTuple):
    title: str
    """Its name in a sentence."""
    start: Callable[[Target, Mode], State]
    """What all chains' first states share, which is all but the position."""
    step: Callable[[Any, Target, State, Any], tuple[State, Draws]]
    """One chunk of one `Chain`."""
    tune: Callable[[Target, State, Draws, Any, int], tuple[State, Any]]
    """(target, the chains' stacked states, warm-up's chunks, how many they are, wanted ESS): what changes in every
    state, and whether warm-up is over. The chunks are stacked, and inside a program blank ones follow them."""
    warm_up_rounds: Callable[[int], int]
    """For so many chains, how many chunks a program leaves room for."""
    split_step: Programs | None = None
    """The step as several programs, if a CPU compiles less that way."""
    uses_quadrature: bool = True
    refusal: Callable[[Target], str | None] = lambda target: None
    """Why it cannot sample this target, and what can."""
    fallback: str | None = None
    """The sampler that takes over if this one stays in doubt, or sticks."""
    doubt: Callable[[Draws], str | None] = lambda draws: None
    """A reason not to trust the draws, if there is one."""
    vouch: Callable[[Draws], tuple[Any, Any]] = lambda draws: (True, np.nan)
    """The same as arrays: whether there is none, and the Pareto k of any weights."""
    retry: Callable[..., tuple[list[State], list[Draws]] | None] = lambda *_: None
    """On the host, (rng, target, mode, states, doubted draws, tries so far): the states and chunks that another
    warm-up begins with, or None to give up."""
    trim: Callable[[Target], Target] = lambda target: target
    """The target in the shape that `step` wants."""
    evaluations: Callable[[int], int] = lambda min_ess: 0
    """About how many times it evaluates the likelihood to reach this ESS."""
    burn_in: int = 0
    """Draws to discard from the first chunk after warm-up."""
    transient: tuple[str, ...] = ("position", "log_prior")
    """The arrays of a chunk that only tuning and the rule's check need, and that are not kept."""

    @property
    def programs(self) -> Programs:
        if self.split_step is not None and devices.on_cpu():
            return self.split_step
        return Programs(partial(parallel.spread, self.step), partial(parallel.compile_ahead, self.step))


def cholesky(covariance: Any) -> Any:
    """The lower factor, with just enough jitter for a nearly singular matrix."""
    xp, covariance = namespace(covariance), in_floats(covariance)
    scale = xp.sqrt(xp.diag(covariance))
    correlation = (covariance + covariance.T) / 2 / xp.outer(scale, scale)
    floor = 1e-13 if covariance.dtype == np.float64 else 1e-5
    jitter = xp.maximum(0.0, floor - 2 * eigh(correlation)[0].min(initial=1))
    return scale[:, None] * xp.linalg.cholesky(correlation + jitter * np.eye(len(scale)))


def dispersed(noise: Any, mode: Mode) -> Any:
    """From standard normals (chains, free), positions twice as spread out as the Laplace approximation."""
    return mode.position + 2 * noise @ cholesky(mode.covariance).T


def first_states(rng: np.random.Generator, shared: State, mode: Mode, chains: int) -> list[State]:
    positions = dispersed(rng.standard_normal((chains, len(mode.position))), mode)
    return [{"position": position, **shared} for position in positions]

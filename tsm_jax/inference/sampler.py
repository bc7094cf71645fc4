"""What the driver needs from a sampler."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from tsm_jax.core.posterior import Target
from tsm_jax.inference import devices
from tsm_jax.inference.mode import Mode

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


class Step(NamedTuple):
    advance: Callable[[list[Chain]], list[tuple[State, Draws]]]
    """One more chunk of each chain."""
    compile_ahead: Callable[[Chain], None]

    @classmethod
    def of(cls, function: Callable[[Any, Target, State, Any], tuple[State, Draws]]) -> "Step":
        """From one program of pure JAX."""
        return cls(partial(devices.spread, function), lambda chain: devices.compile_ahead(function, *chain))


class Sampler(NamedTuple):
    title: str
    """Its name in a sentence."""
    start: Callable[[np.random.Generator, Target, Mode, int], list[State]]
    """Dispersed first states, one per chain."""
    step: Step
    tune: Callable[[Target, list[State], list[Draws], int], tuple[list[State], bool]]
    """(target, states, warm-up chunks so far, wanted ESS): new states, and whether warm-up is over."""
    uses_quadrature: bool = True
    refusal: Callable[[Target], str | None] = lambda target: None
    """Why it cannot sample this target, and what can."""
    fallback: str | None = None
    """The sampler that takes over if this one stays in doubt, or sticks."""
    doubt: Callable[[Draws], str | None] = lambda draws: None
    """A reason not to trust the draws, if there is one."""
    retry: Callable[..., tuple[list[State], list[Draws]] | None] = lambda *_: None
    """(rng, target, mode, states, doubted draws, tries so far): the states and chunks that another warm-up begins
    with, or None to give up."""
    trim: Callable[[Target], Target] = lambda target: target
    """The target in the shape that `step` wants."""
    evaluations: Callable[[int], int] = lambda min_ess: 0
    """About how many times it evaluates the likelihood to reach this ESS."""
    burn_in: int = 0
    """Draws to discard from the first chunk after warm-up."""
    transient: tuple[str, ...] = ("position", "log_prior")
    """The arrays of a chunk that only tuning and the rule's check need, and that are not kept."""


def cholesky(covariance: Any) -> np.ndarray:
    """The lower factor, with just enough jitter for a nearly singular matrix."""
    covariance = np.asarray(covariance, float)
    scale = np.sqrt(np.diag(covariance))
    correlation = (covariance + covariance.T) / 2 / np.outer(scale, scale)
    jitter = max(0.0, 1e-13 - 2 * np.linalg.eigvalsh(correlation)[0])
    return scale[:, None] * np.linalg.cholesky(correlation + jitter * np.eye(len(scale)))


def dispersed(rng: np.random.Generator, mode: Mode, chains: int) -> np.ndarray:
    """Starting positions (chains, free), twice as spread out as the Laplace approximation."""
    noise = rng.standard_normal((chains, len(mode.position)))
    return np.asarray(mode.position) + 2 * noise @ cholesky(mode.covariance).T

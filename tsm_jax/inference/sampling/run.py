"""`Goal`, the ESS and R-hat at which sampling stops; and `Run`, the state of one posterior while it is sampled."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import Enum, auto

import numpy as np

from tsm_jax.core.integrals.quadrature import Rule, rung
from tsm_jax.core.posterior import Target
from tsm_jax.inference.diagnostics.convergence import Mixing
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.modes.multimodality import SecondMode
from tsm_jax.inference.runtime.devices import random_key
from tsm_jax.inference.samplers.interface import Draws, Sampler, State
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.inference.shortcuts.coreset import People

Report = Callable[[np.ndarray], np.ndarray]
"""Maps full vectors to the quantities that must converge."""


@dataclass(frozen=True)
class Goal:
    chains: int
    min_ess: int
    max_rhat: float
    max_draws: int
    """The cap on kept draws, per chain."""

    def met_by_each(self, mixing: Mixing) -> np.ndarray:
        return (mixing.ess >= self.min_ess) & (mixing.r_hat <= self.max_rhat)

    def met(self, mixing: Mixing) -> bool:
        return bool(self.met_by_each(mixing).all())

    @property
    def rule_tolerance(self) -> float:
        """The largest allowed spread of the quadrature error in the log-likelihood.

        No posterior mean moves by more than that many posterior standard deviations, so this
        keeps the bias under half the Monte Carlo error.
        """
        return min(0.02, 0.5 / math.sqrt(self.min_ess))


@dataclass(frozen=True)
class Chains:
    """A run's draws, and all that is needed to continue it."""

    sampler: str
    draws: Draws
    states: list[State]
    steps: int
    offset: float
    rule_error: float
    """The spread of the quadrature error in the log-likelihood; infinite if it was never checked."""
    notes: list[str]
    second_mode: SecondMode | None = None
    """A mode that the draws miss."""
    coreset_error: float = 0.0
    """The same as `rule_error`, for any coreset that was sampled in the cohort's place."""


class Stage(Enum):
    START = auto()
    WARM_UP = auto()
    DRAW = auto()
    FINISHED = auto()


@dataclass
class Attempt:
    """The chains of one sampler under one quadrature rule. Starting again discards it."""

    stage: Stage = Stage.START
    states: list[State] = field(default_factory=list)
    chunks: list[Draws] = field(default_factory=list)
    """Those of the present stage: warm-up's, or the kept draws."""
    coreset: Target | None = None
    """What the chains sample, if not the run's own target."""
    coreset_error: float = 0.0
    rule_error: float = math.inf
    rule_checked: bool = False
    next_check: int = 0
    """The length at which convergence is next worth checking."""
    ess_per_draw: float = 0.0


@dataclass
class Run:
    target: Target
    report: Report
    seed: tuple[int, ...]
    sampler: str
    people: People | None = None
    """None if no coreset may be used."""
    failed_on: Draws | None = None
    """The draws on which a coreset failed its check."""
    spare_coreset: Target | None = None
    """One that was learnt under a rougher rule, to be tried before another is learnt."""
    attempt: Attempt = field(default_factory=Attempt)
    modes: list[Mode] = field(default_factory=list)
    """The heaviest first."""
    second_mode: SecondMode | None = None
    steps: int = 0
    """Chunks run so far, in all attempts. It numbers the random keys."""
    retunes: int = 0
    notes: list[str] = field(default_factory=list)
    may_scout: bool = True
    """If not, it starts with its target's rule."""
    may_fall_back: bool = True
    """If not, a sampler that stays in doubt finishes with the draws that it has."""
    in_a_study: bool = False
    """Whether it is one of so many that the time to compile does not count."""

    def take_up(self, chains: Chains, goal: Goal) -> None:
        """A stricter goal may need the rule to be checked again, or a closer coreset."""
        self.steps, self.notes, self.second_mode = chains.steps, list(chains.notes), chains.second_mode
        if chains.coreset_error <= goal.rule_tolerance:
            self.target = self.kernel.trim(replace(self.target, offset=np.array(chains.offset)))
            errors = chains.coreset_error, chains.rule_error, chains.rule_error <= goal.rule_tolerance
            self.attempt = Attempt(Stage.DRAW, list(chains.states), [chains.draws], None, *errors)

    @property
    def sampled(self) -> Target:
        return self.attempt.coreset or self.target

    @property
    def mode(self) -> Mode | None:
        return self.modes[0] if self.modes else None

    @property
    def kernel(self) -> Sampler:
        return get_sampler(self.sampler)

    @property
    def stage(self) -> Stage:
        return self.attempt.stage

    @property
    def length(self) -> int:
        """Kept draws per chain."""
        if self.stage is Stage.WARM_UP:
            return 0
        return sum(chunk["parameters"].shape[1] for chunk in self.attempt.chunks)

    def key(self, *chain: int) -> np.ndarray:
        """The random key of the next step."""
        return random_key(*self.seed, self.steps, *chain)

    def draws(self) -> Draws:
        chunks = self.attempt.chunks
        if len(chunks) > 1:
            chunks[:] = [{name: np.concatenate([chunk[name] for chunk in chunks], axis=1) for name in chunks[0]}]
        return chunks[0]

    def chains(self) -> Chains:
        attempt, offset = self.attempt, float(self.target.offset)
        made = self.sampler, self.draws(), attempt.states, self.steps, offset
        return Chains(*made, attempt.rule_error, self.notes, self.second_mode, attempt.coreset_error)

    def centre_on(self, modes: list[Mode]) -> None:
        self.modes, self.target = modes, replace(self.target, offset=np.array(self.target.offset + modes[0].value))

    def begin(self, target: Target, states: list[State]) -> None:
        self.target, self.attempt = target, Attempt(Stage.WARM_UP, states)
        if not self.kernel.uses_quadrature:
            self.note_rule_error(0.0)

    def use(self, coreset: Target | None) -> None:
        """Where none was found, no other is looked for."""
        self.spare_coreset = None
        self.attempt.coreset, self.people = coreset, None if coreset is None else self.people

    def note_coreset_error(self, error: float) -> None:
        self.attempt.coreset_error = max(self.attempt.coreset_error, error)

    def drop_coreset(self) -> None:
        """Start again: the first time with one that is learnt from these draws, and then with everyone."""
        self.people = self.people if self.failed_on is None else None
        self.failed_on, self.attempt = self.draws(), Attempt()

    def add(self, states: list[State], chunk: Draws) -> None:
        self.attempt.states, self.steps = states, self.steps + 1
        self.attempt.chunks.append(chunk)

    def end_warm_up(self) -> None:
        self.attempt = replace(self.attempt, stage=Stage.DRAW, chunks=[])

    def note_rule_error(self, error: float) -> None:
        self.attempt = replace(self.attempt, rule_error=error, rule_checked=True)

    def plan_check(self, at_length: int, ess: float) -> None:
        self.attempt = replace(self.attempt, next_check=at_length, ess_per_draw=ess / self.length)

    def finish(self, second_mode: SecondMode | None) -> None:
        self.second_mode = second_mode
        self.attempt.stage = Stage.FINISHED

    def retune(self, states: list[State], chunks: list[Draws]) -> None:
        """Discard the draws and warm up again, beginning with these states and chunks."""
        self.attempt = replace(
            self.attempt, stage=Stage.WARM_UP, states=states, chunks=chunks, next_check=2 * self.length
        )
        self.retunes += 1

    def refine(self, rule: Rule) -> None:
        few = self.attempt.coreset
        self.spare_coreset = few and replace(few, rule=max(few.rule, rule, key=rung))
        self.attempt, self.target = Attempt(), replace(self.target, rule=rule)

    def fall_back(self, sampler: str, note: str) -> None:
        self.attempt, self.sampler = Attempt(), sampler
        self.notes.append(note)

"""One driver for every sampler: start, warm up, and draw in chunks until converged or capped.

It advances a list of runs in step, so the chains of many data sets share the devices. A single
fit is a list of one. A run's random numbers and decisions depend on that run alone.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np
from jax import Array

from tsm_jax.core.posterior import Target, log_density
from tsm_jax.core.quadrature import LADDER, STANDARD
from tsm_jax.inference import diagnostics
from tsm_jax.inference.devices import compile_ahead, random_key, spread
from tsm_jax.inference.mode import Mode, find_mode
from tsm_jax.inference.sampler import Draws, Sampler, State

_SAMPLERS = {
    "independence": ("independence", "SAMPLER"),
    "nuts": ("nuts", "SAMPLER"),
    "gibbs": ("gibbs", "SAMPLER"),
    "gibbs-plain": ("gibbs", "PLAIN"),
}
_RULE_CHECKS = 16
_RETRIES = 2
"""Longer warm-ups that a doubted sampler gets before NUTS, which costs some fifty times as much."""
AMPLE_DRAWS_PER_ESS = 50
"""A fast sampler that needs more draws than this for each effective one is stuck."""
_WARM_UP_ONLY = ("candidate", "position")


def get_sampler(name: str) -> Sampler:
    """Imported on demand, because BlackJAX takes longer to import than the fast path to run."""
    module, attribute = _SAMPLERS[name]
    return getattr(importlib.import_module(f"tsm_jax.inference.{module}"), attribute)


@dataclass(frozen=True)
class Goal:
    chains: int
    min_ess: int
    max_rhat: float
    max_draws: int
    """The cap on kept draws, per chain."""

    def met_by_each(self, mixing: diagnostics.Mixing) -> np.ndarray:
        return (mixing.ess >= self.min_ess) & (mixing.r_hat <= self.max_rhat)

    def met(self, mixing: diagnostics.Mixing) -> bool:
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


@dataclass
class Run:
    """The driver's record of one posterior."""

    target: Target
    report: Callable[[np.ndarray], np.ndarray]
    """Maps full vectors to the quantities that must converge."""
    seed: tuple[int, ...]
    sampler: str
    states: list[State] = field(default_factory=list)
    chunks: list[Draws] = field(default_factory=list)
    """The kept draws."""
    steps: int = 0
    """Chunks run so far, warm-up included. It numbers the random keys."""
    rule_error: float = math.inf
    rule_checked: bool = False
    notes: list[str] = field(default_factory=list)
    mode: Mode | None = None
    warm_up: list[Draws] | None = None
    """The warm-up chunks while warm-up lasts."""
    retries: int = 0
    next_check: int = 0
    ess_per_draw: float = 0.0
    finished: bool = False

    @property
    def length(self) -> int:
        return sum(chunk["parameters"].shape[1] for chunk in self.chunks)

    def draws(self) -> Draws:
        if len(self.chunks) > 1:
            self.chunks = [{k: np.concatenate([c[k] for c in self.chunks], axis=1) for k in self.chunks[0]}]
        return self.chunks[0]

    def chains(self) -> Chains:
        return Chains(
            self.sampler, self.draws(), self.states, self.steps, float(self.target.offset), self.rule_error, self.notes
        )

    @classmethod
    def continuing(
        cls, chains: Chains, target: Target, report: Callable[[np.ndarray], np.ndarray], seed: tuple[int, ...]
    ) -> "Run":
        target = get_sampler(chains.sampler).trim(replace(target, offset=np.array(chains.offset)))
        return cls(
            target,
            report,
            seed,
            chains.sampler,
            list(chains.states),
            [chains.draws],
            chains.steps,
            chains.rule_error,
            notes=list(chains.notes),
        )


def _begin(run: Run, goal: Goal) -> None:
    """Start, or start again, from dispersed positions."""
    assert run.mode is not None
    sampler = get_sampler(run.sampler)
    run.target = sampler.trim(run.target)
    rng = np.random.default_rng(random_key(*run.seed, run.steps))
    run.chunks, run.warm_up, run.next_check, run.rule_error, run.rule_checked = [], [], 0, math.inf, False
    run.states = sampler.start(rng, run.target, run.mode, goal.chains)


def _advance(runs: Sequence[Run]) -> list[tuple[list[State], Draws]]:
    """One chunk of every chain of runs that share a sampler."""
    inputs = [
        (random_key(*run.seed, run.steps, chain), run.target, state, np.array(run.warm_up is not None))
        for run in runs
        for chain, state in enumerate(run.states)
    ]
    outputs = iter(spread(get_sampler(runs[0].sampler).step, inputs))
    gathered = []
    for run in runs:
        states, draws = zip(*(next(outputs) for _ in run.states), strict=True)
        gathered.append((list(states), {name: np.stack([d[name] for d in draws]) for name in draws[0]}))
    return gathered


def _record(run: Run, states: list[State], chunk: Draws, goal: Goal) -> None:
    sampler = get_sampler(run.sampler)
    run.states, run.steps = states, run.steps + 1
    if run.warm_up is not None:
        run.warm_up.append(chunk)
        run.states, done = sampler.tune(run.target, states, run.warm_up, max(goal.min_ess, 3000 * run.retries))
        if done:
            run.warm_up = None
        return
    skip = 0 if run.chunks else sampler.burn_in
    kept = slice(skip, skip + goal.max_draws - run.length)
    run.chunks.append({name: values[:, kept] for name, values in chunk.items() if name not in _WARM_UP_ONLY})


def _densities(target: Target, positions: Array) -> Array:
    return jax.lax.map(partial(log_density, target), positions)


def _finer(target: Target) -> Target:
    """The target with the rule that its own is checked against."""
    return replace(target, rule=LADDER[max(LADDER.index(target.rule) + 1, LADDER.index(STANDARD))])


def _compile_ahead(run: Run) -> None:
    """Compile the sampler and the check of its rule while the mode finder compiles."""
    sampler, size = get_sampler(run.sampler), len(run.target.layout.free)
    anywhere = Mode._make((np.zeros(size), np.eye(size), 0))
    target = sampler.trim(run.target)
    state = sampler.start(np.random.default_rng(0), target, anywhere, 1)[0]
    compile_ahead(sampler.step, random_key(0), target, state, np.array(True))
    if not run.sampler.startswith("gibbs"):
        compile_ahead(_densities, _finer(target), np.zeros((_RULE_CHECKS, size)))


def _check_rules(fresh: list[tuple[Run, Draws]], goal: Goal) -> None:
    """Compare each run's quadrature rule with a finer one on its draws, and restart if they differ."""
    inputs, expected = [], []
    for run, chunk in fresh:
        flat = {name: values[:, -32:].reshape(-1, *values.shape[2:]) for name, values in chunk.items()}
        sigmas = flat["parameters"][:, run.target.layout.sigmas]
        spaced = np.linspace(0, len(sigmas) - 1, _RULE_CHECKS - 2 * sigmas.shape[1]).astype(int)
        picks = np.concatenate([sigmas.argmin(axis=0), sigmas.argmax(axis=0), spaced])
        inputs.append((_finer(run.target), flat["position"][picks]))
        expected.append(flat["log_density"][picks])
    for (run, _), coarse, fine in zip(fresh, expected, spread(_densities, inputs), strict=True):
        run.rule_error, run.rule_checked = float(np.std(coarse - fine)), True
        rung = LADDER.index(run.target.rule) + 1
        if not run.rule_error <= goal.rule_tolerance and rung <= LADDER.index(run.target.likelihood.finest_rule):
            run.target, run.chunks, run.states = replace(run.target, rule=LADDER[rung]), [], []


def _review(run: Run, goal: Goal) -> None:
    """When a check is due: fall back, finish, or plan the next check."""
    if not run.chunks or not run.rule_checked:
        return
    length, capped = run.length, run.length >= goal.max_draws
    if not capped and length < max(run.next_check, 200, goal.min_ess / goal.chains):
        return
    draws, sampler = run.draws(), get_sampler(run.sampler)
    reason = sampler.doubt(draws)
    if reason and run.retries < _RETRIES:
        rng = np.random.default_rng(random_key(*run.seed, run.steps))
        run.warm_up = [] if run.retries or run.mode is None else sampler.scout(rng, run.target, run.mode, draws)
        run.retries, run.chunks, run.next_check = run.retries + 1, [], 2 * length
        return
    mixing = diagnostics.ess_and_r_hat(run.report(draws["parameters"]))
    ample = capped and length * goal.chains >= AMPLE_DRAWS_PER_ESS * goal.min_ess
    if run.sampler == "independence" and ample and not goal.met(mixing):
        reason = reason or f"its chains had not converged after {length:,} draws"
    if reason:
        run.notes.append(f"The fast sampler could not vouch for its draws ({reason}), so NUTS was used.")
        run.sampler, run.chunks, run.states = "nuts", [], []
        return
    run.ess_per_draw = float(mixing.ess.min()) / length
    run.finished = capped or goal.met(mixing)
    run.next_check = int(length * np.clip(goal.min_ess / max(mixing.ess.min(), 1), 1.12, 3))


def _start(runs: list[Run], goal: Goal) -> None:
    lost = [run for run in runs if run.mode is None]
    if lost:
        _compile_ahead(lost[0])
    for run, mode in zip(lost, spread(find_mode, [(run.target,) for run in lost]), strict=True):
        if not np.isfinite(mode.value):
            raise FloatingPointError(
                "The posterior density is not finite at the starting values. Check the support of custom "
                "priors, and any fixed sigma."
            )
        run.mode, run.target = mode, replace(run.target, offset=np.array(run.target.offset + mode.value))
    for run in runs:
        _begin(run, goal)


def sample(runs: Sequence[Run], goal: Goal, progress: Callable[[], None] = lambda: None) -> None:
    """Advance the runs until each is finished. After an interrupt they hold every whole chunk."""
    for run in runs:
        run.rule_checked = run.rule_error <= goal.rule_tolerance
        _review(run, goal)
    while active := [run for run in runs if not run.finished]:
        _start([run for run in active if not run.states], goal)
        fresh = []
        for name in sorted({run.sampler for run in active}):
            group = [run for run in active if run.sampler == name]
            for run, (states, chunk) in zip(group, _advance(group), strict=True):
                if "log_density" not in chunk:  # this sampler needs no quadrature
                    run.rule_error, run.rule_checked = 0.0, True
                elif run.warm_up is None and not run.rule_checked:
                    fresh.append((run, chunk))
                _record(run, states, chunk, goal)
        _check_rules(fresh, goal)
        for run in active:
            _review(run, goal)
        progress()

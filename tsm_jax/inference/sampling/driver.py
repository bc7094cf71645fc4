"""One driver for every sampler: start, warm up, draw, check, and then finish, retune or fall back.

It advances a list of runs in step, so the chains of many data sets share the devices. A single
fit is a list of one. A run's random numbers and decisions depend on that run alone.
"""

from collections.abc import Callable, Sequence

import numpy as np

from tsm_jax.core.arrays import stack
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.modes import multimodality
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.runtime.devices import random_key
from tsm_jax.inference.samplers.interface import Chain, Draws, State, first_states
from tsm_jax.inference.sampling import accuracy
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.inference.sampling.run import Goal, Run, Stage

AMPLE_DRAWS_PER_ESS = 50
"""A fast sampler that needs more draws than this for each effective one is stuck."""
_ESS_PER_RETUNE = 3000
_MIN_LENGTH = 200


def sample(runs: Sequence[Run], goal: Goal, progress: Callable[[], None] = lambda: None) -> None:
    """Advance the runs until each is finished. After an interrupt they hold every whole chunk."""
    for run in runs:  # a continued run may need no more draws, or may fail a stricter goal's checks
        _check(run, goal)
        if run.stage is Stage.DRAW:
            accuracy.prepare(run, goal)
    while active := [run for run in runs if run.stage is not Stage.FINISHED]:
        if starting := [run for run in active if run.stage is Stage.START]:
            _start(starting, goal)
        drawn = []
        for run, states, chunk in _step(active):
            if run.stage is Stage.WARM_UP:
                _warm_up(run, states, chunk, goal)
            else:
                _draw(run, states, chunk, goal)
                drawn.append((run, chunk))
        accuracy.check_first_draws(drawn, goal)
        for run in active:
            _check(run, goal)
        progress()


def _start(runs: list[Run], goal: Goal) -> None:
    """Disperse each run's chains around its mode, which is found the first time."""
    if lost := [run for run in runs if run.mode is None]:
        compile_ahead(lost[0], goal)
        accuracy.locate(lost, goal)
    for run in runs:
        assert run.mode is not None
        target = run.kernel.trim(run.target)
        shared = run.kernel.start(target, run.mode)
        run.begin(target, first_states(np.random.default_rng(run.key()), shared, run.mode, goal.chains))
        accuracy.prepare(run, goal)


def compile_ahead(run: Run, goal: Goal) -> None:
    """Start on the programs of a new run, in the order in which it will need them."""
    target, size = accuracy.compile_first(run, goal), len(run.target.layout.free)
    anywhere = Mode(np.zeros(size), np.eye(size), 0)
    state = {"position": anywhere.position, **run.kernel.start(target, anywhere)}
    chains = [Chain(random_key(chain), target, dict(state), np.array(True)) for chain in range(goal.chains)]
    run.kernel.programs.compile_ahead(chains)
    accuracy.compile_checks(run)


def _step(runs: Sequence[Run]) -> list[tuple[Run, list[State], Draws]]:
    """One more chunk of every run."""
    stepped = []
    for name in sorted({run.sampler for run in runs}):
        alike = [run for run in runs if run.sampler == name]
        stepped += [(run, states, chunk) for run, (states, chunk) in zip(alike, _advance(alike), strict=True)]
    return stepped


def _advance(runs: Sequence[Run]) -> list[tuple[list[State], Draws]]:
    """One chunk of every chain of runs that share a sampler, as one batch."""
    inputs = [
        Chain(run.key(chain), run.sampled, state, np.array(run.stage is Stage.WARM_UP))
        for run in runs
        for chain, state in enumerate(run.attempt.states)
    ]
    outputs = iter(runs[0].kernel.programs.advance(inputs))
    gathered = []
    for run in runs:
        states, draws = zip(*(next(outputs) for _ in run.attempt.states), strict=True)
        gathered.append((list(states), stack(draws)))
    return gathered


def _warm_up(run: Run, states: list[State], chunk: Draws, goal: Goal) -> None:
    wanted_ess = max(goal.min_ess, _ESS_PER_RETUNE * run.retunes)
    history = [*run.attempt.chunks, chunk]
    stacked = stack([{name: each[name] for name in history[0]} for each in history])
    changes, done = run.kernel.tune(run.target, stack(states), stacked, len(history), wanted_ess)
    run.add([state | changes for state in states], chunk)
    if done:
        run.end_warm_up()


def _draw(run: Run, states: list[State], chunk: Draws, goal: Goal) -> None:
    skip = 0 if run.length else run.kernel.burn_in
    kept = slice(skip, skip + goal.max_draws - run.length)
    run.add(states, {name: values[:, kept] for name, values in chunk.items() if name not in run.kernel.transient})


def _is_due(run: Run, goal: Goal) -> bool:
    if run.stage is not Stage.DRAW or not run.length or not run.attempt.rule_checked:
        return False
    worthwhile = max(run.attempt.next_check, _MIN_LENGTH, goal.min_ess / goal.chains)
    return run.length >= min(worthwhile, goal.max_draws)


def _check(run: Run, goal: Goal) -> None:
    """When a check is due: retune, fall back, finish, or plan the next check."""
    if not _is_due(run, goal):
        return
    doubt = run.kernel.doubt(run.draws())
    if doubt and (not accuracy.holds(run, goal) or _retune(run)):
        return
    mixing = convergence.ess_and_r_hat(run.report(run.draws()["parameters"]))
    capped, ess = run.length >= goal.max_draws, float(mixing.ess.min())
    if (capped or goal.met(mixing)) and not doubt and not accuracy.holds(run, goal):
        return
    if capped and not goal.met(mixing) and run.length * goal.chains >= AMPLE_DRAWS_PER_ESS * goal.min_ess:
        doubt = doubt or f"its chains had not converged after {run.length:,} draws"
    if doubt and run.kernel.fallback and run.may_fall_back:
        _fall_back(run, run.kernel.fallback, doubt)
        return
    growth = np.clip(goal.min_ess / max(ess, 1), 1.12, 3)
    run.plan_check(int(run.length * growth), ess)
    if capped or goal.met(mixing) or (doubt and not run.may_fall_back):
        run.finish(
            multimodality.missed(run.target, run.modes, run.draws()["parameters"]) if run.modes else run.second_mode
        )


def _retune(run: Run) -> bool:
    """Whether the sampler has another warm-up to try."""
    rng = np.random.default_rng(run.key())
    again = run.kernel.retry(rng, run.target, run.mode, run.attempt.states, run.draws(), run.retunes)
    if again is not None:
        run.retune(*again)
    return again is not None


def _fall_back(run: Run, sampler: str, doubt: str) -> None:
    title = get_sampler(sampler).title
    run.fall_back(sampler, f"The fast sampler could not vouch for its draws ({doubt}), so {title} was used.")

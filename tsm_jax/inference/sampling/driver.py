"""One driver for every sampler: start, warm up, draw, check, and then finish, retune or fall back.

It advances a list of runs in step, so the chains of many data sets share the devices. A single
fit is a list of one. A run's random numbers and decisions depend on that run alone.

Two short cuts are checked on the draws, and give way if they fail: a cheap quadrature rule, and a coreset cohort.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from tsm_jax.core.arrays import stack
from tsm_jax.core.posterior import Target
from tsm_jax.inference import person_terms
from tsm_jax.inference.diagnostics import convergence, quadrature_error
from tsm_jax.inference.modes import mode, multimodality
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.runtime.devices import random_key
from tsm_jax.inference.samplers.interface import Chain, Draws, State, first_states
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.inference.sampling.run import Goal, Run, Stage
from tsm_jax.inference.shortcuts import coreset

AMPLE_DRAWS_PER_ESS = 50
"""A fast sampler that needs more draws than this for each effective one is stuck."""
_ESS_PER_RETUNE = 3000
_MIN_LENGTH = 200


def sample(runs: Sequence[Run], goal: Goal, progress: Callable[[], None] = lambda: None) -> None:
    """Advance the runs until each is finished. After an interrupt they hold every whole chunk."""
    for run in runs:  # a continued run may need no more draws, or may fail a stricter goal's checks
        _check(run, goal)
        if run.stage is Stage.DRAW:
            _condense(run, goal)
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
        _check_rules([(run, chunk) for run, chunk in drawn if not run.attempt.rule_checked], goal)
        for run in active:
            _check(run, goal)
        progress()


def _searched(run: Run) -> Target:
    return replace(run.target, rule=run.target.likelihood.search_rule(run.target.rule))


def _locate(runs: list[Run], goal: Goal) -> None:
    """Find each run's modes, and the rule to start with. If the search's own rule turns out too rough, search again."""
    searched, misled = list(map(_searched, runs)), []
    thinned = [run.people and coreset.thinned(target, run.people) for run, target in zip(runs, searched, strict=True)]
    for run, target, modes in zip(runs, searched, multimodality.find_modes(searched, thinned), strict=True):
        if not np.isfinite(modes[0].value):
            raise FloatingPointError(
                "The posterior density is not finite at the starting values. Check the support of custom "
                "priors, and any fixed sigma."
            )
        run.centre_on(modes)
        if run.may_scout:
            run.refine(
                quadrature_error.scouted(np.random.default_rng(run.key()), run.target, modes[0], goal.rule_tolerance)
            )
        if target.rule.quick and not _searched(run).rule.quick:
            misled.append(run)
    if misled:
        _locate(misled, goal)


def _start(runs: list[Run], goal: Goal) -> None:
    """Disperse each run's chains around its mode, which is found the first time."""
    if lost := [run for run in runs if run.mode is None]:
        compile_ahead(lost[0], goal)
        _locate(lost, goal)
    for run in runs:
        assert run.mode is not None
        target = run.kernel.trim(run.target)
        shared = run.kernel.start(target, run.mode)
        run.begin(target, first_states(np.random.default_rng(run.key()), shared, run.mode, goal.chains))
        _condense(run, goal)


def _wants_stand_in(run: Run, goal: Goal) -> bool:
    evaluations = run.kernel.evaluations(goal.min_ess)
    return run.people is not None and coreset.is_worthwhile(run.target, run.people, evaluations, run.in_a_study)


def _condense(run: Run, goal: Goal) -> None:
    """Put a few weighted people in the cohort's place, if that pays and some are found."""
    if run.people is None or not _wants_stand_in(run, goal):
        return
    rng = np.random.default_rng(run.key(goal.chains))
    examples = None if run.mode is None else coreset.around(rng, run.target, run.mode)
    if run.failed_on is not None or examples is None:
        examples = coreset.among(rng, run.failed_on or run.draws(), examples)
    run.use(coreset.find(run.target, run.people, examples, goal.rule_tolerance))


def _stand_in_holds(run: Run, goal: Goal) -> bool:
    """Whether its error on the draws is within the tolerance. If not, the run starts again."""
    if run.attempt.stand_in is None:
        return True
    error = coreset.error(run.target, run.attempt.stand_in, run.draws())
    if holds := error <= goal.rule_tolerance:
        run.note_coreset_error(error)
    else:
        run.drop_stand_in()
    return holds


def _stand_in_may_go_on(run: Run, goal: Goal) -> bool:
    """After the first draws. It is always checked at the end."""
    few, evaluations = run.attempt.stand_in, run.kernel.evaluations(goal.min_ess)
    if few is None or not coreset.is_worth_checking_early(run.target, few, evaluations):
        return True
    return _stand_in_holds(run, goal)


def compile_ahead(run: Run, goal: Goal) -> None:
    """Start on the programs of a new run, in the order in which it will need them."""
    if not devices.on_cpu():
        return
    mode.compile_ahead(_searched(run))
    _compile_step_ahead(run, goal)
    if run.kernel.uses_quadrature:
        quadrature_error.compile_ahead(run.target)


def _compile_step_ahead(run: Run, goal: Goal) -> None:
    kernel, layout, likelihood = run.kernel, run.target.layout, run.target.likelihood
    target = kernel.trim(run.target)
    if run.people is not None and _wants_stand_in(run, goal):
        person_terms.compile_ahead(likelihood, layout, target.rule)
        target = coreset.of_people(target, run.people, np.arange(1), np.ones(1))
    anywhere = Mode(np.zeros(len(layout.free)), np.eye(len(layout.free)), 0)
    state = {"position": anywhere.position, **kernel.start(target, anywhere)}
    kernel.programs.compile_ahead(Chain(random_key(0), target, state, np.array(True)))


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


def _check_rules(unchecked: list[tuple[Run, Draws]], goal: Goal) -> None:
    """Start again with a finer quadrature rule where the present one fails on these draws."""
    unchecked = [(run, chunk) for run, chunk in unchecked if _stand_in_may_go_on(run, goal)]
    runs, chunks = [run for run, _ in unchecked], [chunk for _, chunk in unchecked]
    for run, (fulls, misses) in zip(runs, quadrature_error.misses([run.target for run in runs], chunks), strict=True):
        error = float(np.std(misses))
        if run.attempt.stand_in is not None and not error <= goal.rule_tolerance:
            if not _stand_in_holds(run, goal):
                continue
            # A finer rule cannot mend the coreset's share.
            error = float(np.std(misses - coreset.misses(run.target, run.attempt.stand_in, fulls)))
        run.note_rule_error(error)
        if not error <= goal.rule_tolerance and (finer := quadrature_error.next_rule(run.target)):
            run.refine(finer)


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
    if doubt and (not _stand_in_holds(run, goal) or _retune(run)):
        return
    mixing = convergence.ess_and_r_hat(run.report(run.draws()["parameters"]))
    capped, ess = run.length >= goal.max_draws, float(mixing.ess.min())
    if (capped or goal.met(mixing)) and not doubt and not _stand_in_holds(run, goal):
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

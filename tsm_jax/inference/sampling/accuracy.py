"""Decide a run's quadrature rule and whether it samples a coreset, and start it again if either fails its check.

The driver sees none of this. A run starts with the cheapest rule that is likely to hold, and on a coreset if that pays.
Both are checked on its draws, and a run that fails starts again with something more exact.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tsm_jax.core.posterior import Target
from tsm_jax.inference import person_terms
from tsm_jax.inference.diagnostics import quadrature_error
from tsm_jax.inference.modes import mode, multimodality
from tsm_jax.inference.samplers.interface import Draws
from tsm_jax.inference.sampling.run import Goal, Run
from tsm_jax.inference.shortcuts import coreset, coreset_error, subsample


def _searched(run: Run) -> Target:
    target = run.target
    return replace(target, rule=target.likelihood.search_rule(target.rule)) if target.shortcuts else target


def locate(runs: list[Run], goal: Goal) -> None:
    """Find each run's modes, and the rule to start with. If the search's own rule turns out too rough, search again."""
    searched, misled = list(map(_searched, runs)), []
    thinned = [run.people and subsample.thinned(target, run.people) for run, target in zip(runs, searched, strict=True)]
    for run, target, modes in zip(runs, searched, multimodality.find_modes(searched, thinned), strict=True):
        if not np.isfinite(modes[0].value):
            raise FloatingPointError(
                "The posterior density is not finite at the starting values. Check the support of custom "
                "priors, and any fixed sigma."
            )
        run.centre_on(modes)
        if run.may_scout:
            rng = np.random.default_rng(run.key())
            run.refine(quadrature_error.scouted(rng, run.target, modes[0], goal.rule_tolerance))
        if target.rule.quick and not _searched(run).rule.quick:
            misled.append(run)
    if misled:
        locate(misled, goal)


def _wants_coreset(run: Run, goal: Goal) -> bool:
    evaluations = run.kernel.evaluations(goal.min_ess)
    return run.people is not None and coreset.is_worthwhile(run.target, run.people, evaluations, run.in_a_study)


def prepare(run: Run, goal: Goal) -> None:
    """Before the chains move: put a coreset in the cohort's place, if that pays and one is found."""
    if run.people is None or not _wants_coreset(run, goal):
        return
    if run.spare_coreset is not None:
        return run.use(run.spare_coreset)
    rng = np.random.default_rng(run.key(goal.chains))
    examples = None if run.mode is None else coreset.around(rng, run.target, run.mode)
    if run.failed_on is not None or examples is None:
        examples = coreset.among(rng, run.failed_on or run.draws(), examples)
    run.use(coreset.find(run.target, run.people, examples, goal.rule_tolerance))


def holds(run: Run, goal: Goal) -> bool:
    """Whether the draws so far stand for everyone. If not, the run starts again."""
    if run.attempt.coreset is None:
        return True
    error = coreset_error.spread(run.target, run.attempt.coreset, run.draws())
    if is_small := error <= goal.rule_tolerance:
        run.note_coreset_error(error)
    else:
        run.drop_coreset()
    return is_small


def _may_go_on(run: Run, goal: Goal) -> bool:
    few, evaluations = run.attempt.coreset, run.kernel.evaluations(goal.min_ess)
    return few is None or not coreset_error.is_worth_checking_early(run.target, few, evaluations) or holds(run, goal)


def check_first_draws(drawn: Sequence[tuple[Run, Draws]], goal: Goal) -> None:
    """Start again with a finer quadrature rule where the present one fails on a run's first chunk."""
    unchecked = [(run, chunk) for run, chunk in drawn if not run.attempt.rule_checked and _may_go_on(run, goal)]
    runs, chunks = [run for run, _ in unchecked], [chunk for _, chunk in unchecked]
    for run, (fulls, misses) in zip(runs, quadrature_error.misses([run.target for run in runs], chunks), strict=True):
        error = float(np.std(misses))
        if run.attempt.coreset is not None and not error <= goal.rule_tolerance:
            # A finer rule cannot mend the coreset's share. If the rest is small, the coreset is to blame.
            error = float(np.std(misses - coreset_error.misses(run.target, run.attempt.coreset, fulls)))
            if error <= goal.rule_tolerance and not holds(run, goal):
                continue
        run.note_rule_error(error)
        if not error <= goal.rule_tolerance and (finer := quadrature_error.next_rule(run.target)):
            run.refine(finer)


def compile_first(run: Run, goal: Goal) -> Target:
    """Start on the programs that come before the chains. Returns a target in the shape that those will sample."""
    mode.compile_ahead(_searched(run))
    target = run.kernel.trim(run.target)
    if run.people is None or not _wants_coreset(run, goal):
        return target
    person_terms.compile_ahead(run.target.likelihood, target.layout, target.rule)
    return coreset.of_people(target, run.people, np.arange(1), np.ones(1))


def compile_checks(run: Run) -> None:
    if run.kernel.uses_quadrature:
        quadrature_error.compile_ahead(run.target)

"""Send a chunk's replicates to the device in batches that fit `memory_gb`, and flag fits that the driver must redo."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from tsm_jax.core.integrals.quadrature import LADDER
from tsm_jax.core.posterior import Target
from tsm_jax.data.cohort import Data
from tsm_jax.errors import listing
from tsm_jax.fits import sampling
from tsm_jax.inference.optimisers import maximum
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.inference.sampling.one_program import Flag
from tsm_jax.inference.sampling.run import Chains
from tsm_jax.model.scope import informative
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.optimum import Optimum, band_noise
from tsm_jax.quantities.results.result import Basis
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.risks.direct import Group
from tsm_jax.quantities.risks.in_jax import Cases
from tsm_jax.workflows.grid import programs, rows
from tsm_jax.workflows.grid.plan import Cell, Plan
from tsm_jax.workflows.grid.programs import Wanted, specialised
from tsm_jax.workflows.grid.rows import Row

_DRAWS_PER_ESS, _FEWEST_DRAWS = 3.5, 200
_LONGEST = 8
"""A batch waits for its slowest chains, so a sampler with a fallback gives up at this many times the usual length."""
_LARGEST_BATCH = 64
"""More would wait longer for the slowest, and take far longer to compile."""
_BYTES_PER_TERM = 200
"""Of one person's likelihood under one draw, with room to spare over what the compilers allot."""
_CAUSE_NODES = 48
_POSITIONS_PER_START = 128
"""What an optimiser's float64 gradients and curvature weigh in memory."""
_CAUSES = {
    Flag.NO_START: "the posterior was not finite at the start",
    Flag.WEIGHTS: "the sampler's proposal matched the posterior poorly",
    Flag.MIXING: "the chains did not converge",
    Flag.RULE: "numerical integration was too rough",
    Flag.SECOND_MODE: "there was a second peak",
    Flag.DIVERGED: "the NUTS sampler diverged",
}

Seed = tuple[int, ...]


class Packed(NamedTuple):
    """A replicate, ready for one model."""

    structure: Structure
    data: Data
    target: Target
    people: Group

    def bytes_for(self, at_once: int, kept: int) -> int:
        """About what a program needs that evaluates so many positions at once, and keeps so many draws."""
        target, groups = self.target, self.target.likelihood.groups
        block = max(group.block_size(target.block) * group.weight.size // group.capacity for group in groups)
        terms = max(at_once * block, programs.DRAWS_AT_ONCE * self.people.size) + kept * target.layout.size
        data = sum(np.size(leaf) for leaf in jax.tree.leaves(groups))
        return 16 * data + _BYTES_PER_TERM * terms * (_CAUSE_NODES if self.structure.model.loadings else 1)


class Flagged(NamedTuple):
    """The program could not vouch for its fit, so the driver must make it."""

    flags: Flag

    def row(self, status: str) -> Row:
        reason = listing(str(flag.name).lower().replace("_", " ") for flag in self.flags)
        message = f"It was fitted afresh, since in its batch {', and '.join(_CAUSES[flag] for flag in self.flags)}."
        return {"kind": "flagged", "quantity": reason, "status": status, "message": message}


class Job(NamedTuple):
    """One analysis of some replicates, ready for the device."""

    program: Callable[..., dict[str, Any]]
    inputs: list[tuple[Any, ...]]
    batch: int
    """How many each device takes at once."""
    precision: str
    outcomes: list[Callable[[dict[str, Any]], list[Row] | Flagged]]
    """For each replicate, what becomes of the program's result."""

    def compile_ahead(self) -> None:
        with devices.precision(self.precision):
            parallel.compile_ahead(self.program, self.inputs, batch=self.batch)

    def run(self) -> list[list[Row] | Flagged]:
        with devices.precision(self.precision):
            tables = parallel.spread(self.program, self.inputs, batch=self.batch)
        return [outcome(table) for outcome, table in zip(self.outcomes, tables, strict=True)]


@dataclass(frozen=True)
class Batches:
    plan: Plan
    cell: Cell

    @property
    def _precision(self) -> str:
        return devices.resolve_precision(self.plan.fit.precision)

    def _wanted(self, structure: Structure, needs_draws: bool) -> Wanted:
        curves = requests.curves_of(structure) if self.plan.times and not needs_draws else ()
        return Wanted(curves, self.plan.fit.bands, needs_draws)

    def _cases(self, wanted: Wanted, replicate: Packed) -> Cases | None:
        structure, loadings = replicate.structure, replicate.structure.model.loadings
        times, pair = np.array(self.plan.times) / structure.time_scale, None if loadings is None else np.array(loadings)
        return Cases(replicate.people, structure.fixed_chances, pair, times) if wanted.curves else None

    def _batch(self, bytes_each: int) -> int:
        """One size, which divides a whole chunk evenly among the devices and fits `memory_gb` on each."""
        with devices.precision(self._precision):
            share = min(self.plan.chunk_size(self.cell), self.plan.replicates) / len(devices.available())
        most = min(_LARGEST_BATCH, max(1, int(self.plan.memory_gb * 2**30 / bytes_each)))
        return math.ceil(share / math.ceil(share / most))

    def _curve_rows(self, wanted: Wanted, table: dict[str, Any]) -> list[Row]:
        return rows.curve_rows(wanted.curves, self.plan.times, table["bands"]) if wanted.curves else []

    def sampled(self, method: str, replicates: list[Packed], seeds: list[Seed]) -> Job:
        plan, name, goal = self.plan, sampling.METHODS[method], self.plan.fit.goal
        sampler, usual = get_sampler(name), max(_FEWEST_DRAWS, int(_DRAWS_PER_ESS * goal.min_ess / goal.chains))
        draws = min(usual, goal.max_draws)
        capped = replace(goal, max_draws=min(goal.max_draws, _LONGEST * draws)) if sampler.fallback else goal
        # A CPU averages curves faster over a coreset, which the host chooses.
        needs_draws = plan.fit.criteria or plan.fit.prior_dependence or devices.on_cpu()
        wanted = self._wanted(replicates[0].structure, needs_draws)
        inputs = [
            (devices.random_key(*seed), sampler.trim(each.target), each.structure.to_user, self._cases(wanted, each))
            for each, seed in zip(replicates, seeds, strict=True)
        ]

        def outcome(replicate: Packed, table: dict[str, Any]) -> list[Row] | Flagged:
            structure, data, target, _ = replicate
            if code := int(table["code"]):
                return Flagged(Flag(code))
            if wanted.draws:
                chains = Chains(name, {"parameters": table["parameters"]}, [], 0, 0, float(table["rule_error"]), [])
                basis = Basis(structure, data, target.rule, self._precision, plan.seed, {})
                return rows.fit_rows(Sample(basis, goal, chains), plan)
            own = rows.parameter_rows(structure, name, [], table["numbers"])
            return rows.with_status(own + self._curve_rows(wanted, table), converged=True)

        size = replicates[0].bytes_for(goal.chains * replicates[0].target.batch, goal.chains * draws)
        program = specialised(programs.sampled, name, capped, draws, wanted)
        return Job(program, inputs, self._batch(size), self._precision, [partial(outcome, each) for each in replicates])

    def maximised(self, method: str, starts: int, replicates: list[Packed], seeds: list[Seed]) -> Job:
        plan, trim, free = self.plan, maximum.definition(method).trim, len(replicates[0].target.layout.free)
        wanted = self._wanted(replicates[0].structure, needs_draws=False)
        noise = band_noise(plan.seed, free)[1:] if wanted.bands else None
        inputs = [
            (trim(each.target), maximum.scatter(seed, starts, free), noise, self._cases(wanted, each))
            for each, seed in zip(replicates, seeds, strict=True)
        ]

        def outcome(replicate: Packed, table: dict[str, Any]) -> list[Row] | Flagged:
            (structure, data, _, _), (best, judgement, has_second_mode) = replicate, table["summit"]
            found = maximum.Maximum.of(best, judgement, maximum.FIRST_RUNG)
            if has_second_mode or found.verdict == "imprecise":
                return Flagged(Flag.SECOND_MODE if has_second_mode else Flag.RULE)
            basis = Basis(structure, data, LADDER[found.rung], self._precision, plan.seed, {})
            fit = Optimum(basis, method, found, int(informative(structure.model, data).sum()))
            own = rows.parameter_rows(structure, method, fit.notes(), fit.numbers(rows.TAILS))
            own += rows.criterion_rows(fit, plan) + self._curve_rows(wanted, table)
            return rows.with_status(own, fit.converged)

        size = replicates[0].bytes_for(_POSITIONS_PER_START * starts, 0)
        program = specialised(programs.maximised, method, wanted)
        return Job(program, inputs, self._batch(size), self._precision, [partial(outcome, each) for each in replicates])

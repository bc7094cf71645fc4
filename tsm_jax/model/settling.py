"""Binding's shared steps: refuse unknown terms in `priors=`, `fixed=` and `time_ratios=`, and breaks past the data."""

from dataclasses import replace

import numpy as np

from tsm_jax.errors import DataError, unknown
from tsm_jax.model.formulas import design
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.statement import Model, fixed_terms, own_ranges, regressions
from tsm_jax.model.structure import Structure

IF_MISSING = "Fill it in, or leave these people out with missing='drop' (--missing drop)."


def _prior_problems(structure: Structure) -> list[str]:
    fixed, problems = fixed_terms(structure.model), []
    estimated = [name for name in structure.names if name not in fixed]
    for name, term in (each for each in fixed if each not in structure.names):
        problems.append(unknown(f"{name} term in fixed:", term, [term for owner, term in estimated if owner == name]))
    if not estimated:
        problems.append("Every term is fixed, so there is nothing to estimate. Leave one free.")
    for name, term in (each for each in own_ranges(structure.model) if each in fixed):
        problems.append(f"{name} {term!r} is fixed, and has a prior in your own units too. Keep one.")
    for part, (name, stated) in zip(structure.parts, regressions(structure.model).items(), strict=True):
        terms = [term for owner, term in estimated if owner == name]
        problems += [
            unknown(f"estimated {name} term in priors:", term, terms) for term in stated.priors if term not in terms
        ]
        effects = structure.design(name).terms[1:]
        if clashes := set(effects) & set(part.scalars):
            problems.append(f"The {part.law} law has a term {clashes.pop()!r} of its own. Rename that covariate.")
        ratios = getattr(stated, "time_ratios", {})
        problems += [unknown(f"{name} term in time_ratios:", term, effects) for term in ratios if term not in effects]
    return problems


def rebound(structure: Structure, model: Model | Multistate) -> Structure:
    """For a model that differs only in laws and priors, and has no prior in the user's units."""
    structure = replace(structure, model=model)
    if problems := _prior_problems(structure):
        raise DataError(*problems)
    return structure


def _remedy_for_a_late_break(structure: Structure) -> str:
    if origin := structure.recipe.origin:
        return f"Breaks count from baseline, so subtract {origin:g} from ages."
    if structure.recipe.origin is None:
        return (
            "Breaks count from each person's own baseline. For a break at an age, read ages as the times, with "
            "baseline=0 (--baseline 0). Otherwise leave it out."
        )
    return "Leave it out. For a break at an age, read ages as the times, with baseline=0 (--baseline 0)."


def settled(structure: Structure) -> Structure:
    """With units that suit its fixed coefficients and its breaks, unless a term or a break is wrong."""
    stated, scale = regressions(structure.model), structure.time_scale
    if breaks := [time for each in stated.values() for time in getattr(each, "breaks", ())]:
        if max(breaks) >= structure.horizon:
            raise DataError(
                f"A break at {max(breaks):g} lies beyond the last row, at {structure.horizon:.4g} since baseline. "
                + _remedy_for_a_late_break(structure)
            )
        scale = 2.0 ** round(np.log2(scale))  # programs hold the breaks, so like cohorts should share a unit
    designs = [
        design.apart_from(made, each.fixed) for made, each in zip(structure.designs, stated.values(), strict=True)
    ]
    return rebound(replace(structure, designs=tuple(designs), time_scale=scale), structure.model)

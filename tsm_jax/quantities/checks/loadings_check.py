"""Warn before sampling if a common cause's `loadings` exceed the data's spread, which presses a sigma to zero."""

from dataclasses import replace

import numpy as np

from tsm_jax.core.laws import LAWS
from tsm_jax.core.parts import TRANSITIONS
from tsm_jax.data.cohort import Data
from tsm_jax.errors import caution
from tsm_jax.inference.modes import multimodality
from tsm_jax.inference.runtime import devices
from tsm_jax.model.packing import targets
from tsm_jax.model.structure import Structure

Spreads = dict[str, tuple[float, float]]
"""For each transition with a free sigma: the SD of its log time given the covariates, and an upper limit of that."""
_STEP = 1e-3


def spreads(structure: Structure, data: Data) -> Spreads:
    """At the posterior mode with no common cause."""
    plain = replace(structure, model=replace(structure.model, loadings=None, fixed_draw=None))
    target, found = targets.make_target(plain, data), {}
    with devices.precision(devices.resolve_precision("auto")):
        ((mode, *_),) = multimodality.find_modes([target])
        errors = np.sqrt(np.diag(mode.covariance))
        usual, high = (np.asarray(target.full(mode.position + k * errors), float) for k in (0, 2))
    for part in (part for part in plain.parts if part.name in plain.layout.free_sigmas):
        error, at = LAWS[part.law].error, part.scalar_at
        shape = {} if error.shaped_by is None else {"shape": usual[at[error.shaped_by]]}
        # The error's variance is the second derivative of its cumulant function.
        of_error = np.sqrt(np.sum(error.log_mean(np.array([-_STEP, _STEP]), **shape))) / _STEP
        found[part.name] = of_error * usual[at["sigma"]], of_error * high[at["sigma"]]
    return found


def verdicts(loadings: tuple[float, float], limits: Spreads) -> list[str]:
    sizes = dict(zip(TRANSITIONS, map(abs, loadings), strict=True))
    return [
        caution(
            f"A loading of {sizes[name]:g} on {name} leaves no room for its sigma, so the model cannot fit these data.",
            f"The log of that time has an SD of only {usual:.2g} in them, and at most {most:.2g}. Sampling may take "
            "hundreds of times as long and not converge.",
            f"Use loadings under {usual:.2g}.",
        )
        for name, (usual, most) in limits.items()
        if sizes[name] > most
    ]


def notes(structure: Structure, data: Data) -> list[str]:
    loadings = structure.model.loadings
    return verdicts(loadings, spreads(structure, data)) if loadings else []

"""Pass a cohort down to the numerical core, as one `Target`."""

import numpy as np
from scipy import special

from tsm_jax.core.posterior import Target
from tsm_jax.core.quadrature import LADDER, Rule
from tsm_jax.core.rows import Rows
from tsm_jax.data.cohort import Data, row_names
from tsm_jax.inference.devices import on_cpu
from tsm_jax.model.priors import make_prior
from tsm_jax.model.structure import Structure

_MIN_CAPACITY = 4096
_MANY_EVENTS = 20_000
"""From here the cheapest rule rarely passes its check, so sampling starts with the next."""


def columns(structure: Structure, data: Data) -> Rows:
    """Everyone, in the data's order and in working units, without padding."""
    seed, scale = structure.model.fixed_draw, structure.time_scale
    cause = np.zeros(len(data)) if seed is None else special.ndtri(np.random.default_rng(seed).random(len(data)))
    width = np.where(data.state == 1, scale, data.right - data.left) / scale
    designs = structure.encode(data.covariates, row_names(data))
    return Rows._make((data.left / scale, width, data.state == 3, cause, designs, np.array(len(data))))


def _padded(everyone: Rows, members: np.ndarray, capacity: int) -> Rows:
    """Some people in a fixed order, so that the order of the data cannot change a result."""
    covariates = (column for design in reversed(everyone.designs) for column in design[1:])
    keys = (*covariates, everyone.advanced, everyone.width, everyone.left)
    order = members[np.lexsort([np.asarray(key[members], np.float32) for key in keys])]
    index = np.concatenate([order, np.full(capacity - len(order), order[0] if len(order) else 0)])
    return everyone.each(lambda array: np.ascontiguousarray(array[..., index]), np.array(len(order)))


def _guess(structure: Structure, everyone: Rows, found: np.ndarray) -> np.ndarray:
    """A flat start in model units: no covariate effects, and medians near the observed times."""
    left, width = np.asarray(everyone.left)[found], np.asarray(everyone.width)[found]
    rough = {
        ("onset", "Intercept"): np.log(np.median(left + width / 2) / found.mean() ** 0.5),
        ("progression", "Intercept"): np.log(np.median(width) / 2),
    }
    working = np.array([rough.get((part, term), float(term == "sigma")) for part, term in structure.names])
    working[list(structure.fixed)] = list(structure.fixed.values())
    matrix, shift = structure.to_working
    return np.linalg.solve(matrix, working - shift)


def make_target(structure: Structure, data: Data, rule: Rule | None = None) -> Target:
    """With no `rule`, the one that a sampler should try first."""
    everyone, found, model = columns(structure, data), data.state > 1, structure.model
    capacity = max(_MIN_CAPACITY, 1 << (len(data) - 1).bit_length())
    return Target(
        _padded(everyone, np.flatnonzero(~found & (data.left > 0)), capacity),
        _padded(everyone, np.flatnonzero(found), capacity),
        make_prior(structure),
        *(_guess(structure, everyone, found), *structure.to_working),  # type: ignore[arg-type]
        loadings=np.array(model.loadings or (0.0, 0.0)),  # type: ignore[arg-type]
        offset=np.array(0.0),  # type: ignore[arg-type]
        layout=structure.layout,
        rule=rule or LADDER[int(found.sum() > _MANY_EVENTS)],
        integrate_cause=model.loadings is not None and model.fixed_draw is None,
        block=min(256, capacity // 64) if on_cpu() else min(8192, capacity // 4),
    )

"""What the device does with one replicate: a whole fit, reduced to the numbers of its rows."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.integrals.quadrature import LADDER
from tsm_jax.core.likelihoods.course import Course
from tsm_jax.core.posterior import Target
from tsm_jax.inference.optimisers import maximum
from tsm_jax.inference.samplers.interface import cholesky
from tsm_jax.inference.sampling import one_program
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.inference.sampling.run import Goal
from tsm_jax.model.structure import Affine
from tsm_jax.quantities.results.sample import MIN_DRAWS_USED, evenly_spaced
from tsm_jax.quantities.risks import in_jax
from tsm_jax.quantities.risks.in_jax import Cases
from tsm_jax.workflows.grid.rows import CURVE_DRAWS, TAILS

DRAWS_AT_ONCE = 50
_RULE = LADDER[1]


class Wanted(NamedTuple):
    curves: tuple[str, ...]
    bands: bool
    draws: bool
    """Whether the host goes on from the draws themselves."""


@cache
def specialised(function: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """With its first arguments fixed, and one identity, under which its compiled program is kept."""
    fixed = partial(function, *static)
    fixed.__name__ = function.__name__  # type: ignore[attr-defined]
    return fixed


def _curves(curves: tuple[str, ...], target: Target, fulls: Array, cases: Cases) -> Array:
    """(draws, curves, times)."""

    def under(working: Array) -> Array:
        return jnp.stack([in_jax.curve(curve, target.layout, _RULE, working, cases) for curve in curves])

    return jax.lax.map(under, target.to_working(fulls), batch_size=np.gcd(len(fulls), DRAWS_AT_ONCE)).clip(0, 1)


def sampled(
    sampler: str, goal: Goal, draws: int, wanted: Wanted, key: Array, target: Target, to_user: Affine, cases: Cases
) -> dict[str, Any]:
    free, levels = np.array(target.layout.free), np.array([0.5, *TAILS])
    found = one_program.sample(get_sampler(sampler), goal, draws, key, target, to_user.matrix[free])
    if wanted.draws:
        return {"code": found.code, "parameters": found.parameters, "rule_error": found.rule_error}
    values = to_user(jnp.concatenate(found.parameters))[:, free]
    numbers = dict(zip(("estimate", "lower", "upper"), jnp.quantile(values, levels, axis=0), strict=True))
    numbers |= {"se": values.std(axis=0, ddof=1), "ess_bulk": found.mixing.ess, "r_hat": found.mixing.r_hat}
    table = {"code": found.code, "numbers": numbers}
    if wanted.curves:
        used = evenly_spaced(found.parameters, max(MIN_DRAWS_USED, goal.min_ess) if wanted.bands else CURVE_DRAWS)
        risks = _curves(wanted.curves, target, jnp.concatenate(used), cases)
        table["bands"] = jnp.quantile(risks, levels if wanted.bands else levels[:1], axis=0)
    return table


def maximised(
    method: str, wanted: Wanted, target: Target, scattered: Array, noise: Array, cases: Cases
) -> dict[str, Any]:
    """`noise` gives the draws behind the bands."""
    summit = maximum.in_one_program(method, maximum.FIRST_RUNG, target, scattered)
    table: dict[str, Any] = {"summit": summit}
    if wanted.curves:
        position = summit.best.position
        table["bands"] = _curves(wanted.curves, target, target.full(position)[None], cases)
    if wanted.curves and wanted.bands:
        draws = target.fulls(position + noise @ cholesky(summit.judgement.covariance).T)
        bounds = jnp.quantile(_curves(wanted.curves, target, draws, cases), np.array(TAILS), axis=0)
        table["bands"] = jnp.concatenate([table["bands"], jnp.where(summit.judgement.verdict == 0, bounds, np.nan)])
    return table


def true_curves(curves: tuple[str, ...], course: Course, times: Array, loadings: Array | None) -> Array:
    """(curves, times), averaged over this replicate's own people, which is what its fits estimate."""
    people = len(course.onset.mu)
    course, weights = (
        jax.tree.map(lambda values: jnp.broadcast_to(values, people), course),
        jnp.full(people, 1 / people),
    )
    return jnp.stack([in_jax.averaged(curve, course, weights, times, loadings, _RULE) for curve in curves])

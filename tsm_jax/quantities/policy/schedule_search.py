"""`fit.best_schedule`: search for the visit times under which the fewest people reach state 3 before they are found.

The objective can have several minima. In the paper's model it is a sum over gaps, so dynamic programming first finds
the best schedule on a coarse grid. That schedule and the evenly spaced one are then refined by gradient. Any other
search starts from even spacing alone.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.quadrature import LADDER, Rule
from tsm_jax.core.laws import Time
from tsm_jax.errors import DataError, whole, within
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.policy import plans, schedules
from tsm_jax.quantities.policy.plans import Period, Plan
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Average, Queries

_MAX_VISITS = 100
_GRID = 24
_BLOCK = 256
_OBJECTIVE_DRAWS = 48
_SMOOTH = LADDER[2]._replace(single=False)


def _best_on_grid(cost: np.ndarray, visits: int) -> np.ndarray | None:
    """The cheapest path of `visits` steps from the first grid point to the last, by dynamic programming.

    `cost[i, j]` belongs to the interval between points i and j, and is infinite if that is not allowed.
    """
    total, came_from = cost[0], []
    for _ in range(visits - 1):
        options = total[:, None] + cost
        came_from.append(options.argmin(axis=0))
        total = options.min(axis=0)
    if not np.isfinite(total[-1]):
        return None
    path = [len(cost) - 1]
    for previous in reversed(came_from):
        path.append(int(previous[path[-1]]))
    return np.array(path[::-1])


class _Cases(NamedTuple):
    """Pairs of a draw and a person, in arrays (pairs,), with the horizon as the unit of time."""

    onset: Time
    progression: Time
    weight: Any


@cache
def _kernel(rule: Rule) -> Callable[..., tuple[Array, Array]]:
    def state3(interval: Array, cases: _Cases, loadings: Array | None) -> Array:
        left, width = interval
        log_risks = common_cause.log_finding(cases.onset, cases.progression, left, width, True, loadings, rule)
        return cases.weight @ jnp.exp(log_risks)

    return jax.value_and_grad(state3)


def _blocks(cases: _Cases) -> list[_Cases]:
    """Cut into blocks of one size. The padding has no weight."""
    flat = jax.tree.map(lambda array: np.broadcast_to(array, cases.onset.mu.shape).ravel(), cases)
    padding = (0, -len(flat.weight) % _BLOCK)
    padded = jax.tree.map(lambda array: np.pad(array, padding, mode="edge"), flat)
    padded = padded._replace(weight=np.pad(flat.weight, padding))
    return [jax.tree.map(itemgetter(slice(i, i + _BLOCK)), padded) for i in range(0, len(padded.weight), _BLOCK)]


def _objective(average: Average, horizon: float) -> Callable[[np.ndarray], tuple[float, np.ndarray]]:
    """The mean chance of a state-3 finding and its gradient, for gaps given as shares of the horizon."""
    risks, people = average
    x, t = risks.times(risks.draws, people.designs)
    unit = np.log(horizon / risks.structure.time_scale)
    blocks = _blocks(_Cases(x.shifted(-unit), t.shifted(-unit), people.weights / len(risks.draws)))
    kernel = _kernel(risks.rule._replace(single=False))
    pair = None if risks.loadings is None else np.array(risks.loadings)

    def evaluate(gaps: np.ndarray) -> tuple[float, np.ndarray]:
        spans = np.column_stack([np.append(0, np.cumsum(gaps)[:-1]), gaps])
        with devices.precision(risks.precision):
            values, slopes = zip(*parallel.spread(kernel, [(s, b, pair) for s in spans for b in blocks]), strict=True)
        by_left, by_width = np.reshape(slopes, (len(gaps), -1, 2)).sum(axis=1, dtype=float).T
        # A longer gap also delays the start of every later interval.
        return float(np.sum(values)), by_width + np.append(np.cumsum(by_left[:0:-1])[::-1], 0)

    return evaluate


def _refine(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, least: Any, tolerance: float = 1e-9
) -> np.ndarray:
    """`least` is the shortest gap: one for all, or one for each."""
    least = np.broadcast_to(least, start.shape)
    scale = max(objective(start)[0], 1e-300)

    def scaled(gaps: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(np.maximum(gaps, least))
        return value / scale, gradient / scale

    whole_horizon = optimize.LinearConstraint(np.ones(len(start)), 1, 1)
    bounds, options = [(each, 1) for each in least], {"ftol": tolerance, "maxiter": 100}
    gaps = optimize.minimize(
        scaled, start, jac=True, method="SLSQP", bounds=bounds, constraints=whole_horizon, options=options
    ).x
    spare = np.maximum(gaps - least, 0)
    return least + spare * (1 - least.sum()) / spare.sum()


def _for_the_paper(result: Result, count: int, horizon: float, at: requests.At, least: float) -> np.ndarray:
    """The gaps, as shares of the horizon."""
    group = result.group(at)
    grid = np.linspace(0, 1, _GRID + 1)
    first, last = np.triu_indices(len(grid), 1)
    intervals = Queries.of(("total", horizon * (grid[last] - grid[first]), horizon * grid[first]))
    average = result.risks.for_work(heavy=True).condensed(intervals.take(slice(None, None, 3)), group)
    average = average.under(result.central(_OBJECTIVE_DRAWS))
    cost = np.full((len(grid), len(grid)), np.inf)
    cost[first, last] = np.where(grid[last] - grid[first] >= least, average.means(intervals).mean(axis=0), np.inf)
    path = _best_on_grid(cost, count)
    starts = [np.full(count, 1 / count)] + ([] if path is None else [np.diff(grid[path], prepend=0)])
    objective = _objective(average, horizon)
    return min((_refine(objective, start, least) for start in starts), key=lambda gaps: objective(gaps)[0])


def _plan(gaps: np.ndarray, horizon: float, period: Period) -> Plan:
    """From gaps as shares of the time between start and horizon."""
    visits = period.start + (horizon - period.start) * np.cumsum(gaps)[:-1] / gaps.sum()
    return Plan(np.append(visits, horizon), horizon, period)


def _for_any_model(average: Average, even: Plan, least: np.ndarray) -> np.ndarray:
    """The gaps, with a gradient from differences. That needs float64, and so fewer draws."""
    risks, count = average.risks, len(least)
    average = average.computed_as(replace(risks, rule=_SMOOTH if risks.rule.single else risks.rule))
    step = 1e-6 if average.risks.precision == "float64" else 1e-3

    def value(gaps: np.ndarray) -> float:
        plan = _plan(gaps, even.horizon, even.period)
        return float(schedules.tallied(average, plan, searching=True)[schedules.ALL_DISEASE].mean())

    def objective(gaps: np.ndarray) -> tuple[float, np.ndarray]:
        here = value(gaps)
        return here, (np.array([value(gaps + moved) for moved in step * np.eye(count)]) - here) / step

    spare = 1 - least.sum()
    starts = least + spare / count, least + spare / (count - 1) * (np.arange(count) > 0)
    return _refine(objective, min(starts, key=value), least, 1e-6)


@devices.single_threaded_blas()
def best_schedule(
    result: Result, visits: int, horizon: float, at: requests.At, min_gap: float, period: Period
) -> np.ndarray:
    structure, count = result.structure, whole("visits", visits, 1, _MAX_VISITS)
    horizon = within("horizon", horizon, period.start)
    length, at_start = horizon - period.start, plans.may_start_with_a_visit(structure, period)
    least = np.full(count, max(within("min_gap", min_gap) / length if min_gap != 0 else 0, 1e-6))
    least[0] *= not at_start
    if least.sum() > 1 + 1e-9:
        raise DataError(
            f"{count} visits at least {min_gap:g} apart do not fit into {length:g}. Lower visits or min_gap."
        )
    even = plans.plan_of(structure, even_visits(structure, count, horizon, period), None, period)
    average = schedules.average_for(result, [even], at)
    if count == 1 or least.sum() > 1 - 1e-9:
        return even.visits
    if not period.is_papers(structure):
        gaps = _for_any_model(average.under(result.central(_OBJECTIVE_DRAWS // 3)), even, least)
    else:
        gaps = _for_the_paper(result, count, horizon, at, least[0])

    # The search saw only some draws. The reported estimate, from all of them, has the last word.
    def reported(plan: Plan) -> float:
        return float(result.summarise(schedules.tallied(average, plan, searching=True)[schedules.ALL_DISEASE], [])[0])

    return min((even, _plan(gaps, horizon, period)), key=reported).visits


def even_visits(structure: Structure, count: int, horizon: float, period: Period) -> np.ndarray:
    """The last at the horizon, and the first at the start if disease can be there already."""
    skipped = int(count == 1 or not plans.may_start_with_a_visit(structure, period))
    return np.linspace(period.start, horizon, count + skipped)[skipped:]

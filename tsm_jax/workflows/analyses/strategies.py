"""`tsm.strategies`: run each strategy once, and price its outcomes as a cost and an effect; and `strategy_grid`."""

import math
import re
import zlib
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from numbers import Real
from typing import Any

import numpy as np

from tsm_jax import limits
from tsm_jax.errors import DataError, listing, unknown, whole, within
from tsm_jax.fits import progress as bars
from tsm_jax.fits.schedules import Schedules, advise, course_of
from tsm_jax.quantities.policy import plans
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.strategies import assumptions, groups, outcomes, prices, protocols
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.prices import Prices
from tsm_jax.workflows.analyses.choice import Choice

NO_SCREENING = "no screening"
_LONGEST_WORDS = 40
_SHARED = ("start", "horizon", "age", "ages", "unit", "discount", "disease", "dead", "disease_deaths")
_OF_A_PROTOCOL = ("visits", "tests", "after", "surveillance_until", "attendance")
Arguments = Mapping[str, Any]


def _stated(given: Any, common: Arguments) -> dict[str, list[Arguments]]:
    """By strategy, the arguments of each of its groups."""
    if not isinstance(given, Mapping) or not 0 < len(given) <= limits.STRATEGIES:
        raise DataError(
            f"strategies must map 1 to {limits.STRATEGIES:,} names to the arguments of fit.schedule, as in "
            "{'none': {'visits': []}, 'twice': {'visits': [5, 10]}}."
        )
    stated, known = dict[str, list[Arguments]](), (*_OF_A_PROTOCOL, "at", "among", "mortality", *_SHARED)
    for name, own in given.items():
        is_times = isinstance(own, list | tuple | range | np.ndarray) and all(isinstance(each, Real) for each in own)
        own = {"visits": own} if is_times else own
        parts = list(own) if isinstance(own, list | tuple) else [own]
        if not isinstance(name, str) or not name or not all(isinstance(part, Mapping) for part in parts):
            raise DataError(
                f"The strategy {name!r} needs a name in words, and arguments such as {{'visits': [5, 10]}}."
            )
        stated[name] = [{**common, **part} for part in parts]
        if strange := [key for part in stated[name] for key in part if key not in known]:
            raise DataError(unknown(f"argument of {name!r}:", strange[0], known))
        if any(part.get("visits") is None or not isinstance(part.get("among", {}), Mapping) for part in stated[name]):
            raise DataError(f"The strategy {name!r} needs visits, where [] is none; and any among must be a mapping.")
    return stated


def _one_value(key: str, parts: Sequence[Arguments], whose: str) -> Any:
    """Of an argument that may be given once, or repeated."""
    first, *others = [part[key] for part in parts if part.get(key) is not None] or [None]
    if not all(each is first or np.array_equal(each, first) for each in others):
        raise DataError(f"{whose} must share one {key}, or their totals cannot be compared. Give it once, for all.")
    return first


def _periods(parts: Sequence[Arguments], clock: UserClock, start: float) -> dict[int, plans.Period]:
    """By the identity of each life table. Where only one is given, it is everyone's."""
    tables = {id(part["mortality"]): part["mortality"] for part in parts if part.get("mortality") is not None}
    periods = {key: plans.period_of(clock, start, table) for key, table in tables.items()}
    if len({(each.life.times.tobytes(), each.life.hazards.tobytes()) for each in periods.values()}) > 1:
        if any(part.get("mortality") is None for part in parts):
            raise DataError("Where life tables differ, every group of every strategy needs its own mortality.")
        return periods
    return periods | {id(None): next(iter(periods.values())) if periods else plans.period_of(clock, start, None)}


def _horizon(given: float | None, clock: UserClock, periods: Collection[plans.Period]) -> float:
    if given is not None:
        return clock.since_baseline("horizon", given)
    if any(period.mortality is None or period.life.spares_some for period in periods):
        raise DataError("Say until when to follow people: horizon=, or a life table as mortality= for their lifetime.")
    return max(float(np.ceil(period.start + period.life.last_death)) for period in periods)


def _strategy(
    name: str,
    parts: list[Arguments],
    course: Course,
    clock: UserClock,
    periods: dict[int, plans.Period],
    shared: Arguments,
) -> groups.Strategy:
    own = []
    for part in parts:
        how = {key: part.get(key) for key in _OF_A_PROTOCOL} | {key: shared[key] for key in ("horizon", "discount")}
        try:
            protocol = protocols.protocol_of(course, clock, periods[id(part.get("mortality"))], **how)
        except DataError as error:
            raise DataError(*(f"In {name!r}: {problem}" for problem in error.problems)) from None
        own.append(groups.Group(part.get("among", {}), protocol))
    return groups.Strategy(name, _one_value("at", parts, f"The groups of {name!r}"), own)


def _chosen_draws(course: Course, count: int) -> np.ndarray:
    """Evenly spaced among those that express uncertainty."""
    if not np.isfinite(places := course.result.uncertain(np.arange(course.stream.draws))).all():
        raise DataError("This maximum has not converged, so it has no draws to compare strategies under. Use tsm.fit.")
    return places[np.linspace(0, len(places) - 1, min(count, len(places))).round().astype(int)]


def strategies(
    fit: Schedules,
    strategies: Mapping[str, Arguments | Sequence[Arguments]],
    *,
    costs: Prices | None = None,
    effects: Prices | None = None,
    draws: int = 500,
    level: float = 0.95,
    progress: bool | None = None,
    **common: Any,
) -> Choice:
    """Compare screening strategies: their totals, the efficient frontier, and how sure the choice is.

    Args:
        fit: any fit, or one with outside knowledge from `fit.extend`.
        strategies: by name, the visits or the arguments of `fit.schedule`. To screen groups differently give a list of
            these, each with `among`, as in {"male": 1}, {"site": ["a", "b"]} or {"bmi": {"from": 25, "below": 30}}.
        costs: by outcome, its price: a number or a NumPyro distribution. By default each test costs one.
        effects: by outcome, its utility in the same form. By default the effect is the time alive.
        draws: how many of the fit's draws to use. Every strategy gets the same ones.
        progress: show a progress bar. By default, only in a terminal or a notebook.
        **common: arguments of `fit.schedule` for every strategy. `start`, `horizon` and `discount` cannot differ
            between them, and the life table only between groups. With a life table, the horizon is by default the end
            of life.
    """
    stated, _ = _stated(strategies, common), requests.tails(level)
    parts = [part for own in stated.values() for part in own]
    shared = {key: _one_value(key, parts, "All strategies") for key in _SHARED}
    returns = any(protocols.returns_after_removal(part.get("after")) for part in parts)
    course = course_of(fit, shared["disease"], shared["dead"], returns)
    clock = UserClock.of(course.result.structure, shared["ages"] or False, shared["age"], shared["unit"])
    periods = _periods(parts, clock, shared["start"] or 0)
    shared["horizon"] = _horizon(shared["horizon"], clock, periods.values())
    checked = [_strategy(name, own, course, clock, periods, shared) for name, own in stated.items()]
    asked = [group.protocol for strategy in checked for group in strategy.groups]

    wanted = list(outcomes.listed(course, asked))
    names = [each.name for each in wanted]
    chosen = _chosen_draws(course, whole("draws", draws, 2, limits.STRATEGY_DRAWS))
    priced = {
        "cost": prices.draws_of("costs", costs, names, course),
        "effect": prices.draws_of("effects", effects, names, course),
    }
    if list(priced["effect"]) == ["time alive"] and not course.roles.dead:
        raise DataError(
            "Nobody dies of the disease in this graph, so no strategy gains any time alive. Add survival with "
            "fit.extend, name the state of death with dead=, or give other effects=, such as {'reached cancer': -1}."
        )
    notes = list(dict.fromkeys(note for period in periods.values() for note in period.notes))
    notes += assumptions.announce(course, asked, clock, shared["disease_deaths"])
    notes += [f"The fit has only {len(chosen):,} draws to use."] * (len(chosen) < draws)
    advise(fit, clock, [protocol.plan for protocol in asked])
    with bars.share_done(f"{len(checked):,} strategies", progress) as advance:
        values = groups.side_by_side(course, checked, wanted, chosen, advance)

    rests_on = outcomes.rests_on(course, asked, wanted)
    for name, own in priced.items():
        rests_on[name] = list(dict.fromkeys(way for outcome in own for way in rests_on[outcome]))
        notes += [f"The {name} rests on outside knowledge of {listing(rests_on[name], 40)}."] * bool(rests_on[name])
    totals = {name: prices.total(own, values, chosen) for name, own in priced.items()}
    return Choice(notes, list(stated), totals | values, rests_on, level)


def _in_a_name(key: str, value: Any) -> str:
    """Short, and different for different values."""
    words = re.sub(r"[{}']", "", repr(value.item() if isinstance(value, np.generic) else value))
    return f", {key} {words if len(words) <= _LONGEST_WORDS else format(zlib.crc32(words.encode()), '08x')}"


def strategy_grid(
    starts: requests.Numbers,
    stops: requests.Numbers,
    intervals: requests.Numbers,
    *,
    test: str | None = None,
    label: str | None = None,
    **arguments: Any,
) -> dict[str, dict[str, Any]]:
    """No screening, and every start crossed with every later stop and every interval, for `tsm.strategies`.

    Each is named by its first and last visit, as in "50 to 70 every 10", so equal schedules appear once. Join grids
    with `|`.

    Args:
        test: the kind of test, among `tests`.
        label: what leads the names, and tells this grid from others. By default they begin with the kind of test, and
            end with any `arguments` in which strategies can differ.
        **arguments: more arguments of `fit.schedule`, for each strategy.
    """
    if not isinstance(test, str | None):
        raise DataError(f"test must be the name of one kind, not {test!r}. Make a grid for each, and join them with |.")
    prefix = f"{label or test}, " if label or test else ""
    given = {"starts": starts, "stops": stops, "intervals": intervals}
    grid: dict[str, dict[str, Any]] = {NO_SCREENING: {"visits": []}}
    suffix = (
        ""
        if label
        else "".join(_in_a_name(key, each) for key, each in arguments.items() if key in (*_OF_A_PROTOCOL, "at"))
    )
    axes = [requests.numbers(name, each) for name, each in given.items()]
    if (size := math.prod(map(len, axes))) > 4 * limits.STRATEGIES:  # some are equal, or stop before they start
        raise DataError(f"This grid crosses {size:,} schedules, and {limits.STRATEGIES:,} can be compared. Use fewer.")
    for start, stop, interval in product(*axes):
        count = np.floor((stop - start) / within("Each interval", float(interval)) + 1e-9) + 1
        if not count <= limits.TEST_TIMES:
            raise DataError(f"{start:g} to {stop:g} every {interval:g} is over {limits.TEST_TIMES} visits. Use fewer.")
        if times := (start + interval * np.arange(count)).round(9).tolist():
            name = f"{start:g} to {times[-1]:g} every {interval:g}" if count > 1 else f"once at {start:g}"
            grid[prefix + name + suffix] = {"visits": {test: times} if test else times, **arguments}
    if len(grid) == 1:
        raise DataError("Every stop lies before every start. Give the starts first, and then the stops.")
    return grid

"""`costs` and `effects` of `tsm.strategies`: check each outcome's price or utility, draw uncertain ones, and total."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from tsm_jax.errors import DataError, choose, listing, within
from tsm_jax.model.priors.outside import Stream
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.outcomes import RATIOS, Values

Prices = Mapping[str, Any]
"""By outcome, a number or a NumPyro distribution."""
_DEFAULTS = {"costs": {"tests": 1}, "effects": {"time alive": 1}}


def _why_impossible(course: Course) -> dict[str, str]:
    """The outcomes that only some strategies have, with what they need."""
    wrong = {
        f"wrongly found {state}": f"no test reports {state!r} in another state. For false positives, give a kind of "
        f"test in tests= a chance such as {{'{course.states[0]} as {state}': 0.05}}"
        for state in course.findings
    }
    by_table = dict.fromkeys(["died", "time after death"], "there is no life table. Give one as mortality=")
    return wrong | by_table | {"overdiagnosed": "no finding of a precursor is treated. See fit.extend(treated=)"}


def _values(what: str, price: Any, stream: Stream) -> np.ndarray:
    if hasattr(price, "sample") and hasattr(price, "support") and not callable(getattr(price, "pdf", None)):
        return stream.of_distribution(what, price)
    if not isinstance(price, Real):
        raise DataError(
            f"{what} must be a number or a NumPyro distribution, such as numpyro.distributions.Gamma(25, 0.5), not a "
            f"{type(price).__name__}. NumPyro's Gamma takes a rate, which is one over SciPy's scale."
        )
    return np.full(stream.draws, within(what, price, -np.inf))


def _refuse_missing_utilities(course: Course, effects: Values) -> None:
    """Where time counts state by state, one that is left out would count as death. One alone is no utility."""
    living = [state for state in course.states if state not in course.roles.dead]
    left = [state for state in living if f"time in {state}" not in effects]
    given = [effects[f"time in {state}"].mean() for state in living if state not in left]
    is_one_among_many = given == [1] and len(left) > 1
    if left and max(given, default=0) > 0 and "time alive" not in effects and not is_one_among_many:
        raise DataError(
            f"effects has no utility for {listing(map(repr, left))}, whose people would count as dead. Give one, as in "
            f"{{'time in {left[0]}': 0.9}}, or 0 if that is meant."
        )


def draws_of(argument: str, given: Prices | None, outcomes: Sequence[str], course: Course) -> Values:
    """Each price in every draw. One distribution that is given for several outcomes is one uncertain price."""
    given = _DEFAULTS[argument] if given is None else given
    if not isinstance(given, Mapping) or not given:
        raise DataError(f"{argument} must map outcomes to numbers, as in {{'tests': 120}}, not {given!r}.")
    values, impossible = {}, _why_impossible(course)
    for name, price in given.items():
        if name in impossible and name not in outcomes:
            raise DataError(f"{name!r} in {argument} cannot occur: {impossible[name]}. Or leave that price out.")
        choose(f"outcome in {argument}:", name, [each for each in outcomes if each not in RATIOS])
        first = next(other for other, each in given.items() if each is price)
        values[name] = _values(f"{first!r} in {argument}", price, course.stream)
    if argument == "effects":
        _refuse_missing_utilities(course, values)
    return values


def total(prices: Values, outcomes: Values, draws: np.ndarray) -> np.ndarray:
    """For `outcomes` (draws, strategies) under these of the draws."""
    return np.sum([price[draws, None] * outcomes[name] for name, price in prices.items()], axis=0)

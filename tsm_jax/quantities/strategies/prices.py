"""`costs` and `effects` of `tsm.strategies`: check each outcome's price or utility, draw uncertain ones, and total."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tsm_jax.errors import DataError, choose, within
from tsm_jax.model.priors.outside import Stream
from tsm_jax.quantities.strategies.outcomes import RATIOS, Values

Prices = Mapping[str, Any]
_DEFAULTS = {"costs": {"tests": 1}, "effects": {"time alive": 1}}
"""By outcome, a number or a NumPyro distribution."""


def draws_of(argument: str, given: Prices | None, outcomes: Sequence[str], stream: Stream) -> Values:
    """Each price in every draw. One distribution that is given for several outcomes is one uncertain price."""
    given = _DEFAULTS[argument] if given is None else given
    if not isinstance(given, Mapping) or not given:
        raise DataError(f"{argument} must map outcomes to numbers, as in {{'tests': 120}}, not {given!r}.")
    values = {}
    for name, price in given.items():
        choose(f"outcome in {argument}:", name, [each for each in outcomes if each not in RATIOS])
        if hasattr(price, "sample"):
            first = next(other for other, each in given.items() if each is price)
            values[name] = stream.of_distribution(f"{first!r} in {argument}", price)
        else:
            values[name] = np.full(stream.draws, within(f"{name!r} in {argument}", price, -np.inf))
    return values


def total(prices: Values, outcomes: Values, draws: np.ndarray) -> np.ndarray:
    """For `outcomes` (draws, strategies) under these of the draws."""
    return np.sum([price[draws, None] * outcomes[name] for name, price in prices.items()], axis=0)

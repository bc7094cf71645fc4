"""Expected counts under many draws, for checks that compute everyone only under one central draw."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.direct import Risks

_PEOPLE = 400
_DRAWS = 31
"""For each sample of people. With the central draw they fill a block of 32."""


def central_draw(result: Result) -> np.ndarray:
    """(1, parameters): the nearest to the estimate."""
    draws = result.risks.draws
    offsets = (draws - result.summarise(draws, [])) / (draws.std(axis=0) + 1e-300)
    return draws[[np.argmin(np.sum(offsets**2, axis=1))]]


def ratios_to_central(
    totals: Callable[[Risks, np.ndarray], np.ndarray], risks: Risks, central: np.ndarray, people: int
) -> np.ndarray:
    """(draws, groups): each draw's expected counts over the central draw's, among a sample of the people.

    `totals(risks, some)` gives those people's counts. Each batch of draws takes a new sample, so that the samples'
    errors average out. One sample for all draws would be quicker, but err twice as far.
    """
    size = risks.enough(_PEOPLE, people)
    samples = min(-(-len(risks.draws) // _DRAWS), -(-people // size))
    ratios = []
    for number, draws in enumerate(np.array_split(risks.draws, samples)):
        sample = (number * size + np.arange(size)) % people
        batch = replace(risks, draws=np.vstack([central, draws]))
        counts = 1e-300 + np.sum([totals(batch, some) for some in np.array_split(sample, -(-size // _PEOPLE))], axis=0)
        ratios.append(counts[1:] / counts[0])
    return np.vstack(ratios)

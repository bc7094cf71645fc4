"""A few positive weights with a wanted weighted sum: the solver behind every coreset."""

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import optimize

_OF_THE_SUM = 0.1
"""The weight of the equation for the sum, beside the others, which have unit length."""


def solutions(
    values: np.ndarray, totals: np.ndarray, ranks: Iterable[int], sum_to_one: bool = False
) -> Iterator[np.ndarray]:
    """For each rank, weights (people,) for which `values @ weights` matches `totals` in that many principal components.

    `values` is (equations, people). Non-negative least squares leaves at most one positive weight for each component.
    """
    strengths, vectors = np.linalg.eigh(values @ values.T)
    whitening = (vectors / np.sqrt(np.maximum(strengths, max(1e-15 * strengths[-1], 1e-12))))[:, ::-1].T
    for rank in ranks:
        system, wanted = whitening[:rank] @ values, whitening[:rank] @ totals
        if sum_to_one:
            system, wanted = np.vstack([np.full(values.shape[1], _OF_THE_SUM), system]), np.append(_OF_THE_SUM, wanted)
        try:
            weights, _ = optimize.nnls(system, wanted)
        except RuntimeError:  # it did not converge
            continue
        yield weights / weights.sum() if sum_to_one else weights

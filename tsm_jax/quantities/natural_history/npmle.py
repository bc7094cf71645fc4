"""`tsm.npmle`: Turnbull's nonparametric curve as a table, with bootstrap bands."""

from itertools import chain

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.data.cohort import Data, is_truncated, last_visits, survey_of
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.intervals.reading import read
from tsm_jax.data.survey import quantile
from tsm_jax.errors import DataError, choose, warn, whole
from tsm_jax.inference.optimisers import turnbull
from tsm_jax.model.checks import admission, survey_cautions
from tsm_jax.quantities.questions import requests


def intervals(data: Data, curve: str) -> tuple[np.ndarray, np.ndarray]:
    """What the data say of onset; or, naively, of the total time."""
    if is_truncated(data) or np.any(data.right == 0):
        raise DataError(
            "The NPMLE has no place for delayed entry or for findings at baseline. Count time from each person's "
            "entry, and read the data with prevalent='exclude'."
        )
    censored = (data.state == 2) & (curve == "total")
    return np.where(censored, data.right, data.left), np.where(censored, np.inf, data.right)


def supported_times(data: Data) -> np.ndarray:
    """A grid that ends while ten people, or a tenth, are still known to be healthy. Later, the curve can leap to 1."""
    counts = survey_of(data).count
    end = quantile(data.left, counts, 1 - min(10 / counts.sum(), 0.1))
    return np.linspace(0, end or last_visits(data).max(), 201)


def _check_design(data: Data) -> None:
    if problems := admission.without_variance(data):
        raise DataError(*problems)
    for note in survey_cautions.of_design(data):
        warn(note)


def npmle(
    data: Data | Source,
    times: requests.Numbers | None = None,
    *,
    curve: str = "onset",
    bootstrap: int = 200,
    level: float = 0.95,
    seed: int = 0,
) -> pd.DataFrame:
    """Turnbull's nonparametric estimate: curve, time, estimate, lower, upper.

    `curve="onset"` assumes no law, so it checks a fitted one. `curve="total"` is the paper's naive
    version, which treats state 2 as censored at the finding. That censoring is informative, so
    the curve is **biased**; it is here for comparison only.

    The bands come from `bootstrap` resamples of people or clusters, and are NaN if that is 0. The table's
    `attrs` hold `loglik`, and `converged`, which says that the optimality condition was met.
    """
    cohort, tails = read(data), requests.tails(level)
    left, right = intervals(cohort, choose("curve", curve, ("onset", "total")))
    grid = np.linspace(0, last_visits(cohort).max(), 201) if times is None else requests.numbers("times", times)
    rng, survey = np.random.default_rng(whole("seed", seed, 0, limits.SEED)), survey_of(cohort)
    if bootstrap := whole("bootstrap", bootstrap, 0, 100_000):
        _check_design(cohort)
    resamples = (survey.resampled(rng) for _ in range(bootstrap))
    best, *others = (turnbull.estimate(left, right, weights) for weights in chain([survey.total], resamples))
    if short := sum(fit.gap > turnbull.TOLERANCE for fit in (best, *others)):
        warn(f"{short} of {1 + len(others)} NPMLE fits stopped short of the optimum. Treat the curve as approximate.")
    bands = np.quantile([fit.cdf(grid) for fit in others], tails, axis=0) if others else [np.nan] * 2
    table = pd.DataFrame(
        {"curve": curve, "time": grid, "estimate": best.cdf(grid), "lower": bands[0], "upper": bands[1]}
    )
    table.attrs = {"loglik": best.loglik, "converged": best.gap <= turnbull.TOLERANCE}
    return table

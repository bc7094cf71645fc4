"""`MLFit`, from `tsm.fit_ml`: its `summary` and `criteria`. The numbers come from `quantities/results/optimum.py`."""

from collections.abc import Sequence

import pandas as pd

from tsm_jax.fits.estimate import Estimate
from tsm_jax.quantities.results.optimum import Optimum


class MLFit(Estimate):
    """A maximum likelihood estimate, as made by `fit_ml` or `load`.

    Bands come from 1,000 draws of the estimate's asymptotic normal distribution. If the fit has not
    converged, standard errors and bands are NaN.
    """

    def __init__(self, result: Optimum, notes: list[str], unheard: Sequence[str] = ()) -> None:
        super().__init__(result, notes, unheard)
        self.loglik = result.maximum.loglik

    def summary(self, *, level: float = 0.95, time_ratios: bool = False, hazard_ratios: bool = False) -> pd.DataFrame:
        """transition, term, estimate, se, lower, upper, from the observed information, or a design's sandwich.

        Sigma's interval is symmetric on the log scale. With `time_ratios`, the table has exp(β) for
        the covariates instead. A fixed sigma has no row. `hazard_ratios` is as for a Bayesian fit.
        """
        return self._summary(level, time_ratios, hazard_ratios)

    def criteria(self) -> dict[str, float]:
        """`loglik`, `aic` and `bic`, which counts the people with follow-up.

        Under a sampling design, `loglik` has weights with a mean of one, `aic` allows for the design, and there is
        no `bic`.
        """
        return self._result.criteria()

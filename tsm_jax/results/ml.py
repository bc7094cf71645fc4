"""The result of a maximum likelihood fit."""

import math

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.errors import listing
from tsm_jax.inference.maximum import Maximum
from tsm_jax.inference.sampler import cholesky
from tsm_jax.results import requests
from tsm_jax.results.estimate import Basis, Estimate

_BAND_DRAWS = 1000
_VERDICTS = {
    "unbounded": "The likelihood has no finite maximum: it keeps rising as {} runs away",
    "sigma to zero": "The likelihood has no maximum with a positive sigma: {} runs to zero",
    "flat": "The likelihood is flat or has no finite maximum in {}",
    "imprecise": "Even the finest quadrature is not accurate at {}",
    "stalled": "The optimiser stopped while the likelihood was still rising in {}, which may have no finite maximum",
}


class MLFit(Estimate):
    """A maximum likelihood estimate, as made by `fit_ml` or `load`.

    Bands come from 1,000 draws of the estimate's asymptotic normal distribution. If the fit has not
    converged, standard errors and bands are NaN.
    """

    def __init__(self, basis: Basis, method: str, maximum: Maximum, people: int) -> None:
        super().__init__(basis)
        self.method, self._maximum, self._people = method, maximum, people
        self.loglik, self.converged = maximum.loglik, maximum.verdict == "converged"
        self._is_sigma = (self._structure.estimated()["term"] == "sigma").to_numpy()
        self.notes = []
        if not self.converged:
            names = self._structure.estimated().iloc[maximum.culprits].agg(" ".join, axis=1)
            what = _VERDICTS[maximum.verdict].format(listing(names, 4) if maximum.culprits else "the parameters")
            self.notes.append(f"ML is not converged. {what}. Use the Bayesian fit, fix sigma, or simplify the model.")

    def _full(self, positions: np.ndarray) -> np.ndarray:
        layout = self._structure.layout
        full = np.zeros((len(positions), layout.size))
        full[:, list(layout.sigmas)] = [aft._fixed_sigma or 0 for aft in self.model._transitions]
        full[:, list(layout.free)] = np.where(self._is_sigma, np.logaddexp(0, np.maximum(positions, -30)), positions)
        return full

    def _working_draws(self) -> np.ndarray:
        """The estimate, and then the draws for the bands."""
        position, covariance = self._maximum[:2]
        if not self.converged:
            return self._full(position[None])
        noise = np.random.default_rng(self._basis.seed).standard_normal((_BAND_DRAWS // 2, len(position)))
        return self._full(position + np.vstack([0 * position, noise, -noise]) @ cholesky(covariance).T)

    def _uncertain(self, values: np.ndarray) -> np.ndarray:
        return values[1:] if self.converged else np.nan * values

    def _summarise(self, values: np.ndarray, tails: list[float]) -> np.ndarray:
        return np.concatenate([values[:1], np.quantile(self._uncertain(values), tails, axis=0)])

    def _central(self) -> np.ndarray:
        return self._risks.draws[:1]

    def summary(self, *, level: float = 0.95, time_ratios: bool = False) -> pd.DataFrame:
        """transition, term, estimate, se, lower, upper, from the observed information.

        Sigma's interval is symmetric on the log scale. With `time_ratios`, the table has exp(β) for
        the covariates instead. A fixed sigma has no row.
        """
        position, covariance = self._maximum[:2]
        free = list(self._structure.layout.free)
        jacobian = self._structure.model_to_user[0][np.ix_(free, free)] * np.where(
            self._is_sigma, special.expit(position), 1
        )
        estimate = self._structure.reported(self._full(position[None]))[0]
        se = np.sqrt(np.diag(jacobian @ covariance @ jacobian.T))
        margins = special.ndtri(requests.tails(level))[:, None] * se
        with np.errstate(over="ignore"):
            bounds = np.where(
                self._is_sigma, estimate * np.exp(margins / np.where(self._is_sigma, estimate, 1)), estimate + margins
            )
            if time_ratios:
                estimate, se, bounds = np.exp(estimate), np.exp(estimate) * se, np.exp(bounds)
        table = self._structure.estimated().assign(estimate=estimate, se=se, lower=bounds[0], upper=bounds[1])
        return self._finish_summary(table, time_ratios)

    def criteria(self) -> dict[str, float]:
        """`loglik`, `aic` and `bic`, which counts the people with follow-up."""
        count, deviance = len(self._maximum.position), -2 * self.loglik
        return {"loglik": self.loglik, "aic": deviance + 2 * count, "bic": deviance + count * math.log(self._people)}

"""An ML fit's summary, bands, AIC, BIC and warnings, from the covariance and the verdict of `verdicts.py`."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.errors import caution, listing
from tsm_jax.inference.optimisers.maximum import Maximum
from tsm_jax.inference.samplers.interface import cholesky
from tsm_jax.quantities.results.result import Result

_BAND_DRAWS = 1000
_VERDICTS = {
    "unbounded": "The likelihood has no finite maximum: it keeps rising as {} runs away",
    "sigma to zero": "The likelihood has no maximum with a positive sigma: {} runs to zero",
    "flat": "The likelihood is flat or has no finite maximum in {}",
    "too few": "There are too few people to estimate {}",
    "imprecise": "Even the finest quadrature is not accurate at {}",
    "stalled": "The optimiser stopped while the likelihood was still rising in {}, which may have no finite maximum",
}


def band_noise(seed: int, free: int) -> np.ndarray:
    """A row of zeros, and then standard normals in opposite pairs."""
    noise = np.random.default_rng(seed).standard_normal((_BAND_DRAWS // 2, free))
    return np.vstack([np.zeros(free), noise, -noise])


@dataclass(frozen=True, eq=False)
class Optimum(Result):
    optimiser: str
    maximum: Maximum
    people: int
    """How many add to the likelihood."""

    @property
    def method(self) -> str:
        return self.optimiser

    @property
    def converged(self) -> bool:
        return self.maximum.verdict == "converged"

    def notes(self) -> list[str]:
        if self.converged:
            return self._of_second_mode()
        if self.maximum.verdict == "boundary":
            return [self._of_boundary()]
        culprits = self.maximum.culprits
        names = [" ".join(self.structure.names[self.structure.layout.free[i]]) for i in culprits]
        what = _VERDICTS[self.maximum.verdict].format(listing(names, 4) if culprits else "the parameters")
        remedy = "Use the Bayesian fit, or simplify the model: fix a parameter such as sigma, or leave out a part."
        return [caution("ML is not converged.", f"{what}.", remedy)]

    def _of_boundary(self) -> str:
        parts = self.structure.estimated()["transition"]
        limits = listing(f"{parts[i]}={int(self.maximum.position[i] > 0)}" for i in self.maximum.culprits)
        return caution(
            "ML is not converged.",
            f"The maximum lies on a boundary, at {limits}, where standard errors do not apply.",
            "Fix the part there for the other estimates, or use the Bayesian fit for an interval.",
        )

    def _of_second_mode(self) -> list[str]:
        if (second_mode := self.maximum.second_mode) is None:
            return []
        own = self.summary()
        where = self.differences(own["estimate"].to_numpy(), second_mode.parameters, own["se"].to_numpy())
        return [
            caution(
                "The likelihood has a second maximum, which the intervals leave out.",
                f"It is only {second_mode.weight:.2g} lower in its logarithm ({where}).",
                "Rule one out with what you know, by fixing a part.",
            )
        ]

    @cached_property
    def _is_sigma(self) -> np.ndarray:
        return np.isin(self.structure.layout.free, self.structure.layout.sigmas)

    def working_draws(self) -> np.ndarray:
        """The estimate, and then the draws for the bands."""
        position = self.maximum.position
        if not self.converged:
            return self.structure.fulls_at(position[None])
        return self.structure.fulls_at(
            position + band_noise(self.basis.seed, len(position)) @ cholesky(self.maximum.covariance).T
        )

    def summarise(self, values: np.ndarray, tails: list[float]) -> np.ndarray:
        return np.concatenate([values[:1], np.quantile(self.uncertain(values), tails, axis=0)])

    def uncertain(self, values: np.ndarray) -> np.ndarray:
        return values[1:] if self.converged else np.nan * values

    def central(self, count: int) -> slice:
        return slice(1)

    def estimates(self, tails: list[float], exponentiate: bool) -> pd.DataFrame:
        return self.structure.estimated().assign(**self.numbers(tails, exponentiate))

    def numbers(self, tails: list[float], exponentiate: bool = False) -> dict[str, np.ndarray]:
        structure, position, is_sigma = self.structure, self.maximum.position, self._is_sigma
        free = list(structure.layout.free)
        slopes = np.where(is_sigma, special.expit(position), 1)
        jacobian = structure.to_user.matrix[np.ix_(free, free)] * slopes
        (estimate,) = structure.reported(self.structure.fulls_at(position[None]))
        se = np.sqrt(np.diag(jacobian @ self.maximum.covariance @ jacobian.T))
        margins = special.ndtri(tails)[:, None] * se
        with np.errstate(over="ignore"):
            on_log_scale = estimate * np.exp(margins / np.where(is_sigma, estimate, 1))
            lower, upper = np.where(is_sigma, on_log_scale, estimate + margins)
            if exponentiate:
                estimate, lower, upper = np.exp([estimate, lower, upper])
                se = estimate * se
        return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}

    def criteria(self) -> dict[str, float]:
        loglik, count = self.maximum.loglik, len(self.maximum.position)
        if (effective := self.maximum.design_parameters) is not None:
            return {"loglik": loglik} | ({"aic": -2 * loglik + 2 * effective} if self.converged else {})
        return {"loglik": loglik, "aic": -2 * loglik + 2 * count, "bic": -2 * loglik + count * math.log(self.people)}

"""Descriptions of synthetic cohorts: true parameters, covariates and the screening process."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, Field, PositiveFloat, model_validator

from tsm_jax import limits
from tsm_jax.core.laws import LAWS, Time
from tsm_jax.core.parts import Times
from tsm_jax.errors import DataError, unknown
from tsm_jax.model.config import Document, Section
from tsm_jax.model.statement import AFT, Model, law_name

_TAKEN = ("left", "right", "state", "onset", "progression", "Intercept", "sigma")
_MAX_VISITS = 20_000


class Truth(Section):
    law: Annotated[str, AfterValidator(law_name)]
    beta: dict[str, float]
    """By term; a covariate that is left out has no effect."""
    sigma: PositiveFloat = 1.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if "Intercept" not in self.beta:
            raise ValueError("beta needs an Intercept.")
        if LAWS[self.law].sigma not in (None, self.sigma):
            raise ValueError(f"The {self.law} law fixes sigma. Leave sigma out, or use 'weibull'.")
        return self

    @property
    def scalars(self) -> dict[str, float]:
        return {"sigma": self.sigma}

    def time(self, covariates: pd.DataFrame) -> Time:
        slopes = [self.beta.get(name, 0.0) for name in covariates.columns]
        mu = self.beta["Intercept"] + covariates.to_numpy(float) @ np.array(slopes)
        return Time._make((LAWS[self.law].error, mu, np.array(self.sigma)))


class Covariate(Section):
    """Normal (mean, sd), uniform (low, high), Bernoulli (p), or exclusive 0/1 columns (shares)."""

    kind: Literal["normal", "uniform", "bernoulli", "dummies"]
    mean: float = 0.0
    sd: PositiveFloat = 1.0
    low: float = 0.0
    high: float = 1.0
    p: Annotated[float, Field(ge=0, le=1)] = 0.5
    shares: dict[str, PositiveFloat] = {}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.kind == "dummies") != bool(self.shares) or sum(self.shares.values()) > 1:
            raise ValueError("kind = 'dummies' needs shares that sum to at most 1, and no other kind takes them.")
        if self.low >= self.high:
            raise ValueError("low must be below high.")
        return self

    def draw(self, name: str, rng: np.random.Generator, n: int) -> dict[str, np.ndarray]:
        if self.kind == "normal":
            return {name: rng.normal(self.mean, self.sd, n)}
        if self.kind == "uniform":
            return {name: rng.uniform(self.low, self.high, n)}
        shares = self.shares or {name: self.p}
        group = np.searchsorted(np.cumsum(list(shares.values())), rng.random(n), side="right")
        return {column: (group == i).astype(int) for i, column in enumerate(shares)}


class Screening(Section):
    min_gap: PositiveFloat
    max_gap: PositiveFloat
    mean_follow_up: PositiveFloat
    max_time: PositiveFloat | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_gap < self.min_gap:
            raise ValueError("max_gap must be at least min_gap.")
        if min(10 * self.mean_follow_up, self.max_time or np.inf) > _MAX_VISITS * self.max_gap:
            raise ValueError("People would have many thousands of visits. Widen the gaps, or set max_time.")
        return self


class Scenario(Document):
    n: Annotated[int, Field(ge=1, le=limits.PEOPLE)] = 1000
    onset: Truth
    progression: Truth
    visits: Screening
    covariates: dict[str, Covariate] = {}
    loadings: tuple[float, float] = (0.0, 0.0)

    @property
    def columns(self) -> list[str]:
        return [column for name, covariate in self.covariates.items() for column in covariate.shares or [name]]

    @property
    def truths(self) -> dict[str, Truth]:
        """The true parts, by name."""
        return {name: value for name, value in self if isinstance(value, Truth)}

    def model(self) -> Model:
        """The true laws, with no covariates and the default priors."""
        parts: dict[str, Any] = {name: AFT(truth.law) for name, truth in self.truths.items()}
        return Model(**parts)

    def parameters(self) -> dict[tuple[str, str], float]:
        """Every true value, by part and term."""
        return {
            (name, term): value
            for name, truth in self.truths.items()
            for term, value in (dict.fromkeys(self.columns, 0.0) | truth.beta | truth.scalars).items()
        }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len({*self.columns, *_TAKEN}) < len(self.columns) + len(_TAKEN):
            raise ValueError(f"Covariates need distinct names, none of them {', '.join(_TAKEN)}.")
        for term in (term for truth in self.truths.values() for term in truth.beta):
            if term != "Intercept" and term not in self.columns:
                raise ValueError(unknown("term in beta:", term, self.columns))
        return self

    def times(self, covariates: pd.DataFrame) -> Times:
        return Times(**{name: truth.time(covariates) for name, truth in self.truths.items()})

    def draw_covariates(self, rng: np.random.Generator, n: int) -> pd.DataFrame:
        drawn = [covariate.draw(name, rng, n) for name, covariate in self.covariates.items()]
        return pd.DataFrame({name: values for group in drawn for name, values in group.items()}, index=range(n))


def _paper(covariates: bool, max_gap: float, mean_follow_up: float) -> dict[str, Any]:
    slopes = {"z1": 0.5, "z2": 0.5} if covariates else {}
    return {
        "onset": {"law": "lognormal", "beta": {"Intercept": 3.0, **slopes}, "sigma": 0.2},
        "progression": {"law": "lognormal", "beta": {"Intercept": 1.2, **slopes}, "sigma": 0.3},
        "covariates": {"z1": {"kind": "normal"}, "z2": {"kind": "bernoulli"}} if covariates else {},
        "visits": {"min_gap": 1, "max_gap": max_gap, "mean_follow_up": mean_follow_up},
    }


_HPV_TERMS = ("Intercept", "age_z", "hpv16", "hpv18", "hpv31")

BUILT_IN = {
    "p0-medium": _paper(False, 8, 40),
    "p2-medium": _paper(True, 8.7, 56),
    "p0-strong": _paper(False, 7, 20),
    "p2-strong": _paper(True, 6.5, 26.1),
    # Synthetic. The parameters are the paper's posterior medians for POBASCAM, whose records are not
    # public. The visits are invented, to resemble its table of follow-up times.
    "hpv": {
        "n": 1454,
        "onset": {
            "law": "lognormal",
            "beta": dict(zip(_HPV_TERMS, (7.94, 0.83, -3.04, -1.40, -1.37), strict=True)),
            "sigma": 4.96,
        },
        "progression": {
            "law": "loglogistic",
            "beta": dict(zip(_HPV_TERMS, (-0.02, -0.34, -2.12, -0.47, -0.33), strict=True)),
            "sigma": 2.71,
        },
        "covariates": {
            "age_z": {"kind": "normal"},
            "type": {"kind": "dummies", "shares": {"hpv16": 0.280, "hpv18": 0.091, "hpv31": 0.156}},
        },
        "visits": {"min_gap": 1.5, "max_gap": 6, "mean_follow_up": 12, "max_time": 14.3},
    },
}


def load_scenario(source: str | os.PathLike[str] | Mapping[str, Any]) -> Scenario:
    """A built-in scenario, a TOML file, or a mapping of the same shape."""
    if isinstance(source, str) and source in BUILT_IN:
        return Scenario.load(BUILT_IN[source])
    if isinstance(source, str) and not Path(source).suffix and not Path(source).is_file():
        raise DataError(f"{unknown('scenario', source, BUILT_IN)} Or give a TOML file.")
    return Scenario.load(source)

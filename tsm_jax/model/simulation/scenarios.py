"""The keys and checks of a scenario whose truth is a `Model`: true parameters, covariates and the plan of visits."""

from collections.abc import Callable, Mapping
from itertools import repeat
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, NonNegativeFloat, PositiveFloat, field_validator, model_validator

from tsm_jax import limits
from tsm_jax.core.arrays import namespace
from tsm_jax.core.chances import LINKS, Chance
from tsm_jax.core.laws import LAWS, Time
from tsm_jax.core.likelihoods.course import SENSITIVITIES, Course
from tsm_jax.errors import unknown
from tsm_jax.model.config import NO_LAW, Document, Section, number_or
from tsm_jax.model.regressions import AFT, Probability, law_name
from tsm_jax.model.statement import PROBABILITIES, Model, extensions

_TAKEN = ("left", "right", "state", "onset", "progression", "Intercept", "sigma")
_MAX_VISITS = 20_000


Columns = dict[str, Any]
"""Covariates by name, in NumPy or in JAX. `Intercept`, which is all ones, is among them."""


def predictor(beta: Mapping[str, float], covariates: Columns) -> Any:
    slopes = sum(slope * covariates[name] for name, slope in beta.items() if name != "Intercept")
    return beta["Intercept"] * covariates["Intercept"] + slopes


def _with_intercept(beta: dict[str, float]) -> dict[str, float]:
    if "Intercept" not in beta:
        raise ValueError("beta needs an Intercept.")
    return beta


Beta = Annotated[dict[str, float], AfterValidator(_with_intercept)]
"""By term; a covariate that is left out has no effect."""


class Truth(Section):
    law: Annotated[str, AfterValidator(law_name)]
    beta: Beta
    sigma: PositiveFloat = 1.0
    shape: float | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if LAWS[self.law].sigma not in (None, self.sigma):
            raise ValueError(f"The {self.law} law fixes sigma. Leave sigma out, or use 'weibull'.")
        if (self.shape is None) == ("shape" in self.scalars) or ("shape" in self.scalars and "shape" in self.beta):
            raise ValueError("The gengamma law needs a shape, and no covariate of that name. No other law takes one.")
        return self

    @property
    def scalars(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in LAWS[self.law].scalars}

    def given(self, covariates: Columns) -> Time:
        numbers: list[Any] = [predictor(self.beta, covariates), *map(np.array, self.scalars.values())]
        return Time(LAWS[self.law].error, *numbers)

    def stated(self) -> AFT:
        return AFT(self.law)


class TrueProbability(Section):
    link: Literal["logit", "probit"] = "logit"
    beta: Beta

    @property
    def scalars(self) -> dict[str, float]:
        return {}

    def given(self, covariates: Columns) -> Chance:
        return Chance(self.link, predictor(self.beta, covariates))

    def stated(self) -> Probability:
        return Probability([term for term in self.beta if term != "Intercept"], link=self.link)


_Share = Annotated[float, Field(ge=0, le=1)]
_TrueShare = Annotated[TrueProbability | _Share | None, number_or(TrueProbability)]


class Covariate(Section):
    """Normal (mean, sd), uniform (low, high), Bernoulli (p), or exclusive 0/1 columns (shares)."""

    kind: Literal["normal", "uniform", "bernoulli", "dummies"]
    mean: float = 0.0
    sd: PositiveFloat = 1.0
    low: float = 0.0
    high: float = 1.0
    p: _Share = 0.5
    shares: dict[str, PositiveFloat] = {}
    per_visit: bool = False
    """Drawn anew at each visit, for a sensitivity."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.kind == "dummies") != bool(self.shares) or sum(self.shares.values()) > 1:
            raise ValueError("kind = 'dummies' needs shares that sum to at most 1, and no other kind takes them.")
        if self.low >= self.high:
            raise ValueError("low must be below high.")
        return self

    def draw(self, name: str, rng: Any, n: int) -> Columns:
        if self.kind == "normal":
            return {name: rng.normal(self.mean, self.sd, n)}
        if self.kind == "uniform":
            return {name: rng.uniform(self.low, self.high, n)}
        shares, uniform = self.shares or {name: self.p}, rng.random(n)
        group = namespace(uniform).searchsorted(np.cumsum(list(shares.values())), uniform, side="right")
        return {column: (group == i).astype(int) for i, column in enumerate(shares)}


class Screening(Section):
    min_gap: PositiveFloat
    max_gap: PositiveFloat
    mean_follow_up: PositiveFloat
    max_time: PositiveFloat | None = None
    first: tuple[NonNegativeFloat, NonNegativeFloat] | None = None
    """The range of the time at which people join, with a visit. Otherwise they join at 0, and wait for a gap."""
    tested_first: _Share = 1.0
    """The share who are tested at that visit."""
    truncated: bool = False
    baseline_age: float | None = None
    """If given, the table of visits has ages and not times."""
    decimals: Annotated[int, Field(ge=0, le=10)] | None = None
    """To which the times of visits are rounded."""

    @property
    def clock(self) -> str:
        """The name of the column of times."""
        return "time" if self.baseline_age is None else "age"

    @property
    def is_papers(self) -> bool:
        return self.model_dump(exclude_defaults=True).keys() <= {"min_gap", "max_gap", "mean_follow_up", "max_time"}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.max_gap < self.min_gap:
            raise ValueError("max_gap must be at least min_gap.")
        if self.first and not self.first[0] <= self.first[1] <= (self.max_time or np.inf):
            raise ValueError("first must be a range, as in [0, 0] or [20, 35], that ends by max_time.")
        if self.decimals is not None and self.min_gap <= 10.0**-self.decimals:
            raise ValueError("With so few decimals, two visits could fall on one time. Raise decimals or min_gap.")
        if min(10 * self.mean_follow_up, self.max_time or np.inf) > _MAX_VISITS * self.max_gap:
            raise ValueError("People would have many thousands of visits. Widen the gaps, or set max_time.")
        return self


class Population(Document):
    """The covariates of a scenario of either kind."""

    covariates: dict[str, Covariate] = {}

    def _columns(self, per_visit: bool) -> list[str]:
        chosen = {name: each for name, each in self.covariates.items() if each.per_visit == per_visit}
        return [column for name, covariate in chosen.items() for column in covariate.shares or [name]]

    @property
    def columns(self) -> list[str]:
        """A person's own."""
        return self._columns(per_visit=False)

    @property
    def visit_columns(self) -> list[str]:
        return self._columns(per_visit=True)

    @property
    def all_columns(self) -> list[str]:
        return [*self.columns, *self.visit_columns]

    def draw_covariates(self, rng: Any, n: int, per_visit: bool = False) -> Columns:
        drawn = [each.draw(name, rng, n) for name, each in self.covariates.items() if each.per_visit == per_visit]
        own = {name: values for group in drawn for name, values in group.items()}
        return own if per_visit else own | {"Intercept": np.ones(n)}


class Scenario(Population):
    n: Annotated[int, Field(ge=1, le=limits.PEOPLE)] = 1000
    onset: Truth
    progression: Truth | None
    visits: Screening
    loadings: tuple[float, float] = (0.0, 0.0)
    test_sensitivity: _TrueShare = None
    state3_sensitivity: _TrueShare = None
    prevalent: _TrueShare = None
    prevalent_state3: _TrueShare = None
    immune: _TrueShare = None
    indolent: _TrueShare = None
    symptomatic: bool = False

    @field_validator("progression", mode="before")
    @classmethod
    def _two_states(cls, table: Any) -> Any:
        return None if isinstance(table, Mapping) and table.get("law") == NO_LAW else table

    @property
    def truths(self) -> dict[str, Truth | TrueProbability]:
        """The true parts, by name; but not a probability of exactly 0 or 1."""
        found: dict[str, Truth | TrueProbability] = {}
        for name, value in self:
            if name in PROBABILITIES and isinstance(value, float) and 0 < value < 1:
                value = TrueProbability(beta={"Intercept": LINKS["logit"].from_probability(value)})
            if isinstance(value, Truth | TrueProbability):
                found[name] = value
        return found

    @property
    def _certain(self) -> dict[str, float]:
        return {name: value for name in PROBABILITIES if (value := getattr(self, name)) in (0, 1)}

    @property
    def has_histories(self) -> bool:
        """Whether it gives a table of visits, and not one row per person."""
        return bool(extensions(self.model())) or not self.visits.is_papers or self.columns != self.all_columns

    def model(self) -> Model:
        """The true laws and parts, with the default priors. The transitions have no covariates."""
        parts: dict[str, Any] = {"progression": None, "prevalent_state3": 0.0 if self.prevalent else None}
        parts |= self._certain | {name: truth.stated() for name, truth in self.truths.items()}
        return Model(**parts, symptomatic=self.symptomatic)

    def parameters(self) -> dict[tuple[str, str], float]:
        """Every true value, by part and term."""
        return {
            (name, term): value
            for name, truth in self.truths.items()
            for term, value in (dict.fromkeys(self.all_columns, 0.0) | truth.beta | truth.scalars).items()
        }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        taken = (*_TAKEN, *(("id", self.visits.clock, "finding") if self.has_histories else ()))
        if len({*self.all_columns, *taken}) < len(self.all_columns) + len(taken):
            raise ValueError(f"Covariates need distinct names, none of them {', '.join(taken)}.")
        for name, truth in self.truths.items():
            columns = self.all_columns if name in SENSITIVITIES else self.columns
            for term in (term for term in truth.beta if term not in ("Intercept", *columns)):
                raise ValueError(unknown("term in beta:", term, columns))
        if self.progression is None and self.loadings[1]:
            raise ValueError("With no progression, the second loading must be 0.")
        return self

    @property
    def part(self) -> Callable[[str, Columns], Any]:
        """From a part's name to its value for some people or tests, or to None if there is no such part."""
        truths, certain = self.truths, {name: Chance.fixed_at(value) for name, value in self._certain.items()}
        return lambda name, covariates: truths[name].given(covariates) if name in truths else certain.get(name)

    def course(self, covariates: Columns) -> Course:
        return Course(*map(self.part, Course._fields, repeat(covariates)))

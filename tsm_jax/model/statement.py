"""The model as the user states it: a sequence of named parts."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from numbers import Real
from typing import Any

from tsm_jax import limits
from tsm_jax.core.laws import LAWS
from tsm_jax.core.parts import Part, Transition
from tsm_jax.core.priors import DEFAULT_LAM, FAMILIES, SETTINGS
from tsm_jax.errors import DataError, choose, whole, within
from tsm_jax.model import distributions

_SPELLINGS = {"loglog": "loglogistic", "exp": "exponential"}
_OF_THE_PRIOR = (*SETTINGS, "priors", "median", "time_ratios")


def law_name(name: object) -> str:
    """A law's name, however it is cased or hyphenated; BayesTSM's "loglog" too."""
    plain = name.strip().lower().replace("-", "") if isinstance(name, str) else name
    return choose("law", _SPELLINGS.get(str(plain), plain), LAWS)


def _as_range(name: str, pair: Any) -> tuple[float, float]:
    if not hasattr(pair, "__len__") or len(pair) != 2 or not within(name, pair[0]) < within(name, pair[1]):
        raise DataError(f"{name} needs a 95% range of two rising numbers above 0, such as (0.5, 2), not {pair!r}.")
    return float(pair[0]), float(pair[1])


class Regression(ABC):
    """One part of a model, as a frozen dataclass with these fields, and one for each scalar that can be fixed."""

    formula: str | Sequence[str] | None
    tau: float
    lam: float
    beta_scale: float
    priors: Mapping[str, Any]

    @abstractmethod
    def _as_part(self, name: str, columns: int, start: int) -> Part: ...

    def _fixed(self) -> dict[str, float]:
        return {}

    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {}


@dataclass(frozen=True)
class AFT(Regression):
    """One transition: log(time) = design @ β + σ × error.

    Args:
        law: "exponential", "weibull", "loglogistic" or "lognormal".
        formula: covariates, as in "age + C(site) + bs(bmi, df=4)", or a list of column names.
            There is always an intercept.
        sigma: fix σ at this value instead of estimating it.
        tau: degrees of freedom (τ) of the Student-t prior on each coefficient.
        lam: scale (λ) of the prior on σ.
        beta_scale: multiplies the scale of the Student-t prior.
        priors: NumPyro distributions that replace the default, by term. They apply to standardised
            units unless the model says otherwise.
        median: a prior in your own unit of time, for the median time of a person with average
            covariates: a 95% range such as (5, 20), or 10 for "about ten", which means the same.
        time_ratios: priors in your own units for the effects, as 95% ranges of exp(β) by term.
    """

    law: str
    formula: str | Sequence[str] | None = None
    _: KW_ONLY
    sigma: float | None = None
    tau: float = 4.0
    lam: float = DEFAULT_LAM
    beta_scale: float = 1.0
    priors: Mapping[str, Any] = field(default_factory=dict)
    median: float | tuple[float, float] | None = None
    time_ratios: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        settled: dict[str, Any] = {name: within(name, getattr(self, name)) for name in ("tau", "lam", "beta_scale")}
        settled["law"] = law = law_name(self.law)
        if self.sigma is not None:
            settled["sigma"] = within("sigma", self.sigma)
            if LAWS[law].sigma not in (None, self.sigma):
                raise DataError(f"The {law} law fixes sigma at {LAWS[law].sigma:g}. For another value, use 'weibull'.")
        if isinstance(self.formula, list | tuple) and all(isinstance(name, str) for name in self.formula):
            settled["formula"] = tuple(self.formula)
        elif not isinstance(self.formula, str | None):
            raise DataError(
                f"formula must be text such as 'age + sex', or a list of column names, not {self.formula!r}."
            )
        if not isinstance(self.priors, Mapping):
            raise DataError("priors must map terms to NumPyro distributions, as in {'age': dist.Normal(0, 1)}.")
        settled["priors"] = dict(self.priors)
        for term, prior in self.priors.items():
            distributions.support(term, prior)
        for name, value in (settled | self._in_own_units()).items():
            object.__setattr__(self, name, value)

    def _in_own_units(self) -> dict[str, Any]:
        if not isinstance(self.time_ratios, Mapping):
            raise DataError("time_ratios must map terms to 95% ranges, as in {'smoker': (0.3, 0.9)}.")
        ratios = {term: _as_range(f"The time ratio of {term!r}", pair) for term, pair in self.time_ratios.items()}
        median: Any = self.median
        if median is not None:
            about = isinstance(median, Real)
            median = _as_range("median", (within("median", median) / 2, 2 * median) if about else median)
        if twice := [term for term in self.priors if term in ratios or (term == "Intercept" and median)]:
            raise DataError(f"{twice[0]!r} has a prior in priors=, and another in your own units. Keep one.")
        return {"median": median, "time_ratios": ratios}

    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {**self.time_ratios, **({"Intercept": self.median} if isinstance(self.median, tuple) else {})}

    def _as_part(self, name: str, columns: int, start: int) -> Part:
        return Transition(name, self.law, columns, start)

    def _fixed(self) -> dict[str, float]:
        sigma = LAWS[self.law].sigma or self.sigma
        return {} if sigma is None else {"sigma": sigma}


@dataclass(frozen=True)
class Model:
    """The three-state model.

    Args:
        onset: the time from state 1 to state 2 (x).
        progression: the time from state 2 to state 3 (t).
        standardize: apply the priors after dividing time by the median follow-up and centring and
            scaling continuous columns, so that units do not matter. If false, they apply to the
            columns as given, as in the paper. Estimates are in the user's units either way.
        loadings: (β_xw, β_tw), the assumed effects of an unobserved standard normal common cause
            w on the two log times. It is integrated out.
        fixed_draw: a seed. Draw w once and hold it fixed while fitting, as the paper does. Such a w
            is unrelated to people's outcomes and acts as noise, so use it only to reproduce the paper.
        prior: "paper", or "scaled", whose intervals also cover in small cohorts. Use "scaled"
            unless you are reproducing the paper.
    """

    onset: AFT
    progression: AFT
    standardize: bool = True
    _: KW_ONLY
    loadings: tuple[float, float] | None = None
    fixed_draw: int | None = None
    prior: str = "paper"

    def __post_init__(self) -> None:
        for name in ("onset", "progression"):
            if not isinstance(getattr(self, name), AFT):
                raise DataError(
                    f"{name} must be an AFT, as in {name}=tsm.AFT('weibull', 'age'), not {getattr(self, name)!r}."
                )
        choose("prior", self.prior, FAMILIES)
        if self.standardize not in (True, False):
            raise DataError(f"standardize must be True or False, not {self.standardize!r}.")
        object.__setattr__(self, "standardize", bool(self.standardize))
        if self.loadings is not None:
            if not hasattr(self.loadings, "__len__") or len(self.loadings) != 2:
                raise DataError(f"loadings must be two numbers, for onset and progression, not {self.loadings!r}.")
            pair = tuple(within("A loading", value, -100, 100) for value in self.loadings)
            object.__setattr__(self, "loadings", pair if any(pair) else None)
        if self.fixed_draw is not None:
            object.__setattr__(self, "fixed_draw", whole("fixed_draw", self.fixed_draw, 0, limits.SEED))


def regressions(model: Model) -> dict[str, Regression]:
    """The model's parts by name. Their order is that of its fields, and every table and file keeps it."""
    values = {each.name: getattr(model, each.name) for each in fields(model)}
    return {name: value for name, value in values.items() if isinstance(value, Regression)}


def with_each(model: Model, change: Callable[[Any], Regression]) -> Model:
    """The model with the same change to every part."""
    changed: dict[str, Any] = {name: change(stated) for name, stated in regressions(model).items()}
    return replace(model, **changed)


def with_settings(model: Model, **settings: Any) -> Model:
    return with_each(model, lambda stated: replace(stated, **settings))


def lay_out(model: Model, columns: Sequence[int]) -> tuple[Part, ...]:
    """The parts one after another in the full vector, given how many design columns each has."""
    parts: list[Part] = []
    for (name, stated), width in zip(regressions(model).items(), columns, strict=True):
        parts.append(stated._as_part(name, width, parts[-1].entries.stop if parts else 0))
    return tuple(parts)


def fixed_terms(model: Model) -> dict[tuple[str, str], float]:
    """By part and name, the scalars that the user or the law fixes."""
    return {(name, term): value for name, s in regressions(model).items() for term, value in s._fixed().items()}


def own_ranges(model: Model) -> dict[tuple[str, str], tuple[float, float]]:
    """By part and term, the 95% ranges that priors in the user's units state. An intercept's is of the median time."""
    return {(name, term): pair for name, s in regressions(model).items() for term, pair in s._ranges().items()}


def with_default_priors(stated: Any) -> Regression:
    kept = {each.name: getattr(stated, each.name) for each in fields(stated) if each.name not in _OF_THE_PRIOR}
    return type(stated)(**kept)


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise DataError(f"model must be a tsm.Model, not {type(model).__name__}. The model comes first, then the data.")
    return model


def without_priors(model: Model) -> Model:
    """The same likelihood. Its maximum does not depend on priors or units, so the easiest are used."""
    return replace(with_each(check_model(model), with_default_priors), standardize=True, prior="paper")

"""The model as the user states it: a sequence of named parts."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Any

from tsm_jax import limits
from tsm_jax.core.laws import LAWS
from tsm_jax.core.parts import Part, Transition
from tsm_jax.core.priors import SETTINGS
from tsm_jax.errors import DataError, choose, whole, within
from tsm_jax.model import distributions

_SPELLINGS = {"loglog": "loglogistic", "exp": "exponential"}


def law_name(name: object) -> str:
    """A law's name, however it is cased or hyphenated; BayesTSM's "loglog" too."""
    plain = name.strip().lower().replace("-", "") if isinstance(name, str) else name
    return choose("law", _SPELLINGS.get(str(plain), plain), LAWS)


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


@dataclass(frozen=True)
class AFT(Regression):
    """One transition: log(time) = design @ β + σ × error.

    Args:
        law: "exponential", "weibull", "loglogistic" or "lognormal".
        formula: covariates, as in "age + C(site) + bs(bmi, df=4)", or a list of column names.
            There is always an intercept.
        sigma: fix σ at this value instead of estimating it.
        tau: degrees of freedom (τ) of the Student-t prior on each coefficient.
        lam: scale (λ) of the half-normal prior on σ.
        beta_scale: scale of the Student-t prior.
        priors: NumPyro distributions that replace the default, by term.
    """

    law: str
    formula: str | Sequence[str] | None = None
    _: KW_ONLY
    sigma: float | None = None
    tau: float = 4.0
    lam: float = math.sqrt(10)
    beta_scale: float = 1.0
    priors: Mapping[str, Any] = field(default_factory=dict)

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
        for name, value in settled.items():
            object.__setattr__(self, name, value)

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
    """

    onset: AFT
    progression: AFT
    standardize: bool = True
    _: KW_ONLY
    loadings: tuple[float, float] | None = None
    fixed_draw: int | None = None

    def __post_init__(self) -> None:
        for name in ("onset", "progression"):
            if not isinstance(getattr(self, name), AFT):
                raise DataError(
                    f"{name} must be an AFT, as in {name}=tsm.AFT('weibull', 'age'), not {getattr(self, name)!r}."
                )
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


def check_model(model: object) -> Model:
    if not isinstance(model, Model):
        raise DataError(f"model must be a tsm.Model, not {type(model).__name__}. The model comes first, then the data.")
    return model


def without_priors(model: Model) -> Model:
    """The same likelihood. Its maximum does not depend on priors or units, so the easiest are used."""

    def plain(stated: Any) -> Regression:
        defaults = {each.name: each.default for each in fields(stated) if each.name in SETTINGS}
        return replace(stated, priors={}, **defaults)

    return replace(with_each(check_model(model), plain), standardize=True)

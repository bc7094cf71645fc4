"""`AFT`, `Piecewise` and `Probability`: one part as the user states it, with its prior's defaults and its checks."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import pairwise
from numbers import Real
from typing import Any

from tsm_jax import limits
from tsm_jax.core.chances import LINKS
from tsm_jax.core.laws import LAWS
from tsm_jax.core.parts import Part, PiecewiseHazard, Share, Transition
from tsm_jax.core.priors import DEFAULT_LAM
from tsm_jax.errors import DataError, choose, within
from tsm_jax.model.priors import distributions

_SPELLINGS = {"loglog": "loglogistic", "exp": "exponential"}
_MOST_SHAPE = 10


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
    beta_scale: float
    priors: Mapping[str, Any]
    fixed: Mapping[str, float]

    @abstractmethod
    def _as_part(self, name: str, columns: int, start: int, time_scale: float) -> Part: ...

    def _settled(self) -> dict[str, Any]:
        """The shared fields, checked and in their plain form."""
        settled: dict[str, Any] = {name: within(name, getattr(self, name)) for name in ("tau", "beta_scale")}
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
        if not isinstance(self.fixed, Mapping) or {"sigma", "shape"} & self.fixed.keys():
            raise DataError("fixed must map terms to their coefficients, as in {'age': 0.02}. For sigma, give sigma=.")
        settled["fixed"] = {term: within(f"The fixed {term}", v, -1e12, 1e12) for term, v in self.fixed.items()}
        return settled

    def _fixed(self) -> dict[str, float]:
        return dict(self.fixed)

    def _ranges(self) -> dict[str, tuple[float, float]]:
        return {}


@dataclass(frozen=True)
class AFT(Regression):
    """One transition: log(time) = design @ β + σ × error.

    Args:
        law: "exponential", "weibull", "loglogistic", "lognormal", "gamma" or "gengamma".
        formula: covariates, as in "age + C(site) + bs(bmi, df=4)", or a list of column names.
            There is always an intercept.
        sigma: fix σ at this value instead of estimating it.
        shape: fix the shape of "gengamma", which is lognormal at 0 and Weibull at 1.
        tau: degrees of freedom (τ) of the Student-t prior on each coefficient.
        lam: scale (λ) of the prior on σ.
        beta_scale: multiplies the scale of the Student-t prior.
        priors: NumPyro distributions that replace the default, by term. They apply to standardised
            units unless the model says otherwise.
        median: a prior in your own unit of time, for the median time of a person with average
            covariates: a 95% range such as (5, 20), or 10 for "about ten", which means the same.
        time_ratios: priors in your own units for the effects, as 95% ranges of exp(β) by term.
        fixed: coefficients that are known, by term, in your own units.
        clock: in a `Multistate`, "entry" counts from entry into the state. "baseline" gives a hazard by the time since
            baseline, such as age, whenever the state was entered.
        never: in a `Multistate`, the chance that this way out is closed for a stay.
    """

    law: str
    formula: str | Sequence[str] | None = None
    _: KW_ONLY
    sigma: float | None = None
    shape: float | None = None
    tau: float = 4.0
    lam: float = DEFAULT_LAM
    beta_scale: float = 1.0
    priors: Mapping[str, Any] = field(default_factory=dict)
    median: float | tuple[float, float] | None = None
    time_ratios: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    clock: str = "entry"
    never: "Probability | float | None" = None

    def __post_init__(self) -> None:
        settled = self._settled() | {"lam": within("lam", self.lam)}
        settled["law"] = law = law_name(self.law)
        settled["never"] = None if self.never is None else as_probability("never", self.never)
        if choose("clock", self.clock, ("entry", "baseline")) == "baseline" and self.never is not None:
            raise DataError("never is a chance for one stay, so it needs clock='entry'. Leave one of the two out.")
        if self.sigma is not None:
            settled["sigma"] = within("sigma", self.sigma)
            if LAWS[law].sigma not in (None, self.sigma):
                raise DataError(f"The {law} law fixes sigma at {LAWS[law].sigma:g}. For another value, use 'weibull'.")
        if self.shape is not None:
            settled["shape"] = within("shape", self.shape, -_MOST_SHAPE, _MOST_SHAPE)
            if "shape" not in LAWS[law].scalars:
                raise DataError(f"The {law} law has no term shape. Leave it out, or use 'gengamma'.")
        if self.median is not None and LAWS[law].is_shaped:
            raise DataError(
                f"The median of the {law} law also moves with its shape, so median= cannot state a prior for it. "
                "Give priors={'Intercept': ...} instead."
            )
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

    def _as_part(self, name: str, columns: int, start: int, time_scale: float) -> Part:
        return Transition(name, self.law, columns, start)

    def _fixed(self) -> dict[str, float]:
        values = {"sigma": LAWS[self.law].sigma or self.sigma, "shape": self.shape}
        return super()._fixed() | {name: value for name, value in values.items() if value is not None}


@dataclass(frozen=True)
class Probability(Regression):
    """A part that is a probability to be estimated: link(p) = design @ β.

    Args:
        formula: covariates, as for `AFT`. That of a sensitivity reads each visit's own row.
        link: "logit" or "probit".
        mean, sd: a Beta prior for the probability at the intercept. By default that is uniform. With
            `standardize`, the intercept is for average continuous columns, and the reference levels.
        tau, beta_scale: of the Student-t prior on each slope, as for `AFT`.
        priors: NumPyro distributions that replace the default, by term, on the link scale.
        fixed: coefficients that are known, by term, in your own units and on the link scale.
    """

    formula: str | Sequence[str] | None = None
    _: KW_ONLY
    link: str = "logit"
    mean: float | None = None
    sd: float | None = None
    tau: float = 4.0
    beta_scale: float = 1.0
    priors: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        choose("link", self.link, LINKS)
        if isinstance(self.formula, Real):
            raise DataError(
                f"To fix a part, give the model the plain number {self.formula}. For a prior, give mean and sd."
            )
        settled = self._settled()
        if (self.mean is None) != (self.sd is None):
            raise DataError("A Beta prior needs both mean and sd. To fix the part instead, give it a plain number.")
        if self.mean is not None:
            settled["mean"] = mean = within("mean", self.mean, 0, 1)
            settled["sd"] = within(f"With a mean of {mean:g}, sd", self.sd, 0, (mean * (1 - mean)) ** 0.5)
            if "Intercept" in (*self.priors, *self.fixed):
                raise DataError("'Intercept' has a prior by mean and sd, and is in priors= or fixed= too. Keep one.")
        for name, value in settled.items():
            object.__setattr__(self, name, value)

    def _as_part(self, name: str, columns: int, start: int, time_scale: float) -> Part:
        return Share(name, self.link, columns, start)


@dataclass(frozen=True)
class Piecewise(Regression):
    """A transition whose hazard is constant between breaks: log(hazard) = design @ β + a step at each break.

    The intercept is the log hazard of the first piece, and the other coefficients are log hazard ratios. The steps'
    prior shrinks towards a smooth curve, so many breaks are safe. The other arguments are as for `AFT`.

    Args:
        breaks: rising times on its clock.
        clock: "baseline", as by age; or in a `Multistate` "entry", as by the years since a diagnosis. After a
            diagnosis it must be stated, and elsewhere it is "baseline" by default.
        beta_scale: also multiplies the scale of the steps' prior.
        never: the chance that this way out is closed. On the baseline clock, only for a state that people are in from
            baseline alone.
    """

    breaks: Sequence[float]
    formula: str | Sequence[str] | None = None
    _: KW_ONLY
    tau: float = 4.0
    beta_scale: float = 1.0
    priors: Mapping[str, Any] = field(default_factory=dict)
    fixed: Mapping[str, float] = field(default_factory=dict)
    clock: str | None = None
    never: Probability | float | None = None

    def __post_init__(self) -> None:
        choose("clock", self.clock or "baseline", ("entry", "baseline"))
        given = [self.breaks] if isinstance(self.breaks, Real | str) else self.breaks
        breaks = tuple(within("A break", time) for time in given) if isinstance(given, Iterable) else None
        if breaks is None or len(breaks) > limits.BREAKS or any(a >= b for a, b in pairwise(breaks)):
            raise DataError(f"breaks must be at most {limits.BREAKS} rising times, not {str(self.breaks)[:60]}.")
        never = None if self.never is None else as_probability("never", self.never)
        for name, value in (self._settled() | {"breaks": breaks, "never": never}).items():
            object.__setattr__(self, name, value)

    def _as_part(self, name: str, columns: int, start: int, time_scale: float) -> Part:
        return PiecewiseHazard(name, "piecewise", columns, start, tuple(self.breaks), time_scale)


def as_probability(name: str, value: Any) -> Probability | float:
    if isinstance(value, Probability):
        return value
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 <= float(value) <= 1:
        raise DataError(f"{name} must be tsm.Probability(...) to estimate it, or a number from 0 to 1, not {value!r}.")
    return float(value)


def as_part(stated: Regression, name: str, columns: int, start: int, time_scale: float) -> Part:
    return stated._as_part(name, columns, start, time_scale)


def fixed_values(stated: Regression) -> dict[str, float]:
    """Those that the user or the law fixes."""
    return stated._fixed()


def stated_ranges(stated: Regression) -> dict[str, tuple[float, float]]:
    """By term, the 95% ranges that priors in the user's units state. An intercept's is of the median time."""
    return stated._ranges()


def beta_shapes(stated: Regression) -> tuple[float, float] | None:
    """Those of the Beta prior at the intercept, if it has one."""
    if not isinstance(stated, Probability) or "Intercept" in (*stated.priors, *stated.fixed):
        return None
    if stated.mean is None or stated.sd is None:
        return 1.0, 1.0
    size = stated.mean * (1 - stated.mean) / stated.sd**2 - 1
    return size * stated.mean, size * (1 - stated.mean)

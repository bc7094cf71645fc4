"""`Model`, as the user states it: its parts and arguments, and the combinations of them that are refused."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, TypeVar, cast

from tsm_jax import limits
from tsm_jax.core.parts import TRANSITIONS, Part
from tsm_jax.core.priors import FAMILIES, SETTINGS
from tsm_jax.errors import DataError, choose, listing, whole, within, yes_or_no
from tsm_jax.model.graphs import multistate, three_states
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.regressions import (
    AFT,
    Piecewise,
    Probability,
    Regression,
    as_part,
    as_probability,
    fixed_values,
    stated_ranges,
)

_OF_THE_PRIOR = (*SETTINGS, "priors", "median", "time_ratios", "mean", "sd")
_USELESS = {"test_sensitivity": 0, "state3_sensitivity": 0, "prevalent": 1, "immune": 1, "indolent": 1}
"""The values that leave nothing to estimate a transition from."""


def _probability(name: str, value: Any) -> Probability | float | None:
    if value is None:
        return None
    value = as_probability(name, value)
    if value == _USELESS.get(name):
        raise DataError(f"With {name}={value:g}, the data could say nothing of a transition. Give another value.")
    return value


@dataclass(frozen=True)
class Model:
    """The model. With only `onset` and `progression`, it is the paper's.

    Each of the six probabilities is a `Probability` to estimate, a number to fix it at, or left out.

    Args:
        onset: the time from state 1 to state 2 (x), as an `AFT` or a `Piecewise`.
        progression: the time from state 2 to state 3 (t). None gives two states, with findings 2 and 3 pooled.
        standardize: apply the priors after dividing time by the median follow-up and centring and
            scaling continuous columns, so that units do not matter. If false, they apply to the
            columns as given, as in the paper. Estimates are in the user's units either way.
        loadings: (β_xw, β_tw), the assumed effects of an unobserved standard normal common cause
            w on the two log times. It is integrated out.
        fixed_draw: a seed. Draw w once and hold it fixed while fitting, as the paper does. Such a w
            is unrelated to people's outcomes and acts as noise, so use it only to reproduce the paper.
        prior: "scaled", whose intervals also cover in small cohorts; or "paper", to reproduce the paper.
        test_sensitivity: the chance that a test finds state 2; otherwise 1.
        state3_sensitivity: the chance that a test finds state 3; otherwise the same.
        prevalent: the share whose onset lies before baseline. Their progression starts at baseline.
        prevalent_state3: of those, the share already in state 3. It is estimated unless given.
        immune: of the others, the share who never have onset.
        indolent: of those in state 2, the share who never progress.
        symptomatic: state 3 shows itself when it starts, so a state-3 row is its exact time.
    """

    onset: AFT | Piecewise
    progression: AFT | None
    standardize: bool = True
    _: KW_ONLY
    loadings: tuple[float, float] | None = None
    fixed_draw: int | None = None
    prior: str = "scaled"
    test_sensitivity: Probability | float | None = None
    state3_sensitivity: Probability | float | None = None
    prevalent: Probability | float | None = None
    prevalent_state3: Probability | float | None = None
    immune: Probability | float | None = None
    indolent: Probability | float | None = None
    symptomatic: bool = False

    def __post_init__(self) -> None:
        for name in TRANSITIONS[: 1 if self.progression is None else 2]:
            if not isinstance(stated := getattr(self, name), AFT | Piecewise if name == "onset" else AFT):
                raise DataError(f"{name} must be an AFT, as in {name}=tsm.AFT('weibull', 'age'), not {stated!r}.")
            if stated.never is not None or (name != "onset" and getattr(stated, "clock", "") == "baseline"):
                raise DataError(
                    f"In a Model, {name} counts from entry into its state, and immune= and indolent= are the chances "
                    "of never leaving one. For clock= and never=, use tsm.Multistate."
                )
        choose("prior", self.prior, FAMILIES)
        for name in ("standardize", "symptomatic"):
            object.__setattr__(self, name, yes_or_no(name, getattr(self, name)))
        for name in PROBABILITIES:
            object.__setattr__(self, name, _probability(name, getattr(self, name)))
        if self.loadings is not None:
            if not hasattr(self.loadings, "__len__") or len(self.loadings) != 2:
                raise DataError(f"loadings must be two numbers, for onset and progression, not {self.loadings!r}.")
            pair = tuple(within("A loading", value, -100, 100) for value in self.loadings)
            object.__setattr__(self, "loadings", pair if any(pair) else None)
        if self.fixed_draw is not None:
            object.__setattr__(self, "fixed_draw", whole("fixed_draw", self.fixed_draw, 0, limits.SEED))
        if problems := _senseless(self):
            raise DataError(*problems)

    def as_multistate(self) -> Multistate:
        """The graph with the same likelihood, whose states are "1", "2" and "3". It has the scaled prior.

        It states the chance of a miss, "2 as 1", in place of a sensitivity, so those coefficients change their sign.
        """
        if self.loadings:
            raise DataError("The times of a graph are independent, so it has no place for loadings. Leave them out.")
        return three_states.graph_of(self.onset, self.progression, probabilities(self), self.symptomatic)


AnyModel = TypeVar("AnyModel", bound=Model | Multistate)

PROBABILITIES = tuple(each.name for each in fields(Model) if each.type == Probability | float | None)


def probabilities(model: Model | Multistate) -> dict[str, Probability | float]:
    """Those that act: not one that is fixed where it changes nothing, but `prevalent_state3` where it is implied."""
    if isinstance(model, Multistate):
        return {name: each for name, each in multistate.parts(model).items() if isinstance(each, Probability | float)}
    given = {name: getattr(model, name) for name in PROBABILITIES}
    if not model.prevalent and not isinstance(model.prevalent_state3, Probability):
        given["prevalent_state3"] = None
    elif model.prevalent_state3 is None and model.progression is not None and not model.symptomatic:
        given["prevalent_state3"] = Probability()
    neutral = dict.fromkeys(PROBABILITIES, 0.0) | {"test_sensitivity": 1.0}
    if not isinstance(model.test_sensitivity, Probability):
        neutral["state3_sensitivity"] = model.test_sensitivity or 1.0
    return {name: value for name, value in given.items() if value not in (None, neutral[name])}


def fixed_probabilities(model: Model | Multistate) -> dict[str, float]:
    return {name: value for name, value in probabilities(model).items() if isinstance(value, float)}


def extensions(model: Model | Multistate) -> list[str]:
    """What it has beyond the paper's model, by name."""
    if isinstance(model, Multistate):
        return ["a Multistate"]
    switches = {"symptomatic=True": model.symptomatic, "progression=None": model.progression is None}
    switches["a Piecewise onset"] = isinstance(model.onset, Piecewise)
    switches["fixed coefficients"] = any(part is not None and part.fixed for part in (model.onset, model.progression))
    return [*probabilities(model), *(name for name, on in switches.items() if on)]


def _senseless(model: Model) -> list[str]:
    """The combinations that cannot be meant."""
    acting, problems = probabilities(model), []
    of_state3 = [name for name in ("state3_sensitivity", "prevalent_state3") if name in acting]
    if model.progression is None:
        if needless := [*of_state3, *["indolent"] * ("indolent" in acting), *["symptomatic"] * model.symptomatic]:
            problems.append(
                f"progression=None pools states 2 and 3, so it has no place for {listing(needless)}. Leave that out, "
                "or give a progression."
            )
    elif model.symptomatic and of_state3:
        problems.append(
            f"With symptomatic=True, state 3 shows itself at once, so there is no place for {listing(of_state3)}. "
            "Leave one of the two out."
        )
    if ("prevalent_state3" in acting and "prevalent" not in acting) or (
        model.prevalent_state3 and model.prevalent is None
    ):
        problems.append(
            "prevalent_state3 is a share of the prevalent. Add prevalent=tsm.Probability(), or leave it out."
        )
    if model.loadings and extensions(model):
        problems.append(
            f"Only the paper's model takes loadings, not one with {listing(extensions(model))}. Leave them out."
        )
    return problems


def regressions(model: Model | Multistate) -> dict[str, Regression]:
    """The estimated parts by name. Their order is that of the model's fields, and every table and file keeps it."""
    values = multistate.parts(model) if isinstance(model, Multistate) else vars(model) | probabilities(model)
    return {name: value for name, value in values.items() if isinstance(value, Regression)}


def with_each(model: AnyModel, change: Callable[[Any], Regression]) -> AnyModel:
    """The model with the same change to every estimated part. One that is implied stays so, unless it changes."""
    changed: dict[str, Any] = {name: change(stated) for name, stated in regressions(model).items()}
    if isinstance(model, Multistate):
        return multistate.with_parts(model, changed)  # type: ignore[return-value]
    return replace(model, **{name: new for name, new in changed.items() if new != regressions(model)[name]})


def with_settings(model: AnyModel, **settings: Any) -> AnyModel:
    """In every part that has such a setting."""
    return with_each(model, lambda part: replace(part, **{k: v for k, v in settings.items() if hasattr(part, k)}))


def lay_out(model: Model | Multistate, columns: Sequence[int], time_scale: float) -> tuple[Part, ...]:
    """The parts one after another in the full vector, given how many design columns each has."""
    parts: list[Part] = []
    for (name, stated), width in zip(regressions(model).items(), columns, strict=True):
        parts.append(as_part(stated, name, width, parts[-1].entries.stop if parts else 0, time_scale))
    return tuple(parts)


def fixed_terms(model: Model | Multistate) -> dict[tuple[str, str], float]:
    """By part and name, the values that the user or the law fixes, in the user's units."""
    return {(name, term): value for name, s in regressions(model).items() for term, value in fixed_values(s).items()}


def own_ranges(model: Model | Multistate) -> dict[tuple[str, str], tuple[float, float]]:
    """By part and term, the 95% ranges that priors in the user's units state. An intercept's is of the median time."""
    return {(name, term): pair for name, s in regressions(model).items() for term, pair in stated_ranges(s).items()}


def with_default_priors(stated: Any) -> Regression:
    kept = {each.name: getattr(stated, each.name) for each in fields(stated) if each.name not in _OF_THE_PRIOR}
    return type(stated)(**kept)


def check_model(model: AnyModel) -> AnyModel:
    if not isinstance(model, Model | Multistate):
        raise DataError(
            f"model must be a tsm.Model or a tsm.Multistate, not {type(model).__name__}. The model comes first, then "
            "the data."
        )
    return model


def three_state(model: Model | Multistate, what: str) -> Model:
    if isinstance(check_model(model), Multistate):
        raise DataError(f"{what} is for a tsm.Model, and has no place for a Multistate.")
    return cast(Model, model)


def with_family(model: AnyModel, prior: str) -> AnyModel:
    if isinstance(model, Model):
        return replace(model, prior=prior)  # type: ignore[return-value]
    if prior != model.prior:
        raise DataError(f"A graph has only the scaled prior, not {prior!r}. Vary tau, lam or beta_scale instead.")
    return model


def without_priors(model: AnyModel) -> AnyModel:
    """The same likelihood. Its maximum does not depend on priors or units, so the easiest are used."""
    plain = with_each(check_model(model), with_default_priors)
    return replace(plain, standardize=True, prior="paper") if isinstance(plain, Model) else plain


def needs_graph(model: Model | Multistate) -> bool:
    """Whether only the forward pass gives its likelihood."""
    return isinstance(model, Multistate) or isinstance(model.onset, Piecewise)

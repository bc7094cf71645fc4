"""The keys and checks of a scenario whose truth is a `Multistate`: its true transitions, chances and visits."""

from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, PositiveFloat, model_validator

from tsm_jax import limits
from tsm_jax.core.laws import Time
from tsm_jax.core.parts import PiecewiseHazard
from tsm_jax.errors import unknown
from tsm_jax.model.config import PIECEWISE, Section, number_or
from tsm_jax.model.graphs import multistate, roles
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.graphs.shape import TIME_IN_STATE
from tsm_jax.model.regressions import AFT, Piecewise, Probability
from tsm_jax.model.simulation.scenarios import Beta, Columns, Population, Screening, TrueProbability, Truth, predictor

_Chance = Annotated[TrueProbability | Annotated[float, Field(ge=0, le=1)], number_or(TrueProbability)]
"""A table is estimated by the true model, and a number is known to it."""


class TrueTransition(Section):
    law: str
    beta: Beta
    sigma: PositiveFloat = 1.0
    shape: float | None = None
    clock: Literal["entry", "baseline"] = "entry"
    never: _Chance | None = None
    breaks: list[PositiveFloat] = []
    steps: list[float] = []

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.breaks) != len(self.steps) or (self.breaks and self.law != PIECEWISE):
            raise ValueError(
                f"law = {PIECEWISE!r} takes one of steps for each of its breaks, and no other law takes any."
            )
        self.stated()
        return self

    @property
    def _truth(self) -> Truth:
        return Truth.parse(self.model_dump(include={"law", "beta", "sigma", "shape"}), "a transition")

    @property
    def _part(self) -> PiecewiseHazard:
        return PiecewiseHazard("", PIECEWISE, 1, 0, tuple(self.breaks), 1.0)

    @property
    def from_entry(self) -> bool:
        return self.law != PIECEWISE and self.clock == "entry"

    @property
    def scalars(self) -> dict[str, float]:
        return dict(zip(self._part.scalars, self.steps, strict=True)) if self.law == PIECEWISE else self._truth.scalars

    def given(self, covariates: Columns) -> Time:
        if self.law == PIECEWISE:
            return self._part.given(predictor(self.beta, covariates), **self.scalars)
        return self._truth.given(covariates)

    def stated(self) -> AFT | Piecewise:
        terms, never = [term for term in self.beta if term != "Intercept"], _stated(self.never)
        if self.law == PIECEWISE:
            return Piecewise(self.breaks, terms, clock="baseline", never=never)
        return AFT(self._truth.law, terms, clock=self.clock, never=never)


def _stated(chance: Any) -> Probability | float:
    return chance.stated() if isinstance(chance, TrueProbability) else chance


class PanelScreening(Screening):
    stop_at: list[str] = []
    """The findings that end a history."""


class GraphScenario(Population):
    n: Annotated[int, Field(ge=1, le=limits.PEOPLE)] = 1000
    transitions: dict[str, TrueTransition]
    seen_as: dict[str, _Chance] = {}
    exact: list[str] = []
    start: dict[str, _Chance] = {}
    treated: dict[str, str] = {}
    visits: PanelScreening

    has_histories: ClassVar[bool] = True

    def model(self) -> Multistate:
        """The truth, with its own covariates and the default priors."""
        seen_as, start = ({name: _stated(each) for name, each in own.items()} for own in (self.seen_as, self.start))
        transitions = {name: each.stated() for name, each in self.transitions.items()}
        model = Multistate(transitions, seen_as=seen_as, exact=self.exact, start=start, treated=self.treated)
        found_by_tests = set(roles.like_deaths(model)) - set(model.exact)  # which here is known to be meant
        return replace(model, dead=roles.named_deaths(model)) if found_by_tests else model

    @property
    def parts(self) -> dict[str, Any]:
        """By their names in the true model."""
        ways = [part for each in self.transitions.values() for part in (each, each.never) if part is not None]
        return dict(
            zip(multistate.parts(self.model()), [*ways, *self.seen_as.values(), *self.start.values()], strict=True)
        )

    def parameters(self) -> dict[tuple[str, str], float]:
        """Every true value, by part and term."""
        nothing = dict.fromkeys([*self.all_columns, TIME_IN_STATE], 0.0)
        truths = {name: each for name, each in self.parts.items() if not isinstance(each, float)}
        return {
            (name, term): v for name, each in truths.items() for term, v in (nothing | each.beta | each.scalars).items()
        }

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        model, taken = self.model(), ("id", self.visits.clock, "finding", "state", "Intercept", "sigma", TIME_IN_STATE)
        if len({*self.all_columns, *taken}) < len(self.all_columns) + len(taken):
            raise ValueError(f"Covariates need distinct names, none of them {', '.join(taken)}.")
        for name in (name for name in (*self.visits.stop_at, *model.treated) if name not in model.states):
            raise ValueError(unknown("state in stop_at or treated:", name, model.states))
        for name, truth in self.parts.items():
            columns = [*self.all_columns, TIME_IN_STATE] if name in model.seen_as else self.columns
            for term in (term for term in getattr(truth, "beta", ()) if term not in ("Intercept", *columns)):
                raise ValueError(unknown("term in beta:", term, columns))
        return self

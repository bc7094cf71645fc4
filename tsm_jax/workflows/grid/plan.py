"""The keys, defaults and checks of a grid's config, and the cells, fits and chunks that it implies."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import product
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, PositiveFloat, field_validator, model_validator

from tsm_jax import limits
from tsm_jax.core.laws import LAWS
from tsm_jax.core.likelihoods.course import SENSITIVITIES
from tsm_jax.core.parts import TRANSITIONS
from tsm_jax.errors import choose, listing
from tsm_jax.fits import sampling
from tsm_jax.inference.optimisers import maximum
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.inference.sampling.run import Goal
from tsm_jax.model.config import Document, ModelSection, Section, with_stated_clocks
from tsm_jax.model.formulas.safety import to_template
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.graphs.shape import TIME_IN_STATE
from tsm_jax.model.regressions import AFT
from tsm_jax.model.simulation.built_in import BUILT_IN
from tsm_jax.model.simulation.graph_scenarios import GraphScenario
from tsm_jax.model.simulation.scenarios import Scenario
from tsm_jax.model.statement import (
    Model,
    extensions,
    regressions,
    with_each,
    with_family,
    with_settings,
    without_priors,
)

ESTIMATORS = (*sampling.METHODS, *maximum.METHODS, "markov", "npmle")
_ONLY_HOW_IT_RUNS = {"replicates", "chunk", "memory_gb", "version"}


def number_for(*labels: object) -> int:
    """A number that depends on the labels alone, for seeds and file names."""
    return int(hashlib.sha256(json.dumps(labels).encode()).hexdigest()[:12], 16)


def _merged(base: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    both = {key for key in changes if isinstance(base.get(key), Mapping) and isinstance(changes[key], Mapping)}
    return {**base, **changes} | {key: _merged(base[key], changes[key]) for key in both}


def _is_whole(table: Mapping[str, Any]) -> bool:
    """Whether a scenario states both laws and its visits, and so needs no base."""
    if "transitions" in table:
        return "visits" in table
    transitions = [table.get(name) for name in TRANSITIONS if table.get(name, {}) is not None]
    return "visits" in table and all(isinstance(part, Mapping) and "law" in part for part in transitions)


def _lacks_formula(part: object) -> bool:
    return isinstance(part, AFT) and part.formula is None


def _takes_loadings(estimator: str, fixed_draw: bool) -> bool:
    if estimator in sampling.METHODS:
        return fixed_draw or get_sampler(sampling.METHODS[estimator]).uses_quadrature
    return estimator != "em"


_Sizes = Annotated[
    list[Annotated[int, Field(ge=2, le=limits.PEOPLE)]],
    Field(min_length=1),
    BeforeValidator(lambda n: [n] if isinstance(n, int) else n),
]


class Sizes(Scenario):
    """A scenario at one or several sample sizes."""

    n: _Sizes = [1000]  # type: ignore[assignment]


class GraphSizes(GraphScenario):
    n: _Sizes = [1000]  # type: ignore[assignment]


def _of_its_kind(table: Any) -> Any:
    """So that a mistake is reported for one kind of scenario only."""
    return (
        (GraphSizes if "transitions" in table else Sizes).model_validate(table) if isinstance(table, Mapping) else table
    )


class PriorSection(Section):
    prior: Literal["paper", "scaled"] | None = None
    tau: PositiveFloat | None = None
    lam: PositiveFloat | None = None
    beta_scale: PositiveFloat | None = None


class FitSection(Section):
    chains: int = 4
    min_ess: int = 400
    max_rhat: float = 1.01
    max_draws: int | None = None
    starts: Annotated[int, Field(ge=1, le=1000)] = 2
    precision: str = "auto"
    criteria: bool = False
    bands: bool = False
    prior_dependence: bool = False

    @property
    def goal(self) -> Goal:
        return sampling.make_goal(self.chains, self.min_ess, self.max_rhat, self.max_draws)


class Cell(NamedTuple):
    scenario: str
    n: int


class Analysis(NamedTuple):
    """One way to analyse a cohort. `model` and `prior` are empty where they play no part."""

    model: str
    prior: str
    estimator: str


CELL, ANALYSIS = list(Cell._fields), list(Analysis._fields)
"""The columns of the results that name a cell and an analysis."""


class Chunk(NamedTuple):
    cell: Cell
    start: int
    stop: int


class Plan(Document):
    seed: Annotated[int, Field(ge=0, le=limits.SEED)] = 0
    replicates: Annotated[int, Field(ge=1, le=1_000_000)]
    estimators: Annotated[list[str], Field(min_length=1)] = ["auto"]
    times: Annotated[list[PositiveFloat], Field(max_length=limits.TIMES)] = []
    chunk: Annotated[int, Field(ge=1)] = 20
    memory_gb: PositiveFloat = 2.0
    prior: Literal["paper", "scaled"] | None = None
    """Of a `Model` that names none. A folder keeps the one that it was begun with."""
    scenarios: Annotated[dict[str, Annotated[Sizes | GraphSizes, BeforeValidator(_of_its_kind)]], Field(min_length=1)]
    models: dict[str, ModelSection] = {}
    priors: dict[str, PriorSection] = {}
    fit: FitSection = FitSection.model_construct()

    @field_validator("scenarios", mode="before")
    @classmethod
    def _expand(cls, scenarios: Any) -> Any:
        """Fill each partial scenario in from its `base`, or from the built-in one of its own name."""

        def expand(name: str, table: Any) -> Any:
            if not isinstance(table, Mapping) or ("base" not in table and _is_whole(table)):
                return table
            base = BUILT_IN[choose("base", table["base"], BUILT_IN)] if "base" in table else BUILT_IN.get(name, {})
            return _merged(base, {key: value for key, value in table.items() if key != "base"})

        return {name: expand(name, t) for name, t in scenarios.items()} if isinstance(scenarios, Mapping) else scenarios

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for estimator in self.estimators:
            choose("estimator", estimator, ESTIMATORS)
        lists: list[list[Any]] = [self.estimators, self.times, *(s.n for s in self.scenarios.values())]
        if any(len(set(items)) < len(items) for items in lists):
            raise ValueError("estimators, times and n must not repeat a value.")
        if "npmle" in self.estimators and not self.times:
            raise ValueError("The NPMLE gives only curves. Add times = [...].")
        devices.resolve_precision(self.fit.precision)
        _ = self.fit.goal
        for name, analysis in product(self.scenarios, self.analyses()):
            model = self.model(name, analysis)
            if isinstance(self.scenarios[name], GraphScenario) and not isinstance(model, Multistate):
                raise ValueError(
                    f"Scenario {name!r} is a graph, so its models need transitions, and no markov or npmle."
                )
            for part, stated in regressions(model).items():
                columns = self.scenarios[name].columns
                if part in SENSITIVITIES or isinstance(model, Multistate):
                    columns = [*self.scenarios[name].all_columns, self.scenarios[name].visits.clock, TIME_IN_STATE]
                for variable in to_template(stated.formula or "", columns).variables:
                    choose(f"covariate for scenario {name!r}:", variable, columns)
            beyond = extensions(model) + ["delayed entry"] * self.scenarios[name].visits.truncated
            laws = [part.law for part in regressions(model).values() if isinstance(part, AFT)]
            beyond += [f"the {law} law" for law in laws if LAWS[law].is_shaped]
            if beyond and analysis.estimator in ("em", "gibbs", "gibbs-plain"):
                raise ValueError(
                    f"{analysis.estimator} has no place for {listing(beyond)}, in scenario {name!r}. Use auto, nuts or "
                    "lbfgs."
                )
            if model.loadings and not _takes_loadings(analysis.estimator, model.fixed_draw is not None):
                raise ValueError(
                    f"{analysis.estimator} cannot fit the loadings of model {analysis.model!r}. Use auto, nuts or "
                    "lbfgs."
                )
        return self

    @property
    def usual_prior(self) -> str:
        return self.prior or Model.prior

    def cells(self) -> list[Cell]:
        return [Cell(name, n) for name, scenario in self.scenarios.items() for n in scenario.n]

    def analyses(self) -> list[Analysis]:
        found = []
        for estimator in self.estimators:
            models = [""] if estimator in ("markov", "npmle") else list(self.models) or ["true"]
            priors = (list(self.priors) or ["default"]) if estimator in sampling.METHODS else [""]
            found += [Analysis(model, prior, estimator) for model, prior in product(models, priors)]
        return found

    def model(self, scenario: str, analysis: Analysis) -> Model | Multistate:
        """With no models given, or an empty one, the truth. A `Model`'s AFT with no formula has all the covariates."""
        truth = self.scenarios[scenario]
        stated = self.models.get(analysis.model, ModelSection())
        model: Model | Multistate
        if not analysis.model:
            model = Model(AFT("exponential"), AFT("exponential"))
        elif stated.model_dump(exclude={"prior"}) != ModelSection().model_dump(exclude={"prior"}):
            model = stated.build()
        else:
            model = truth.model()
        if isinstance(model, Model):
            usual = "paper" if analysis.prior == "paper" else self.usual_prior  # a built-in name, as a scenario's is
            model = replace(model, prior=stated.prior or usual)
            model = with_each(
                model, lambda part: replace(part, formula=truth.columns) if _lacks_formula(part) else part
            )
        if analysis.estimator not in sampling.METHODS:
            return without_priors(model)
        settings = self.priors[analysis.prior].model_dump(exclude_none=True) if self.priors else {}
        return with_settings(with_family(model, settings.pop("prior", model.prior)), **settings)

    def identity(self) -> dict[str, Any]:
        """All that a replicate's result depends on. Covariates are drawn in order, so their order is in it."""
        table = self.model_dump(mode="json", exclude=_ONLY_HOW_IT_RUNS)
        table["prior"] = self.usual_prior
        table["models"] = {name: with_stated_clocks(model) for name, model in table["models"].items()}
        for model in table["models"].values():
            model["prior"] = None if model["transitions"] else model["prior"] or self.usual_prior
        graphs = {name: list(each.parts) for name, each in self.scenarios.items() if isinstance(each, GraphScenario)}
        return table | {
            "parts": graphs,
            "columns": {name: scenario.all_columns for name, scenario in self.scenarios.items()},
        }

    def chunk_size(self, cell: Cell) -> int:
        """Replicates per chunk, within the memory budget. Two chunks are in memory at a time."""
        columns = 2 * len(self.scenarios[cell.scenario].columns) + 8
        rows = max(cell.n, 4096) * (16 if self.scenarios[cell.scenario].has_histories else 1)
        people = 8 * 8 * rows * columns  # bytes per number × copies
        draws = 8 * 4 * max(10 * self.fit.min_ess, 8000) * columns
        return max(1, min(self.chunk, int(self.memory_gb * 2**30 / (2 * (people + draws)))))

    def chunks(self) -> Iterator[Chunk]:
        for cell in self.cells():
            size = self.chunk_size(cell)
            for start in range(0, self.replicates, size):
                yield Chunk(cell, start, min(start + size, self.replicates))

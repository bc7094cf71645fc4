"""`tsm.pure` and its methods `sample`, `maximise`, `cif`, `simulate` and `pack`: arguments, defaults and checks."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from tsm_jax import limits
from tsm_jax.core.arrays import fresh
from tsm_jax.core.integrals.quadrature import LADDER, STANDARD, rung
from tsm_jax.core.likelihoods.one_person import as_loadings
from tsm_jax.core.posterior import Target
from tsm_jax.core.settings import in_full_precision
from tsm_jax.data.cohort import Data, survey_of
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.intervals.reading import read
from tsm_jax.errors import DataError, choose, warn, whole
from tsm_jax.fits import sampling
from tsm_jax.inference.optimisers import maximum
from tsm_jax.inference.runtime import cache_guard
from tsm_jax.inference.runtime.parallel import as_traced
from tsm_jax.inference.sampling.catalogue import get_sampler
from tsm_jax.model.checks import admission
from tsm_jax.model.extent import gaps_to_findings
from tsm_jax.model.graphs import binding as graph_binding
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.packing import targets
from tsm_jax.model.packing.tiling import NoRoom
from tsm_jax.model.simulation.graph_scenarios import GraphScenario
from tsm_jax.model.simulation.loading import load_scenario
from tsm_jax.model.simulation.scenarios import Scenario
from tsm_jax.model.statement import Model, needs_graph, without_priors
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.graphs import histories
from tsm_jax.quantities.graphs.in_jax import ever_in
from tsm_jax.quantities.graphs.people import starts_elsewhere
from tsm_jax.quantities.policy import personal_risk
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.risks import in_jax
from tsm_jax.workflows.fitting import prepare
from tsm_jax.workflows.pure import programs
from tsm_jax.workflows.pure.arguments import full_vector, refuse_design, with_settings
from tsm_jax.workflows.pure.cohorts import Cohort
from tsm_jax.workflows.pure.results import Best, Draws
from tsm_jax.workflows.pure.synthetic import Simulator
from tsm_jax.workflows.simulation.simulating import simulate_many

Parameters = Mapping[str, ArrayLike]
_curves = jax.jit(as_traced(in_jax.curve), static_argnums=(0, 1, 2))
_ever_in = jax.jit(as_traced(ever_in), static_argnums=(0, 1))


def _raw(key: Any) -> Array:
    """Two plain numbers, from a key of any generator."""
    is_typed = isinstance(key, Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if not (key.shape == () if is_typed else getattr(key, "dtype", None) == np.uint32 and key.ndim == 1):
        raise DataError("key must be one JAX key, such as jax.random.key(0). For several, use jax.vmap.")
    return jax.random.bits(key, (2,), np.uint32) if is_typed else jnp.asarray(key[-2:])


def _is_weighted(data: Data) -> bool:
    return bool(np.any(survey_of(data).total != 1))


def _check_unit(structure: Structure, others: Data) -> None:
    own, gaps = structure.extent.typical_gap, gaps_to_findings(others)[0]
    if own and len(gaps) >= 10 and not 1 / 6 < np.median(gaps) / own < 6:
        warn(
            f"These people's findings typically follow a gap of {np.median(gaps):.3g}, and the first cohort's one of "
            f"{own:.3g}. Check that both have the same unit of time."
        )


class Pure:
    """A model with its terms, units and shapes fixed. Each method but `pack` is one program of pure JAX.

    They work under `jit` and `vmap`, and follow the caller's JAX settings, so they are float64 only in x64 mode.
    """

    def __init__(self, structure: Structure, data: Data, scenario: Scenario | GraphScenario | None) -> None:
        self._structure, self._is_weighted = structure, _is_weighted(data)
        self._has_visits, self._has_design = admission.has_histories(data), survey_of(data).has_design
        self._target = targets.stackable_target(structure, data)
        self._flat = replace(structure, model=without_priors(structure.model))
        self._flat_target = targets.restated(self._target, self._flat, data)
        self.cohort = Cohort.of(structure, data, self._target)
        """The data, as a pytree of arrays."""
        self._simulate = None
        if isinstance(scenario, Scenario) and not needs_graph(structure.model):
            self._simulate = jax.jit(as_traced(Simulator.of(structure, scenario, len(data), self.cohort).__call__))

    def _read(self, data: Data | Source) -> Data:
        try:
            return read(data)
        except DataError as error:
            remedy = "Read the visits first, as you read the first cohort's, with tsm.read_visits or tsm.read_panel."
            raise DataError(*[remedy] * self._has_visits, *error.problems) from None

    def pack(self, data: Data | Source) -> Cohort:
        """Other people, with the terms, units and shapes of `cohort`. It runs on the host."""
        structure, is_graph = self._structure, isinstance(self._structure.model, Multistate)
        others = (histories if is_graph else personal_risk).in_training_terms(structure, self._read(data))
        if problems := (graph_binding if is_graph else admission).problems(structure.model, others):
            raise DataError(*problems)
        if _is_weighted(others) and not self._is_weighted:
            raise DataError("These people have counts or weights, and the first had none. Give them to tsm.pure.")
        refuse_design(survey_of(others).has_design and not self._has_design)
        if not is_graph:
            _check_unit(structure, others)
        try:
            return Cohort.of(structure, others, targets.stackable_target(structure, others, self._target), self.cohort)
        except NoRoom as error:
            raise DataError(f"{error} Give this one to tsm.pure, and pack the others.") from None

    def _checked(self, cohort: Cohort | None, loadings: Any) -> tuple[Cohort, Array | None]:
        """The cohort without its stamp, so that like models share their programs."""
        cohort = self.cohort if cohort is None else cohort
        if not isinstance(cohort, Cohort):
            raise DataError(f"cohort must come from pure.cohort, pack or simulate, not be a {type(cohort).__name__}.")
        if cohort.made_by_tsm_pure != self.cohort.made_by_tsm_pure:
            raise DataError("This cohort has the terms or units of another tsm.pure. Give its data to this one's pack.")
        if np.ndim(cohort.guess) != 1:
            raise DataError("This is a stack of cohorts. Map over it with jax.vmap.")
        pair = as_loadings(self._structure.model.loadings if loadings is None else loadings, jnp.result_type(float))
        return replace(cohort, made_by_tsm_pure=""), pair

    def _full(self, parameters: Parameters) -> Array:
        """In model units; all NaN if a sigma is not positive, which cannot be refused under `jit`."""
        if isinstance(parameters, Mapping):  # a misspelt name is better told than the missing one
            known = self._structure.by_site(self._target.guess)
            for name in parameters:
                choose("parameter", name, known)
        full = full_vector(self._structure, parameters)
        return jnp.where(jnp.all(full[np.array(self._structure.layout.sigmas, int)] > 0), full, jnp.nan)

    def _with(self, target: Target, loadings: Array | None) -> Target:
        """To ask a method whether it refuses."""
        return replace(target, likelihood=target.likelihood.with_loadings(loadings))

    def sample(
        self,
        key: Array,
        cohort: Cohort | None = None,
        *,
        method: str = "auto",
        chains: int = 4,
        draws: int = 500,
        min_ess: int = 400,
        max_rhat: float = 1.01,
        max_draws: int | None = None,
        refine: int = 0,
        loadings: Any = None,
        **settings: ArrayLike,
    ) -> Draws:
        """Find the mode, warm up, draw and check. A failure is a `code`, and is never raised or warned of.

        Args:
            method, min_ess, max_rhat, max_draws: as for `tsm.fit`.
            draws: how many each chain returns. Chains that need to be longer are thinned to this.
            refine: use a quadrature rule that is this many steps finer.
            loadings, tau, lam, beta_scale: in place of the model's, as for `log_posterior`. They may be traced.
        """
        name = sampling.METHODS[choose("method", method, sampling.METHODS)]
        refuse_design(self._has_design)
        goal = sampling.make_goal(chains, min_ess, max_rhat, max_draws)
        draws, (cohort, loadings) = whole("draws", draws, 20, goal.max_draws), self._checked(cohort, loadings)
        target, sampler = self._with(self._target, loadings), get_sampler(name)
        if refusal := sampler.refusal(target):
            raise DataError(refusal)
        if self._is_weighted and not sampler.uses_quadrature:
            raise DataError("The Gibbs sampler has no place for counts or weights. Use method='auto' or 'nuts'.")
        rule = target.rule if sampler.uses_quadrature else STANDARD
        if refine := whole("refine", refine, 0, LADDER.index(target.likelihood.finest_rule) - rung(rule)):
            rule = LADDER[rung(rule) + refine]
        model = replace(target.without_people, rule=rule, prior=with_settings(target.prior, settings))
        with cache_guard.ours():
            return programs.sample(
                name, goal, draws, _raw(key), *fresh((cohort, model, self._structure.to_user)), loadings
            )

    def maximise(
        self, cohort: Cohort | None = None, *, method: str | None = None, refine: int = 0, loadings: Any = None
    ) -> Best:
        """Maximise the likelihood. The result is differentiable in the loadings, by the implicit function theorem.

        `method` is "em" or "lbfgs": by default EM, where it fits the model. The others are as for `sample`.
        """
        cohort, loadings = self._checked(cohort, loadings)
        target = self._with(self._flat_target, loadings)
        method = method or ("lbfgs" if maximum.definition("em").refusal(target) else "em")
        if refusal := maximum.definition(choose("maximum likelihood method", method, maximum.METHODS)).refusal(target):
            raise DataError(refusal)
        finer = maximum.FIRST_RUNG + whole("refine", refine, 0, len(maximum.RULES) - 2 - maximum.FIRST_RUNG)
        with cache_guard.ours():
            return programs.maximise(
                method, finer, *fresh((cohort, target.without_people, self._flat.to_user)), loadings
            )

    @in_full_precision
    def cif(
        self, parameters: Parameters, cohort: Cohort, times: ArrayLike, *, curve: str = "total", loadings: Any = None
    ) -> Array:
        """A cumulative incidence under one set of parameters, averaged over the cohort, in the shape of `times`.

        For a graph, `curve` must name a state.
        """
        structure, (cohort, loadings) = self._structure, self._checked(cohort, loadings)
        self._with(self._target, loadings)
        working, times = structure.to_working(self._full(parameters)), jnp.asarray(times, float)
        scaled = times.ravel() / structure.time_scale
        if isinstance(structure.model, Multistate):
            if structure.extent.advancing or structure.extent.stuck or starts_elsewhere(structure):
                raise DataError(
                    "pure.cif cannot carry on a covariate that advances with time, or start people in their first "
                    "findings. Use fit.cif, or state the graph with clock='baseline' and with start shares."
                )
            states = structure.model.states
            risks = _ever_in(structure, states.index(choose("curve", curve, states)), working, cohort.people, scaled)
        else:
            choose("curve", curve, requests.curves_of(structure))
            cases = in_jax.Cases(cohort.people, structure.fixed_chances, loadings, scaled)
            risks = _curves(curve, structure.layout, STANDARD, working, fresh(cases))
        return jnp.where(jnp.isnan(working).any(), jnp.nan, risks).reshape(times.shape)

    @in_full_precision
    def simulate(self, key: Array, parameters: Parameters | None = None) -> Cohort:
        """A synthetic cohort with the scenario's covariates and visits. With no parameters, its truth holds too."""
        if needs_graph(self._structure.model):
            raise DataError("A graph's cohorts are not drawn in JAX. Give those of tsm.simulate to this one's pack.")
        if self._simulate is None:
            raise DataError(
                "simulate needs to know the covariates and the visits. Give tsm.pure a scenario=, not data."
            )
        structure = self._structure
        return self._simulate(_raw(key), None if parameters is None else structure.to_user(self._full(parameters)))


def pure(
    model: Model | Multistate,
    data: Data | Source | None = None,
    *,
    scenario: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    n: int | None = None,
    missing: str = "refuse",
) -> Pure:
    """A whole fit as pure JAX: `sample`, `maximise`, `cif` and `simulate`, for use under `jit`, `vmap` and `grad`.

    The data fix the terms, the units and the shapes. In their place, give a `scenario` and `n` as for `tsm.simulate`.
    """
    if (data is None) == (scenario is None) or (data is not None and n is not None):
        raise DataError("tsm.pure takes either data, or a scenario= and its n=.")
    loaded = None if scenario is None else load_scenario(scenario)
    if loaded is not None:
        (pilot,) = simulate_many(loaded, loaded.n if n is None else whole("n", n, 2, limits.PEOPLE), [(0,)])
        data = pilot.data(loaded, without_prevalent=False)  # type: ignore[arg-type]
    structure, used = prepare(model, data, missing)  # type: ignore[arg-type]
    return Pure(structure, used, loaded)

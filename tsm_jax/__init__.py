"""Models of screening data, in JAX: the three states of Klausch et al. (2023), or any graph.

The names below are the public interface; the submodules are not. Each is imported on first use,
so that the command line can answer before JAX loads.
"""

import importlib
from typing import TYPE_CHECKING, Any

from tsm_jax.errors import DataError, FitWarning
from tsm_jax.version import __version__

if TYPE_CHECKING:
    from tsm_jax.core.curves import cumulative_incidence
    from tsm_jax.core.likelihoods.one_person import log_likelihood
    from tsm_jax.data.cohort import Data
    from tsm_jax.data.intervals.reading import read
    from tsm_jax.data.life.reading import read_life_table
    from tsm_jax.data.panels.reading import read_panel
    from tsm_jax.data.rounds import read_rounds
    from tsm_jax.data.visits.reading import read_visits
    from tsm_jax.fits.bayes import Fit
    from tsm_jax.fits.loading import load
    from tsm_jax.fits.ml import MLFit
    from tsm_jax.model.graphs.multistate import Multistate
    from tsm_jax.model.regressions import AFT, Piecewise, Probability
    from tsm_jax.model.simulation.loading import ready_made
    from tsm_jax.model.statement import Model
    from tsm_jax.quantities.natural_history.npmle import npmle
    from tsm_jax.workflows.analyses.baselines import baselines
    from tsm_jax.workflows.analyses.comparison import compare
    from tsm_jax.workflows.analyses.frontier import frontier
    from tsm_jax.workflows.analyses.prior_predictive import prior_predictive
    from tsm_jax.workflows.analyses.sensitivity import confounder_sensitivity, prior_sensitivity
    from tsm_jax.workflows.analyses.strategies import strategies, strategy_grid
    from tsm_jax.workflows.caching import cache_programs
    from tsm_jax.workflows.fitting import fit, fit_markov, fit_ml
    from tsm_jax.workflows.grid.running import grid
    from tsm_jax.workflows.pure.interface import pure
    from tsm_jax.workflows.pure.log_densities import log_posterior, numpyro_model, pointwise_log_likelihood
    from tsm_jax.workflows.simulation.simulating import simulate

_MODULES = {
    "core.curves": ["cumulative_incidence"],
    "core.likelihoods.one_person": ["log_likelihood"],
    "data.cohort": ["Data"],
    "model.regressions": ["AFT", "Piecewise", "Probability"],
    "model.graphs.multistate": ["Multistate"],
    "data.panels.reading": ["read_panel"],
    "model.simulation.loading": ["ready_made"],
    "model.statement": ["Model"],
    "data.life.reading": ["read_life_table"],
    "data.intervals.reading": ["read"],
    "data.rounds": ["read_rounds"],
    "data.visits.reading": ["read_visits"],
    "fits.bayes": ["Fit"],
    "fits.ml": ["MLFit"],
    "quantities.natural_history.npmle": ["npmle"],
    "fits.loading": ["load"],
    "workflows.analyses.baselines": ["baselines"],
    "workflows.caching": ["cache_programs"],
    "workflows.analyses.comparison": ["compare"],
    "workflows.pure.log_densities": ["log_posterior", "numpyro_model", "pointwise_log_likelihood"],
    "workflows.fitting": ["fit", "fit_markov", "fit_ml"],
    "workflows.analyses.frontier": ["frontier"],
    "workflows.grid.running": ["grid"],
    "workflows.analyses.prior_predictive": ["prior_predictive"],
    "workflows.pure.interface": ["pure"],
    "workflows.analyses.sensitivity": ["confounder_sensitivity", "prior_sensitivity"],
    "workflows.analyses.strategies": ["strategies", "strategy_grid"],
    "workflows.simulation.simulating": ["simulate"],
}

__all__ = [
    "AFT", "Data", "DataError", "Fit", "FitWarning", "MLFit", "Model", "Multistate", "Piecewise", "Probability",
    "__version__", "baselines", "cache_programs", "compare", "confounder_sensitivity", "cumulative_incidence", "fit",
    "fit_markov", "fit_ml", "frontier", "grid", "load", "log_likelihood", "log_posterior", "npmle", "numpyro_model",
    "pointwise_log_likelihood", "prior_predictive", "prior_sensitivity", "pure", "read", "read_life_table",
    "read_panel", "read_rounds", "read_visits", "ready_made", "simulate", "strategies", "strategy_grid",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""The figures of one fit."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special

from tsm_jax.errors import choose
from tsm_jax.model.distributions import Unsaved
from tsm_jax.model.statement import AFT
from tsm_jax.results import plots
from tsm_jax.results.bayes import Fit
from tsm_jax.results.requests import At, Numbers

if TYPE_CHECKING:
    from tsm_jax.results.estimate import Estimate

MAX_PANELS = 24
_TRACE_POINTS = 250


def _parameter_panels(fit: Fit) -> tuple[Figure, list[tuple[Axes, int, str, str]]]:
    """One panel per parameter; in a large model, for those that mixed worst."""
    shown = np.sort(np.argsort(fit._ess)[:MAX_PANELS])
    figure, axes = plots.panels(len(shown), columns=4, height=0.95, gap=0.55)
    names = fit._structure.estimated().to_numpy()[shown]
    for ax, (transition, term) in zip(axes, names, strict=True):
        plots.title(ax, f"{transition}: {term}"[:30])
    return figure, list(zip(axes, shown, *names.T, strict=True))


def trace(fit: Fit) -> Figure:
    figure, panels = _parameter_panels(fit)
    draws = np.arange(fit._values.shape[1])[:: -(-fit._values.shape[1] // _TRACE_POINTS)]
    for ax, j, _, _ in panels:
        for chain, values in enumerate(fit._values[:8]):
            ax.plot(draws, values[draws, j], color=plots.colour(chain), linewidth=0.5, alpha=0.7)
    return figure


def _prior_density(aft: AFT, term: str, values: np.ndarray) -> np.ndarray:
    prior = aft.priors.get(term)
    if isinstance(prior, Unsaved):
        return np.nan * values
    if prior is not None:
        inside = np.asarray(prior.support(values))
        density = np.zeros(len(values))
        density[inside] = np.exp(prior.log_prob(values[inside]))
        return density
    if term == "sigma":
        return np.exp(-0.5 * (values / aft.lam) ** 2) / (aft.lam * np.sqrt(np.pi / 2))
    kernel = (1 + (values / aft.beta_scale) ** 2 / aft.tau) ** (-(aft.tau + 1) / 2)
    return kernel / (aft.beta_scale * np.sqrt(aft.tau) * special.beta(0.5, aft.tau / 2))


def prior_and_posterior(fit: Fit) -> Figure:
    """Posterior histograms under their priors, on the scale that the priors apply to."""
    figure, panels = _parameter_panels(fit)
    draws = np.concatenate(fit._draws["parameters"])[:, list(fit._structure.layout.free)]
    for ax, j, transition, term in panels:
        low, high = np.quantile(draws[:, j], [0.001, 0.999])
        heights, edges = np.histogram(draws[:, j], 30, (low, high), density=True)
        grid = np.linspace(max(1.5 * low - high / 2, 1e-9 if term == "sigma" else -np.inf), 1.5 * high - low / 2, 100)
        ax.stairs(heights, edges, fill=True, color=plots.colour(0), alpha=0.6)
        ax.plot(grid, _prior_density(getattr(fit.model, transition), term, grid), color=plots.colour(1))
        ax.set_yticks([])
    return figure


def draw(fit: "Estimate", kind: str, times: Numbers | None, at: At) -> Figure:
    choose("plot", kind, ("curves", "forest", "check", *(("trace", "prior") if isinstance(fit, Fit) else ())))
    if kind == "curves":
        return plots.curves({"Model": fit.cif(times, at=at)})
    if kind == "forest":
        return plots.forest({"Model": fit.summary()})
    if kind == "check":
        return plots.fit_check(fit.check_fit())
    assert isinstance(fit, Fit)
    return trace(fit) if kind == "trace" else prior_and_posterior(fit)

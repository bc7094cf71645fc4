"""The figures of a posterior sample's parameters."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tsm_jax.model.prior_density import density
from tsm_jax.output import plots
from tsm_jax.quantities.result import Result
from tsm_jax.quantities.sample import Sample

MAX_PANELS = 24
_TRACE_POINTS = 250


def _parameter_panels(sample: Sample) -> tuple[Figure, list[tuple[Axes, int, str, str]]]:
    """One panel per parameter; in a large model, for those that mixed worst."""
    shown = np.sort(np.argsort(sample.mixing.ess)[:MAX_PANELS])
    figure, axes = plots.panels(len(shown), columns=4, height=0.95, gap=0.55)
    names = sample.structure.estimated().to_numpy()[shown]
    for ax, (transition, term) in zip(axes, names, strict=True):
        plots.title(ax, f"{transition}: {term}"[:30])
    return figure, list(zip(axes, shown, *names.T, strict=True))


def trace(sample: Sample) -> Figure:
    figure, panels = _parameter_panels(sample)
    draws = np.arange(sample.values.shape[1])[:: -(-sample.values.shape[1] // _TRACE_POINTS)]
    for ax, j, _, _ in panels:
        for chain, values in enumerate(sample.values[:8]):
            ax.plot(draws, values[draws, j], color=plots.colour(chain), linewidth=0.5, alpha=0.7)
    return figure


def prior_and_posterior(sample: Sample) -> Figure:
    """Posterior histograms under their priors, on the scale that the priors apply to."""
    figure, panels = _parameter_panels(sample)
    draws = np.concatenate(sample.parameters)[:, list(sample.structure.layout.free)]
    for ax, j, _, term in panels:
        low, high = np.quantile(draws[:, j], [0.001, 0.999])
        heights, edges = np.histogram(draws[:, j], 30, (low, high), density=True)
        grid = np.linspace(max(1.5 * low - high / 2, 1e-9 if term == "sigma" else -np.inf), 1.5 * high - low / 2, 100)
        ax.stairs(heights, edges, fill=True, color=plots.colour(0), alpha=0.6)
        ax.plot(grid, density(sample.structure, sample.structure.layout.free[j], grid), color=plots.colour(1))
        ax.set_yticks([])
    return figure


_OF_CHAINS = {"trace": trace, "prior": prior_and_posterior}


def kinds(result: Result) -> tuple[str, ...]:
    """The names of all the figures that a result has."""
    return ("curves", "forest", "check", *(_OF_CHAINS if isinstance(result, Sample) else ()))


def of_chains(result: Result, kind: str) -> Figure:
    assert isinstance(result, Sample)
    return _OF_CHAINS[kind](result)

"""Draw the trace and prior-against-posterior plots from the numbers of `figure_data`. It imports no JAX."""

from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tsm_jax.output.figures import plots


def _titled(panels: list[tuple[Any, ...]]) -> tuple[Figure, list[Axes]]:
    figure, axes = plots.panels(len(panels), columns=4, height=0.95, gap=0.55)
    for ax, (title, *_) in zip(axes, panels, strict=True):
        plots.title(ax, title[:30])
    return figure, axes


def _trace(panels: list[tuple[Any, ...]]) -> Figure:
    figure, axes = _titled(panels)
    for ax, (_, draws, chains) in zip(axes, panels, strict=True):
        for chain, values in enumerate(chains):
            ax.plot(draws, values, color=plots.colour(chain), linewidth=0.5, alpha=0.7)
    return figure


def _posterior_under_prior(panels: list[tuple[Any, ...]]) -> Figure:
    figure, axes = _titled(panels)
    for ax, (_, histogram, prior) in zip(axes, panels, strict=True):
        ax.stairs(*histogram, fill=True, color=plots.colour(0), alpha=0.6)
        ax.plot(*prior, color=plots.colour(1))
        ax.set_yticks([])
    return figure


FIGURES: dict[str, Callable[[Any], Figure]] = {
    "forest": lambda given: plots.forest(*given),
    "trace": _trace,
    "prior": _posterior_under_prior,
    "check": lambda given: plots.fit_check(*given),
    "rounds": lambda given: plots.fit_check(*given),
}


def images(numbers: dict[str, Any]) -> dict[str, str]:
    return {name: plots.image(FIGURES[name](each)) for name, each in numbers.items()}

"""The paper's two sensitivity analyses, by refitting (sections 6.4 and 6.5)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import pandas as pd

from tsm_jax.data.cohort import Data
from tsm_jax.data.reading import read
from tsm_jax.data.sources import Source
from tsm_jax.errors import DataError, choose, quietly
from tsm_jax.fits.bayes import Fit
from tsm_jax.model.statement import Model, check_model, with_settings
from tsm_jax.model.structure import bind
from tsm_jax.quantities import requests
from tsm_jax.quantities.requests import At, Numbers
from tsm_jax.workflows.series import fit_each

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPER_LOADINGS = ((-3, 3), (-2, 2), (-1, 1), (0, 0), (1, 1), (2, 2), (3, 3))


@dataclass(frozen=True, eq=False)
class Sensitivity:
    summary: pd.DataFrame
    """Every fit's summary, led by `setting`, the setting's values, and `converged`."""
    cif: pd.DataFrame
    """Every fit's curves, led by the same columns."""
    fits: dict[str, Fit]
    """By `setting`."""

    def plot(self, kind: str = "curves") -> "Figure":
        """The "curves" or the "forest" of all settings, overlaid."""
        from tsm_jax.output import plots

        if choose("plot", kind, ("curves", "forest")) == "curves":
            return plots.curves({str(label): part for label, part in self.cif.groupby("setting", sort=False)})
        return plots.forest({str(label): part for label, part in self.summary.groupby("setting", sort=False)})


def _analyse(
    variants: dict[str, tuple[dict[str, float], Model]],
    data: Data | Source,
    times: Numbers | None,
    at: At,
    options: dict[str, Any],
) -> Sensitivity:
    if not variants:
        raise DataError("There are no settings to try. Give at least one, or leave them out for the paper's.")
    grid = None if times is None else requests.numbers("times", times)
    data, (_, first) = read(data), next(iter(variants.values()))
    requests.group(*bind(first, data, options.get("missing", "refuse")), at)  # refuse a bad `at` before any fit
    fits = fit_each({label: model for label, (_, model) in variants.items()}, data, options)
    summaries, curves = [], []
    for label, fit in fits.items():
        lead = pd.DataFrame([{"setting": label, **variants[label][0], "converged": fit.converged}])
        with quietly():
            summaries.append(lead.merge(fit.summary(), how="cross"))
        curves.append(lead.merge(fit.cif(grid, at=at), how="cross"))
    return Sensitivity(pd.concat(summaries, ignore_index=True), pd.concat(curves, ignore_index=True), fits)


def confounder_sensitivity(
    model: Model,
    data: Data | Source,
    *,
    loadings: Sequence[tuple[float, float]] = PAPER_LOADINGS,
    fixed_draw: int | None = None,
    times: Numbers | None = None,
    at: At = None,
    **options: Any,
) -> Sensitivity:
    """Refit with an unobserved common cause of both times, for each pair of `loadings`.

    The cause is integrated out, in the fit and in the curves. `fixed_draw` is a seed for the paper's
    form instead; see `Model`. `times` and `at` go to `cif`, and `options` to `fit`.
    """
    variants = {}
    for pair in loadings:
        changed = replace(check_model(model), loadings=pair, fixed_draw=fixed_draw)
        x, t = changed.loadings or (0.0, 0.0)
        variants[f"loadings ({x:g}, {t:g})"] = ({"onset_loading": x, "progression_loading": t}, changed)
    return _analyse(variants, data, times, at, options)


def prior_sensitivity(
    model: Model,
    data: Data | Source,
    *,
    tau: Sequence[float] = (1, 4, 30),
    lam: Sequence[float] = (1, math.sqrt(10), 10),
    times: Numbers | None = None,
    at: At = None,
    **options: Any,
) -> Sensitivity:
    """Refit with every combination of τ and λ, each applied to both transitions.

    `times` and `at` go to `cif`, and `options` to `fit`.
    """
    pairs = product(requests.numbers("tau", tau), requests.numbers("lam", lam))
    variants = {
        f"tau {t:g}, lam {s:.4g}": ({"tau": t, "lam": s}, with_settings(check_model(model), tau=t, lam=s))
        for t, s in pairs
    }
    return _analyse(variants, data, times, at, options)

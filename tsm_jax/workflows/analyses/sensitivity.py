"""`tsm.confounder_sensitivity` and `tsm.prior_sensitivity`: refit over loadings or priors (the paper's 6.4 and 6.5)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from tsm_jax.data.cohort import Data
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.intervals.reading import read
from tsm_jax.errors import DataError, choose, quietly, warn
from tsm_jax.fits.bayes import Fit
from tsm_jax.model.binding import bind
from tsm_jax.model.formulas.matching import settings
from tsm_jax.model.statement import Model, check_model, three_state, with_family, with_settings
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.checks import loadings_check
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.requests import At, Numbers
from tsm_jax.workflows.analyses.series import fit_each

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PAPER_LOADINGS = ((-3, 3), (-2, 2), (-1, 1), (0, 0), (1, 1), (2, 2), (3, 3))
PAPER_TAU, PAPER_LAM = (1, 4, 30), (1, math.sqrt(10), 10)
_LABELS = {"prior": "{}", "tau": "tau {:g}", "lam": "lam {:.4g}", "beta_scale": "beta_scale {:g}"}
_CURVE_COLUMNS = ["curve", "time", "estimate", "lower", "upper"]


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
        from tsm_jax.output.figures import plots

        if choose("plot", kind, ("curves", "forest")) == "curves":
            return plots.curves({str(label): part for label, part in self.cif.groupby("setting", sort=False)})
        return plots.forest({str(label): part for label, part in self.summary.groupby("setting", sort=False)})


class Variant(NamedTuple):
    values: dict[str, Any]
    """The setting, as columns of the tables."""
    model: Model


def _warn_of_no_room(all_loadings: list[tuple[float, float]], structure: Structure, data: Data) -> None:
    """Before any fit, since each fit's own warnings wait for the last."""
    limits = loadings_check.spreads(structure, data) if all_loadings else {}
    for verdict in dict.fromkeys(
        each for loadings in all_loadings for each in loadings_check.verdicts(loadings, limits)
    ):
        warn(verdict)


def run(
    variants: dict[str, Variant],
    data: Data | Source,
    times: Numbers | None,
    at: At,
    options: dict[str, Any],
    keep: Callable[[Sensitivity], None] = lambda _: None,
) -> Sensitivity:
    """`keep` is given the analysis so far after each fit. A fit that Ctrl-C cut short has no curves."""
    if not variants:
        raise DataError("There are no settings to try. Give at least one, or leave them out for the paper's.")
    grid, data = None if times is None else requests.numbers("times", times), read(data)
    first = next(iter(variants.values())).model
    bound = bind(first, data, options.get("missing", "refuse"))
    settings(bound[0], at)  # refuse a bad `at` early
    _warn_of_no_room([each.model.loadings for each in variants.values() if each.model.loadings], *bound)
    curves: dict[str, pd.DataFrame] = {}

    def so_far(fits: dict[str, Fit]) -> Sensitivity:
        summaries: list[pd.DataFrame] = []
        led_curves: list[pd.DataFrame] = []
        for label, fit in fits.items():
            lead = pd.DataFrame([{"setting": label, **variants[label].values, "converged": fit.converged}])
            with quietly():
                summaries.append(lead.merge(fit.summary(), how="cross"))
            if label in curves or not led_curves:
                led_curves.append(lead.merge(curves.get(label, pd.DataFrame(columns=_CURVE_COLUMNS)), how="cross"))
        return Sensitivity(
            pd.concat(summaries, ignore_index=True), pd.concat(led_curves, ignore_index=True), dict(fits)
        )

    def after_each(fits: dict[str, Fit]) -> None:
        label = list(fits)[-1]
        curves[label] = fits[label].cif(grid, at=at)
        keep(so_far(fits))

    return so_far(fit_each({label: each.model for label, each in variants.items()}, data, options, after_each))


def over_loadings(
    model: Model, loadings: Sequence[tuple[float, float]] = PAPER_LOADINGS, fixed_draw: int | None = None
) -> dict[str, Variant]:
    variants = {}
    for pair in loadings:
        changed = replace(three_state(model, "A common cause"), loadings=pair, fixed_draw=fixed_draw)
        x, t = changed.loadings or (0.0, 0.0)
        variants[f"loadings ({x:g}, {t:g})"] = Variant({"onset_loading": x, "progression_loading": t}, changed)
    return variants


def over_priors(
    model: Model,
    tau: Sequence[float] = PAPER_TAU,
    lam: Sequence[float] = PAPER_LAM,
    beta_scale: Sequence[float] | None = None,
    prior: Sequence[str] | str | None = None,
) -> dict[str, Variant]:
    axes: dict[str, Any] = {} if prior is None else {"prior": [prior] if isinstance(prior, str) else prior}
    varied = {"tau": tau, "lam": lam} | ({} if beta_scale is None else {"beta_scale": beta_scale})
    axes |= {name: requests.numbers(name, values) for name, values in varied.items()}
    variants = {}
    for combination in product(*axes.values()):
        values = dict(zip(axes, combination, strict=True))
        family = with_family(check_model(model), values.get("prior", model.prior))
        label = ", ".join(_LABELS[name].format(value) for name, value in values.items())
        variants[label] = Variant(values, with_settings(family, **{name: values[name] for name in varied}))
    return variants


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
    return run(over_loadings(model, loadings, fixed_draw), data, times, at, options)


def prior_sensitivity(
    model: Model,
    data: Data | Source,
    *,
    tau: Sequence[float] = PAPER_TAU,
    lam: Sequence[float] = PAPER_LAM,
    beta_scale: Sequence[float] | None = None,
    prior: Sequence[str] | str | None = None,
    times: Numbers | None = None,
    at: At = None,
    **options: Any,
) -> Sensitivity:
    """Refit with every combination of the settings, each applied to every part that has it.

    `beta_scale` and `prior`, such as ["paper", "scaled"], are the model's own unless given. `times` and
    `at` go to `cif`, and `options` to `fit`.
    """
    return run(over_priors(model, tau, lam, beta_scale, prior), data, times, at, options)

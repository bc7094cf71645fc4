"""Rank pairs of laws by information criteria (section 4.3 of the paper)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsm_jax.core.laws import LAWS
from tsm_jax.data.cohort import Data
from tsm_jax.data.sources import Source
from tsm_jax.errors import DataError, choose
from tsm_jax.fits.bayes import Fit, sample_of
from tsm_jax.model.statement import AFT, Model, check_model, law_name
from tsm_jax.quantities.criteria import CRITERIA
from tsm_jax.workflows.series import fit_each

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Comparison:
    table: pd.DataFrame
    """One row per model, best first. Each criterion has its value, its `_rank`, its `_diff` from the
    best by that criterion, and the `_se` of that difference."""
    fits: dict[str, Fit]
    """By "onset-progression"."""

    def plot(self) -> "Figure":
        """Each criterion's differences from the best model, with two standard errors."""
        from tsm_jax.output import plots

        table = self.table
        labels = table["onset"] + "-" + table["progression"] + np.where(table["converged"], "", " (!)")
        figure, axes = plots.panels(4, columns=4, height=max(1.6, 0.28 * len(table)), left=2.1, gap=0.25)
        for ax, name in zip(axes, CRITERIA, strict=True):
            middle, margin = table[f"{name}_diff"], 2 * table[f"{name}_se"]
            ax.axvline(0, color="0.7", linewidth=0.8)
            plots.intervals(ax, list(labels), middle, middle - margin, middle + margin)
            ax.tick_params(labelleft=ax is axes[0])
            ax.set_xlabel("Above the best ± 2 SE")
            plots.title(ax, name.upper())
        return figure


def _with_law(aft: AFT, law: str) -> AFT:
    if LAWS[law].sigma is None:
        return replace(aft, law=law)
    return replace(aft, law=law, sigma=None, priors={term: p for term, p in aft.priors.items() if term != "sigma"})


def _pair(pair: Sequence[str] | str) -> tuple[str, str]:
    names = pair.split("-") if isinstance(pair, str) else pair
    if len(names) != 2:
        raise DataError(f"A pair of laws is written 'lognormal-weibull' or ('lognormal', 'weibull'), not {pair!r}.")
    return law_name(names[0]), law_name(names[1])


def _ranked(fits: dict[str, Fit], by: str) -> Comparison:
    samples = [sample_of(fit) for fit in fits.values()]
    table = pd.DataFrame([sample.structure.layout.laws for sample in samples], columns=["onset", "progression"])
    table["converged"] = [fit.converged for fit in fits.values()]
    for name in CRITERIA:
        shares = np.array([sample.pointwise[name] for sample in samples])
        table[name] = shares.sum(axis=1)
        differences = shares - shares[table[name].argmin()]
        table[f"{name}_rank"] = table[name].rank(method="first").astype(int)
        table[f"{name}_diff"] = differences.sum(axis=1)
        table[f"{name}_se"] = np.sqrt(shares.shape[1]) * differences.std(axis=1, ddof=1)
    table["high_pareto_k"] = [sample.swaying for sample in samples]
    return Comparison(table.sort_values(by, ignore_index=True), dict(fits))


def models_to_compare(model: Model, pairs: Sequence[Sequence[str] | str] | None) -> dict[str, Model]:
    check_model(model)
    chosen = product(LAWS, LAWS) if pairs is None else map(_pair, [pairs] if isinstance(pairs, str) else pairs)
    models = {
        f"{x}-{t}": replace(model, onset=_with_law(model.onset, x), progression=_with_law(model.progression, t))
        for x, t in chosen
    }
    if not models:
        raise DataError("pairs is empty. Name at least one pair of laws, or leave it out for all 16.")
    return models


def run(
    models: dict[str, Model], data: Data | Source, by: str, options: dict[str, Any], keep: Callable[[Comparison], None]
) -> Comparison:
    """`keep` is given the comparison so far after each model."""
    choose("criterion", by, CRITERIA)
    return _ranked(fit_each(models, data, options, lambda fits: keep(_ranked(fits, by))), by)


def compare(
    model: Model,
    data: Data | Source,
    *,
    pairs: Sequence[Sequence[str] | str] | None = None,
    by: str = "waic1",
    **options: Any,
) -> Comparison:
    """Fit the model's formulas and priors with each pair of laws, all 16 by default.

    `by` is the criterion to sort on: "waic1", "waic2", "dic" or "loo". `options` go to `fit`.
    Ctrl-C returns the models that have been fitted.
    """
    return run(models_to_compare(model, pairs), data, by, options, lambda _: None)

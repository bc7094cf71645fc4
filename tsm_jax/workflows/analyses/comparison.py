"""`tsm.compare`: fit pairs of laws, or any models of the same people, and rank and plot them by WAIC, DIC and LOO."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tsm_jax.core.laws import LAWS
from tsm_jax.data.cohort import Data, row_names, survey_of
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.intervals.reading import read
from tsm_jax.errors import DataError, choose
from tsm_jax.fits.bayes import Fit, sample_of
from tsm_jax.model.binding import bind
from tsm_jax.model.config import NO_LAW, PIECEWISE
from tsm_jax.model.graphs import multistate
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.regressions import AFT, Piecewise, law_name
from tsm_jax.model.statement import Model, check_model, probabilities
from tsm_jax.quantities.results.criteria import CRITERIA, refuse_design
from tsm_jax.workflows.analyses.series import fit_each

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Pairs = Sequence[Sequence[str] | str] | None


@dataclass(frozen=True, eq=False)
class Comparison:
    table: pd.DataFrame
    """One row per model, best first. Each criterion has its value, its `_rank`, its `_diff` from the
    best by that criterion, and the `_se` of that difference. Models given by label have it in `model`."""
    fits: dict[str, Fit]
    """By "onset-progression", or by the labels that were given."""

    def plot(self) -> "Figure":
        """Each criterion's differences from the best model, with two standard errors."""
        from tsm_jax.output.figures import plots

        table = self.table
        names = table["model"] if "model" in table else table["onset"] + "-" + table["progression"]
        labels = names + np.where(table["converged"], "", " (!)")
        figure, axes = plots.panels(4, columns=4, height=max(1.6, 0.28 * len(table)), left=2.1, gap=0.25)
        for ax, name in zip(axes, CRITERIA, strict=True):
            middle, margin = table[f"{name}_diff"], 2 * table[f"{name}_se"]
            ax.axvline(0, color="0.7", linewidth=0.8)
            plots.intervals(ax, list(labels), middle, middle - margin, middle + margin)
            ax.tick_params(labelleft=ax is axes[0])
            ax.set_xlabel("Above the best ± 2 SE")
            plots.title(ax, name.upper())
        return figure


def _with_law(aft: AFT | Piecewise, law: str) -> AFT:
    """What was stated of a scalar that the other law does not estimate is left out."""
    if not isinstance(aft, AFT):
        raise DataError("A piecewise onset has no law to swap. Give the models to compare by label.")
    gone = set(LAWS[aft.law].scalars) - set(LAWS[law].scalars) | ({"sigma"} if LAWS[law].sigma else set())
    unfixed: dict[str, Any] = dict.fromkeys(gone)
    return replace(aft, law=law, priors={term: p for term, p in aft.priors.items() if term not in gone}, **unfixed)


def _pair(pair: Sequence[str] | str) -> tuple[str, str]:
    names = pair.split("-") if isinstance(pair, str) else pair
    if len(names) != 2:
        raise DataError(f"A pair of laws is written 'lognormal-weibull' or ('lognormal', 'weibull'), not {pair!r}.")
    return law_name(names[0]), law_name(names[1])


def _laws(model: Model) -> tuple[str, str]:
    return getattr(model.onset, "law", PIECEWISE), model.progression.law if model.progression else NO_LAW


def _ranked(fits: dict[str, Fit], by: str) -> Comparison:
    samples = [sample_of(fit) for fit in fits.values()]
    counts = survey_of(samples[0].data).count
    table = pd.DataFrame({"model": list(fits)})
    if all(isinstance(fit.model, Model) for fit in fits.values()):
        table[["onset", "progression"]] = [_laws(fit.model) for fit in fits.values()]
        is_by_laws = all(label == "-".join(_laws(fit.model)) for label, fit in fits.items())
        table = table.drop(columns=["model"] * is_by_laws)
    table["converged"] = [fit.converged for fit in fits.values()]
    for name in CRITERIA:
        shares = np.array([sample.pointwise[name] for sample in samples])
        table[name] = (counts * shares).sum(axis=1)
        differences = shares - shares[table[name].argmin()]
        table[f"{name}_rank"] = table[name].rank(method="first").astype(int)
        table[f"{name}_diff"] = (counts * differences).sum(axis=1)
        table[f"{name}_se"] = [np.sqrt(counts.sum() * np.cov(each, fweights=counts)) for each in differences]
    table["high_pareto_k"] = [sample.swaying for sample in samples]
    return Comparison(table.sort_values(by, ignore_index=True), dict(fits))


def with_other_laws(model: Model, pairs: Pairs) -> dict[str, Model]:
    """With two states, each of `pairs` is one law."""
    if isinstance(model, Multistate):
        raise DataError("To compare graphs, give them by label, as in {'one': graph, 'other': other} (--without).")
    given = [pairs] if isinstance(pairs, str) else pairs
    usual = [name for name, law in LAWS.items() if not law.is_shaped]
    if check_model(model).progression is None:
        laws = usual if given is None else [law_name(str(each).removesuffix(f"-{NO_LAW}")) for each in given]
        models = [replace(model, onset=_with_law(model.onset, law)) for law in laws]
    else:
        assert model.progression is not None
        models = [
            replace(model, onset=_with_law(model.onset, x), progression=_with_law(model.progression, t))
            for x, t in (product(usual, usual) if given is None else map(_pair, given))
        ]
    if not models:
        raise DataError("pairs is empty. Name at least one pair of laws, or leave it out for the paper's 16.")
    return {"-".join(_laws(each)): each for each in models}


def without_each(model: Model | Multistate, parts: Sequence[str]) -> dict[str, Any]:
    """The model as stated, and with each of these parts left out in turn."""
    models = {"as stated": model}
    for name in parts:
        if isinstance(model, Multistate):
            models[f"no {name}"] = multistate.without(model, name)
            continue
        choose("part to leave out", name, probabilities(model))
        gone: dict[str, Any] = {name: 0.0 if name == "prevalent_state3" else None}
        gone |= {"prevalent_state3": None} if name == "prevalent" else {}
        models[f"no {name}"] = replace(model, **gone)
    return models


def _predicted(model: Model | Multistate) -> tuple[Any, ...]:
    """The states that have a density, whether 2 and 3 are pooled, and whether a first finding is given."""
    if isinstance(model, Multistate):
        return frozenset(model.exact), set(model.states) == {"1", "2"}, model.start == multistate.FIRST
    return frozenset("3" * model.symptomatic), model.progression is None, False


def check_comparable(models: dict[str, Model], data: Data, missing: str) -> None:
    """Criteria compare predictions of the same things. Every model is also checked before any is fitted."""
    if len(set(map(_predicted, models.values()))) > 1:
        raise DataError(
            "These models predict different things: with symptomatic=True, state 3 has a density, and progression=None "
            "does not tell state 2 from 3. Graphs must have the same exact states, and start='first' in all or none. "
            "Compare models that agree on these."
        )
    people = set()
    for label, model in models.items():
        try:
            people.add(row_names(bind(model, data, missing)[1]).numbers.tobytes())
        except DataError as error:
            raise DataError(*(f"{label}: {problem}" for problem in error.problems)) from None
    if len(people) > 1:
        raise DataError("These models drop different people for missing covariates. Remove those people first.")


def run(
    models: dict[str, Model], data: Data | Source, by: str, options: dict[str, Any], keep: Callable[[Comparison], None]
) -> Comparison:
    """`keep` is given the comparison so far after each model."""
    choose("criterion", by, CRITERIA)
    refuse_design(survey_of(data := read(data)).has_design)
    return _ranked(fit_each(models, data, options, lambda fits: keep(_ranked(fits, by))), by)


def compare(
    model: Model | Mapping[str, Any],
    data: Data | Source,
    *,
    pairs: Pairs = None,
    by: str = "waic1",
    **options: Any,
) -> Comparison:
    """Fit the model's formulas and priors with each pair of laws; by default, the 16 of the paper's four.

    To compare parts, formulas or graphs instead, give models by label, as in {"perfect": one, "misses": other}.
    `by` is the criterion to sort on: "waic1", "waic2", "dic" or "loo". `options` go to `fit`.
    Ctrl-C returns the models that have been fitted.
    """
    if not isinstance(model, Mapping):
        return run(with_other_laws(model, pairs), data, by, options, lambda _: None)
    if pairs is not None or not model:
        raise DataError("Give either one model, with any pairs of laws, or one or more models by label.")
    models = {str(label): check_model(each) for label, each in model.items()}
    check_comparable(models, data := read(data), options.get("missing", "refuse"))
    return run(models, data, by, options, lambda _: None)

"""The numbers behind the trace and prior plots, and which of a report's figures another process can draw."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.wording import Wording
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.priors.marginals import density
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.output import disclosure, small_counts
from tsm_jax.quantities.checks import panel_check, progression_check, round_check
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.results.sample import Sample

MAX_PANELS = 24
_TRACE_POINTS, _TRACE_CHAINS = 250, 8


def _shown(sample: Sample, rare: Sequence[str]) -> list[tuple[int, str, str]]:
    """Each parameter's place, term and title; in a large model, for those that mixed worst."""
    places = np.sort(np.argsort(sample.mixing.ess)[:MAX_PANELS])
    names = sample.structure.estimated().to_numpy()[places]
    shown = [(j, term, f"{transition}: {term}") for j, (transition, term) in zip(places, names, strict=True)]
    return [(j, term, title) for j, term, title in shown if not disclosure.is_about(term, rare)]


def _trace(sample: Sample, rare: Sequence[str]) -> list[tuple[Any, ...]]:
    draws = np.arange(sample.values.shape[1])[:: -(-sample.values.shape[1] // _TRACE_POINTS)]
    return [(title, draws, sample.values[:_TRACE_CHAINS, draws, j]) for j, _, title in _shown(sample, rare)]


def _prior(sample: Sample, rare: Sequence[str]) -> list[tuple[Any, ...]]:
    """On the scale that the priors apply to."""
    free, panels = sample.structure.layout.free, []
    draws = np.concatenate(sample.parameters)[:, list(free)]
    for j, term, title in _shown(sample, rare):
        low, high = np.quantile(draws[:, j], [0.001, 0.999])
        histogram = np.histogram(draws[:, j], 30, (low, high), density=True)
        grid = np.linspace(max(1.5 * low - high / 2, 1e-9 if term == "sigma" else -np.inf), 1.5 * high - low / 2, 100)
        panels.append((title, histogram, (grid, np.asarray(density(sample.structure, free[j], grid)))))
    return panels


def of_chains(result: Result) -> tuple[str, ...]:
    """The names of the figures that only a sample has."""
    return ("trace", "prior") if isinstance(result, Sample) else ()


def one(result: Result, name: str, rare: Sequence[str] = ()) -> list[tuple[Any, ...]]:
    """Of `of_chains`."""
    assert isinstance(result, Sample)
    return {"trace": _trace, "prior": _prior}[name](result, rare)


def for_report(result: Result, summary: pd.DataFrame, wording: Wording) -> dict[str, Any]:
    """By the names in `data_plots.FIGURES`."""
    rare = disclosure.with_rare_levels(result.structure, result.data)
    numbers: dict[str, Any] = {"forest": ({"Model": small_counts.without(summary, rare)}, wording)}
    numbers |= {name: one(result, name, rare) for name in of_chains(result)}
    of_checks = {"rounds": round_check.check} if round_check.is_telling(result.data) else {}
    of_checks |= {} if beyond_the_paper(result.structure.model, result.data) else {"check": progression_check.check}
    of_checks |= {"rounds": panel_check.check} if isinstance(result.structure.model, Multistate) else {}
    tables = {name: check(result, requests.tails(0.95)) for name, check in of_checks.items()}
    return numbers | {name: (small_counts.of_check(table, rare), wording) for name, table in tables.items()}

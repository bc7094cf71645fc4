"""The numbers behind the trace and prior plots, and which of a report's figures another process can draw."""

from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.data.wording import Wording
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.priors.marginals import density
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.quantities.checks import panel_check, progression_check, round_check
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.results.sample import Sample

MAX_PANELS = 24
_TRACE_POINTS, _TRACE_CHAINS = 250, 8


def _shown(sample: Sample) -> list[tuple[int, str, str]]:
    """Each parameter's place, term and title; in a large model, for those that mixed worst."""
    places = np.sort(np.argsort(sample.mixing.ess)[:MAX_PANELS])
    names = sample.structure.estimated().to_numpy()[places]
    return [(j, term, f"{transition}: {term}") for j, (transition, term) in zip(places, names, strict=True)]


def _trace(sample: Sample) -> list[tuple[Any, ...]]:
    draws = np.arange(sample.values.shape[1])[:: -(-sample.values.shape[1] // _TRACE_POINTS)]
    return [(title, draws, sample.values[:_TRACE_CHAINS, draws, j]) for j, _, title in _shown(sample)]


def _prior(sample: Sample) -> list[tuple[Any, ...]]:
    """On the scale that the priors apply to."""
    free, panels = sample.structure.layout.free, []
    draws = np.concatenate(sample.parameters)[:, list(free)]
    for j, term, title in _shown(sample):
        low, high = np.quantile(draws[:, j], [0.001, 0.999])
        histogram = np.histogram(draws[:, j], 30, (low, high), density=True)
        grid = np.linspace(max(1.5 * low - high / 2, 1e-9 if term == "sigma" else -np.inf), 1.5 * high - low / 2, 100)
        panels.append((title, histogram, (grid, np.asarray(density(sample.structure, free[j], grid)))))
    return panels


def of_chains(result: Result) -> tuple[str, ...]:
    """The names of the figures that only a sample has."""
    return ("trace", "prior") if isinstance(result, Sample) else ()


def one(result: Result, name: str) -> list[tuple[Any, ...]]:
    """Of `of_chains`."""
    assert isinstance(result, Sample)
    return {"trace": _trace, "prior": _prior}[name](result)


def for_report(result: Result, summary: pd.DataFrame, wording: Wording) -> dict[str, Any]:
    """By the names in `data_plots.FIGURES`."""
    numbers = {"forest": ({"Model": summary}, wording)} | {name: one(result, name) for name in of_chains(result)}
    of_checks = {"rounds": round_check.check} if round_check.is_telling(result.data) else {}
    of_checks |= {} if beyond_the_paper(result.structure.model, result.data) else {"check": progression_check.check}
    of_checks |= {"rounds": panel_check.check} if isinstance(result.structure.model, Multistate) else {}
    return numbers | {name: (check(result, requests.tails(0.95)), wording) for name, check in of_checks.items()}

"""Fit models in turn for `compare` and the sensitivity analyses, with the time left, Ctrl-C and labelled warnings."""

import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from itertools import zip_longest
from typing import Any

import numpy as np
from tqdm import tqdm

from tsm_jax.data.cohort import Data
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.intervals.reading import read
from tsm_jax.errors import DataError, listing, quietly, warn
from tsm_jax.fits.bayes import Fit, sample_of
from tsm_jax.fits.notes import was_interrupted
from tsm_jax.fits.progress import shows_progress
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.sampling import driver
from tsm_jax.model.binding import bind
from tsm_jax.model.statement import Model
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.workflows.fitting import fit, new_run

Finished = Callable[[dict[str, Fit]], None]
"""Called after each model with the fits that are finished, so that nothing waits for the last."""


def _time_left(done: int, total: int, seconds: list[float]) -> str:
    """The first fit compiles, so it counts only while there is no other."""
    typical = np.mean(seconds[1:] or seconds)
    return f"{done} of {total} models done; about {tqdm.format_interval(typical * (total - done))} left."


def _compile_ahead(model: Model, like: Sample, method: str) -> None:
    """On whichever core is idle during the fit before. A model that is refused says so in its own turn."""
    with suppress(DataError), devices.precision(like.basis.precision):
        driver.compile_ahead(new_run(*bind(model, like.data, "drop"), method, (0,), like.basis.shortcuts), like.goal)


def fit_each(
    models: Mapping[str, Model], data: Data | Source, options: dict[str, Any], after_each: Finished = lambda fits: None
) -> dict[str, Fit]:
    """After Ctrl-C, the finished fits, and then the one under way if it has any draws."""
    fits: dict[str, Fit] = {}
    cohort, seconds = read(data), []
    try:
        for (label, model), following in zip_longest(models.items(), list(models.values())[1:]):
            began = time.monotonic()
            with quietly():
                if fits and following is not None:
                    _compile_ahead(following, sample_of(next(iter(fits.values()))), options.get("method", "auto"))
                fits[label] = fit(model, cohort, **options)
            if was_interrupted(sample_of(fits[label])):
                raise KeyboardInterrupt
            after_each(fits)
            seconds.append(time.monotonic() - began)
            if shows_progress(options.get("progress")) and len(fits) < len(models):
                tqdm.write(_time_left(len(fits), len(models), seconds), file=sys.stderr)
    except KeyboardInterrupt:
        if not fits:
            raise
        warn(f"Interrupted. The results hold the first {len(fits)} of {len(models)} models.")
    for note in dict.fromkeys(note for result in fits.values() for note in result.notes if note not in cohort.notes):
        labels = [label for label, result in fits.items() if note in result.notes]
        warn(note if len(labels) == len(fits) else f"{listing(labels, 3)}: {note}")
    return fits

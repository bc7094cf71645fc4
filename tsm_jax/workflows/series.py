"""Fit several models to the same people, keeping each fit's warnings with that fit."""

from collections.abc import Mapping
from typing import Any

from tqdm import tqdm

from tsm_jax.data.cohort import Data
from tsm_jax.data.reading import read
from tsm_jax.data.sources import Source
from tsm_jax.errors import listing, quietly, warn
from tsm_jax.fits.bayes import Fit, sample_of
from tsm_jax.fits.sampling import shows_progress
from tsm_jax.model.statement import Model
from tsm_jax.workflows.fitting import fit


def fit_each(models: Mapping[str, Model], data: Data | Source, options: dict[str, Any]) -> dict[str, Fit]:
    cohort, fits = read(data), {}
    quiet, options = not shows_progress(options.get("progress")), {**options, "progress": False}
    for label, model in tqdm(models.items(), unit="model", leave=False, disable=quiet):
        with quietly():
            try:
                fits[label] = fit(model, cohort, **options)
            except KeyboardInterrupt:  # before this model had any draws
                if not fits:
                    raise
        if label not in fits or sample_of(fits[label]).interrupted:
            warn(f"Interrupted. The results hold the first {len(fits)} of {len(models)} models.")
            break
    for note in dict.fromkeys(note for result in fits.values() for note in result.notes if note not in cohort.notes):
        labels = [label for label, result in fits.items() if note in result.notes]
        warn(note if len(labels) == len(fits) else f"{listing(labels, 3)}: {note}")
    return fits

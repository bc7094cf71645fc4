"""Open a saved fit."""

from typing import Any

from tsm_jax.fits.bayes import Fit
from tsm_jax.fits.ml import MLFit
from tsm_jax.output.files import PathLike
from tsm_jax.output.storage import saved_fit
from tsm_jax.quantities.results.sample import Sample


def load(path: PathLike) -> Any:
    """Open a saved fit, as a `Fit` or an `MLFit`. It can do all that the fresh one could."""
    result, notes, remarks = saved_fit.read(path)
    doubts = [note for note in notes if note not in remarks]
    return Fit(result, notes, doubts) if isinstance(result, Sample) else MLFit(result, notes, doubts)

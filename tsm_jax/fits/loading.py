"""`tsm.load`, and the choice of class for a fresh or saved fit: Bayesian or ML, of a `Model` or a graph."""

from collections.abc import Sequence
from typing import Any

from tsm_jax.errors import warn
from tsm_jax.fits.bayes import Fit
from tsm_jax.fits.graphs import GraphFit, GraphMLFit
from tsm_jax.fits.ml import MLFit
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.output.files import PathLike
from tsm_jax.output.storage import saved_fit
from tsm_jax.quantities.results.optimum import Optimum
from tsm_jax.quantities.results.sample import Sample


def fit_of(result: Sample | Optimum, notes: list[str], unheard: Sequence[str] = ()) -> Any:
    is_graph = isinstance(result.structure.model, Multistate)
    if isinstance(result, Sample):
        return (GraphFit if is_graph else Fit)(result, notes, unheard)
    return (GraphMLFit if is_graph else MLFit)(result, notes, unheard)


def load(path: PathLike) -> Any:
    """Open a saved fit, as a `Fit` or an `MLFit`. It can do all that the fresh one could."""
    result, notes, remarks = saved_fit.read(path)
    if not result.converged:
        warn("This fit has not converged. Do not rely on what is computed from it.")
    return fit_of(result, notes, [note for note in notes if note not in remarks])

"""Warn that the data say little of some of a graph's parameters, when the prior gives much of their precision.

By Stein's identity, minus the covariance of a position with the slope of the log posterior is the identity matrix. The
prior's part of that slope therefore gives its share of the precision, from the draws alone.
"""

import jax
import numpy as np
from jax import Array

from tsm_jax.core import curvature
from tsm_jax.core.parameters import positions_of
from tsm_jax.core.posterior import Target
from tsm_jax.errors import caution, listing
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.model.packing import targets
from tsm_jax.model.priors.of_model import chosen_on_purpose
from tsm_jax.quantities.results.sample import Sample

_LARGE = 0.15
"""Well-identified parameters have under 0.03. One on a ridge has about 0.3, since the data still bound the ridge."""
_RELATED = 0.5
_DRAWS, _MOST = 1024, 4


def _slopes(target: Target, positions: Array) -> Array:
    """Of the prior's density in its own coordinates, so that a sigma is not charged for the width that it gives."""
    return jax.vmap(jax.grad(lambda x: target.log_prior(x) + curvature.volume(target, x)))(positions)


def shares(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    """For each free parameter, the prior's share of its variance; and the parameters' correlations."""
    structure, fulls = sample.structure, np.concatenate(sample.unadjusted.parameters)
    positions = positions_of(structure.layout, fulls[np.linspace(0, len(fulls) - 1, _DRAWS).astype(int)])
    with devices.precision(sample.basis.precision):
        slopes = parallel.call(_slopes, targets.make_target(structure, sample.data).bare, positions, brief=True)
    centred = positions - positions.mean(axis=0)
    covariance, of_prior = centred.T @ centred / _DRAWS, -slopes.T @ centred / _DRAWS
    spread = np.sqrt(np.diag(covariance))
    return np.clip(np.diag(covariance @ of_prior) / spread**2, 0, 1), covariance / np.outer(spread, spread)


def notes(sample: Sample) -> list[str]:
    """A prior that the user stated is meant to count, and so is the smoothing of a piecewise hazard."""
    structure, (share, correlations) = sample.structure, shares(sample)
    names, stated = structure.estimated(), chosen_on_purpose(structure)
    labels = names.agg(" ".join, axis=1).str.removesuffix(" Intercept")
    weak = [i for i in np.argsort(-share) if share[i] > _LARGE and structure.layout.free[i] not in stated]
    if not weak:
        return []
    others = np.abs(correlations[weak[0]]) * (names["transition"] != names["transition"][weak[0]]).to_numpy()
    partner = int(np.argmax(others))
    pair = f"{labels[weak[0]]} from {labels[partner]} (correlation {correlations[weak[0], partner]:.2f})"
    against = f" The data can hardly tell {pair}." if others[partner] > _RELATED else ""
    return [
        caution(
            "The data say little of some parameters.",
            "The prior's share of what the fit knows is "
            f"{listing((f'{share[i]:.0%} for {labels[i]}' for i in weak), _MOST)}.{against}",
            "State what you know, fix a part, or add confirmed findings.",
            "tsm.Probability(mean=..., sd=...)",
            "tsm.AFT(..., median=(low, high))",
        )
    ]

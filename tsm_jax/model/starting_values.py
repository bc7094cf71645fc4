"""The starting values from which every search for a mode or a maximum sets out."""

import numpy as np

from tsm_jax.core.arrays import put
from tsm_jax.core.chances import LINKS
from tsm_jax.core.parts import PiecewiseHazard, Share
from tsm_jax.core.priors import SHAPE_PRIOR
from tsm_jax.data.cohort import Data, survey_of
from tsm_jax.data.survey import quantile
from tsm_jax.model.structure import Structure


def guess(structure: Structure, data: Data) -> np.ndarray:
    """A flat start in model units: no covariate effects, unit sigmas, and medians near the observed times."""
    found, scale = (data.state > 1) & (data.right > 0), structure.time_scale
    rough = {}
    if found.any():
        left, width = data.left[found] / scale, (data.right - data.left)[found] / scale
        survey = survey_of(data)
        middle, gap = (quantile(times, survey.count[found], 0.5) for times in (left + width / 2, width))
        rough["onset", "Intercept"] = np.log(middle / max(np.average(found, weights=survey.total), 1e-9) ** 0.5)
        rough["progression", "Intercept"] = np.log(gap / 2)
    for part in (part for part in structure.parts if isinstance(part, Share)):
        rough[part.name, "Intercept"] = LINKS[part.law].from_probability(0.8 if part.per_test else 0.1)
    for name in (part.name for part in structure.parts if isinstance(part, PiecewiseHazard)):
        rough[name, "Intercept"] = -rough.get((name, "Intercept"), 0.0)
    rough |= {structure.names[place]: SHAPE_PRIOR[0] for place in structure.layout.shapes}
    working = np.array([rough.get((part, term), float(term == "sigma")) for part, term in structure.names])
    matrix, shift = structure.to_working
    return put(np.linalg.solve(matrix, working - shift), list(structure.fixed), list(structure.fixed.values()))

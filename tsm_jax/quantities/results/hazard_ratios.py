"""`summary(hazard_ratios=True)`: the covariates' hazard ratios, in transitions whose hazards are proportional."""

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.data.cohort import Data, history_of
from tsm_jax.errors import caution, listing
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.results.optimum import Optimum
from tsm_jax.quantities.results.result import Result

_PROPORTIONAL = ("exponential", "weibull", "piecewise")


def _log_ratios(structure: Structure, fulls: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
    """From full vectors (draws, parameters) in model units."""
    values, found = structure.to_user(fulls), dict[tuple[str, str], np.ndarray]()
    for part in (part for part in structure.parts if part.law in _PROPORTIONAL):
        factor = -1 / values[:, part.scalar_at["sigma"]] if part.is_time else 1
        slopes = (place for place in range(part.start + 1, part.beta.stop) if place not in structure.fixed)
        found |= {structure.names[place]: factor * values[:, place] for place in slopes}
    return found


def hazard_ratio_notes(structure: Structure, data: Data | None) -> list[str]:
    """A covariate sets the speed of a clock, so a Weibull hazard also depends on its earlier values."""
    changing = () if data is None or not isinstance(structure.model, Multistate) else history_of(data).columns.columns
    return [
        caution(
            f"For {part.name}, the hazard ratio of {listing(own)} compares people who keep their values throughout.",
            "Right after a change, the hazard is multiplied by 1 / the time ratio, and only later by this ratio.",
            "For a ratio that holds from the moment of a change, use an exponential law or a Piecewise.",
        )
        for part in structure.parts
        if part.law == "weibull" and (own := [name for name in structure.variables_of([part]) if name in changing])
    ]


def hazard_ratios_of(result: Result, tails: list[float]) -> pd.DataFrame:
    """transition, term, estimate, lower, upper. A maximum's intervals are by the delta method."""
    structure = result.structure
    if isinstance(result, Optimum):
        position, steps = result.maximum.position, 1e-6 * np.eye(len(result.maximum.position))
        ratios = _log_ratios(structure, structure.fulls_at(np.vstack([position, position + steps])))
        values = np.reshape(list(ratios.values()), (len(ratios), 1 + len(steps)))
        slopes = (values[:, 1:] - values[:, :1]) / 1e-6
        errors = np.sqrt(np.sum(slopes @ result.maximum.covariance * slopes, axis=1))
        bands = values[:, :1] + errors[:, None] * special.ndtri([0.5, *tails])
        bands[:, 0] = values[:, 0]
    else:
        ratios = _log_ratios(structure, np.concatenate(result.parameters))  # type: ignore[attr-defined]
        bands = np.reshape([result.summarise(each, tails) for each in ratios.values()], (len(ratios), 3))
    rows = pd.DataFrame(list(ratios), columns=["transition", "term"])
    with np.errstate(over="ignore"):
        return rows.assign(**dict(zip(("estimate", "lower", "upper"), np.exp(bands.T), strict=True)))

"""`tsm.prior_predictive`: what a model's priors say of the curves, before any outcome is looked at."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tsm_jax import limits
from tsm_jax.core.integrals.quadrature import LADDER
from tsm_jax.data.cohort import Data
from tsm_jax.data.formats.sources import Source
from tsm_jax.errors import whole
from tsm_jax.inference.runtime import devices
from tsm_jax.model.priors import joint
from tsm_jax.model.statement import Model, three_state
from tsm_jax.quantities.natural_history import curves
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.requests import At, Numbers
from tsm_jax.quantities.risks.direct import Queries
from tsm_jax.quantities.shortcuts.fast_risks import FastRisks
from tsm_jax.workflows.fitting import prepare

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DRAWS = 1000
_PEOPLE = 64


@dataclass(frozen=True, eq=False)
class PriorCurves:
    table: pd.DataFrame
    """curve, time, estimate (the prior median), lower, upper, and the quartiles `q25` and `q75`."""

    def plot(self) -> "Figure":
        """The median, with the 50% and 95% bands."""
        from tsm_jax.output.figures import plots

        figure = plots.curves({"Prior": self.table})
        for ax, (_, part) in zip(figure.axes, self.table.sort_values("time").groupby("curve"), strict=True):
            ax.fill_between(part["time"], part["q25"], part["q75"], color=plots.colour(0), alpha=0.3, linewidth=0)
        figure.axes[0].set_ylabel("Prior risk, with 50% and 95% bands")
        return figure


def prior_predictive(
    model: Model,
    data: Data | Source,
    times: Numbers | None = None,
    *,
    at: At = None,
    seed: int = 0,
    missing: str = "refuse",
) -> PriorCurves:
    """The curves under 1,000 draws from the prior, to see whether it says what you believe.

    The data give only the units and the covariates. Those left out of `at` are averaged over 64
    evenly spread people.
    """
    structure, used = prepare(three_state(model, "prior_predictive"), data, missing)
    grid = curves.default_times(structure.horizon) if times is None else requests.numbers("times", times)
    people = requests.group(structure, used, at).thinned(_PEOPLE)
    precision = devices.resolve_precision("auto")
    with devices.precision(precision):
        draws = joint.draw(structure, _DRAWS, whole("seed", seed, 0, limits.SEED))
    risks = FastRisks(structure, structure.to_working(draws), LADDER[1], precision, model.loadings)
    queries = Queries.of(*((curve, grid) for curve in requests.curves_of(structure)))
    bands = np.quantile(risks.means(queries, people), [0.5, 0.025, 0.975, 0.25, 0.75], axis=0)
    columns = dict(zip(("estimate", "lower", "upper", "q25", "q75"), bands, strict=True))
    return PriorCurves(pd.DataFrame({"curve": queries.kind, "time": queries.width, **columns}))

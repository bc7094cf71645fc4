"""`tsm.baselines`: a fit's marginal curves beside those of the Markov model and the NPMLE."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from tsm_jax.fits.estimate import Estimate, result_of
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.quantities.natural_history.npmle import npmle
from tsm_jax.quantities.questions.requests import Numbers
from tsm_jax.workflows.fitting import markov_baseline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NPMLE = {"onset": "NPMLE", "total": "naive NPMLE (biased)"}


@dataclass(frozen=True, eq=False)
class Baselines:
    table: pd.DataFrame
    """estimator, curve, time, estimate, lower, upper."""

    def plot(self) -> "Figure":
        from tsm_jax.output.figures import plots

        tables = {str(name): part for name, part in self.table.groupby("estimator", sort=False)}
        return plots.curves(tables, dashed=list(_NPMLE.values()))


def baselines(fit: Estimate, times: Numbers | None = None, *, bootstrap: int = 200) -> Baselines:
    """The fit, the constant-hazard Markov model and the NPMLE, on the fit's own data.

    The NPMLE has no place for the wider parts, so a model with any has only the Markov baseline.
    """
    basis, own = result_of(fit).basis, fit.cif(times)
    grid = own["time"].unique()
    tables = {"model": own, "Markov": markov_baseline(fit.model, fit.data, shortcuts=fit.shortcuts).cif(grid)}
    seen = grid[grid <= basis.structure.horizon]
    for curve, name in _NPMLE.items() if len(seen) and not beyond_the_paper(fit.model, fit.data) else ():
        tables[name] = npmle(fit.data, seen, curve=curve, bootstrap=bootstrap, seed=basis.seed)
    return Baselines(pd.concat(tables, names=["estimator"]).reset_index(level=0).reset_index(drop=True))

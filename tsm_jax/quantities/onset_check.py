"""A check of onset: does the model put as many onsets in each stretch of time, and each group, as the data do?

It is a score test of a multiplier on the hazard in each. It needs only a person's last interval, and
allows for the fitted parameters by taking out what their own scores explain (Neyman's C(α)).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.core import cause
from tsm_jax.core.laws import Time
from tsm_jax.data.cohort import last_visits, row_names, select
from tsm_jax.inference import devices
from tsm_jax.quantities import elementwise, goodness, requests
from tsm_jax.quantities.result import Result

_STEP = 0.01
_NARROWEST = 1.001
_ENOUGH_FINDINGS = 10
_EXPLAINED = 0.02
"""A direction with less than this share of its variance left over is one that the model fits by itself."""


class _Hazards(NamedTuple):
    """Cumulative hazards, (people,). `right` equals `left` for someone with no finding."""

    left: np.ndarray
    right: np.ndarray

    def score(self, change: "_Hazards") -> np.ndarray:
        """How each log-likelihood responds to a small change in the two."""
        rise = self.right - self.left
        odds = np.where(rise > 0, 1 / np.expm1(np.clip(rise, 1e-300, 700)), 0)
        return (change.right - change.left) * odds - change.left

    def within(self, start: np.ndarray, end: np.ndarray) -> "_Hazards":
        """The parts that lie in a stretch of time."""
        return _Hazards(*(np.clip(hazard, start, end) - start for hazard in self))

    def share_by(self, hazard: np.ndarray) -> np.ndarray:
        """Given the finding, the chance that onset had come by some time."""
        rise = np.maximum(self.right - self.left, 1e-300)
        return np.expm1(-np.clip(hazard - self.left, 0, rise)) / np.expm1(-rise)


def _rows(
    variable: str, groups: pd.Index, observed: np.ndarray, scores: np.ndarray, fitted: np.ndarray, tails: list[float]
) -> pd.DataFrame:
    """From counts (groups,), and from scores (people, groups) and (people, parameters)."""
    left_over = scores - fitted @ np.linalg.lstsq(fitted, scores, rcond=None)[0]
    tested = left_over[:, observed >= _ENOUGH_FINDINGS] / np.linalg.norm(
        scores[:, observed >= _ENOUGH_FINDINGS], axis=0
    )
    variances, directions = np.linalg.eigh(tested.T @ tested)
    free = variances > _EXPLAINED
    statistic = np.sum((tested.sum(axis=0) @ directions[:, free]) ** 2 / variances[free])
    p_value = special.chdtrc(free.sum(), statistic) if free.any() else 1.0
    expected = observed - scores.sum(axis=0)
    lower, upper = np.maximum(expected + special.ndtri(tails)[:, None] * np.linalg.norm(scores, axis=0), 0)
    columns = {
        "findings": observed.round().astype(int),
        "observed": observed,
        "expected": expected,
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(
        {"variable": variable, "group": groups, **columns, "p_value": p_value, "flagged": p_value < goodness.FLAG_BELOW}
    )


def check(result: Result, tails: list[float]) -> pd.DataFrame:
    """The columns of `goodness.check`, with numbers of onsets in place of shares."""
    structure, risks, data = result.structure, result.risks, select(result.data, last_visits(result.data) > 0)
    designs = dict(zip(structure.layout.blocks, structure.encode(data.covariates, row_names(data)), strict=True))
    onset = risks.times(result.summarise(risks.draws, []), list(designs.values())).onset
    found, loading = data.state > 1, cause.loading_on("onset", risks.loadings)

    def hazard(time: Time, at: np.ndarray | float) -> np.ndarray:
        positive = np.where(np.greater(at, 0), at, 1) / structure.time_scale
        with devices.precision(risks.precision):
            return np.where(np.greater(at, 0), -elementwise.log_tail(time, positive, True, loading, risks.rule)[0], 0)

    def hazards(time: Time) -> _Hazards:
        right = np.where(found, np.maximum(data.right, _NARROWEST * data.left), data.left)
        return _Hazards(hazard(time, data.left), hazard(time, right))

    def score_in(name: str) -> np.ndarray:
        up, down = (
            hazards(onset._replace(**{name: getattr(onset, name) + by * onset.sigma})) for by in (_STEP, -_STEP)
        )
        return own.score(_Hazards(up.left - down.left, up.right - down.right))

    own = hazards(onset)
    scalars = [name for name, at in structure.parts[0].scalar_at.items() if at not in structure.fixed]
    fitted = np.column_stack([*(designs["onset"] * score_in("mu")), *map(score_in, scalars)])

    stretches, cuts = goodness.binned(data.right[found], data.right[found], 5)
    edges = [np.zeros(len(data)), *(hazard(onset, cut) for cut in cuts), np.full(len(data), np.inf)]
    observed = np.diff([own.share_by(edge)[found].sum() for edge in edges])
    scores = np.column_stack([own.score(own.within(start, end)) for start, end in pairwise(edges)])
    tables = [_rows("time", stretches.categories, observed, scores, fitted, tails)]
    for name, grouping in goodness.by_covariate(structure, data):
        members = grouping.codes[:, None] == np.arange(len(grouping.categories))
        counts = members[found].sum(axis=0).astype(float)
        tables.append(_rows(name, grouping.categories, counts, members * own.score(own)[:, None], fitted, tails))
    return pd.concat(tables, ignore_index=True)


def notes(result: Result) -> list[str]:
    if (row := goodness.worst_failure(check(result, requests.tails(0.95)))) is None:
        return []
    return [
        f"The model does not reproduce onset by {row['variable']}: {row['observed']:,.0f} onsets fall where that is "
        f"{row['group']}, against {row['expected']:,.0f} expected. Try another onset law or formula, and see "
        "fit.check_fit(part='onset')."
    ]

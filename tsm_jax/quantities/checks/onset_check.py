"""`fit.check_fit(part="onset")` and its warning: observed against expected onsets, by time and by covariate.

It is a score test of a multiplier on the hazard in each. It needs only a person's last interval, and
allows for the fitted parameters by taking out what their own scores explain (Neyman's C(α)).
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from tsm_jax.core.integrals import common_cause
from tsm_jax.core.laws import Time
from tsm_jax.data.cohort import last_visits, row_names, select, survey_of, weighed
from tsm_jax.data.survey import Survey
from tsm_jax.errors import caution
from tsm_jax.inference.runtime import devices
from tsm_jax.quantities.checks import binning, flagging
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks import elementwise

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


def _p_value(statistic: float, tested: int, survey: Survey) -> float:
    """Hotelling's, where the variance comes from a design."""
    if not tested or (survey.has_design and tested > survey.freedom):
        return 1.0
    if not survey.has_design:
        return special.chdtrc(tested, statistic)
    spare = survey.freedom - tested + 1
    return special.fdtrc(tested, spare, statistic * spare / (survey.freedom * tested))


def _rows(
    groups: pd.Index, onsets: np.ndarray, scores: np.ndarray, fitted: np.ndarray, survey: Survey, tails: list[float]
) -> pd.DataFrame:
    """From each person's share of an onset and her score, (people, groups), and her scores in the parameters."""
    findings, observed, root = survey.count @ onsets, survey.total @ onsets, np.sqrt(survey.total)[:, None]
    spread, enough = np.sqrt(np.diag(survey.covariance(scores))), findings >= _ENOUGH_FINDINGS
    left_over = scores - fitted @ np.linalg.lstsq(root * fitted, root * scores, rcond=None)[0]
    tested = left_over[:, enough] / spread[enough]
    variances, directions = np.linalg.eigh(survey.covariance(tested))
    free = variances > _EXPLAINED
    p_value = _p_value(np.sum((survey.total @ tested @ directions[:, free]) ** 2 / variances[free]), free.sum(), survey)
    expected = observed - survey.total @ scores
    lower, upper = np.maximum(expected + special.ndtri(tails)[:, None] * spread, 0)
    columns = {
        "findings": findings.round().astype(int),
        "observed": observed,
        "expected": expected,
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame({"group": groups, **columns, "p_value": p_value, "flagged": p_value < flagging.FLAG_BELOW})


def check(result: Result, tails: list[float]) -> pd.DataFrame:
    """The columns of `progression_check.check`, with numbers of onsets in place of shares."""
    return result.remembered(f"onset check {tails}", lambda: _work_out(result, tails))


def _work_out(result: Result, tails: list[float]) -> pd.DataFrame:
    structure, risks, data = result.structure, result.risks, weighed(select(result.data, last_visits(result.data) > 0))
    survey = survey_of(data)
    designs = dict(zip(structure.layout.blocks, structure.encode(data.covariates, row_names(data)), strict=True))
    onset = risks.times(result.summarise(risks.draws, []), list(designs.values())).onset
    found, loading = data.state > 1, common_cause.loading_on("onset", risks.loadings)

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

    stretches, cuts = binning.binned(data.right[found], data.right[found], survey.count[found], 5)
    edges = [np.zeros(len(data)), *(hazard(onset, cut) for cut in cuts), np.full(len(data), np.inf)]
    onsets = found[:, None] * np.diff([own.share_by(edge) for edge in edges], axis=0).T
    scores = np.column_stack([own.score(own.within(start, end)) for start, end in pairwise(edges)])
    tables = [_rows(stretches.categories, onsets, scores, fitted, survey, tails)]
    groupings = binning.by_covariate(structure, data)
    for _, grouping in groupings:
        members = grouping.codes[:, None] == np.arange(len(grouping.categories))
        onsets, scores = members & found[:, None], members * own.score(own)[:, None]
        tables.append(_rows(grouping.categories, onsets, scores, fitted, survey, tails))
    table = pd.concat(tables, keys=["time", *(name for name, _ in groupings)], names=["variable"])
    return table.reset_index(level=0).reset_index(drop=True)


def notes(result: Result) -> list[str]:
    if (row := flagging.worst_failure(check(result, requests.tails(0.95)))) is None:
        return []
    return [
        caution(
            f"{flagging.MISFIT} onset by {row['variable']}.",
            f"{row['observed']:,.0f} onsets fall where that is {row['group']}, against "
            f"{row['expected']:,.0f} expected.",
            "Try another onset law or formula, and look at the check.",
            "fit.check_fit(part='onset')",
        )
    ]

"""Merge the people whom a model cannot tell apart, so that each term of the likelihood is worked out once."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import OUTCOMES, Data, history_of, own_history, select, survey_of, with_history, with_survey
from tsm_jax.model.scope import beyond_the_paper
from tsm_jax.model.statement import Model


class Distinct(NamedTuple):
    data: Data
    """One person of each kind. Their order looks random, and does not depend on that of the rows."""
    weights: np.ndarray
    """Of all the people of each kind together."""
    kind: np.ndarray
    """For each row of the cohort, its place in `data`."""

    @property
    def rows(self) -> np.ndarray:
        """A row of the cohort for each kind."""
        rows = np.empty(len(self.weights), int)
        rows[self.kind] = np.arange(len(self.kind))
        return rows


def _hashes(columns: list) -> np.ndarray:
    """64 bits for each row. Among a million different rows, two agree once in 37 million cohorts."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        hashes = pd.util.hash_array(hashes) + pd.util.hash_array(getattr(column, "values", column))
    return pd.util.hash_array(hashes)


def distinct(model: Model, data: Data, by_history: bool = False) -> Distinct:
    """With `by_history`, whole histories count even where the model reads only their last intervals."""
    weights, data = survey_of(data).total, with_survey(data, None)
    if model.fixed_draw is not None:  # each row has a draw of its own
        return Distinct(data, weights, np.arange(len(data)))
    columns = [*(getattr(data, name) for name in OUTCOMES), *(column for _, column in data.covariates.items())]
    if not by_history and not beyond_the_paper(model, data):
        data = with_history(data, None)
    elif own_history(data) is not None:
        history = history_of(data)
        findings = history.finding if history.confirmed is None else 2 * history.finding + history.confirmed
        visits = _hashes([history.time, findings, *(column for _, column in history.columns.items())])
        columns += [np.add.reduceat(visits, history.first), history.truncated]
        columns += [] if history.interval_censored is None else [history.interval_censored]
    _, first, kind = np.unique(_hashes(columns), return_index=True, return_inverse=True)
    return Distinct(select(data, first), np.bincount(kind, weights), kind)

"""What a model makes of a cohort: whether it is beyond the paper's, how long people count, and who counts at all."""

import numpy as np

from tsm_jax.data.cohort import Data, history_of, is_truncated, last_visits
from tsm_jax.data.history import UNTESTED
from tsm_jax.errors import DataError, listing
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.statement import Model, extensions, probabilities


def beyond_the_paper(model: Model | Multistate, data: Data | None) -> list[str]:
    """By name, what the paper's likelihood has no place for."""
    return extensions(model) + (["delayed entry"] if data is not None and is_truncated(data) else [])


def require_papers(model: Model, data: Data | None, what: str, remedy: str = "") -> None:
    if beyond := beyond_the_paper(model, data):
        raise DataError(
            f"{what} is for the paper's model only, and has no place for {listing(beyond)}. {remedy}".strip()
        )


def follow_up(model: Model | Multistate, data: Data) -> np.ndarray:
    """The last time at which anything is known of each person."""
    if isinstance(model, Multistate) or not model.symptomatic:
        return last_visits(data)
    history = history_of(data)
    return history.time[history.last]


def informative(model: Model, data: Data) -> np.ndarray:
    """The people who can add to the likelihood."""
    history, followed = history_of(data), follow_up(model, data) > 0
    tested = history.finding[history.first_test] != UNTESTED
    may_differ = any(name == "prevalent" or name.startswith("start ") for name in probabilities(model))
    return followed | tested if may_differ else followed

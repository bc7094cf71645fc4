"""Warn when a question's times, gaps or covariates lie beyond the data, or its times look like ages."""

import numpy as np
import pandas as pd

from tsm_jax.errors import DataError, warn
from tsm_jax.model.structure import Structure

_OLD, _VERY_OLD = 80, 100
_GAP_MARGIN = 1.25
_RANGE_MARGIN = 0.25
"""The share of a covariate's range by which a value may lie outside it."""


def check_horizon(structure: Structure, times: np.ndarray) -> None:
    finite = times[np.isfinite(times)]
    if len(finite) and finite.max() > 2 * structure.horizon:
        warn(
            f"Time {finite.max():g} is far past the last visit ({structure.horizon:g}). Results there are "
            "extrapolation, and rest on the chosen laws."
        )


def check_ages(structure: Structure, age: float | None, times: np.ndarray) -> None:
    """For people who are `age` at baseline, it is easy to give ages for times."""
    times = times[np.isfinite(times)]
    if not age or not len(times) or structure.wording.unit not in ("", "years"):
        return
    is_beyond = age + times.max() >= _OLD or times.min() > structure.horizon
    if (times.min() >= age and is_beyond) or age + times.max() > _VERY_OLD:
        raise DataError(
            f"Times count from the baseline at age {age:g}, so {times.max():g} means age {age + times.max():g}. Give "
            "ages, and say so with ages=True (--ages)."
        )


def check_gaps(structure: Structure, gaps: np.ndarray, what: str) -> None:
    """All that the data say of progression is how many had reached state 3 after the gaps that they have."""
    if structure.extent.gaps is None:
        return
    (low, high), asked = structure.extent.gaps, gaps[(gaps > 0) & np.isfinite(gaps)]
    beyond = np.maximum(low / asked, asked / high)
    if np.any(beyond > _GAP_MARGIN):
        seen = f"{low:.3g}" if f"{low:.3g}" == f"{high:.3g}" else f"{low:.3g} to {high:.3g}"
        warn(
            f"A {what} of {asked[np.argmax(beyond)]:.3g} is outside the gaps that led to findings in the data "
            f"({seen}). The chance of state 3 there is extrapolation, and rests on the progression law. See how it "
            "moves under other laws, with tsm.compare."
        )


def check_covariates(structure: Structure, people: pd.DataFrame) -> None:
    """`people` is typed as the training data were: the one row of `at`, or those to predict for."""
    for name, (low, high) in structure.extent.ranges.items():
        if name not in people.columns or people[name].dtype != float:
            continue
        values, margin = people[name].to_numpy(), _RANGE_MARGIN * (high - low)
        beyond = np.maximum(low - values, values - high)
        if (outside := beyond > margin).any():
            whom = f" for {outside.sum():,} of {len(values):,} people, such as" if len(values) > 1 else ":"
            warn(
                f"{name} is outside the data's range of {low:.4g} to {high:.4g}{whom} {values[np.argmax(beyond)]:g}. "
                "Results there are extrapolation. Check its unit and coding."
            )

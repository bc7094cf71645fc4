"""A `Model`'s `fit.sojourn` and its warnings: the mean and median time in state 2, among those who progress."""

from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.core.integrals import common_cause
from tsm_jax.core.laws import Time
from tsm_jax.core.likelihoods.course import SENSITIVITIES, Course
from tsm_jax.core.parts import evaluate_draws
from tsm_jax.errors import caution
from tsm_jax.inference.runtime import devices
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks import elementwise
from tsm_jax.quantities.risks.incidence import may_progress

_POINTS, _CELLS = 64, 1 << 22
_MOSTLY_UNSEEN = 1 / 3


def _on_grid(mu: np.ndarray, weights: np.ndarray, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Under each draw, many people's weights shared out between their two nearest of so many values of mu."""
    if mu.shape[1] <= points:
        return mu, weights
    low, width = mu.min(axis=1, keepdims=True), np.ptp(mu, axis=1, keepdims=True) + 1e-9
    below, beyond = np.divmod((mu - low) / width * (points - 1), 1)
    cell, size = (below + points * np.arange(len(mu))[:, None]).astype(int).ravel(), points * len(mu)
    shared = np.bincount(cell, (weights * (1 - beyond)).ravel(), size)
    shared += np.bincount(cell + 1, (weights * beyond).ravel(), size)
    return low + width * np.linspace(0, 1, points), shared.reshape(len(mu), -1)


def _progressing(result: Result, at: requests.At) -> tuple[Time, np.ndarray]:
    """Their law of progression, with mu (draws, points); and the weights of those points."""
    structure, draws = result.structure, result.risks.draws
    parts = [part for part in structure.personal if part.name != "onset"]
    group, pieces = requests.group(structure, result.basis.data, at, parts), []
    points = result.risks.enough(_POINTS, group.size)
    fixed = {name: chance for name, chance in structure.fixed_chances.items() if name not in SENSITIVITIES}
    for some in np.array_split(draws, min(len(draws), -(-len(draws) * group.size // _CELLS))):
        values: dict[str, Any] = evaluate_draws(parts, some, group.designs) | fixed | {"onset": None}
        time = values["progression"]
        weights = np.broadcast_to(sum(may_progress(Course(**values))) * group.weights + 1e-300, time.mu.shape)
        pieces.append(_on_grid(time.mu, weights / weights.sum(axis=1, keepdims=True), points))
    mu, weights = map(np.concatenate, zip(*pieces, strict=True))
    (time,) = evaluate_draws(parts[:1], draws, [group.designs[0][:, :1]]).values()
    return time._replace(mu=mu), weights


def table(result: Result, at: requests.At, level: float) -> tuple[pd.DataFrame, list[str]]:
    """The mean and the median, and the doubts about them."""
    (time, weights), risks, scale = _progressing(result, at), result.risks, result.structure.time_scale
    mu, sigma, loading = (
        np.asarray(time.mu),
        np.asarray(time.sigma),
        common_cause.loading_on("progression", risks.loadings),
    )

    def still_in_state2(log_time: Any) -> np.ndarray:
        with devices.precision(risks.precision):
            tails = elementwise.log_tail(time._replace(mu=mu - log_time), 1.0, True, loading, risks.rule)
        return np.sum(weights * np.exp(tails), axis=1, keepdims=True)

    reach = sigma * (1 + np.abs(time.error_shape))  # the median error is within that
    low, high = mu.min(axis=1, keepdims=True) - reach, mu.max(axis=1, keepdims=True) + reach
    for _ in range(30):
        later = still_in_state2(middle := (low + high) / 2) > 0.5
        low, high = np.where(later, middle, low), np.where(later, high, middle)
    log_factor = time.error.log_mean(sigma)[:, 0] + (loading or 0) ** 2 / 2
    with np.errstate(over="ignore"):
        mean = scale * np.sum(weights * np.exp(mu), axis=1) * np.exp(log_factor)
        values = np.column_stack([mean, scale * np.exp(middle)])

    doubts = []
    if (endless := np.mean(np.isinf(log_factor))) > 0.025:
        doubts.append(
            caution(
                f"The mean sojourn time is infinite in {endless:.0%} of the draws.",
                f"The {result.structure.layout.laws[1]} law has no mean with such parameters.",
                "Report the median, or use a law with a lighter tail.",
            )
        )
    elif longest := result.structure.extent.reach:
        points, masses = np.polynomial.legendre.leggauss(16)
        roots = (points + 1) / 2
        seen = sum(m * u * still_in_state2(np.log(u**2 * longest / scale)) for u, m in zip(roots, masses, strict=True))
        if (unseen := np.median(1 - longest * np.ravel(seen) / mean)) > _MOSTLY_UNSEEN:
            doubts.append(
                caution(
                    "Much of the mean sojourn time is extrapolation, and rests on the progression law.",
                    f"{unseen:.0%} of the mean sojourn time lies beyond the longest intervals that led to findings "
                    f"({longest:.3g}).",
                    "Prefer the median if it is below that, and compare laws.",
                    "tsm.compare(model, data)",
                )
            )
    return result.open_ended_table({"statistic": ["mean", "median"]}, values, level), doubts

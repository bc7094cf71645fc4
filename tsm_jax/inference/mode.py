"""The posterior mode and its curvature, from which every sampler starts.

Under the scaled prior it is the mode in that prior's own coordinates: see `priors.log_volume`.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from tsm_jax.core import curvature
from tsm_jax.core.differences import Curvature
from tsm_jax.core.posterior import Target
from tsm_jax.inference import devices

_MAX_ITERATIONS = 80
_MAX_MOVE = 1.0


class Mode(NamedTuple):
    position: Any
    """(free,)."""
    covariance: Any
    """(free, free), of the Laplace approximation."""
    value: Any
    """The log density of the position."""


def _surroundings(targets: Sequence[Target], positions: Sequence[Any]) -> list[curvature.Surroundings]:
    at = [(target.bare, position) for target, position in zip(targets, positions, strict=True)]
    return devices.spread(curvature.surroundings, at, brief=True)


def curvatures(targets: Sequence[Target], positions: Sequence[Any], with_prior: bool = True) -> list[Curvature]:
    """Of each target, at its own position."""
    arounds = _surroundings(targets, positions)
    at = [(target.without_prior, around.working) for target, around in zip(targets, arounds, strict=True)]
    brief = not any(target.likelihood.is_costly for target in targets)
    each = zip(targets, arounds, devices.spread(curvature.of_likelihood, at, brief), strict=True)
    with np.errstate(all="ignore"):
        return [curvature.in_position(*parts, with_prior) for parts in each]


def compile_ahead(target: Target) -> None:
    """The likelihood's program, while the caller compiles the other."""
    brief = not target.likelihood.is_costly
    devices.compile_ahead(curvature.of_likelihood, target.without_prior, np.zeros(target.layout.size), brief=brief)


def _positive_inverse(information: np.ndarray, eps: float) -> np.ndarray:
    """The inverse after making all eigenvalues positive, so that a Newton step always climbs."""
    scale = np.maximum(np.abs(np.diag(information)), 1e-12) ** -0.5
    scales = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(information * scales)
    return vectors / np.maximum(np.abs(values), 100 * eps) @ vectors.T * scales


class _Search(NamedTuple):
    best: Mode
    direction: np.ndarray
    gain: float = 1.0
    """Twice what a whole step should add to the log density."""
    length: float = 1.0

    @property
    def trial(self) -> np.ndarray:
        return self.best.position + self.length * self.direction

    @property
    def is_over(self) -> bool:
        return self.gain * self.length <= 0.01 or self.length <= 1e-4

    def after(self, target: Target, local: Curvature, held: np.ndarray) -> "_Search":
        """Go on from the trial, or try a shorter step."""
        if not (local.value > self.best.value and all(np.isfinite(each).all() for each in local)):
            return self._replace(length=self.length / 4)
        gradient = np.where(held, 0, local.gradient)
        information = np.where(held[:, None] | held, np.eye(len(held)), local.information)
        covariance = _positive_inverse(information, float(np.finfo(local.value.dtype).eps))
        direction = covariance @ gradient
        move = np.abs(target.matrix[:, list(target.layout.free)] @ direction).max() / _MAX_MOVE
        return _Search(Mode(self.trial, covariance, local.value), direction / max(1, move), direction @ gradient)


@devices.single_threaded_blas()
def climb(targets: Sequence[Target], starts: Sequence[Any], held: int | None = None) -> list[Mode]:
    """Newton's method with backtracking, to within about a tenth of a standard deviation. All go in step.

    An entry that is `held` stays at its start, and gets a unit variance with no covariance.
    """
    nowhere = (Mode(np.array(start, float), np.eye(len(start)), -np.inf) for start in starts)
    searches = [_Search(mode, 0 * mode.position) for mode in nowhere]
    for _ in range(_MAX_ITERATIONS):
        if not (active := [i for i, search in enumerate(searches) if not search.is_over]):
            break
        found = curvatures([targets[i] for i in active], [searches[i].trial for i in active])
        for i, local in zip(active, found, strict=True):
            searches[i] = searches[i].after(targets[i], local, np.arange(len(local.gradient)) == held)
    modes = [search.best for search in searches]
    arounds = _surroundings(targets, [mode.position for mode in modes])
    return [mode._replace(value=mode.value - around.log_volume) for mode, around in zip(modes, arounds, strict=True)]

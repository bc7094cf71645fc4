"""Newton's search for the posterior mode and its Laplace approximation, from which samplers and optimisers start.

Under the scaled prior it is the mode in that prior's own coordinates: see `priors.log_volume`.
"""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from tsm_jax.core import curvature
from tsm_jax.core.arrays import eigh, either, in_floats, namespace
from tsm_jax.core.likelihoods.differences import Curvature
from tsm_jax.core.posterior import Target
from tsm_jax.inference.runtime import devices, parallel

_MAX_ITERATIONS = 80
_MAX_MOVE = 1.0
CLOSE = 0.1


class Mode(NamedTuple):
    position: Any
    """(free,)."""
    covariance: Any
    """(free, free), of the Laplace approximation."""
    value: Any
    """The log density of the position."""


def _surroundings(targets: Sequence[Target], positions: Sequence[Any]) -> list[curvature.Surroundings]:
    at = [(target.bare, position) for target, position in zip(targets, positions, strict=True)]
    return parallel.spread(curvature.surroundings, at, brief=True)


def curvatures(targets: Sequence[Target], positions: Sequence[Any], with_prior: bool = True) -> list[Curvature]:
    """Of each target, at its own position."""
    arounds = _surroundings(targets, positions)
    at = [(target.without_prior, around.working) for target, around in zip(targets, arounds, strict=True)]
    brief = not any(target.likelihood.is_costly for target in targets)
    each = zip(targets, arounds, parallel.spread(curvature.of_likelihood, at, brief), strict=True)
    with np.errstate(all="ignore"):
        return [curvature.in_position(*parts, with_prior) for parts in each]


def compile_ahead(target: Target) -> None:
    """The likelihood's program, while the caller compiles the other."""
    if devices.on_cpu():  # elsewhere the whole climb is one program, and the first that is needed
        anywhere = target.without_prior, np.zeros(target.layout.size)
        parallel.compile_ahead(curvature.of_likelihood, [anywhere], brief=not target.likelihood.is_costly)


def _positive_inverse(information: Any, eps: float) -> Any:
    """The inverse after making all eigenvalues positive, so that a Newton step always climbs."""
    xp = namespace(information)
    scale = xp.maximum(xp.abs(xp.diag(information)), 1e-12) ** -0.5
    scales = xp.outer(scale, scale)
    values, vectors = eigh(information * scales)
    return vectors / xp.maximum(xp.abs(values), 100 * eps) @ vectors.T * scales


class _Search(NamedTuple):
    """Newton's method with backtracking, to `within` about so many standard deviations."""

    best: Mode
    direction: Any
    gain: Any
    """Twice what a whole step should add to the log density."""
    length: Any = 1.0
    trials: Any = 0

    @classmethod
    def at(cls, start: Any) -> "_Search":
        start, covariance, value, gain = in_floats((start, np.eye(len(start)), -np.inf, 2.0))
        return cls(Mode(start, covariance, value), 0 * start, gain)

    @property
    def trial(self) -> Any:
        return self.best.position + self.length * self.direction

    def goes_on(self, within: float) -> Any:
        return (self.gain * self.length > within**2) & (self.length > 1e-4) & (self.trials < _MAX_ITERATIONS)

    @property
    def foreseen(self) -> Mode:
        """The peak of the quadratic at the best point so far, if no step from there has failed. It costs no pass."""
        is_trusted = self.length == 1 and np.isfinite(self.best.value) and self.trials < _MAX_ITERATIONS
        return (
            self.best._replace(position=self.trial, value=self.best.value + self.gain / 2) if is_trusted else self.best
        )

    def after(self, target: Target, local: Curvature, held: int | None) -> "_Search":
        """Go on from the trial, or try a shorter step."""
        xp, is_held = namespace(local), np.arange(len(local.gradient)) == held
        is_finite = xp.isfinite(local.value) & xp.isfinite(local.gradient).all() & xp.isfinite(local.information).all()
        ignored = is_held | ~is_finite
        gradient = xp.where(ignored, 0, local.gradient)
        information = xp.where(ignored[:, None] | ignored, np.eye(len(is_held)), local.information)
        covariance = _positive_inverse(information, float(np.finfo(local.value.dtype).eps))
        direction = covariance @ gradient
        move = xp.abs(target.matrix[:, np.array(target.layout.free)] @ direction).max() / _MAX_MOVE
        moved = _Search(
            Mode(self.trial, covariance, local.value), direction / xp.maximum(1, move), direction @ gradient
        )
        following = either(is_finite & (local.value > self.best.value), moved, self._replace(length=self.length / 4))
        return following._replace(trials=self.trials + 1)


def ascend(target: Target, start: Any, held: int | None = None) -> Mode:
    """The whole search as pure JAX. An entry that is `held` stays at its start, and gets a unit variance."""

    def iterate(search: _Search) -> _Search:
        return search.after(target, curvature.at(target, search.trial), held)

    best = jax.lax.while_loop(lambda search: search.goes_on(CLOSE), iterate, _Search.at(start)).best
    return best._replace(value=best.value - curvature.volume(target, best.position))


@cache
def _ascent(held: int | None) -> Any:
    return partial(ascend, held=held)


@devices.single_threaded_blas()
def climb(
    targets: Sequence[Target], starts: Sequence[Any], held: int | None = None, within: float = CLOSE
) -> list[Mode]:
    """`ascend` for each target. On a CPU the loop runs on the host, so that its programs serve other models too."""
    if not devices.on_cpu():
        return in_floats(parallel.spread(_ascent(held), list(zip(targets, starts, strict=True))))
    searches = [_Search.at(np.asarray(start)) for start in starts]
    while active := [i for i, search in enumerate(searches) if search.goes_on(within)]:
        found = curvatures([targets[i] for i in active], [searches[i].trial for i in active])
        for i, local in zip(active, found, strict=True):
            searches[i] = searches[i].after(targets[i], local, held)
    modes = [search.foreseen if within > CLOSE else search.best for search in searches]
    arounds = _surroundings(targets, [mode.position for mode in modes])
    return [mode._replace(value=mode.value - around.log_volume) for mode, around in zip(modes, arounds, strict=True)]

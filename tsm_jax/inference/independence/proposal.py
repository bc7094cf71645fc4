"""The independence sampler's proposal: a family that can follow this posterior's funnel.

The data fix the chance of progressing within a screening interval far better than they fix σ_t.
So σ_t is skewed, and the progression coefficients move and widen with it. The proposal draws that
one *pivot* through a piecewise-linear quantile function, and the rest from a Student-t whose
mean is quadratic, and whose scales are linear, in the pivot.

In many dimensions that Student-t must have light tails, while a coefficient that the data bound on
one side only keeps its prior's heavy tail. So there, some draws also *reach* out along one parameter.

In the non-centred form, the pivot is log sigma, and the rest level off towards both of its ends. So there, the
mean and the scales follow sigma / (sigma + ½). Its posteriors keep the heavy tails of their priors, so a
share of the draws is *wide* in every direction.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from tsm_jax.core.arrays import eigh, expit, fresh, namespace, softplus, solve_many
from tsm_jax.core.parameters import Layout
from tsm_jax.inference.samplers.interface import cholesky

_LEVELS = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
_LOGITS = special.logit(_LEVELS)
_TAIL_STRETCH = 2.0
_FEATURE_RANGE = (-4.0, 6.0)
_REACH_FROM = 12
_REACH_SHARE = 0.3
_REACH = 4.0
_WIDE, _WIDE_SHARE = 2.2, 0.15


class Proposal(NamedTuple):
    knots: Any
    """(levels,): the pivot's quantiles."""
    pivot_moments: Any
    """Mean and standard deviation of the pivot's `_feature`, which standardise it into v."""
    trend: Any
    """(3, rest): the mean of the rest is [1, v, v²] @ trend."""
    factor: Any
    """(rest, rest): the Cholesky factor of the residuals' covariance."""
    widening: Any
    """(rest,): each whitened residual has the scale 1 + widening * v."""


def _feature(pivot: Any, ratios: Any) -> Any:
    return namespace(pivot).where(ratios, expit(pivot + math.log(2)), softplus(pivot))


def _limits(ratios: Any) -> tuple[Any, Any]:
    """The smallest scale and the largest widening. The non-centred form's funnel is the steeper."""
    return 0.4 - 0.2 * ratios, 0.4 + 0.2 * ratios


def _freedom(rest: int) -> int:
    """Even degrees of freedom. Heavy tails cost more as the dimension grows, so they lighten."""
    return 2 * (4 + rest // 4)


def _log_student(squares: Array, rest: int) -> Array:
    return -(_freedom(rest) + rest) / 2 * jnp.log1p(squares / _freedom(rest))


def _reaching(uniform: Array, student: Array, directions: Array) -> Array:
    """Stretch some draws along one of their own `directions`, which have unit length."""
    rest = student.shape[1]
    choice = (uniform[:, None] * rest / _REACH_SHARE).astype(int)
    along = jnp.sum(jnp.where((choice == jnp.arange(rest))[..., None], directions, 0), axis=1)
    return student + (_REACH - 1) * along * jnp.sum(along * student, axis=1, keepdims=True)


def _log_rest(student: Array, directions: Array | None) -> Array:
    """The log density of the Student-t; with `directions`, of its mixture with the draws that reach."""
    rest, squares = student.shape[1], jnp.sum(student**2, axis=1)
    if directions is None:
        return _log_student(squares, rest)
    parts = jnp.sum(directions * student[:, None], axis=2)
    far = jax.nn.logsumexp(_log_student(squares[:, None] - (1 - _REACH**-2) * parts**2, rest), axis=1)
    near = _log_student(squares, rest) + math.log(1 - _REACH_SHARE)
    return jnp.logaddexp(near, far + math.log(_REACH_SHARE / rest / _REACH))


def sample(key: Array, proposal: Proposal, pivot: int, count: int, ratios: Any = False) -> tuple[Array, Array, Array]:
    """Points (count, 1 + rest), their log densities up to a constant, and a spare uniform for each."""
    rest, dtype = len(proposal.widening), proposal.knots.dtype
    freedom, reaches = _freedom(rest), rest >= _REACH_FROM
    u = jax.random.uniform(key, (count, 2 + rest + freedom // 2 + reaches), dtype, minval=jnp.finfo(dtype).eps)
    spare, u_pivot, u_reach = u[:, 0], u[:, 1], u[:, -1]
    u_normal, u_chi = u[:, 2 : 2 + rest], u[:, 2 + rest : 2 + rest + freedom // 2]

    logit = jnp.log(u_pivot / (1 - u_pivot))
    logits = jnp.asarray(_LOGITS, dtype)
    inner = jnp.diff(proposal.knots) / jnp.diff(logits)
    slopes = jnp.concatenate([_TAIL_STRETCH * inner[:1], inner, _TAIL_STRETCH * inner[-1:]])
    piece = jnp.sum(logit[:, None] > logits[None], axis=1)
    knot = jnp.maximum(piece - 1, 0)
    first = proposal.knots[knot] + slopes[piece] * (logit - logits[knot])
    log_q = jnp.log(u_pivot * (1 - u_pivot) / slopes[piece])

    normal = 2**0.5 * jax.lax.erf_inv(2 * u_normal - 1)
    chi_squared = -2 * jnp.sum(jnp.log(u_chi), axis=1, keepdims=True)
    student = normal * jnp.sqrt(freedom / chi_squared)
    mean, sd = proposal.pivot_moments
    v = jnp.clip((_feature(first, ratios) - mean) / sd, *_FEATURE_RANGE)[:, None]
    min_scale, _ = _limits(ratios)
    scale = jnp.maximum(1 + proposal.widening[None] * v, min_scale)
    directions = None
    if reaches:
        directions = proposal.factor * scale[:, None]
        directions /= jnp.linalg.norm(directions, axis=2, keepdims=True)
        student = _reaching(u_reach, student, directions)
    share = jnp.asarray(_WIDE_SHARE * ratios, dtype)
    student *= jnp.where(jax.random.uniform(jax.random.fold_in(key, 1), (count, 1), dtype) < share, _WIDE, 1)
    log_rest = jnp.logaddexp(
        jnp.log1p(-share) + _log_rest(student, directions),
        jnp.log(share) - rest * math.log(_WIDE) + _log_rest(student / _WIDE, directions),
    )
    constant, linear, quadratic = proposal.trend
    others = constant + v * (linear + v * quadratic)
    others += jnp.matmul(scale * student, proposal.factor.T, precision="highest")
    log_q += log_rest
    log_q -= jnp.sum(jnp.log(scale), axis=1)
    return jnp.hstack([others[:, :pivot], first[:, None], others[:, pivot:]]), log_q, spare


def stretched(proposal: Proposal, by: Any) -> Proposal:
    """The proposal with its pivot spread out around the median."""
    middle = proposal.knots[len(_LEVELS) // 2]
    return proposal._replace(knots=middle + by * (proposal.knots - middle))


def from_laplace(mean: Any, covariance: Any, pivot: int, layout: Layout, ratios: Any) -> Proposal:
    """A first proposal: the Laplace approximation, in the centred form stretched and widened as sigma usually is."""
    xp, rest = namespace(mean), np.delete(np.arange(len(mean)), pivot)
    sd = xp.sqrt(covariance[pivot, pivot])
    slope = covariance[pivot, rest] / sd
    conditional = covariance[np.ix_(rest, rest)] - xp.outer(slope, slope)
    feature = _feature(mean[pivot], ratios)
    feature_sd = xp.maximum(sd * xp.where(ratios, feature * (1 - feature), expit(mean[pivot])), 1e-12)
    trend = xp.stack([mean[rest], slope, 0 * slope])

    most = xp.where(ratios, 0.0, 0.4 * (pivot in layout.free_sigmas.values()))
    variation = xp.minimum(feature_sd / feature, most)
    widening = 0.7 * variation * (layout.owners[rest] == layout.owners[pivot])
    z = special.ndtri(_LEVELS)
    knots = mean[pivot] + sd * (z + variation * np.maximum(z + 1, 0) ** 2)
    return Proposal(knots, xp.stack([feature, feature_sd]), trend, cholesky(conditional), widening)


def refit(previous: Proposal, points: Any, weights: Any, pivot: int, ratios: Any) -> Proposal:
    """Fit the family to points (draws, 1 + rest) with weights that sum to one. If they are few, `previous` counts."""
    xp = namespace(points)
    first, others = points[:, pivot], xp.delete(points, pivot, axis=1)
    ess, rest = 1 / xp.sum(weights**2), others.shape[1]
    order = xp.argsort(first)
    quantiles = xp.interp(fresh(_LEVELS), xp.cumsum(weights[order]) - weights[order] / 2, first[order])
    trust = ess / (ess + 10)
    knots = trust * quantiles + (1 - trust) * previous.knots

    feature, (min_scale, max_widening) = _feature(first, ratios), _limits(ratios)
    mean = weights @ feature
    _, previous_sd = previous.pivot_moments
    sd = trust * xp.sqrt(weights @ (feature - mean) ** 2) + (1 - trust) * previous_sd
    v = xp.clip((feature - mean) / sd, *_FEATURE_RANGE)
    basis = xp.column_stack([xp.ones_like(v), v, v * v])
    ridge = np.diag([0, 1, 20 + rest]) / ess
    trend = xp.linalg.solve(basis.T @ (weights[:, None] * basis) + ridge, (basis.T * weights) @ others)

    residuals = others - basis @ trend
    factor = cholesky(_covariance(residuals, weights, previous.factor, ess))
    whitened = solve_many(factor, residuals.T).T
    sizes = xp.abs(whitened)
    widening = (weights * (v - weights @ v)) @ sizes / (weights @ sizes)
    widening = xp.clip((ess * widening + 50 * previous.widening) / (ess + 50), -max_widening, max_widening)
    levelled = whitened / xp.maximum(1 + widening * v[:, None], min_scale)
    factor = factor @ cholesky(_covariance(levelled, weights, xp.eye(rest), ess))
    return stretched(Proposal(knots, xp.stack([mean, sd]), trend, 0.96 * factor, widening), 1.1)


def _covariance(residuals: Any, weights: Any, previous: Any, ess: Any) -> Any:
    """A weighted covariance, moved from the previous one only as far as it exceeds sampling noise."""
    xp, rest = namespace(residuals), len(previous)
    whitened = solve_many(previous, residuals.T).T
    change = whitened.T @ (weights[:, None] * whitened) - np.eye(rest)
    signal = change**2
    trust = xp.where(np.eye(rest, dtype=bool), ess / (ess + 10), signal / (signal + rest / (4 * ess)))
    values, vectors = eigh(np.eye(rest) + trust * change)
    root = previous @ vectors * xp.sqrt(xp.maximum(values, 0.25))
    return root @ root.T

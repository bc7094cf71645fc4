"""Judge an ML fit (converged, flat, on a boundary, a second peak), and invert its information for a covariance."""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from tsm_jax.core.arrays import eigh, expit, in_floats, namespace, put, softplus
from tsm_jax.core.chances import LINKS
from tsm_jax.core.parameters import Layout
from tsm_jax.core.parts import Share
from tsm_jax.core.posterior import Target
from tsm_jax.inference.modes.multimodality import APART
from tsm_jax.inference.optimisers.interface import Ascent

VERDICTS = ("converged", "boundary", "unbounded", "sigma to zero", "flat", "stalled", "imprecise")
_NEAR_BOUNDARY = 0.02
_AS_HIGH = 1.92
"""A peak this little below the best is inside a 95% likelihood interval."""


class Judgement(NamedTuple):
    verdict: Any
    """Its place in `VERDICTS`."""
    culprits: Any
    """(free,): whether the verdict is about each entry of the position."""
    covariance: Any
    """The inverse observed information of the position; NaN unless converged."""
    loglik: Any
    """By the finer rule."""


def best_of(ends: Ascent, factor: Any) -> Ascent:
    """Among ends that are equally high, the one with the smallest gradient."""
    xp = namespace(ends)
    slopes = xp.abs(ends.gradient @ factor).max(axis=1)
    return jax.tree.map(itemgetter(xp.argmin(xp.where(ends.value >= ends.value.max() - 1e-6, slopes, np.inf))), ends)


def _extreme_probabilities(layout: Layout, position: Any) -> Any:
    """Which entries are the intercept of a probability that is near 0 or 1."""
    limits = np.full(len(position), np.inf)
    for part in (part for part in layout.parts if isinstance(part, Share) and part.start in layout.free):
        limits[layout.free.index(part.start)] = -LINKS[part.law].from_probability(_NEAR_BOUNDARY)
    return abs(position) > limits


def _runaways(layout: Layout, position: Any, errors: Any) -> list[tuple[str, Any]]:
    """Verdicts that the position and its standard errors give away, each with its culprits."""
    xp, sigma, is_sigma = namespace(position), softplus(position), np.isin(layout.free, layout.sigmas)
    # A coefficient is judged against its own part's sigma, or against 1 if that is smaller.
    unit = xp.ones(len(position))
    for name, place in layout.free_sigmas.items():
        unit = put(unit, layout.blocks[name], xp.maximum(1, sigma[place]))
    vague = xp.where(is_sigma, errors * expit(position) > 5 * sigma, errors > 15 * unit)
    return [
        ("boundary", _extreme_probabilities(layout, position) & vague),
        ("unbounded", xp.where(is_sigma, sigma > xp.where(vague, 10, 100), xp.abs(position) > 100 * unit)),
        ("sigma to zero", (sigma < 0.05) & (vague | (sigma < 1e-4)) & is_sigma),
        ("flat", vague),
    ]


@np.errstate(all="ignore")
def judge(target: Target, best: Ascent, information: Any, finer_values: Callable[[Any], Any]) -> Judgement:
    """A small gradient is not enough: it is also small on a ridge that climbs for ever.

    `finer_values` gives the log-likelihoods of some positions, by a finer rule than the optimiser's.
    """
    xp, layout, is_double = namespace(best), target.layout, best.value.dtype == np.float64
    position, gradient, information = in_floats((best.position, best.gradient, information))
    places, is_sigma = xp.arange(len(position)), np.isin(layout.free, layout.sigmas)
    is_finite = xp.isfinite(information).all() & xp.isfinite(best.value)
    values, vectors = eigh(xp.where(is_finite, (information + information.T) / 2, np.eye(len(position))))
    covariance = vectors / xp.maximum(xp.abs(values), 1e-14 * xp.maximum(xp.abs(values).max(), 1)) @ vectors.T
    errors, newton = xp.sqrt(xp.diag(covariance)), covariance @ gradient
    is_rising = (values[0] <= 0) | (gradient @ newton > (1e-6 if is_double else 1e-2))

    # At a true maximum, two standard errors either way in the vaguest coefficient cost about 2.
    weakest = xp.argmax(errors * ~is_sigma)
    step = 2 * covariance[weakest] * ~is_sigma / errors[weakest]
    peak, *sides = finer_values(xp.stack([position, position + step, position - step]))
    level = (places == weakest) & (peak - xp.maximum(*sides) < 0.05)

    findings = [
        *_runaways(layout, position, errors),
        ("stalled", (places == xp.argmax(xp.abs(newton))) & is_rising),
        ("boundary", level & _extreme_probabilities(layout, position)),
        ("flat", level),
        ("converged", places < 0),
    ]
    masks = xp.stack([culprits for _, culprits in findings])
    first = xp.argmax(put(masks.any(axis=1), -1, True))
    verdict = xp.asarray([VERDICTS.index(name) for name, _ in findings])[first]
    verdict = xp.where(is_finite, verdict, VERDICTS.index("stalled"))

    miss = xp.abs(peak - best.value)
    tolerance = target.likelihood.tolerance(is_double)
    is_rough = (tolerance < miss) & (miss < np.inf) & ((verdict == 0) | (verdict == VERDICTS.index("stalled")))
    verdict = xp.where(is_rough, VERDICTS.index("imprecise"), verdict)
    loglik = in_floats(peak) + target.offset
    return Judgement(verdict, masks[first] & is_finite, xp.where(verdict == 0, covariance, np.nan), loglik)


def are_second_modes(layout: Layout, ends: Ascent, best: Ascent, covariance: Any) -> Any:
    """Which ends are other peaks, nearly as high. Only the wider models are searched for one."""
    xp, steps = namespace(ends), ends.position - best.position
    is_searched = xp.isfinite(covariance).all() & any(isinstance(part, Share) for part in layout.parts)
    covariance = xp.where(is_searched, covariance, np.eye(len(covariance)))
    is_peak = xp.sum(ends.gradient @ covariance * ends.gradient, axis=1) < 1e-2
    is_apart = xp.sum(steps * xp.linalg.solve(covariance, steps.T).T, axis=1) > APART**2
    return is_searched & is_peak & is_apart & (best.value - ends.value < _AS_HIGH)

"""Search for the posterior's modes from several starts, and decide whether the draws miss a second one."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from tsm_jax.core.arrays import namespace, put, softmax, solve_many, stack
from tsm_jax.core.chances import LINKS
from tsm_jax.core.parts import Share
from tsm_jax.core.posterior import Target
from tsm_jax.inference.modes.mode import CLOSE, Mode, ascend, climb
from tsm_jax.inference.runtime.parallel import spread

APART = 3.0
"""Two peaks are distinct from this many standard deviations."""
_ROUGHLY = 1.0
"""In standard deviations. A large cohort's passes are dear, so a last step of this size is taken on trust."""
_FEW_TILES = 24
_NEGLIGIBLE = 0.02


class SecondMode(NamedTuple):
    """A second peak. Plain data, so that it can be saved."""

    parameters: list[float]
    """The full vector there, in model units."""
    weight: float
    """Its share of the posterior; or, for a maximum, how far its log-likelihood is below the best."""


def guesses(target: Target, singly: bool) -> list[Any]:
    """The usual guess, in which every probability is mild; one with all of them strong; and if `singly`, with each."""
    shares = [part for part in target.layout.parts if isinstance(part, Share) and part.start in target.layout.free]
    found = [target.guess]
    for strong in [shares] * bool(shares) + [[part] for part in shares if singly and len(shares) > 1]:
        intercepts = [LINKS[part.law].from_probability(0.3 if part.per_test else 0.6) for part in strong]
        found.append(put(target.guess, np.array([part.start for part in strong]), np.array(intercepts)))
    return found


def _is_cheap(target: Target) -> bool:
    return sum(int(rows.people) for rows in target.likelihood.groups) <= _FEW_TILES


def _distances(mode: Mode, positions: Any) -> Any:
    """From the mode to positions (draws, free), in its standard deviations."""
    xp, steps = namespace(mode, positions), positions - mode.position
    return xp.sqrt(xp.abs(xp.sum(steps * solve_many(mode.covariance, steps.T).T, axis=1)))


def log_masses(modes: list[Mode]) -> Any:
    """By Laplace's approximation; −∞ for a mode that is not finite, or that is a higher one found again."""
    xp, all_ = namespace(modes), stack(modes)
    places = np.arange(len(modes))
    is_near = xp.stack([_distances(mode, all_.position) <= APART for mode in modes])
    own, other = all_.value, all_.value[:, None]
    is_higher = (other > own) | ((other == own) & (places[:, None] < places))
    counts = xp.isfinite(own) & ~xp.any(is_near & is_higher, axis=0)
    return xp.where(counts, own + xp.linalg.slogdet(all_.covariance)[1] / 2, -np.inf)


def _distinct(modes: list[Mode]) -> list[Mode]:
    masses = log_masses(modes)
    return [modes[i] for i in np.argsort(-masses) if np.isfinite(masses[i])] or modes[:1]


def ascend_all(target: Target) -> list[Mode]:
    """As pure JAX: the mode from each guess, the heaviest first. Some may be the same."""
    starts = jax.vmap(target.position)(jnp.stack(guesses(target, singly=True)))
    found = jax.lax.map(partial(ascend, target), starts)
    order = jnp.argsort(-log_masses([jax.tree.map(itemgetter(i), found) for i in range(len(starts))]))
    return [jax.tree.map(itemgetter(i), found) for i in order]


def _climbed(targets: Sequence[Target], starts: list[list[Any]], within: float = CLOSE) -> list[list[Mode]]:
    repeated = [target for target, own in zip(targets, starts, strict=True) for _ in own]
    found = iter(climb(repeated, [start for own in starts for start in own], within=within))
    return [_distinct([next(found) for _ in own]) for own in starts]


def find_modes(targets: Sequence[Target], thinned: Sequence[Target | None] = ()) -> list[list[Mode]]:
    """For each target, its distinct modes, the heaviest first.

    Where it has a `thinned` sample of its people, they are searched, and their modes are starts for everyone's.
    """
    samples = thinned or [None] * len(targets)
    starts = [spread(Target.position, [(t.bare, g) for g in guesses(t, _is_cheap(t))], brief=True) for t in targets]
    modes = _climbed([sample or target for target, sample in zip(targets, samples, strict=True)], starts)
    for i, target in enumerate(targets):
        if samples[i] is not None:
            (modes[i],) = _climbed(
                [target], [[mode.position for mode in modes[i]]], within=_ROUGHLY if len(modes[i]) == 1 else CLOSE
            )
    return modes


def missed_shares(modes: list[Mode], positions: Any) -> Any:
    """For each mode, the fair share of these draws that it should hold and does not; or zero."""
    xp, shares = namespace(modes, positions), softmax(log_masses(modes))
    reach = np.sqrt(special.chdtri(positions.shape[1], 0.01))
    held = xp.stack([xp.mean(_distances(mode, positions) < reach) for mode in modes])
    is_multimodal = xp.sum(shares > 0) > 1
    return xp.where(is_multimodal & (shares > _NEGLIGIBLE) & (held < shares / 5), shares, 0)


def missed(target: Target, modes: list[Mode], parameters: np.ndarray) -> SecondMode | None:
    """The heaviest mode that these draws miss."""
    if len(modes) < 2:
        return None
    positions = np.asarray(jax.vmap(target.position)(jnp.concatenate(parameters)))
    for mode, share in zip(modes, missed_shares(modes, positions), strict=True):
        if share:
            return SecondMode(np.asarray(target.full(mode.position), float).tolist(), float(share))
    return None

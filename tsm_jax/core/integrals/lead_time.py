"""The integrals behind lead time and overdiagnosis: whether someone found in state 2 would live to reach state 3.

The unit of time is the width of the interval (left, left + 1] in which she had onset. She is in state 2 at its end if
her progression time t exceeds the time since onset. So the integral is over t, and within it over the last t of the
interval, or all of it. Its edges then hold every step, and what is integrated is smooth.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.integrals import intervals
from tsm_jax.core.integrals.quadrature import LADDER, unit_nodes
from tsm_jax.core.laws import Time

_ROUGH, _FINE = (4, LADDER[1], LADDER[3]), (16, LADDER[3], LADDER[4])
"""The nodes over onset; and the rules over progression, within the interval and after it."""


class Prognosis(NamedTuple):
    """Integrals over those in state 2. Only their ratios are meant to be used."""

    found: Array
    reaching: Array
    """Those who would live to reach state 3."""
    lead: Array
    """Their time until then."""


def _nodes(time: Time, start: Array, length: Array, log_u: Array, log_v: Array, log_w: Array) -> tuple[Array, Array]:
    """On (start, start + length]: the log of each node's share of the end, and its probability."""
    depth, log_slope = intervals.substitute(time.error, intervals.between(time, start, length), log_u, log_v)
    return -time.sigma * depth, jnp.exp(log_slope + log_w)


def _since_onset(onset: Time, left: Array, last: Array, nodes: int) -> tuple[Array, Array]:
    """Times since onset and their probabilities, within the `last` part of the interval, on a new first axis."""
    points, weights = np.polynomial.legendre.leggauss(nodes)
    logs = (jnp.asarray(np.log(x / 2), left.dtype)[:, None, None] for x in (1 + points, 1 - points, weights))
    log_share, chances = _nodes(onset, left + (1 - last), last, *logs)
    return jnp.minimum(-jnp.expm1(log_share) * (left + 1), last), chances


def _alive(hazards: Array, share_of_span: Array) -> Array:
    place = jnp.clip(share_of_span, 0, 1) * (len(hazards) - 1)
    below = jnp.minimum(place.astype(jnp.int32), len(hazards) - 2)
    return jnp.exp(-hazards[below] - (place - below) * (hazards[below + 1] - hazards[below]))


def prognosis(
    fine: bool, onset: Time, progression: Time, left: Array, hazards: Array, span: Array, mean: Array
) -> Prognosis:
    """For arrays (people,).

    `hazards` is the cumulative hazard of death at even steps over the next `span`. `mean` is that of t if the survivors
    then live for ever, and else zero.
    """
    one, totals, partial_mean = jnp.ones_like(left), jnp.zeros((3, len(left)), left.dtype), 0 * left
    nodes, within, after = _FINE if fine else _ROUGH
    anywhere = _since_onset(onset, left, one, nodes)
    for start, length, rule in ((0, one, within), (1, span, after)):
        log_share, of_t = _nodes(progression, start * one, length, *unit_nodes(rule, left))
        t = jnp.clip(jnp.exp(log_share) * (start + length), max(start, 1e-10), None)
        since, of_onset = anywhere if start else _since_onset(onset, left, t, nodes)
        alive, lead = _alive(hazards, (t - since) / span), t - since
        chances = of_t * of_onset
        totals += jnp.stack([chances, chances * alive, chances * alive * lead]).sum(axis=(1, 2))
        partial_mean += jnp.sum(of_t * t, axis=0)

    since, of_onset = (each[:, 0] for each in anywhere)
    later, survivors = jnp.exp(progression.log_tail(1 + span, True)), (mean > 0) * jnp.exp(-hazards[-1])
    mass, lead = of_onset.sum(axis=0) * later, jnp.sum(of_onset * (mean - partial_mean - later * since), axis=0)
    return Prognosis(*(totals + jnp.stack([mass, survivors * mass, survivors * jnp.maximum(lead, 0)])))

"""Masses and quantiles of a law restricted to an interval, without cancellation or underflow."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from tsm_jax.core.laws import Error, Time

FAR = 1e6
"""Stands in for an infinite width on the error scale: every law's tail is exactly zero there."""


def log_add(a: Array, b: Array) -> Array:
    """`logaddexp` for finite arguments, at half the cost."""
    first = a > b
    return jnp.where(first, a, b) + jnp.log(1 + jnp.exp(jnp.where(first, b - a, a - b)))


def log_mass(error: Error, anchor: Array, end: Array, width: Array) -> Array:
    """Log probability between two points `width` apart, in either order.

    The tails are subtracted on the anchor's side of the median, where they are small. Where they
    nearly cancel, the midpoint rule on the exact `width` takes over.
    """
    upper = anchor > 0
    a, b = error.log_tail(anchor, upper), error.log_tail(end, upper)
    drop = jnp.where(a > b, b - a, a - b)
    narrow = drop > -2 * jnp.finfo(drop.dtype).eps ** (1 / 3)
    middle = jnp.where(narrow, 0.5 * (anchor + end), 0)
    height = jnp.where(narrow, error.log_pdf(middle), jnp.where(a > b, a, b))
    return height + jnp.log(jnp.where(narrow, width, 1 - jnp.exp(drop)))


class Interval(NamedTuple):
    """The interval (low, high] on the error scale, with its width kept exact."""

    low: Array
    high: Array
    width: Array
    log_mass: Array


def between(time: Time, start: Array, length: Array) -> Interval:
    """The times (start, start + length]; `start` may be zero, and `length` is finite."""
    positive = start > 0
    high = time.standardise(jnp.log(start + length))
    width = jnp.log1p(length / jnp.where(positive, start, 1)) / time.sigma
    width = jnp.where(positive, width, FAR + jnp.abs(high))
    return Interval(high - width, high, width, log_mass(time.error, high, high - width, width))


def beyond(time: Time, start: Array) -> Interval:
    """The times (start, ∞); `start` may be zero."""
    positive = start > 0
    low = jnp.where(positive, time.standardise(jnp.log(jnp.where(positive, start, 1))), -FAR)
    width = 2 * FAR + jnp.abs(low)
    return Interval(low, low + width, width, time.error.log_tail(low, True))


def quantile(error: Error, interval: Interval, log_u: Array, log_v: Array) -> Array:
    """The point with a share u of the interval's mass below it and v = 1 − u above it."""
    below = error.log_tail(interval.low, False)
    above = error.log_tail(interval.high, True)
    upper = jnp.exp(below) + jnp.exp(log_u) * jnp.exp(interval.log_mass) > 0.5
    inside = jnp.where(upper, log_v, log_u) + interval.log_mass
    log_p = log_add(jnp.where(upper, above, below), inside)
    return error.tail_quantile(jnp.minimum(log_p, math.log(0.501)), upper)


def substitute(error: Error, interval: Interval, log_u: Array, log_v: Array) -> tuple[Array, Array]:
    """Map u in (0, 1) into the interval: the distance below `high`, and the log of dP/du.

    The map is the law's own quantile function, which puts nodes where the mass is. On a short
    interval the density is nearly flat and that map would cancel, so there it is linear.
    """
    log_pdf = error.log_pdf
    short = (interval.width < 0.25) & (jnp.abs(log_pdf(interval.high) - log_pdf(interval.low)) < 1)
    linear = jnp.where(short, interval.width, 0) * jnp.exp(log_v)
    depth = jnp.where(short, linear, interval.high - quantile(error, interval, log_u, log_v))
    log_slope = log_pdf(interval.high - linear) + jnp.log(interval.width)
    return jnp.maximum(depth, 0), jnp.where(short, log_slope, interval.log_mass)

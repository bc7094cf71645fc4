"""The NumPyro distributions that users give in `priors=`: their checks and support, and how files store them.

A distribution is stored as its class name and constructor arguments. Only NumPyro's own
distributions and transforms are rebuilt, so a file cannot name other code to run.
"""

import inspect
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from tsm_jax.errors import DataError, choose

_STORED_AS = {"base_distribution": "base_dist"}
_SHAPES = ("batch_shape", "event_shape")
"""A prior is one number, so these are always empty."""


@dataclass(frozen=True)
class Unsaved:
    """Stands in, after loading, for a prior of the user's own class."""

    name: str
    bounds: tuple[float, float]


def declared_bounds(constraint: Any) -> tuple[float, float]:
    while hasattr(constraint, "base_constraint"):  # as ImproperUniform wraps its own
        constraint = constraint.base_constraint
    return float(getattr(constraint, "lower_bound", -math.inf)), float(getattr(constraint, "upper_bound", math.inf))


def as_constraint(low: float, high: float) -> Any:
    from numpyro.distributions import constraints

    if math.isfinite(low):
        return constraints.interval(low, high) if math.isfinite(high) else constraints.greater_than(low)
    return constraints.less_than(high) if math.isfinite(high) else constraints.real


def _bounds(prior: Any) -> tuple[float, float]:
    """NumPyro gives a transformed distribution the whole range of its last transform, whatever its base."""
    from numpyro.distributions import TransformedDistribution

    low, high = declared_bounds(prior.support)
    if type(prior) is not TransformedDistribution:
        return low, high
    ends = np.array(_bounds(prior.base_dist))
    for transform in prior.transforms:
        with np.errstate(all="ignore"), jax.ensure_compile_time_eval():
            ends = np.asarray(transform(ends), float)
    return (max(low, ends.min()), min(high, ends.max())) if ends.min() < ends.max() else (low, high)


def support(term: str, prior: Any) -> tuple[float, float]:
    """The lower and upper bound of a scalar, continuous prior."""
    if isinstance(prior, Unsaved):
        return prior.bounds
    from numpyro.distributions import Distribution  # slow to import, and most models do without

    if not isinstance(prior, Distribution) or prior.shape() != () or prior.is_discrete:
        raise DataError(
            f"The prior of {term!r} must be one continuous NumPyro distribution, such as dist.Normal(0, 1)."
        )
    low, high = map(float, _bounds(prior))
    if term == "sigma" and high <= 0:
        raise DataError("The prior of sigma has no mass above zero. Use one such as dist.HalfNormal(1).")
    return (max(low, 0.0) if term == "sigma" else low), high


def centre(term: str, prior: Any) -> float | None:
    """Its `loc`, or else its mean; None if it has neither."""
    with suppress(NotImplementedError, AttributeError, TypeError):
        value = float(prior.loc if support(term, prior) == (-math.inf, math.inf) else prior.mean)
        return value if math.isfinite(value) else None
    return None


def _classes() -> dict[str, Any]:
    from numpyro import distributions
    from numpyro.distributions import transforms

    bases = (distributions.Distribution, transforms.Transform)
    modules = (distributions, distributions.truncated, transforms)
    found = {name: value for module in modules for name, value in vars(module).items()}
    classes = {name: value for name, value in found.items() if inspect.isclass(value) and issubclass(value, bases)}
    return classes | {name: found[name] for name in ("TruncatedNormal", "TruncatedCauchy")}


def _describe(value: Any) -> Any:
    from numpyro.distributions.constraints import Constraint

    if isinstance(value, Constraint):
        return {"constraint": list(declared_bounds(value))}
    if isinstance(value, list | tuple):
        return [_describe(item) for item in value]
    name = type(value).__name__
    if _classes().get(name) is not type(value):
        return None if value is None else np.asarray(value, float).tolist()
    names = [key for key in inspect.signature(type(value)).parameters if key not in ("validate_args", *_SHAPES)]
    return {"distribution": name} | {key: _describe(getattr(value, _STORED_AS.get(key, key))) for key in names}


def describe(term: str, prior: Any) -> dict[str, Any]:
    """A prior as plain data. One that does not come back the same is marked as unsaved."""
    if not isinstance(prior, Unsaved):
        try:
            description = _describe(prior)
            rebuilt, (low, high) = rebuild(description), support(term, prior)
            margin = min(1e-3, (high - low) / 4)
            points = np.clip([-1.3, 0.2, 0.7, 2.9], low + margin, high - margin)
            same_support = np.allclose(support(term, rebuilt), (low, high))
            if same_support and np.allclose(rebuilt.log_prob(points), prior.log_prob(points)):
                return description
        except (AttributeError, TypeError, ValueError):
            pass
    name = prior.name if isinstance(prior, Unsaved) else type(prior).__name__
    return {"unsaved": name, "bounds": list(support(term, prior))}


def rebuild(value: Any) -> Any:
    """The inverse of `describe`."""
    if isinstance(value, list):
        items = [rebuild(item) for item in value]
        return items if any(isinstance(item, Mapping) for item in value) else np.array(items, float)
    if not isinstance(value, Mapping):
        return float(value) if isinstance(value, int) else value
    if "unsaved" in value:
        return Unsaved(value["unsaved"], tuple(value["bounds"]))
    if "constraint" in value:
        return as_constraint(*value["constraint"])
    classes = _classes()
    name = choose("distribution", value.get("distribution"), classes)
    arguments = {key: rebuild(item) for key, item in value.items() if key != "distribution"}
    takes = inspect.signature(classes[name]).parameters
    implied = {key: item for key, item in {"validate_args": True, **dict.fromkeys(_SHAPES, ())}.items() if key in takes}
    try:
        return classes[name](**arguments | implied)
    except (TypeError, ValueError, AssertionError) as error:
        raise DataError(f"The prior {name} cannot be built: {error}. See NumPyro's list of its arguments.") from None

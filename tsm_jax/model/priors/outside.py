"""Draws of a part that no data inform, such as a transition added after the fit, from what the user states of it."""

import zlib
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import special

from tsm_jax.core.laws import LAWS
from tsm_jax.core.parts import Part
from tsm_jax.core.settings import with_our_keys
from tsm_jax.errors import DataError, unknown
from tsm_jax.inference.runtime import devices
from tsm_jax.model.priors import distributions
from tsm_jax.model.regressions import AFT, Probability, Regression, as_part, beta_shapes, fixed_values, stated_ranges

_REMEDIES = {"Intercept": "a 95% range, as in median=(3, 6), or fixed={'Intercept': ...}", "sigma": "sigma="}


class Stream(NamedTuple):
    """Random numbers that depend only on a seed and on what they are for."""

    seed: int
    draws: int

    def generator(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.seed, zlib.crc32(name.encode())])

    def shares(self, name: str) -> np.ndarray:
        """Evenly spread on (0, 1), in random order. The first is a half, to go with a maximum likelihood estimate."""
        others = self.draws - 1
        return np.append(0.5, (self.generator(name).permutation(others) + 0.5) / max(others, 1))

    def of_distribution(self, name: str, prior: Any) -> np.ndarray:
        distributions.support(name, prior)
        draw = with_our_keys(lambda seed: prior.sample(jax.random.key(seed), (100_000,)))
        try:
            with devices.precision("float64"):
                values = np.asarray(draw(self.generator(name).integers(2**31)), float)
        except NotImplementedError:
            raise DataError(
                f"No data inform {name}, so it must be drawn, and a {type(prior).__name__} cannot be. Give a proper "
                "distribution, such as Gamma or Uniform."
            ) from None
        return np.quantile(values, self.shares(name))


def _intercept(stated: Regression, part: Part, shares: np.ndarray, sigma: Any) -> np.ndarray | None:
    """From a prior for the probability, or for the median time."""
    if isinstance(stated, Probability) and stated.mean is not None and (shapes := beta_shapes(stated)):
        link = special.logit if stated.link == "logit" else special.ndtri
        return link(special.betaincinv(*shapes, shares).clip(1e-12, 1 - 1e-12))
    if "Intercept" not in stated_ranges(stated):
        return None
    low, high = np.log(stated_ranges(stated)["Intercept"])
    log_median = (low + high) / 2 + (high - low) / 2 * special.ndtri(shares) / special.ndtri(0.975)
    return log_median - sigma * float(LAWS[part.law].error.tail_quantile(np.log(np.float32(0.5)), False))


def draws_of(name: str, stated: Regression, time_scale: float, stream: Stream) -> tuple[Part, np.ndarray]:
    """The part alone, and its vectors (draws, terms) in working units. Priors are in the user's units."""
    if stated.formula:
        raise DataError(f"No data inform {name!r}, so it takes no formula. Leave that out.")
    part, known = as_part(stated, name, 1, 0, time_scale), fixed_values(stated)
    terms = ["Intercept", *part.scalars]
    if strange := [term for term in (*known, *stated.priors, *stated_ranges(stated)) if term not in terms]:
        raise DataError(unknown(f"term of {name!r}:", strange[0], terms))
    values: dict[str, Any] = {term: stream.of_distribution(f"{name} {term}", p) for term, p in stated.priors.items()}
    values |= known
    if np.any(values.get("sigma", 1) <= np.zeros(1)):
        raise DataError(f"The prior of sigma in {name!r} reaches below zero. Use one such as dist.LogNormal(0, 0.2).")
    if (intercept := _intercept(stated, part, stream.shares(name), values.get("sigma", 1))) is not None:
        if "Intercept" in values:
            raise DataError(f"The intercept of {name!r} is stated twice. Keep one.")
        values["Intercept"] = intercept
    if open_ := [term for term in terms if term not in values]:
        remedy = _REMEDIES.get(open_[0]) if isinstance(stated, AFT) else None
        remedy = "mean= and sd=" if isinstance(stated, Probability) else remedy or f"fixed={{{open_[0]!r}: ...}}"
        raise DataError(f"No data inform {name!r}, so its {open_[0]} must be stated. Give {remedy}, or priors=.")
    values["Intercept"] = values["Intercept"] - part.time_power * np.log(time_scale)
    return part, np.column_stack([np.broadcast_to(values[term], stream.draws) for term in terms])

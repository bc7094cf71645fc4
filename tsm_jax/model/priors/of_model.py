"""A model's priors as the core takes them, and in words."""

import math
from typing import Any

import numpy as np
from scipy import special

from tsm_jax.core.laws import LAWS
from tsm_jax.core.parts import Part
from tsm_jax.core.priors import DEFAULT_LAM, SETTINGS, SHAPE_PRIOR, Linear, Prior
from tsm_jax.errors import DataError
from tsm_jax.model.priors import distributions
from tsm_jax.model.priors.distributions import Unsaved
from tsm_jax.model.regressions import AFT, Regression, beta_shapes
from tsm_jax.model.statement import own_ranges, regressions
from tsm_jax.model.structure import Structure

_WIDTHS = {
    "onset": {"Intercept": 2.5, "slope": 2.5, "sigma": 1.25},
    "progression": {"Intercept": 2.5, "slope": 1.5, "sigma": 1.25},
}
"""The scaled family's constants; see `Prior.widths`. A part with no sigma has the same prior in both families."""


def _width(part: str, term: str) -> float:
    return _WIDTHS[part][term if term in ("Intercept", "sigma") else "slope"] if part in _WIDTHS else 1.0


def _centres(structure: Structure) -> np.ndarray:
    """The data fix (log w − mu) / sigma of progression for a typical gap w. Any other centre would pull on sigma."""
    centres, gap, model = np.zeros(len(structure.names)), structure.extent.typical_gap, structure.model
    if model.prior == "scaled" and model.standardize and model.progression and gap:
        centres[structure.names.index(("progression", "Intercept"))] = math.log(gap / structure.time_scale)
    return centres


def _linear(structure: Structure, index: int, low: float, high: float) -> Linear:
    """A 95% range for a time ratio; or, for an intercept, for the median time at the average covariates."""
    name, term = structure.names[index]
    in_user_units = np.eye(len(structure.names))[index]
    if term == "Intercept":
        part = next(part for part in structure.parts if part.name == name)
        in_user_units[part.beta] = structure.extent.means[name]
        in_user_units[part.scalar_at["sigma"]] = LAWS[part.law].error.tail_quantile(np.log(np.float32(0.5)), False)
    matrix, shift = structure.to_user
    centre, sd = math.log(low * high) / 2, math.log(high / low) / (2 * special.ndtri(0.975))
    return Linear(in_user_units @ matrix, np.array(centre - in_user_units @ shift), np.array(sd))


def make_prior(structure: Structure) -> Prior:
    stated, ranges, custom, linear = regressions(structure.model), own_ranges(structure.model), {}, {}
    for index, (part, term) in enumerate(structure.names):
        prior = stated[part].priors.get(term)
        if isinstance(prior, Unsaved):
            raise DataError(f"The {prior.name} prior of {part} {term!r} could not be saved. Fit the model again.")
        if prior is not None:
            custom[index] = prior
        if (part, term) in ranges:
            linear[index] = _linear(structure, index, *ranges[part, term])
    # A part with no sigma has no `lam`, and whatever stands in its place is never used.
    settings: dict[str, Any] = {name: np.array([getattr(s, name, 1.0) for s in stated.values()]) for name in SETTINGS}
    shapes = {part.start: beta_shapes(stated[part.name]) for part in structure.parts}
    return Prior(
        **settings,
        scaled=np.array(structure.model.prior == "scaled"),
        widths=np.array([_width(*name) for name in structure.names]),
        centres=_centres(structure),
        fixed=np.array([structure.fixed.get(index, 0.0) for index in range(len(structure.names))]),
        custom=custom,
        linear=linear,
        beta={index: np.array(pair) for index, pair in shapes.items() if pair},
    )


def _probability_in_words(stated: Regression, part: Part) -> list[str]:
    shapes, words = beta_shapes(stated), []
    if shapes:
        words.append("uniform prior" if shapes == (1, 1) else "Beta({:.3g}, {:.3g}) prior".format(*shapes))
    slopes = f"Student-t prior on slopes ({stated.tau:g} degrees of freedom, scale {stated.beta_scale:g})"
    return words + [slopes] * (part.columns > 1)


def _transition_in_words(structure: Structure, stated: AFT, part: Part) -> list[str]:
    name = part.name
    scale, of_sigma = f"{stated.beta_scale:g}", f"half-normal prior on sigma (scale {stated.lam:.3g})"
    if structure.model.prior == "scaled":
        intercept, slope = (stated.beta_scale * _width(name, term) for term in ("Intercept", "slope"))
        scale = f"{intercept:g} sigmas for the intercept and {slope:g} for the others"
        if _centres(structure)[part.start]:
            scale += f"; the intercept's is centred on the typical gap, {structure.extent.typical_gap:.3g}"
        of_sigma = f"lognormal prior on sigma (median {stated.lam / DEFAULT_LAM:.3g}, log-SD {_width(name, 'sigma'):g})"
        if LAWS[part.law].is_shaped:
            of_sigma += ", where sigma counts as widened by the shape"
    words = [f"Student-t prior on coefficients ({stated.tau:g} degrees of freedom, scale {scale})"]
    if name in structure.layout.free_sigmas and "sigma" not in stated.priors:
        words.append(of_sigma)
    if part.scalar_at.get("shape") in structure.layout.free and "shape" not in stated.priors:
        words.append("normal prior on the shape (mean {:g}, SD {:g})".format(*SHAPE_PRIOR))
    return words


def in_words(structure: Structure, part: Part) -> list[str]:
    stated, name = regressions(structure.model)[part.name], part.name
    words = (
        _transition_in_words(structure, stated, part)
        if isinstance(stated, AFT)
        else _probability_in_words(stated, part)
    )
    for term, prior in stated.priors.items():
        arguments = ", ".join(f"{key} {value}" for key, value in distributions.describe(term, prior).items())
        words.append(f"for {term}: {arguments}")
    for (owner, term), (low, high) in own_ranges(structure.model).items():
        what = "the median time" if term == "Intercept" else f"the time ratio of {term}"
        words += [f"{what} from {low:g} to {high:g} with 95% probability"] if owner == name else []
    return words

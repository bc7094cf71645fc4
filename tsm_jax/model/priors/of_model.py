"""Build a model's prior, with the scaled prior's widths, `median=` and `time_ratios=`; and describe it in words."""

import math
from typing import Any

import numpy as np
from scipy import special

from tsm_jax.core.laws import LAWS
from tsm_jax.core.parts import Part, PiecewiseHazard
from tsm_jax.core.priors import DEFAULT_LAM, SETTINGS, SHAPE_PRIOR, Linear, Prior
from tsm_jax.errors import DataError
from tsm_jax.model.graphs.multistate import Multistate, ends_of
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


_SLOPE, _BEND = 4.0, 6.0
"""Of a piecewise log hazard: the prior SD of its rise over the whole follow-up, and of the change in that slope."""


def _role(structure: Structure, part: Part) -> str | None:
    """A graph's transition counts as onset if it runs from baseline, and else as progression."""
    if not part.time_power or not isinstance(model := structure.model, Multistate):
        return part.name if part.time_power else None
    is_first = ends_of(part.name)[0] == model.states[0]
    return "onset" if is_first or getattr(model.transitions[part.name], "clock", "") != "entry" else "progression"


def _width(structure: Structure, part: Part, term: str) -> float:
    role = _role(structure, part)
    return 1.0 if role is None else _WIDTHS[role][term if term in ("Intercept", "sigma") else "slope"]


def _centres(structure: Structure) -> np.ndarray:
    """The data fix (log w − mu) / sigma of progression for a typical gap w. Any other centre would pull on sigma."""
    centres, gap, model = np.zeros(len(structure.names)), structure.extent.typical_gap, structure.model
    if model.prior == "scaled" and model.standardize and gap:
        later = [part.start for part in structure.parts if _role(structure, part) == "progression"]
        centres[later] = math.log(gap / structure.time_scale)
    return centres


def _of_steps(structure: Structure, part: PiecewiseHazard, scale: float) -> dict[int, Linear]:
    """The slope from one piece to the next is a random walk, so more breaks draw the same smooth curve more finely."""
    edges = np.array([0, *part.breaks, structure.horizon]) / structure.horizon
    spacing, eye, priors = np.diff(edges[:-1] + edges[1:]) / 2, np.eye(len(structure.names)), {}
    for k, place in enumerate(part.scalar_at.values()):
        weights = eye[place] - (eye[place - 1] * spacing[k] / spacing[k - 1] if k else 0)
        sd = spacing[k] * (_BEND * np.sqrt(edges[k + 1] - edges[k]) if k else _SLOPE)
        priors[place] = Linear(weights, np.array(0.0), np.array(scale * sd))
    return priors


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
    for index, (name, term) in enumerate(structure.names):
        prior = stated[name].priors.get(term)
        if isinstance(prior, Unsaved):
            raise DataError(f"The {prior.name} prior of {name} {term!r} could not be saved. Fit the model again.")
        if prior is not None:
            custom[index] = prior
        if (name, term) in ranges:
            linear[index] = _linear(structure, index, *ranges[name, term])
    for part in (part for part in structure.parts if isinstance(part, PiecewiseHazard)):
        steps = _of_steps(structure, part, stated[part.name].beta_scale)
        linear |= {index: each for index, each in steps.items() if index not in (*custom, *structure.fixed)}
    # A part with no sigma has no `lam`, and whatever stands in its place is never used.
    settings: dict[str, Any] = {name: np.array([getattr(s, name, 1.0) for s in stated.values()]) for name in SETTINGS}
    shapes = {part.start: beta_shapes(stated[part.name]) for part in structure.parts}
    return Prior(
        **settings,
        scaled=np.array(structure.model.prior == "scaled"),
        widths=np.array(
            [_width(structure, part, term) for part in structure.parts for _, term in structure.names[part.entries]]
        ),
        centres=_centres(structure),
        fixed=np.array([structure.fixed.get(index, 0.0) for index in range(len(structure.names))]),
        custom=custom,
        linear=linear,
        beta={index: np.array(pair) for index, pair in shapes.items() if pair},
    )


def chosen_on_purpose(structure: Structure) -> set[int]:
    """The places whose prior the user stated, and the steps of a piecewise hazard."""
    prior, stated = make_prior(structure), regressions(structure.model)
    with_means = [part.start for part in structure.parts if getattr(stated[part.name], "mean", None) is not None]
    return {*prior.custom, *prior.linear, *with_means}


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
        intercept, slope = (stated.beta_scale * _width(structure, part, term) for term in ("Intercept", "slope"))
        scale = f"{intercept:g} sigmas for the intercept and {slope:g} for the others"
        if _centres(structure)[part.start]:
            scale += f"; the intercept's is centred on the typical gap, {structure.extent.typical_gap:.3g}"
        median, width = stated.lam / DEFAULT_LAM, _width(structure, part, "sigma")
        of_sigma = f"lognormal prior on sigma (median {median:.3g}, log-SD {width:g})"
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
    if isinstance(part, PiecewiseHazard):
        words = [
            f"Student-t prior on coefficients ({stated.tau:g} degrees of freedom)",
            "random walk prior on the steps",
        ]
    for term, prior in stated.priors.items():
        arguments = ", ".join(f"{key} {value}" for key, value in distributions.describe(term, prior).items())
        words.append(f"for {term}: {arguments}")
    for (owner, term), (low, high) in own_ranges(structure.model).items():
        what = "the median time" if term == "Intercept" else f"the time ratio of {term}"
        words += [f"{what} from {low:g} to {high:g} with 95% probability"] if owner == name else []
    return words

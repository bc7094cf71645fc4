"""Warnings of a sampling design that is too small or too uneven for a large-sample method."""

import numpy as np
from scipy import special

from tsm_jax.data.cohort import Data, people_in, row_names, survey_of, weighed
from tsm_jax.data.survey import Survey, effective_number
from tsm_jax.errors import caution, listing
from tsm_jax.model.structure import Structure

_ENOUGH_FREEDOM, _ENOUGH_FOR_A_TERM = 25, 7
_UNEVEN = 5
"""The number of people over their effective number."""
_HEAVY, _HEAVY_SHARE = 10, 0.02


def _coverage(freedom: float) -> str:
    return f"{2 * special.stdtr(freedom, 1.96) - 1:.0%}"


def _of_clusters(survey: Survey) -> list[str]:
    """Clusters of very different sizes are worth fewer."""
    if survey.cluster is None:
        return []
    sizes, strata = np.bincount(survey.units.of_row, survey.total), len(survey.units.per_stratum)
    if (freedom := max(1, min(survey.freedom, round(effective_number(sizes)) - 1))) >= _ENOUGH_FREEDOM:
        return []
    return [
        caution(
            f"The {len(sizes):,} clusters{f' in {strata:,} strata' * (strata > 1)} are worth only {freedom} "
            f"degree{'s' * (freedom > 1)} of freedom.",
            f"A 95% interval may cover as little as {_coverage(freedom)}.",
            f"Widen intervals {special.stdtrit(freedom, 0.975) / 1.96:.2f} times, or make the clusters a covariate in "
            "place of the design.",
            "C(clinic)  # in the formula",
        )
    ]


def _of_weights(data: Data) -> list[str]:
    survey, people = survey_of(data), people_in(data)
    effective, most = effective_number(survey.relative, survey.count), survey.relative.max()
    if effective > people / _UNEVEN and most < max(_HEAVY, _HEAVY_SHARE * people):
        return []
    return [
        caution(
            "The weights are extreme. A few people decide the estimates, and intervals may be too narrow.",
            f"The {people:,} people are worth about {effective:,.0f} of equal weight, and the largest weight is "
            f"{most / people:.1%} of them all, in {row_names(data)(survey.relative == most)}.",
            "Check those weights, and see whether capping them changes the results.",
        )
    ]


def of_design(data: Data) -> list[str]:
    return [*_of_clusters(survey_of(weighed(data))), *_of_weights(weighed(data))]


def _clusters_behind(design: np.ndarray, survey: Survey) -> np.ndarray:
    """For each column of a design, the effective number of clusters (Carter, Schnepel and Steigerwald, 2017)."""
    pulls = np.linalg.solve((survey.total * design) @ design.T, design) * survey.relative
    return np.array([effective_number(np.bincount(survey.units.of_row, survey.count * pull**2)) for pull in pulls])


def of_terms(structure: Structure, data: Data) -> list[str]:
    """An effect can rest on far fewer people or clusters than the design has."""
    if not survey_of(data).has_design:
        return []
    data, notes = weighed(data), []
    for part, design in zip(structure.personal, structure.encode(data.covariates, row_names(data)), strict=True):
        if np.linalg.matrix_rank(design) < len(design):
            notes.append(
                caution(
                    f"Among the {people_in(data):,} people with a weight above 0, a term of {part.name} is constant or "
                    "follows from the others.",
                    "Only the prior gives its effect.",
                    "Take it out of the formula.",
                )
            )
        elif survey_of(data).cluster is not None:
            behind = zip(structure.design(part.name).terms, _clusters_behind(design, survey_of(data)), strict=True)
            if few := {term: n for term, n in behind if n < _ENOUGH_FOR_A_TERM and term != "Intercept"}:
                notes.append(
                    caution(
                        f"In {part.name}, few clusters decide "
                        f"{listing(f'{t} (about {n:.0f})' for t, n in few.items())}.",
                        f"Such an interval may cover {_coverage(max(1, min(few.values()) - 1))} or less, "
                        "and the effect may be those clusters' own.",
                        "Merge levels, or do not rely on that interval.",
                    )
                )
    return notes

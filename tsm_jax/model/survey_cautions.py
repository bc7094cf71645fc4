"""Warnings of a sampling design that is too small or too uneven for a large-sample method."""

import numpy as np
from scipy import special

from tsm_jax.data.cohort import Data, people_in, row_names, survey_of
from tsm_jax.data.survey import Survey, effective_number

_ENOUGH_FREEDOM = 25
_UNEVEN = 5
"""The number of people over their effective number."""
_HEAVY, _HEAVY_SHARE = 10, 0.02


def _of_clusters(survey: Survey) -> list[str]:
    """Clusters of very different sizes are worth fewer."""
    if survey.cluster is None:
        return []
    sizes, strata = np.bincount(survey.units.of_row, survey.total), len(survey.units.per_stratum)
    if (freedom := max(1, min(survey.freedom, round(effective_number(sizes)) - 1))) >= _ENOUGH_FREEDOM:
        return []
    return [
        f"The {len(sizes):,} clusters{f' in {strata:,} strata' * (strata > 1)} are worth only {freedom} degrees of "
        f"freedom, so a 95% interval may cover as little as {2 * special.stdtr(freedom, 1.96) - 1:.0%}. Widen "
        f"intervals {special.stdtrit(freedom, 0.975) / 1.96:.2f} times, or make the clusters a covariate, as in "
        "C(clinic), in place of cluster=."
    ]


def _of_weights(data: Data) -> list[str]:
    survey, people = survey_of(data), people_in(data)
    effective, most = effective_number(survey.relative, survey.count), survey.relative.max()
    if effective > people / _UNEVEN and most < max(_HEAVY, _HEAVY_SHARE * people):
        return []
    return [
        f"The weights are extreme: the {people:,} people are worth about {effective:,.0f} of equal weight, and the "
        f"largest weight is {most / people:.1%} of them all, in {row_names(data)(survey.relative == most)}. A few "
        "people then decide the estimates, and intervals may be too narrow. Check those weights, and see whether "
        "capping them changes the results."
    ]


def cautions(data: Data) -> list[str]:
    return [*_of_clusters(survey_of(data)), *_of_weights(data)]

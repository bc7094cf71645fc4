"""How many of a fit's units of time make a year, for discounts and life tables; or a refusal, where that is open."""

import numpy as np

from tsm_jax.data.wording import IN_A_YEAR, OLDEST
from tsm_jax.errors import DataError, listing
from tsm_jax.model.structure import Structure

_LONGEST_FOLLOW_UP, _LONGEST_GAP = 45, 10.5
"""In years. Colonoscopies are ten years apart."""
_ADULT = 18


def _could_be(structure: Structure, unit: str) -> bool:
    in_a_year = IN_A_YEAR[unit]
    if structure.wording.age is not None or (structure.baseline_age or 0) >= _ADULT:
        return ((structure.baseline_age or 0) + structure.horizon) / in_a_year <= OLDEST
    follow_up = (structure.horizon - structure.recipe.first_seen) / in_a_year
    gap = (structure.extent.typical_gap or 0) / in_a_year
    is_quarterly = round(gap) == 3 and np.isclose(follow_up % 12, 0)
    is_like_months = (round(gap) == 6 or is_quarterly) and follow_up >= 24
    is_a_life = structure.horizon / in_a_year <= OLDEST
    return is_a_life and follow_up <= _LONGEST_FOLLOW_UP and gap <= _LONGEST_GAP and not is_like_months


def assumed(structure: Structure) -> tuple[str, ...]:
    """A note, if the unit was neither stated nor given by dates."""
    note = f"Times are taken to be {structure.wording.unit or 'years'}; unit= says otherwise."
    return () if structure.wording.unit_is_known else (note,)


def in_a_year(structure: Structure, needed_by: str) -> float:
    """Unstated, the unit is years if the times look so; or the one in their column's name, if only that fits them."""
    unit, is_known = structure.wording.unit or "years", structure.wording.unit_is_known
    if is_known and unit not in IN_A_YEAR:
        raise DataError(f"{needed_by} is by the year, and {unit!r} cannot be converted. Use {listing(IN_A_YEAR)}.")
    is_plain = (
        unit in IN_A_YEAR and _could_be(structure, unit) and (unit == "years" or not _could_be(structure, "years"))
    )
    if not (is_known or is_plain):
        raise DataError(
            f"{needed_by} is by the year, and this fit does not know its unit of time. Its times run to "
            f"{structure.horizon:.3g}, and may not be years. Give unit= (--unit), here or when reading the data: "
            f"{listing(map(repr, IN_A_YEAR))}."
        )
    return IN_A_YEAR[unit]

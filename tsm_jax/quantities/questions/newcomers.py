"""Read new people's histories as a `Model`'s own were read; and for any fit, check their baseline and unit of time."""

from contextlib import suppress
from typing import Any

import numpy as np

from tsm_jax.data.cohort import Data, faults_if, has_died, history_of, last_visits, people_in, recipe, wording
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.intervals.reading import read
from tsm_jax.data.visits.reading import read_visits
from tsm_jax.errors import DataError, counted, warn
from tsm_jax.model.checks.admission import has_histories
from tsm_jax.model.structure import Structure

AS_VISITS = "For one row per visit, read it with tsm.read_visits (--person, --time, --finding)."


def histories_in(structure: Structure, source: Data | Source, **file_options: Any) -> Data:
    """A table with `read`'s own columns is taken too."""
    arguments = structure.recipe.arguments or {}
    if isinstance(source, Data):
        return source
    is_of_visits = "person" in arguments
    if is_of_visits:
        with suppress(DataError):
            return read(source, **file_options)
    try:
        if is_of_visits:
            return read_visits(source, **arguments, **file_options, prevalent="keep")
        return read(source, **arguments, **file_options)
    except DataError as error:
        if arguments and not is_of_visits:  # or else this has been tried
            with suppress(DataError):
                return read(source, **file_options)
        shown = ", ".join(f"{name}={value!r}" for name, value in sorted(arguments.items()))
        remedy = f"These people are read as the fit's were, with {shown}. For another form, read them yourself first."
        raise DataError(*error.problems, remedy if arguments else AS_VISITS) from None


def living(data: Data, in_a_death: np.ndarray | bool = False) -> np.ndarray:
    """Who can have risks. The others are counted. `in_a_death` are those whose history reaches such a state."""
    if doubts := faults_if(data, "risks"):
        raise DataError(*doubts)
    is_dead = has_died(data) | in_a_death
    if is_dead.all():
        raise DataError("All of these people are known to have died, so there is no risk to give.")
    if is_dead.any():
        warn(f"{counted(people_in(data, is_dead), 'people are')} known to have died, and so left out.")
    return ~is_dead


def baseline_problems(structure: Structure, data: Data) -> list[str]:
    """Times that count from another baseline than the fit's would give other people's risks."""
    if (ours := structure.wording).unit_is_known and wording(data).unit_is_known and ours.unit != wording(data).unit:
        return [f"This fit's times are in {ours.unit}, and these people's in {wording(data).unit}. Convert them."]
    own, theirs, age = structure.recipe, recipe(data), structure.wording.age
    if (own.origin is not None and own.origin == theirs.origin) or (age is not None and age == wording(data).age):
        return []
    if own.origin is None:
        fits = f"This fit's people were first seen about {own.first_seen:.3g} after their baseline"
        remedy = "Read them with the baseline= (--baseline) that the fit had."
    else:
        fits = f"This fit counts time from {'age ' * (age is not None)}{own.origin:g}"
        remedy = f"Read them with baseline={own.origin:g} (--baseline {own.origin:g}), and with times on that scale."
    if theirs.from_first_row and own.first_seen > 0 and theirs.origin != 0:
        return [f"{fits}, but these people's times count from their own first rows. {remedy}"]
    if age is not None or (own.origin is not None and theirs.origin):
        return [f"{fits}, and these people do not. {remedy}"]
    if own.origin and theirs.origin == 0 and np.median(last_visits(data)) >= own.origin:
        warn(f"{fits}, and nothing is subtracted from these people's times. If they are on that scale too: {remedy}")
    elif own.from_first_row and own.origin is None and theirs.origin and theirs.first_seen > 0:
        warn(
            f"This fit counts time from each person's first row, and these people were first seen about "
            f"{theirs.first_seen:.3g} after their baseline. If that is not meant, leave out baseline= (--baseline)."
        )
    return []


def check_unit(structure: Structure, data: Data) -> None:
    history = history_of(data)
    gaps = history.gaps
    if has_histories(data) and len(gaps) and structure.extent.gaps and np.median(gaps) > 3 * structure.extent.gaps[1]:
        warn(
            f"These people's visits are typically {np.median(gaps):.3g} apart, and those of the fit at most about "
            f"{structure.extent.gaps[1]:.3g}. Check that both have the same unit of time."
        )

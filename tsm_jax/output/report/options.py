"""Check and apply `names`, `unit` and `by`: what states and times are called, and a report's subgroups."""

from collections.abc import Sequence
from typing import NamedTuple

from tsm_jax.data.cohort import Data
from tsm_jax.data.columns.table import match_column
from tsm_jax.data.wording import Wording
from tsm_jax.errors import DataError, unknown
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.statement import AnyModel
from tsm_jax.model.structure import Structure
from tsm_jax.output import disclosure
from tsm_jax.output.formatting import COLOURS

_FEW_LEVELS = 6


def _subgroups(structure: Structure, data: Data, by: str | None) -> str | None:
    """The covariate asked for; or else the model's first with a few levels, if it has one."""
    levels = {name: data.covariates[name].nunique() for name in structure.personal_variables}
    rare = disclosure.with_rare_levels(structure, data)
    if by is None:
        return next((name for name, count in levels.items() if count <= _FEW_LEVELS and name not in rare), None)
    if (name := match_column(str(by), levels)) is None:
        raise DataError(
            f"{unknown('covariate for subgroups:', by, levels)} One that only a sensitivity reads gives no curves."
        )
    if name in rare:
        raise DataError(f"{name} has a level with {disclosure.HIDDEN} people, whom its curve would show. Merge it.")
    if levels[name] > len(COLOURS) and data.covariates[name].dtype != float:
        raise DataError(f"{name} has {levels[name]} levels, too many for one plot. Choose another covariate.")
    return name


class Style(NamedTuple):
    wording: Wording
    by: str | None
    """The covariate whose subgroups get curves."""


def worded(wording: Wording, model: AnyModel, names: Sequence[str] | None, unit: str | None) -> Wording:
    """With the names and the unit that the user gives."""
    wording = wording.in_unit(unit)
    if isinstance(model, Multistate):
        if names is not None:
            raise DataError("A graph names its own states. Leave out names.")
        return wording
    count = 3 if model.progression else 2
    if names is not None:
        if isinstance(names, str) or not count <= len(names) <= 3:
            raise DataError(f"names needs one name for each of the {count} states, as in ['normal', 'CIN2', 'CIN3+'].")
        return wording._replace(states=[*map(str, names), ""][:3])
    if count == 2:
        return wording._replace(states=[wording.states[0], " / ".join(filter(None, wording.states[1:])), ""])
    return wording


def style_of(structure: Structure, data: Data, names: Sequence[str] | None, unit: str | None, by: str | None) -> Style:
    wording = worded(structure.wording, structure.model, names, unit)
    if not isinstance(structure.model, Multistate):
        return Style(wording, _subgroups(structure, data, by))
    if by is not None:
        raise DataError("A graph's report has no subgroups. Leave out by.")
    return Style(wording, None)

"""Bring the record and the arrays of a saved fit from an earlier format to today's."""

from dataclasses import replace
from typing import Any

import numpy as np

from tsm_jax.data.cohort import Data
from tsm_jax.data.columns.times import IN_YEARS
from tsm_jax.errors import REMEDY, without_size
from tsm_jax.model.config import with_stated_clocks
from tsm_jax.model.extent import extent_of
from tsm_jax.model.graphs.binding import with_its_course
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.structure import Structure
from tsm_jax.output.storage.netcdf import Arrays

_LONG_GAP = 8


def _from_version_1(record: dict[str, Any]) -> dict[str, Any]:
    """It had only the paper's prior, and kept neither value labels nor the extent of the data."""
    structure = record["structure"] | {"labels": {}, "extent": {}}
    structure["model"] = {"prior": "paper"} | structure["model"]
    return record | {"structure": structure, "dependence": None, "remarks": [IN_YEARS]}


def _states_from_version_1(arrays: Arrays) -> Arrays:
    """Its independence sampler had only the centred form."""
    if "state_knots" not in arrays:
        return arrays
    positions = arrays["state_position"]
    return arrays | {"state_ratios": np.zeros(len(positions), bool), "state_origin": np.zeros(positions.shape)}


def _from_version_2(record: dict[str, Any], arrays: Arrays) -> dict[str, Any]:
    """It did not keep how the data were read. Without its people, one long gap shows a baseline long before them."""
    structure = record["structure"]
    reach, typical = (structure["extent"].get(name) or 0 for name in ("reach", "typical_gap"))
    if "visit_time" in arrays:
        first_seen = float(np.median(arrays["visit_time"][np.diff(arrays["visit_person"], prepend=-1) != 0]))
    else:
        first_seen = reach * (record["data"] is None and reach > _LONG_GAP * typical)
    recipe = {"origin": structure.get("wording", {}).get("age"), "first_seen": first_seen}
    data = record["data"] and record["data"] | {"design": {"absent": (), "certainty": False}}
    return record | {"structure": structure | {"recipe": recipe}, "data": data}


def _from_version_3(record: dict[str, Any], arrays: Arrays) -> tuple[dict[str, Any], Arrays]:
    """It had other names for a second mode, the coreset and the surrogate, and always took short cuts."""
    names, kind = {"rival": "second_mode", "stand_in_error": "coreset_error"}, record["result"]["kind"]
    holder = "maximum" if kind == "ml" else "chains"
    found = {names.get(name, name): value for name, value in record["result"][holder].items()}
    renamed = {name.replace("state_sieve_", "state_surrogate_"): values for name, values in arrays.items()}
    return record | {"result": record["result"] | {holder: found}, "shortcuts": True}, renamed


def _from_version_4(record: dict[str, Any]) -> dict[str, Any]:
    """Its notes did not say what in them may be handed on, and only dates made a unit of time known."""
    structure = record["structure"] | {"model": with_stated_clocks(record["structure"]["model"])}
    if IN_YEARS in record["notes"]:
        structure["wording"] = structure.get("wording", {}) | {"unit": "years", "unit_is_known": True}
    shared = {note: without_size(note).shared for note in record["notes"] if REMEDY in note}
    return record | {"structure": structure, "shared_notes": shared | {note: note for note in record["remarks"]}}


def upgraded(record: dict[str, Any], arrays: Arrays, version: int) -> tuple[dict[str, Any], Arrays]:
    if version == 1:
        record, arrays = _from_version_1(record), _states_from_version_1(arrays)
    if version <= 2:
        record = _from_version_2(record, arrays)
    if version <= 3:
        record, arrays = _from_version_3(record, arrays)
    return (_from_version_4(record) if version <= 4 else record), arrays


def completed(structure: Structure, data: Data, version: int) -> Structure:
    """With what an earlier format did not keep, and its people still show."""
    if version == 1:
        return replace(structure, extent=extent_of(data, {}))
    if version <= 4 and isinstance(model := structure.model, Multistate):
        of_transitions = structure.variables_of([part for part in structure.parts if part.name in model.transitions])
        return replace(structure, extent=with_its_course(structure.extent, model, data, of_transitions))
    return structure

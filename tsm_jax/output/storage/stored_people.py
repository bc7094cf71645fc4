"""The people of a saved fit, as a JSON record and named arrays."""

from typing import Any

import pandas as pd

from tsm_jax.data.cohort import (
    OUTCOMES,
    Data,
    faults_if,
    has_died,
    own_history,
    row_names,
    survey_of,
    with_history,
    with_survey,
)
from tsm_jax.data.columns.covariates import Facts
from tsm_jax.data.columns.table import RowNames
from tsm_jax.data.history import History
from tsm_jax.data.panels.panel import Panel
from tsm_jax.data.survey import Survey
from tsm_jax.model.structure import Structure
from tsm_jax.output.storage.netcdf import Arrays

_OF_VISITS = ("person", "time", "finding")


def _pack_table(table: pd.DataFrame, prefix: str) -> tuple[list[dict[str, Any]], Arrays]:
    columns, arrays = [], {}
    for i, (name, column) in enumerate(table.items()):
        factor = column.cat if isinstance(column.dtype, pd.CategoricalDtype) else None
        arrays[f"{prefix}_{i}"] = (column if factor is None else factor.codes).to_numpy()
        levels = {} if factor is None else {"levels": list(factor.categories), "ordered": factor.ordered}
        columns.append({"name": name} | levels)
    return columns, arrays


def _unpack_table(columns: list[dict[str, Any]], arrays: Arrays, prefix: str, rows: int) -> pd.DataFrame:
    table = pd.DataFrame(index=range(rows))
    for i, column in enumerate(columns):
        values: Any = arrays[f"{prefix}_{i}"]
        if "levels" in column:
            values = pd.Categorical.from_codes(values, pd.Index(column["levels"], dtype=object), column["ordered"])
        table[column["name"]] = values
    return table


def pack(data: Data) -> tuple[dict[str, Any], Arrays]:
    columns, of_covariates = _pack_table(data.covariates, "covariate")
    arrays = {name: getattr(data, name) for name in OUTCOMES} | {"row": row_names(data).numbers} | of_covariates
    flow = None if data.flow is None else data.flow.to_dict("list")
    record: dict[str, Any] = {"covariates": columns, "notes": data.notes, "flow": flow, "synthetic": data.synthetic}
    arrays |= {"died": has_died(data)} if has_died(data).any() else {}
    record["faults_if"] = {"risks": faults_if(data, "risks")}
    if (survey := survey_of(data)).columns:
        record["survey"] = survey.columns
        record["design"] = {"absent": survey.absent, "certainty": survey.certainty}
        arrays |= {f"survey_{name}": getattr(survey, name) for name in ("count", *survey.columns)}
    if (history := own_history(data)) is None:
        return record, arrays
    per_visit, of_visits = _pack_table(history.columns, "visit_covariate")
    of_visits |= {f"visit_{name}": getattr(history, name) for name in _OF_VISITS} | {"truncated": history.truncated}
    if history.interval_censored is not None:
        of_visits["interval_censored"] = history.interval_censored
    if history.confirmed is not None:
        of_visits["visit_confirmed"] = history.confirmed
    if isinstance(data, Panel):
        record["panel"] = {"findings": data.findings, "either": data.either}
    layout = {"columns": per_visit, "complete": history.complete, "held_before": history.columns_held_before}
    return record | {"history": layout}, arrays | of_visits


def _unpack_history(record: dict[str, Any], arrays: Arrays) -> History:
    person, time, finding = (arrays[f"visit_{name}"] for name in _OF_VISITS)
    columns = _unpack_table(record["columns"], arrays, "visit_covariate", len(time))
    flags: dict[str, Any] = {
        name: arrays[name].astype(bool) for name in ("truncated", "interval_censored") if name in arrays
    }
    flags |= {"confirmed": arrays["visit_confirmed"].astype(bool)} if "visit_confirmed" in arrays else {}
    flags["columns_held_before"] = record.get("held_before", False)
    return History(person.astype(int), time, finding.astype(int), columns=columns, complete=record["complete"], **flags)


def unpack(record: dict[str, Any], arrays: Arrays, structure: Structure, remarks: list[str]) -> Data:
    data = Data(
        arrays["left"],
        arrays["right"],
        arrays["state"].astype(int),
        _unpack_table(record["covariates"], arrays, "covariate", len(arrays["state"])),
        RowNames(arrays["row"].astype(int)),
        tuple(record["notes"]),
        None if record["flow"] is None else pd.DataFrame(record["flow"]),
        record["synthetic"],
        {name: Facts(each) for name, each in structure.labels.items()},
        tuple(remarks),
        _wording=structure.wording,
        _recipe=structure.recipe,
        _faults_if=record.get("faults_if", {}),
        _died=arrays["died"].astype(bool) if "died" in arrays else None,
    )
    if "survey" in record:
        given: dict[str, Any] = {name: arrays[f"survey_{name}"] for name in ("count", *record["survey"])}
        design = {"absent": tuple(record["design"]["absent"]), "certainty": record["design"]["certainty"]}
        data = with_survey(
            data, Survey(**given | design | {"count": given["count"].astype(int)}, columns=record["survey"])
        )
    data = with_history(data, _unpack_history(record["history"], arrays)) if "history" in record else data
    if (panel := record.get("panel")) is not None:
        return Panel(**vars(data), findings=tuple(panel["findings"]), either=panel["either"])
    return data

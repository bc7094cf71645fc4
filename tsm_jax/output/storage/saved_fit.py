"""What `fit.save` writes and `tsm.load` reads, with `shareable`. See `docs/reference/files.md`."""

import json
import re
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.core.integrals.quadrature import LADDER, QUICK
from tsm_jax.data.cohort import OUTCOMES, people_in, remarks
from tsm_jax.data.recipe import Recipe
from tsm_jax.data.wording import Wording
from tsm_jax.errors import DataError, Note, safe, warn
from tsm_jax.inference.modes.multimodality import SecondMode
from tsm_jax.inference.optimisers.maximum import Maximum
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.sampling.run import Chains, Goal
from tsm_jax.model.config import ModelSection, describe_model
from tsm_jax.model.extent import Extent
from tsm_jax.model.formulas.design import Design
from tsm_jax.model.formulas.safety import Template
from tsm_jax.model.priors import distributions
from tsm_jax.model.statement import regressions
from tsm_jax.model.structure import Structure
from tsm_jax.output import disclosure, files
from tsm_jax.output.storage import migrations, netcdf, stored_people
from tsm_jax.output.storage.netcdf import Arrays, Variable
from tsm_jax.quantities.results.optimum import Optimum
from tsm_jax.quantities.results.result import Basis, Result
from tsm_jax.quantities.results.sample import Sample
from tsm_jax.quantities.results.sandwich import Stretch
from tsm_jax.quantities.sensitivity.prior_dependence import Dependence
from tsm_jax.version import __version__

if TYPE_CHECKING:
    import xarray as xr

FORMAT = "tsm_jax fit"
FORMAT_VERSION = 5
_OWN_PREFIXES = ("state_", "draws_", "visit_", "covariate_", "survey_")


class Stored(NamedTuple):
    result: Sample | Optimum
    notes: list[str]
    remarks: list[str]
    """Those of the notes that need no warning."""


def _pack_structure(structure: Structure) -> dict[str, Any]:
    designs = [
        vars(d) | {"template": d.template._asdict(), "standardiser": d.standardiser.tolist()} for d in structure.designs
    ]
    model = describe_model(structure.model)
    for stated in regressions(structure.model).values():
        for term in (term for term, prior in stated.priors.items() if "unsaved" in distributions.describe(term, prior)):
            warn(
                f"The prior of {term!r} is not one that can be saved. The loaded fit gives results but cannot be "
                "continued."
            )
    return {
        "model": model,
        "designs": designs,
        "time_scale": structure.time_scale,
        "horizon": structure.horizon,
        "labels": structure.labels,
        "extent": structure.extent._asdict(),
        "wording": structure.wording._asdict(),
        "recipe": structure.recipe._asdict(),
    }


def _unpack_structure(record: dict[str, Any]) -> Structure:
    designs = tuple(
        Design(
            Template(d["template"]["text"], tuple(d["template"]["variables"])),
            d["levels"],
            d["state"],
            tuple(d["terms"]),
            np.array(d["standardiser"]),
        )
        for d in record["designs"]
    )
    with devices.precision("float64"):
        model = ModelSection.parse(record["model"], "the saved model").build()
    extent, wording = Extent(**record["extent"]), Wording(**record.get("wording", {}))
    return Structure(
        model,
        designs,
        record["time_scale"],
        record["horizon"],
        record["labels"],
        extent,
        wording,
        Recipe(**record["recipe"]),
    )


def _pack_result(result: Result, shareable: bool) -> tuple[dict[str, Any], Arrays]:
    if isinstance(result, Optimum):
        record = result.maximum._asdict()
        arrays = {name: record.pop(name) for name in ("position", "covariance")}
        return {"kind": "ml", "method": result.method, "people": result.people, "maximum": record}, arrays
    assert isinstance(result, Sample)
    chains = result.chains
    arrays = {f"draws_{name}": values for name, values in chains.draws.items()}
    if not shareable and chains.states:  # a Gibbs state holds people's latent times
        arrays |= {f"state_{name}": np.stack([state[name] for state in chains.states]) for name in chains.states[0]}
    record = {name: value for name, value in vars(chains).items() if name not in ("draws", "states")}
    return {"kind": "bayes", "goal": asdict(result.goal), "chains": record}, arrays


def _with_second_mode(record: dict[str, Any]) -> dict[str, Any]:
    return record | {"second_mode": record.get("second_mode") and SecondMode(*record["second_mode"])}


def _unpack_result(basis: Basis, record: dict[str, Any], arrays: Arrays) -> Sample | Optimum:
    if record["kind"] == "ml":
        maximum = Maximum(arrays["position"], arrays["covariance"], **_with_second_mode(record["maximum"]))
        return Optimum(basis, record["method"], maximum, record["people"])
    draws, stacked = (
        {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
        for prefix in ("draws_", "state_")
    )
    states = [
        {name: np.asarray(values[i]) for name, values in stacked.items()}
        for i in range(len(stacked.get("position", ())))
    ]
    return Sample(
        basis, Goal(**record["goal"]), Chains(draws=draws, states=states, **_with_second_mode(record["chains"]))
    )


def posterior(structure: Structure, parameters: np.ndarray) -> dict[str, Variable]:
    """Draws (chains, draws, full vector) in the user's units, by name. A fixed sigma is left out."""
    variables = {}
    for site, values in structure.by_site(structure.to_user(parameters)).items():
        part, _, kind = site.rpartition("_")
        if kind in ("beta", "steps"):
            own = structure.design(part).terms if kind == "beta" else regressions(structure.model)[part].breaks  # type: ignore[attr-defined]
            axis = f"{part}_term" if kind == "beta" else f"{part}_break"
            variables[site], variables[axis] = (
                Variable(("chain", "draw", axis), values),
                Variable((axis,), np.array(own)),
            )
        else:
            variables[site] = Variable(("chain", "draw"), values)
    return variables


def _plainly_named(variables: dict[str, Variable]) -> dict[str, Variable]:
    """Classic netCDF has no place for most signs in the names of a graph's states."""
    names: dict[str, str] = {}
    for name in variables:
        plain = re.sub(r"\W", "_", name.replace("->", "to"), flags=re.ASCII)
        is_taken = plain in names.values() or (plain != name and plain.startswith(_OWN_PREFIXES))
        names[name] = f"part{len(names)}_{plain}" if is_taken else plain
    return {
        names[name]: Variable(tuple(names.get(axis, axis) for axis in axes), values)
        for name, (axes, values, *_) in variables.items()
        if values.size
    }


def _dimensions(name: str, array: np.ndarray) -> tuple[str, ...]:
    shared = {"draws": ["chain", "draw"], "state": ["chain"]}.get(name.partition("_")[0], []) if "_" in name else []
    if name in (*OUTCOMES, "row", "died", "truncated", "interval_censored") or name.startswith(
        ("covariate_", "survey_")
    ):
        shared = ["person"]
    if name.startswith("visit_"):
        shared = ["visit"]
    return (*shared, *(f"{name}_{axis}" for axis in range(len(shared), array.ndim)))


def _remarks(basis: Basis) -> list[str]:
    return basis.kept.get("remarks", []) if basis.data is None else list(remarks(basis.data))


def _without_people(result: Result) -> Basis:
    data = result.basis.data
    if data is None:
        if not result.basis.kept.get("is_coarsened"):
            raise DataError(
                "This fit was shared by an earlier release, and may hold a person's ID or values. Save the full fit "
                "again, with shareable=True."
            )
        return result.basis
    structure = disclosure.coarsened(result.structure, data)
    for note in result.criteria_notes():
        warn(note)
    kept = {
        "criteria": result.criteria() if result.has_criteria else {},
        "people": people_in(data),
        "synthetic": data.synthetic,
        "remarks": disclosure.shared_notes(safe(remarks(data))),
        "is_coarsened": True,
    }
    return replace(result.basis, structure=structure, data=None, kept=kept)


def write(result: Result, notes: list[str], path: files.PathLike, shareable: bool, overwrite: bool) -> None:
    basis = _without_people(result) if shareable else result.basis
    found, arrays = _pack_result(result, shareable)
    data, columns = (None, {}) if basis.data is None else stored_people.pack(basis.data)
    arrays |= columns
    settings: dict[str, Any] = {
        "rule": basis.rule._asdict(),
        "precision": basis.precision,
        "seed": basis.seed,
        "kept": basis.kept,
        "shortcuts": basis.shortcuts,
    }
    moved = result.memo.get("dependence")
    settings["dependence"] = moved and {"table": moved.table.to_dict("list"), "other": moved.other}
    settings["stretch"] = result.stretch if isinstance(result, Sample) else None
    notes = disclosure.shared_notes(notes) if shareable else notes
    settings["remarks"] = _remarks(basis)
    settings["shared_notes"] = {note: note.shared for note in notes if isinstance(note, Note)}
    record = json.dumps(
        {"structure": _pack_structure(basis.structure), "data": data, "result": found, "notes": notes, **settings}
    )
    variables = posterior(basis.structure, result.parameters) if isinstance(result, Sample) else {}
    variables = _plainly_named(variables)
    variables |= {name: Variable(_dimensions(name, array), array) for name, array in arrays.items()}
    stamp = {"format": FORMAT, "format_version": FORMAT_VERSION, "tsm_jax_version": __version__}
    with files.replacing(path, overwrite, private=not basis.kept.get("is_coarsened")) as temporary:
        netcdf.write(temporary, variables, list(arrays), record, stamp)


def _restore(dataset: "xr.Dataset", name: str) -> Stored:
    attributes = dataset.attrs
    if attributes.get("format") != FORMAT:
        raise DataError(
            f"{name} is not a fit saved by tsm_jax, or is damaged. Give the fit.nc that `tsm fit` or fit.save() wrote."
        )
    if attributes["format_version"] > FORMAT_VERSION:
        raise DataError(
            f"{name} has format version {attributes['format_version']}, newer than the version {FORMAT_VERSION} that "
            "this release reads. Upgrade tsm_jax."
        )
    arrays, text = netcdf.contents(dataset, covers_all=attributes["format_version"] >= 5)
    record, arrays = migrations.upgraded(json.loads(text), arrays, attributes["format_version"])
    structure, data = _unpack_structure(record["structure"]), None

    def tagged(notes: list[str]) -> list[str]:
        return [Note(note, record["shared_notes"][note]) if note in record["shared_notes"] else note for note in notes]

    if record["data"] is not None:
        people = record["data"] | {"notes": tagged(record["data"]["notes"])}
        data = stored_people.unpack(people, arrays, structure, record["remarks"])
        structure = migrations.completed(structure, data, attributes["format_version"])
    rule = next((rule for rule in LADDER if rule.nodes >= record["rule"]["nodes"]), LADDER[-1])
    rule = QUICK if record["rule"].get("quick") else rule
    basis = Basis(structure, data, rule, record["precision"], record["seed"], record["kept"], record["shortcuts"])
    result = _unpack_result(basis, record["result"], arrays)
    if record.get("stretch"):
        result.memo["stretch"] = Stretch(*record["stretch"])
    if record["dependence"] is not None:
        result.memo["dependence"] = Dependence(
            pd.DataFrame(record["dependence"]["table"]), record["dependence"]["other"]
        )
    return Stored(result, tagged(record["notes"]), record["remarks"])


def read(path: files.PathLike) -> Stored:
    import xarray as xr

    try:
        content = Path(path).read_bytes()
    except (OSError, TypeError) as error:
        raise DataError(
            f"The fit {str(path)!r} cannot be opened ({getattr(error, 'strerror', error)}). Check the path."
        ) from None
    try:
        with xr.open_dataset(content, engine="scipy", decode_times=False, decode_timedelta=False) as dataset:
            return _restore(dataset, Path(path).name)
    except DataError:
        raise
    except Exception as error:  # damage shows up as whichever error it happens to cause
        cause = str(error).splitlines()[0][:80] if content.startswith(b"CDF") and str(error) else "not classic netCDF"
        raise DataError(
            f"{Path(path).name} is damaged or is not a saved fit ({cause}). Restore a copy, or fit again."
        ) from error

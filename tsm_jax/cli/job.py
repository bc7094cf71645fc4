"""The keys of a `--config` file, how flags override them, and which reader the data go to."""

from collections.abc import Callable, Iterable
from inspect import signature
from pathlib import Path
from typing import Any

from tsm_jax.core.parts import TRANSITIONS
from tsm_jax.data.cohort import Data
from tsm_jax.data.intervals import reading
from tsm_jax.data.panels.reading import read_panel
from tsm_jax.data.rounds import read_rounds
from tsm_jax.data.survey import ARRAYS
from tsm_jax.data.visits.reading import read_visits
from tsm_jax.errors import DataError, choose, listing
from tsm_jax.model.config import NO_LAW, Document, ModelSection, Section, describe_model
from tsm_jax.model.simulation.built_in import BUILT_IN
from tsm_jax.model.simulation.loading import ready_made
from tsm_jax.model.statement import PROBABILITIES


def _arguments(reader: Callable[..., Data], required: bool = False) -> list[str]:
    """Its keywords, which are the keys under [data]."""
    keywords = [each for each in signature(reader).parameters.values() if each.kind is each.KEYWORD_ONLY]
    return [each.name for each in keywords if not required or each.default is each.empty]


def _only_of(reader: Callable[..., Data], *others: Callable[..., Data]) -> set[str]:
    return set(_arguments(reader)).difference(*map(_arguments, others))


class Synthetic(Section):
    scenario: str
    n: int | None = None
    seed: int = 0


def _flags(names: Iterable[str]) -> str:
    return listing(f"--{name.replace('_', '-')}" for name in names)


def _read_as(layout: str, reader: Callable[..., Data], path: str, given: dict[str, Any]) -> Data:
    needed = _arguments(reader, required=True)
    if absent := _flags(name for name in needed if name not in given):
        raise DataError(f"{layout.capitalize()} needs {_flags(needed)}. Add {absent}.")
    if extra := [name for name in given if name not in _arguments(reader)]:
        is_of_people = set(extra) <= _only_of(reading.read, read_visits, read_rounds)
        why = "is for one row per person, not for" if is_of_people else "has no place in"
        raise DataError(f"{_flags(extra)} {why} {layout}. Leave it out.")
    return reader(path, **given)


class DataSection(Section):
    path: str | None = None
    simulate: Synthetic | None = None
    left: str | None = None
    right: str | None = None
    state: str | None = None
    states: dict[str, int | str] | None = None
    person: str | list[str] | None = None
    time: str | list[str] | None = None
    finding: str | list[str] | None = None
    ignore: list[str | int] | None = None
    untested: list[str | int] | None = None
    baseline: float | str | None = None
    unit: str | None = None
    ages: bool | None = None
    start: str | bool | None = None
    dead: list[str | int] | None = None
    entry: str | None = None
    at_baseline: str | None = None
    prevalent: str | None = None
    truncated: bool | None = None
    ends: list[str | int] | None = None
    events: dict[str, str | int] | None = None
    linked: str | None = None
    positive: list[str | int] | dict[str, int] | None = None
    window: float | None = None
    test: str | None = None
    ties: str | None = None
    interval_censored: list[str | int] | None = None
    confirmed: str | None = None
    either: dict[str, list[str | int]] | None = None
    screened: str | None = None
    found: str | None = None
    interval: str | None = None
    follow_up: float | None = None
    groups: str | list[str] | None = None
    count: str | None = None
    weights: str | None = None
    cluster: str | list[str] | None = None
    strata: str | list[str] | None = None
    lonely: str | None = None
    date_format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    sheet: str | None = None

    def load(self, for_graph: bool = False) -> tuple[Data, list[str]]:
        """The data, and the problems of a table with one row per person."""
        given = self.model_dump(exclude_none=True, exclude={"path", "simulate"})
        if self.path is None:
            if self.simulate is None:
                raise DataError("There are no data. Give DATA, or path or simulate under [data] in the config.")
            from tsm_jax.workflows.simulation.simulating import simulate

            design = {name: value for name, value in given.items() if name in (*ARRAYS, "lonely", "unit", "ages")}
            return reading.inspect(simulate(**self.simulate.model_dump()), **design)
        if for_graph:
            return _read_as("a panel", read_panel, self.path, given), []
        if of_panels := _flags(given.keys() & _only_of(read_panel, read_visits)):
            raise DataError(f"{of_panels} is for a graph. Give --graph, or transitions under [model] in a config.")
        if given.keys() & _only_of(read_rounds, reading.read, read_visits):
            return _read_as("a table by round", read_rounds, self.path, given), []
        if given.keys() & _only_of(read_visits, reading.read):
            return _read_as("a visit history", read_visits, self.path, given), []
        return reading.inspect(self.path, **given)


class FitSection(Section):
    method: str | None = None
    seed: int | None = None
    chains: int | None = None
    min_ess: int | None = None
    max_rhat: float | None = None
    max_draws: int | None = None
    starts: int | None = None
    missing: str | None = None
    precision: str | None = None
    shortcuts: bool | None = None


class ReportSection(Section):
    names: list[str] | None = None
    unit: str | None = None
    by: str | None = None
    synthetic: bool = False


class Job(Document):
    data: DataSection = DataSection.model_construct()
    model: ModelSection = ModelSection.model_construct()
    fit: FitSection = FitSection.model_construct()
    report: ReportSection = ReportSection.model_construct()
    times: list[float] | None = None


def _baseline(given: dict[str, Any]) -> dict[str, float]:
    """If the flag is a number and not a column."""
    is_number = given.get("baseline", "").replace(".", "", 1).lstrip("-").isdecimal()
    return {"baseline": float(given["baseline"])} if is_number else {}


def data_section(path: Path, flags: dict[str, Any]) -> DataSection:
    """How to read a file, from flags alone."""
    given = {name: value for name, value in flags.items() if value is not None and name in DataSection.model_fields}
    return DataSection.parse(given | _baseline(given) | {"path": str(path)}, "the flags")


def _graph(stated: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The config's graph, or the ready-made one in its place."""
    of_a_model = {*TRANSITIONS, "onset_formula", "progression_formula", "symptomatic", "standardize"}
    of_a_model |= set() if "graph" in given else {"formula", "covariates"}
    strays = [*sorted(given.keys() & of_a_model), *["part"] * bool(given.get("parts"))]
    if strays := strays + ["prior"] * (given.get("prior") == "paper"):
        raise DataError(f"{_flags(strays)} is not for a graph. State each of its parts under [model] in a config.")
    formula = given.get("formula", given.get("covariates"))
    return describe_model(ready_made(given["graph"], formula)) if "graph" in given else stated


def make_job(flags: dict[str, Any], any_law: bool = False) -> Job:
    """With `any_law`, for commands that choose the laws themselves or need none."""
    given = {name: value for name, value in flags.items() if value is not None}
    table = Job.load(given.get("config", {})).model_dump()
    data, folder = table["data"], Path(given.get("config", ".")).parent
    for name in (name for name in ("path", "linked") if data[name] is not None):
        data[name] = str(folder / Path(data[name]).expanduser())
    if data["simulate"] and data["simulate"]["scenario"] not in BUILT_IN and Path(data["simulate"]["scenario"]).suffix:
        data["simulate"]["scenario"] = str(folder / data["simulate"]["scenario"])
    if "path" in given:
        given["path"] = str(given["path"])
    given |= _baseline(given)
    if "covariates" in given and "formula" in given:
        raise DataError("Give --covariates or --formula, not both.")
    for section in (data, table["fit"], table["report"], table):
        section |= {name: given[name] for name in section.keys() & given.keys()}
    data["unit"] = data["unit"] or table["report"]["unit"]
    if "graph" in given or table["model"]["transitions"]:
        return Job.parse(table | {"model": _graph(table["model"], given)}, "the settings")
    table["model"] |= {name: given[name] for name in ("standardize", "prior", "symptomatic") if name in given}
    if len(dict(parts := given.get("parts", ()))) < len(parts):
        raise DataError("A part is given twice. State it once, as in --part 'test_sensitivity = 0.8 +- 0.05 ~ kind'.")
    if given.get("progression") == NO_LAW and "progression_formula" in given:
        raise DataError("With --progression none there is no progression for --progression-formula. Leave it out.")
    for name, value in parts:
        in_config = table["model"][choose("part", name, PROBABILITIES)]
        table["model"][name] = in_config | value if isinstance(in_config, dict) and isinstance(value, dict) else value
    for name in TRANSITIONS:
        transition = table["model"][name]
        transition["law"] = given.get(name, transition["law"] or ("weibull" if any_law else None))
        formulas = [given[key] for key in (f"{name}_formula", "formula", "covariates") if key in given]
        transition["formula"] = [*formulas, transition["formula"]][0]
    return Job.parse(table, "the settings")

"""Read TOML strictly, for fits, scenarios and grids; and the keys of `[model]`, to a model and back."""

import os
import tomllib
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic

from tsm_jax.core.parts import TRANSITIONS
from tsm_jax.errors import DataError, listing, unknown
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.priors import distributions
from tsm_jax.model.regressions import AFT, Piecewise, Probability, Regression
from tsm_jax.model.statement import Model

NO_LAW = "none"
"""As the law of progression: a model with two states. TOML has no null."""
PIECEWISE = "piecewise"
_OF_A_GRAPH = ("transitions", "seen_as", "exact", "start", "treated", "dead")
_MAX_BYTES = 2**20


class Section(pydantic.BaseModel):
    """A table that refuses unknown keys and suggests the nearest."""

    model_config = pydantic.ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)

    @pydantic.model_validator(mode="before")
    @classmethod
    def _known_keys(cls, table: Any) -> Any:
        if isinstance(table, Mapping) and (strange := [key for key in table if key not in cls.model_fields]):
            raise ValueError(" ".join(unknown("key", key, cls.model_fields) for key in strange))
        return table

    @classmethod
    def parse(cls, table: Mapping[str, Any], source: str = "the configuration") -> Self:
        try:
            return cls.model_validate(table)
        except pydantic.ValidationError as error:
            problems = [
                f"In {source}, {'.'.join(map(str, e['loc'])) or 'top level'}: {e['msg'].removeprefix('Value error, ')}"
                for e in error.errors()
            ]
            raise DataError(*problems) from None


class Document(Section):
    """The top level of a file. A file without a version has version 1."""

    version: Literal[1] = 1

    @pydantic.model_validator(mode="before")
    @classmethod
    def _keys_in_their_sections(cls, table: Any) -> Any:
        defaults = {name: field.default for name, field in cls.model_fields.items()}
        keys = {name: type(section).model_fields for name, section in defaults.items() if isinstance(section, Section)}
        for name, own in keys.items():
            given = table.get(name) if isinstance(table, Mapping) else None
            for key in given if isinstance(given, Mapping) else ():
                homes = [other for other, theirs in keys.items() if key in theirs]
                if homes and key not in own:
                    raise ValueError(f"{key!r} belongs under [{homes[0]}], and not under [{name}]. Move it.")
        return table

    @classmethod
    def load(cls, source: str | os.PathLike[str] | Mapping[str, Any]) -> Self:
        table = table_in(source)
        name = "the configuration" if isinstance(source, Mapping) else Path(source).name
        if isinstance(table.get("version"), int) and table["version"] > 1:
            raise DataError(
                f"{name} has version {table['version']}, which is newer than this release reads. Upgrade tsm_jax."
            )
        return cls.parse(table, name)


def table_in(source: str | os.PathLike[str] | Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(source, str | os.PathLike | Mapping):
        raise DataError(f"A configuration must be a TOML file or a mapping, not {type(source).__name__}.")
    return source if isinstance(source, Mapping) else _read(Path(source))


def _read(path: Path) -> dict[str, Any]:
    try:
        if path.stat().st_size > _MAX_BYTES:
            raise DataError(f"{path.name} is too large to be a configuration. Check the path.")
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise DataError(f"The file {str(path)!r} cannot be opened ({error.strerror}). Check the path.") from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise DataError(f"{path.name} is not valid TOML in UTF-8: {error}.") from None


class PartSection(Section):
    """The table that states one part of a model."""

    @abstractmethod
    def build(self, name: str) -> Regression | None: ...


class ProbabilitySection(PartSection):
    formula: str | list[str] | None = None
    link: str | None = None
    mean: float | None = None
    sd: float | None = None
    tau: float | None = None
    beta_scale: float | None = None
    priors: dict[str, dict[str, Any]] = {}
    fixed: dict[str, float] = {}

    def build(self, name: str) -> Probability:
        priors = {term: distributions.rebuild(prior) for term, prior in self.priors.items()}
        return Probability(**self.model_dump(exclude_none=True, exclude={"priors"}), priors=priors)


def number_or(table: type[Section]) -> pydantic.BeforeValidator:
    """For a key that takes a number or a table, so that a mistake in the table is the only one reported."""

    def check(value: Any) -> Any:
        if isinstance(value, bool) or not isinstance(value, Mapping | int | float | table | None):
            raise ValueError("Give a number to fix it at, or a table; an empty one, {}, estimates it.")
        return table.model_validate(value) if isinstance(value, Mapping) else value

    return pydantic.BeforeValidator(check)


_Stated = Annotated[ProbabilitySection | float | None, number_or(ProbabilitySection)]


class TransitionSection(PartSection):
    law: str | None = None
    formula: str | list[str] | None = None
    sigma: float | None = None
    shape: float | None = None
    tau: float | None = None
    lam: float | None = None
    beta_scale: float | None = None
    priors: dict[str, dict[str, Any]] = {}
    median: float | tuple[float, float] | None = None
    time_ratios: dict[str, tuple[float, float]] = {}
    fixed: dict[str, float] = {}
    clock: str | None = None
    never: _Stated = None
    breaks: list[float] | None = None

    def build(self, name: str) -> AFT | Piecewise | None:
        if name == "progression" and self.law == NO_LAW:
            return None
        given = self.model_dump(exclude_defaults=True) | {"never": _built(self.never)}
        given["priors"] = {term: distributions.rebuild(prior) for term, prior in self.priors.items()}
        if self.law is None and self.breaks is None:
            where = f"with --{name}, or as law in [model.{name}]" if name in TRANSITIONS else "as law in its table"
            raise DataError(f"No law is given for {name}. Give one {where}.")
        if self.law not in (None, PIECEWISE) and self.breaks is None:
            return AFT(**given)
        strange = given.keys() - {"law", *(each.name for each in fields(Piecewise))}
        if strange or self.law not in (None, PIECEWISE) or self.breaks is None:
            raise DataError(
                f"A piecewise hazard in {name} needs breaks = [...], and takes no {listing(strange or ['other law'])}."
            )
        return Piecewise(**{key: value for key, value in given.items() if key != "law"})


def _built(value: Any, name: str = "") -> Any:
    """A part, or a table of them; anything else as it is."""
    if isinstance(value, dict):
        return {key: _built(each, key) for key, each in value.items()}
    return value.build(name) if isinstance(value, PartSection) else value


class ModelSection(Section):
    onset: TransitionSection = TransitionSection.model_construct()
    progression: TransitionSection = TransitionSection.model_construct()
    standardize: bool = True
    loadings: tuple[float, float] | None = None
    fixed_draw: int | None = None
    prior: str | None = None
    test_sensitivity: _Stated = None
    state3_sensitivity: _Stated = None
    prevalent: _Stated = None
    prevalent_state3: _Stated = None
    immune: _Stated = None
    indolent: _Stated = None
    symptomatic: bool = False
    transitions: dict[str, TransitionSection] = {}
    seen_as: dict[str, _Stated | str] = {}
    exact: list[str] = []
    start: dict[str, _Stated] | Literal["first"] = {}
    treated: dict[str, str] = {}
    dead: list[str] | None = None

    def build(self) -> Model | Multistate:
        """A graph if it has transitions."""
        own = [name for name in type(self).model_fields if (name in _OF_A_GRAPH) == bool(self.transitions)]
        stated, usual = self.model_dump(), ModelSection().model_dump()
        if strays := [name for name in stated if name not in own and stated[name] not in (usual[name], "scaled")]:
            raise DataError(
                f"[model] has {listing(strays)}, which is not for a model with{'' if self.transitions else 'out'} "
                "transitions. A graph takes only transitions, seen_as, exact, start, treated and dead."
            )
        arguments: dict[str, Any] = {name: _built(getattr(self, name), name) for name in own}
        if self.transitions:
            return Multistate(**arguments)
        arguments["prior"] = self.prior or Model.prior
        return Model(**arguments)


def _described(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _described(each) for key, each in value.items()}
    if not isinstance(value, Regression):
        return value
    priors = {term: distributions.describe(term, prior) for term, prior in value.priors.items()}
    return _described(vars(value) | {"priors": {}}) | {"priors": priors}


def describe_model(model: Model | Multistate) -> dict[str, Any]:
    """A model as the plain data that `ModelSection` reads."""
    has_two_states = isinstance(model, Model) and model.progression is None
    return _described(vars(model) | ({"progression": {"law": NO_LAW}} if has_two_states else {}))


def with_stated_clocks(model: dict[str, Any]) -> dict[str, Any]:
    """A described model, in which each piecewise transition that names no clock has the baseline's."""
    transitions = model.get("transitions") or {}
    unstated = [name for name, own in transitions.items() if own.get("breaks") is not None and not own.get("clock")]
    stated = {name: transitions[name] | {"clock": "baseline"} for name in unstated}
    return model | {"transitions": transitions | stated} if stated else model

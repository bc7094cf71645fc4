"""TOML configuration: strict sections, and the parts that fits, scenarios and grids share."""

import os
import tomllib
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import pydantic

from tsm_jax.errors import DataError, unknown
from tsm_jax.model.priors import distributions
from tsm_jax.model.regressions import AFT, Probability, Regression
from tsm_jax.model.statement import Model

NO_LAW = "none"
"""As the law of progression: a model with two states. TOML has no null."""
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

    @classmethod
    def load(cls, source: str | os.PathLike[str] | Mapping[str, Any]) -> Self:
        if not isinstance(source, str | os.PathLike | Mapping):
            raise DataError(f"A configuration must be a TOML file or a mapping, not {type(source).__name__}.")
        table, name = (
            (source, "the configuration") if isinstance(source, Mapping) else (_read(Path(source)), Path(source).name)
        )
        if isinstance(table.get("version"), int) and table["version"] > 1:
            raise DataError(
                f"{name} has version {table['version']}, which is newer than this release reads. Upgrade tsm_jax."
            )
        return cls.parse(table, name)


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

    def build(self, name: str) -> AFT | None:
        if name == "progression" and self.law == NO_LAW:
            return None
        if self.law is None:
            raise DataError(f"No law is given for {name}. Give one with --{name}, or as law in [model.{name}].")
        priors = {term: distributions.rebuild(prior) for term, prior in self.priors.items()}
        return AFT(**self.model_dump(exclude_none=True, exclude={"priors"}), priors=priors)


class ProbabilitySection(PartSection):
    formula: str | list[str] | None = None
    link: str | None = None
    mean: float | None = None
    sd: float | None = None
    tau: float | None = None
    beta_scale: float | None = None
    priors: dict[str, dict[str, Any]] = {}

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


class ModelSection(Section):
    onset: TransitionSection = TransitionSection.model_construct()
    progression: TransitionSection = TransitionSection.model_construct()
    standardize: bool = True
    loadings: tuple[float, float] | None = None
    fixed_draw: int | None = None
    prior: str = "paper"
    test_sensitivity: _Stated = None
    state3_sensitivity: _Stated = None
    prevalent: _Stated = None
    prevalent_state3: _Stated = None
    immune: _Stated = None
    indolent: _Stated = None
    symptomatic: bool = False

    def build(self) -> Model:
        built: dict[str, Any] = {name: value.build(name) for name, value in self if isinstance(value, PartSection)}
        return Model(**dict(self) | built)


def describe_model(model: Model) -> dict[str, Any]:
    """A model as the plain data that `ModelSection` reads."""

    def part(stated: Regression) -> dict[str, Any]:
        priors = {term: distributions.describe(term, prior) for term, prior in stated.priors.items()}
        return vars(stated) | {"priors": priors}

    fields = vars(model) | {"progression": model.progression or {"law": NO_LAW}}
    return {name: part(value) if isinstance(value, Regression) else value for name, value in fields.items()}

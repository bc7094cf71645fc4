"""The config of `tsm strategies`. Its keys are the arguments of `fit.extend` and `tsm.strategies`."""

from pathlib import Path
from typing import Any

import tsm_jax as tsm
from tsm_jax.errors import DataError
from tsm_jax.model.config import Document, ProbabilitySection, Section, TransitionSection
from tsm_jax.model.priors import distributions

NO_MORE = "none"
"""In `after`: no more tests. TOML has no null."""
Table = dict[str, Any]


class ExtendSection(Section):
    transitions: dict[str, TransitionSection] = {}
    treated: dict[str, str] = {}
    dead: list[str] | None = None


class MortalitySection(Section):
    path: str
    sex: str | int | None = None
    year: str | int | None = None
    unit: str | None = None
    per: float | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: str | None = None

    def read(self, folder: Path) -> Any:
        choices = self.model_dump(exclude={"path"}, exclude_none=True)
        return tsm.read_life_table(folder / Path(self.path).expanduser(), **choices)


def _arguments(table: Table, folder: Path) -> Table:
    """Of `fit.schedule`, as Python gives them."""

    def of_test(key: str, value: Any) -> Any:
        return ProbabilitySection.parse(value, key).build(key) if isinstance(value, dict) else value

    given = dict(table)
    if isinstance(life := given.get("mortality"), dict):
        given["mortality"] = MortalitySection.parse(life, "mortality").read(folder)
    if isinstance(after := given.get("after"), dict):
        given["after"] = {finding: None if each == NO_MORE else each for finding, each in after.items()}
    if isinstance(tests := given.get("tests"), dict) and all(isinstance(kind, dict) for kind in tests.values()):
        given["tests"] = {name: {key: of_test(key, each) for key, each in own.items()} for name, own in tests.items()}
    return given


class Study(Document):
    draws: int | None = None
    level: float | None = None
    thresholds: list[float] | None = None
    extend: ExtendSection | None = None
    mortality: MortalitySection | None = None
    common: Table = {}
    costs: dict[str, float | Table] | None = None
    effects: dict[str, float | Table] | None = None
    strategies: dict[str, Table | list[Table]] = {}
    grid: list[Table] = []

    def _strategies(self, folder: Path) -> Table:
        found: Table = {}
        for grid in self.grid:
            if missing := [key for key in ("starts", "stops", "intervals") if key not in grid]:
                raise DataError(f"Each [[grid]] needs {' and '.join(missing)}, as a list of numbers.")
            for name, arguments in tsm.strategy_grid(**_arguments(grid, folder)).items():
                if found.setdefault(name, arguments) != arguments:
                    raise DataError(f"Two grids both make {name!r}. Give each its own label.")
        if twice := [name for name in self.strategies if name in found]:
            raise DataError(f"A grid makes {twice[0]!r} already. Give the one in [strategies] another name.")
        for name, own in self.strategies.items():
            found[name] = (
                [_arguments(each, folder) for each in own] if isinstance(own, list) else _arguments(own, folder)
            )
        return found

    def run(self, fit: Any, folder: Path) -> Any:
        """The life table's path counts from `folder`."""
        if self.extend is not None:
            added = {name: each.build(name) for name, each in self.extend.transitions.items()}
            fit = fit.extend(added, treated=self.extend.treated, dead=self.extend.dead)
        options = self.model_dump(include={"draws", "level"}, exclude_none=True)
        if strays := [key for key in self.common if key in (*type(self).model_fields, "fit", "progress")]:
            raise DataError(f"{strays[0]} has no place in [common]. Give it at the top, or as a table of its own.")
        if self.mortality is not None:
            options["mortality"] = self.mortality.read(folder)
        for name, prices in (("costs", self.costs), ("effects", self.effects)):
            options[name] = prices and {outcome: distributions.rebuild(price) for outcome, price in prices.items()}
        return tsm.strategies(fit, self._strategies(folder), progress=True, **options | _arguments(self.common, folder))

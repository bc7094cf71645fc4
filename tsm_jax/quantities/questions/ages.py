"""`ages=True` (`--ages`): turn the ages in a question into times since baseline, and back for the answer."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.core.curves import CURVES
from tsm_jax.data.wording import OLDEST
from tsm_jax.errors import DataError, within, yes_or_no
from tsm_jax.model import years
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.extrapolation import check_ages, check_horizon


class UserClock(NamedTuple):
    structure: Structure
    age: float | None
    """At baseline; None if the user gives times since then."""
    stated_age: float | None = None
    """At baseline in years, as `age=` gives it."""

    @classmethod
    def of(cls, structure: Structure, ages: bool, age: float | None = None, unit: str | None = None) -> "UserClock":
        structure = structure if unit is None else replace(structure, wording=structure.wording.in_unit(unit))
        age = age and within("age, in years,", age, 0, OLDEST)
        if not yes_or_no("ages", ages):
            return cls(structure, None, age)
        if age is not None and structure.baseline_age is None:
            if years.in_a_year(structure, "age") != 1:
                raise DataError("This fit's times are not years. Leave out ages=True, and give times since baseline.")
            return cls(structure, age, age)
        if structure.recipe.origin is None or not structure.wording.may_be_age:
            raise DataError(
                "ages needs a fit whose data had ages as their times, and one number as baseline. Give times since "
                "baseline; or for a schedule, people's age at baseline as age= (--age)."
            )
        return cls(structure, structure.recipe.origin, age)

    def since_baseline(self, name: str, given: Any) -> Any:
        """None, one number or several, in the same form."""
        if self.age is None or given is None or not np.size(given):
            return given
        if np.any((ages := requests.numbers(name, given)) < self.age):
            raise DataError(
                f"With ages=True (--ages), {name} must be from the baseline age of {self.age:g} on, not {ages.min():g}."
            )
        return float(ages[0] - self.age) if isinstance(given, Real) else ages - self.age

    def grid(self, given: requests.Numbers) -> np.ndarray:
        """The times of a curve."""
        check_horizon(self.structure, times := requests.numbers("times", self.since_baseline("times", given)))
        if times.min() >= (self.structure.baseline_age or np.inf) and times.max() > self.structure.horizon:
            self.check(times)
        return times

    def start(self, given: float) -> float:
        """0 is the baseline on either scale."""
        return self.since_baseline("start", given) if given else given

    def check(self, times: np.ndarray) -> None:
        """Refuse times since baseline that were probably meant as ages."""
        if self.age is None:
            check_ages(self.structure, self.structure.baseline_age or self.stated_age, times)

    def shown(self, times: np.ndarray) -> np.ndarray:
        return times + (self.age or 0)

    def curves(self, curves: str | Sequence[str]) -> list[str]:
        names = requests.curve_names(self.structure, curves)
        if self.age is not None and "progression" in names and tuple(curves) != CURVES:
            raise DataError("Progression counts from onset, and so has no age. Ask for it without ages=True.")
        return [name for name in names if self.age is None or name != "progression"]

    def with_ages(self, table: pd.DataFrame) -> pd.DataFrame:
        if self.age is not None and "time" in table:
            table.insert(list(table.columns).index("time") + 1, "age", table["time"] + self.age)
        return table

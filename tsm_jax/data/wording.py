"""What the user calls the states; and the time scale, which is its unit and whether it is an age."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.text import MISSING, fold, label
from tsm_jax.data.columns.times import DAYS_PER_YEAR
from tsm_jax.errors import DataError, yes_or_no

BY_LENGTH = "interval length"
"""What tables and figures call the time between a finding and the visit before."""
IN_A_YEAR = {"years": 1, "months": 12, "weeks": DAYS_PER_YEAR / 7, "days": DAYS_PER_YEAR}
YOUNGEST, OLDEST = 10, 120
"""Times outside these years are no sign of an age."""
_SHORT = {"years": "y|yrs?", "months": "mo|mos|mths?", "weeks": "wks?", "days": "d"}


class Wording(NamedTuple):
    """Plain data, so that it can be saved."""

    states: list[str] = ["", "", ""]
    """Empty where the findings were bare numbers."""
    unit: str = ""
    age: float | None = None
    """Everyone's age at baseline, if age is the time scale."""
    unit_is_known: bool = False
    """Whether it was stated, or follows from dates. Otherwise it is only what the column's name suggests."""
    may_be_age: bool = True
    """False if the user has said that the times are no ages."""

    def by(self, time: float, quantity: str) -> str:
        """When a risk is reached. Progression counts from onset, and so has no age."""
        if self.age is not None and "progression" not in quantity:
            return f"by age {self.age + time:g}"
        return f"within {time:g} {self.unit}" if self.unit else f"by time {time:g}"

    def state(self, number: int) -> str:
        return self.states[number - 1] or f"state {number}"

    def named(self, text: str) -> str:
        """With the user's names in place of "state 2" and the like."""
        return re.sub(r"\bstate ([123])\b", lambda found: self.state(int(found[1])), text)

    def in_unit(self, unit: str | None) -> "Wording":
        """With the unit that the user states, if she does."""
        if unit is None:
            return self
        unit = next((name for name in IN_A_YEAR if _spells(name, fold(str(unit)))), str(unit))
        if self.unit_is_known and unit != self.unit:
            raise DataError(
                f"These times are in {self.unit}, and not in {unit}: that was stated, or they are dates. unit= says "
                "what the times are in, and converts nothing. Leave it out."
            )
        return self._replace(unit=unit, unit_is_known=True)


def _spells(unit: str, word: str) -> bool:
    return bool(re.fullmatch(f"{unit}?|{_SHORT[unit]}", word))


def wording_of(asked: Mapping[str, Any], time: str, is_in_years: bool, dated: bool, last: np.ndarray) -> Wording:
    """From a reader's arguments, its column of times, and each person's last time since baseline."""
    named = {label(finding): state for finding, state in (asked.get("states") or {}).items()}
    words = [name for name in named if not cells.looks_numeric(name) and fold(name) not in MISSING]
    names = [" / ".join(name for name in words if named[name] == state) for state in (1, 2, 3)]

    in_name = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", time).lower())
    suggested = next((unit for unit in IN_A_YEAR if unit in in_name or unit[:-1] in in_name), "")
    wording = Wording(names, "years" if is_in_years else suggested, None, is_in_years).in_unit(asked.get("unit"))

    stated, baseline = asked.get("ages"), asked.get("baseline")
    origin = None if baseline is None or isinstance(baseline, str) else float(baseline)
    if stated is not None and yes_or_no("ages", stated) and (dated or origin is None):
        raise DataError(
            "ages=True (--ages) needs times that are numbers, and as baseline= (--baseline) one age for everyone."
        )
    known = last[np.isfinite(last)]
    typical = ((origin or 0) + (np.median(known) if len(known) else 0)) / IN_A_YEAR.get(wording.unit, 1)
    looks_like_age = "age" in in_name and not dated and (origin is None or YOUNGEST <= typical <= OLDEST)
    if not (looks_like_age if stated is None else stated):
        return wording._replace(may_be_age=stated is None)
    return wording._replace(unit=wording.unit or "years", age=origin)

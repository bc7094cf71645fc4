"""What the user calls the states and the unit of time, so far as the data show it."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from tsm_jax.data.columns import cells
from tsm_jax.data.columns.text import MISSING, fold, label

BY_LENGTH = "interval length"
"""What tables and figures call the time between a finding and the visit before."""
_UNITS = ("years", "months", "weeks", "days")


class Wording(NamedTuple):
    """Plain data, so that it can be saved."""

    states: list[str] = ["", "", ""]
    """Empty where the findings were bare numbers."""
    unit: str = ""
    age: float | None = None
    """Everyone's age at baseline, if age is the time scale."""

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


def wording_of(states: Mapping[Any, int] | None, time: str, dated: bool, baseline: str | float | None) -> Wording:
    """`time` is the name of the column of times."""
    named = {label(finding): state for finding, state in (states or {}).items()}
    words = [name for name in named if not cells.looks_numeric(name) and fold(name) not in MISSING]
    names = [" / ".join(name for name in words if named[name] == state) for state in (1, 2, 3)]
    in_name = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", time).lower())
    is_age = "age" in in_name and not dated
    stated = [unit for unit in _UNITS if unit in in_name or unit[:-1] in in_name]
    unit = "years" if dated else stated[0] if stated else "years" if is_age else ""
    return Wording(
        names, unit, None if not is_age or baseline is None or isinstance(baseline, str) else float(baseline)
    )

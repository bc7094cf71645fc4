"""How numbers, percentages and table cells are rounded for a report or a terminal; and the plots' palette."""

import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsm_jax.errors import printable

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5195", "#8C6D31", "#555555")


def number(value: float) -> str:
    if math.isnan(value):
        return "–"
    size = abs(value)
    if size >= 1e9 or 0 < size < 1e-3:
        return f"{value:.3g}"
    decimals = 0 if value % 1 == 0 else 1 if size >= 100 else 2 if size >= 10 else 3 if size >= 0.1 else 4
    return f"{value:z,.{decimals}f}"


def rounded(value: float, digits: int = 2) -> str:
    """A positive number as prose has it: few significant digits, and no exponent."""
    if not 0.001 <= value < 1e6:
        return "under 0.001" if value < 0.001 else "over a million" if value >= 1e6 else "–"
    value = float(f"{value:.{digits}g}")
    return f"{value:,.{max(0, digits - 1 - math.floor(math.log10(value)))}f}"


def duration(bounds: Sequence[float], unit: str) -> str:
    estimate, lower, upper = bounds
    return f"{rounded(estimate)} {unit}".strip() + f" ({rounded(lower)} to {rounded(upper)})" * bool(lower < upper)


def short_term(term: str) -> str:
    """Without the call that makes a factor, or chooses its reference level."""
    return re.sub(r"\bC\(([^,\[\]]+?)(,[^\[\]]*)?\)(?=\[)", r"\1", term)


def percent(value: float) -> str:
    return f"{value:.1%}"


def percentages(table: pd.DataFrame) -> list[str]:
    """Each estimate with its interval."""
    return [
        f"{estimate:.1%}" + (f" ({100 * lower:.1f} to {100 * upper:.1f})" if lower < upper else "")
        for estimate, lower, upper in table[["estimate", "lower", "upper"]].to_numpy()
    ]


def as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Every cell as short text."""

    def cell(name: str, value: object) -> str:
        if not isinstance(value, float | np.floating):
            return printable(value).replace("\n", " ")
        if name in ("time", "wait", "probability", "effect") and not math.isnan(value):
            return f"{value:g}"
        return (
            f"{value:,.0f}" if name.startswith("ess_") else f"{value:.3f}" if name == "r_hat" else number(float(value))
        )

    return pd.DataFrame(
        {printable(name): [cell(str(name), value) for value in column] for name, column in table.items()}
    )

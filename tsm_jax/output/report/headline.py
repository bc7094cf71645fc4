"""A `Model`'s key estimates at the top of a report and in its diagram: sensitivities, shares and sojourn time."""

from typing import NamedTuple

import numpy as np

from tsm_jax.data.wording import Wording
from tsm_jax.model.statement import fixed_probabilities
from tsm_jax.output.formatting import duration, percentages, rounded
from tsm_jax.output.report import findings
from tsm_jax.quantities.natural_history import shares, sojourn
from tsm_jax.quantities.results.result import Result

_MEANINGS = {
    "test_sensitivity": ("Sensitivity of a test for {1}", "a test finds {1}"),
    "state3_sensitivity": ("Sensitivity of a test for {2}", "a test finds {2}"),
    "prevalent": ("Prevalent: past onset at baseline", "someone already has {1} or worse at baseline"),
    "prevalent_state3": ("Of the prevalent, already in {2}", "a case at baseline is already {2}"),
    "immune": ("Immune: of the others, never have onset", "someone never gets {1}"),
    "indolent": ("Indolent: in {1}, never progress", "{1} never progresses"),
}
"""As a table names it, and as what it is the chance of."""


class Headline(NamedTuple):
    rows: list[tuple[str, str]]
    """Quantities and their estimates."""
    sentences: list[str]
    short: dict[str, str]
    """The estimates in the diagram, by name."""
    doubts: list[str]


def _of_chances(result: Result, states: list[str], found: Headline) -> None:
    table, fixed = shares.table(result, None, 0.95), fixed_probabilities(result.structure.model)
    for row, text in zip(table.itertuples(), percentages(table), strict=True):
        name, event = (words.format(*states) for words in _MEANINGS[row.part])
        found.rows.append((name, text + ", fixed" * (row.part in fixed)))
        found.short[row.part] = f"{row.estimate:.0%}" if 0.01 < row.estimate < 0.99 else f"{row.estimate:.1%}"
        if row.part not in fixed:
            found.sentences.append(findings.of_chance(event, row.estimate, row.lower, row.upper))
    if "test_sensitivity" not in found.short:
        found.rows.insert(0, (_MEANINGS["test_sensitivity"][0].format(*states), "100%, assumed"))


def _of_sojourn(result: Result, wording: Wording, found: Headline) -> None:
    """A mean that the law lacks is left out, and needs no warning then."""
    table, doubts = sojourn.table(result, None, 0.95)
    mean, median = table[["estimate", "lower", "upper"]].to_numpy()
    found.rows.append((f"Median sojourn time in {wording.state(2)}", duration(median, wording.unit)))
    found.short["median"] = f"{rounded(median[0])} {wording.unit}".strip()
    found.sentences.append(findings.of_stay(wording.state(2), median, wording))
    if not np.isinf(mean).any():
        found.rows.append((f"Mean sojourn time in {wording.state(2)}", duration(mean, wording.unit)))
        found.doubts.extend(doubts)


def headline(result: Result, wording: Wording) -> Headline:
    found = Headline([], [], {}, [])
    _of_chances(result, [wording.state(k) for k in (1, 2, 3)], found)
    if result.structure.model.progression is not None:
        _of_sojourn(result, wording, found)
    return found

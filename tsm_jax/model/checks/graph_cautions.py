"""Warnings on a `Multistate` and its panel before fitting: states never seen, no exits, signs of selection."""

import difflib

import numpy as np

from tsm_jax.data.cohort import history_of, people_in, row_names
from tsm_jax.data.columns.text import fold
from tsm_jax.data.history import UNTESTED
from tsm_jax.data.panels.panel import Panel
from tsm_jax.errors import caution, counted, listing
from tsm_jax.model.graphs.multistate import FIRST, Multistate, ends_of, pair_in
from tsm_jax.model.graphs.rows import named_states
from tsm_jax.model.structure import Structure

_FEW, _MANY = 10, 100
_WITHOUT_EXIT, _LATE = 0.25, 0.25
"""The shares of people with no exit, and of exact entries after all exits, that draw a warning."""
_DEATH = ("dead", "death", "died")
AS_TRUNCATED, AS_AN_END = "truncated=True  # or --truncated", "ends=['exit']  # or --ends exit"


def with_few_exits(exits: int) -> str:
    return f"Only {counted(exits, 'people have')} an exit, so" if exits else "No history ends with an exit, so all"


def _of_unseen_states(model: Multistate, panel: Panel) -> list[str]:
    """A state that is treated into, or always reported as another, is not meant to be seen."""
    seen = {model.states[state] for own in named_states(model, panel) for state in own}
    hidden = {pair_in(key, "as", model.states)[0] for key, chance in model.seen_as.items() if chance == 1}
    if not (unseen := [name for name in model.states if name not in {*seen, *hidden, *model.treated.values()}]):
        return []
    return [
        caution(
            f"No row has the finding {listing(map(repr, unseen))}.",
            "The ways into and out of that state rest wholly on the prior.",
            "If the data call it something else, say so when you read them. Otherwise leave the state out.",
            "states={finding: state}  # or --states",
        )
    ]


def _last_findings(panel: Panel) -> np.ndarray:
    """By name; empty for a row with no test."""
    history = history_of(panel)
    return np.array(["", *map(fold, panel.findings)])[history.finding[history.last]]


def _of_exits(model: Multistate, panel: Panel) -> list[str]:
    """Other findings than the commonest often end a history, and then need no exit."""
    history, last, exact = history_of(panel), _last_findings(panel), list(map(fold, model.exact))
    lacking, exits = ~np.isin(last, ["", *exact]), people_in(panel, last == "")
    commonest = np.bincount(history.finding, history.finding != UNTESTED).argmax()
    unexplained = people_in(panel, lacking & (history.finding[history.last] == commonest))
    if not exact or not lacking.any() or (exits and unexplained < _WITHOUT_EXIT * (unexplained + exits)):
        return []
    return [
        caution(
            f"{with_few_exits(exits)} {people_in(panel, lacking):,} people who end without {listing(model.exact)} "
            "count as followed only until their last test.",
            "If that was recorded for longer, it comes out too early.",
            "Add a row for the end of each person's follow-up, and name its finding as an end.",
            AS_AN_END,
        )
    ]


def _of_late_entries(model: Multistate, panel: Panel) -> list[str]:
    """As when a register of deaths runs on after the exits, or has another unit of time."""
    entered = np.isin(_last_findings(panel), list(map(fold, model.exact)))
    if people_in(panel, ~entered) < _FEW:
        return []
    longest = panel.left[~entered].max()
    if (late := people_in(panel, entered & (panel.left > longest))) < max(_FEW, _LATE * people_in(panel, entered)):
        return []
    return [
        caution(
            f"Entries into {listing(model.exact)} go on after everyone else's follow-up has ended.",
            f"{late:,} of {people_in(panel, entered):,} come after time {longest:.4g}, up to {panel.left.max():.4g}. "
            "By then the data have nobody who is spared, so the risk comes out too high.",
            "Check that all times have one unit, and end each person's follow-up when an entry would go unrecorded.",
        )
    ]


def _of_inexact_deaths(model: Multistate, panel: Panel) -> list[str]:
    return [
        caution(
            f"{state!r} is not an exact state, so its rows count as tests.",
            "The fit knows only that each death came after the row before, and so places it too early.",
            "If those rows have the times of death, say so.",
            f"exact=[{state!r}]",
        )
        for state in model.states
        if fold(state) in _DEATH and state not in model.exact
    ]


def _of_first_rows(model: Multistate, panel: Panel) -> list[str]:
    """People who were enrolled for their first finding look healthier than they are."""
    history = history_of(panel)
    first, can_differ = history.finding[history.first], (history.time[history.first] > 0) | bool(model.start)
    if model.start == FIRST or history.truncated.any() or (count := people_in(panel, can_differ)) < _MANY:
        return []
    if first[0] == UNTESTED or np.any(first != first[0]):
        return []
    return [
        caution(
            "If people were enrolled for their first finding, the fit is far off.",
            f"All {count:,} people have {panel.findings[first[0] - 1]!r} on their first row, "
            "which the fit takes to be news.",
            "If so, say that when you read the data.",
            AS_TRUNCATED,
        )
    ]


def _of_late_starts(model: Multistate, panel: Panel) -> list[str]:
    if model.start != FIRST:
        return []
    history = history_of(panel)
    first = np.array(["", *panel.findings])[history.finding[history.first_test]]
    if not (untested := (first == "") | (np.isin(first, model.exact) & (history.first_test > history.first))).any():
        return []
    return [
        caution(
            "With start='first', a history begins at its first finding.",
            f"{counted(people_in(panel, untested), 'people')} had no test before their end or their exact state, "
            f"so that time and that event are left out: {row_names(panel)(untested)}.",
            "To count them, give start shares.",
        )
    ]


def _of_treatments(model: Multistate, panel: Panel) -> list[str]:
    drawn = {state for name in model.transitions for state in ends_of(name)}
    folded, new = {fold(state): state for state in drawn}, set(model.treated.values()) - drawn
    alike = {name: [folded[each] for each in difflib.get_close_matches(fold(name), folded, 1, 0.8)] for name in new}
    return [
        caution(
            f"treated leads to {name!r}, a new state with no way out.", "", f"If you meant {close[0]!r}, correct it."
        )
        for name, close in alike.items()
        if close
    ]


def of_panel(structure: Structure, panel: Panel) -> list[str]:
    of_exact_states = _of_exits, _of_late_entries, _of_inexact_deaths
    checks = _of_unseen_states, *of_exact_states, _of_first_rows, _of_late_starts, _of_treatments
    return [note for check in checks for note in check(structure.model, panel)]

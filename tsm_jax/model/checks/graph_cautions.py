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

_MANY = 100
AS_TRUNCATED, AS_AN_END = "truncated=True  # or --truncated", "ends=['exit']  # or --ends exit"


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


def _of_exits(model: Multistate, panel: Panel) -> list[str]:
    history = history_of(panel)
    last = np.array(["", *panel.findings])[history.finding[history.last]]
    if not model.exact or np.any(history.finding[history.last] == UNTESTED) or np.isin(last, model.exact).all():
        return []
    return [
        caution(
            f"No history ends with an exit, so all {people_in(panel, ~np.isin(last, model.exact)):,} people who end "
            f"without {listing(model.exact)} count as followed only until their last test.",
            "If that was recorded for longer, it comes out too early.",
            "Add a row for the end of each person's follow-up, and name its finding as an end.",
            AS_AN_END,
        )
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
    checks = _of_unseen_states, _of_exits, _of_first_rows, _of_late_starts, _of_treatments
    return [note for check in checks for note in check(structure.model, panel)]

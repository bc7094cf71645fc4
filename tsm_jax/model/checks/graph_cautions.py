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
_FAR = 3
"""So does a single entry at this multiple of the longest follow-up without one."""
_FINAL = 0.9
"""A finding is taken to end follow-up, and to need no exit, if this share of its rows end a history."""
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
            "If the data call it something else, say so when you read them, and do not list it as an end. "
            "Otherwise leave the state out.",
            "states={finding: state}  # or --states",
        )
    ]


def _entry_times(model: Multistate, panel: Panel) -> np.ndarray:
    """Of each person's last entry into an exact state, or −1."""
    history = history_of(panel)
    is_exact = np.isin(["", *map(fold, panel.findings)], list(map(fold, model.exact)))
    return np.maximum.reduceat(np.where(is_exact[history.finding], history.time, -1), history.first)


def _of_exits(model: Multistate, panel: Panel) -> list[str]:
    history, spared = history_of(panel), _entry_times(model, panel) < 0
    last, rows_with = history.finding[history.last], np.bincount(history.finding)
    is_final = np.bincount(last, minlength=len(rows_with)) > _FINAL * rows_with
    lacking, exits = spared & (last != UNTESTED), people_in(panel, spared & (last == UNTESTED))
    unexplained = people_in(panel, lacking & ~is_final[last])
    if not model.exact or not lacking.any() or (exits and unexplained < _WITHOUT_EXIT * (unexplained + exits)):
        return []
    return [
        caution(
            f"{with_few_exits(exits)} {people_in(panel, lacking):,} people who are never in {listing(model.exact)} "
            "count as followed only until their last test.",
            f"If {listing(model.exact)} was recorded after that too, the risk of it comes out too high.",
            "Add a row for the end of each person's follow-up. Name its finding as untested, or as an end.",
            AS_AN_END,
        )
    ]


def _of_late_entries(model: Multistate, panel: Panel) -> list[str]:
    """As when a register of deaths runs on after the exits, or has another unit of time."""
    times = _entry_times(model, panel)
    entered = times >= 0
    if people_in(panel, ~entered) < _FEW:
        return []
    longest = panel.left[~entered].max()
    late, far = people_in(panel, times > longest), people_in(panel, times > _FAR * longest)
    if late < max(_FEW, _LATE * people_in(panel, entered)) and not far:
        return []
    return [
        caution(
            f"Entries into {listing(model.exact)} go on after everyone else's follow-up has ended.",
            f"For {late:,} of {people_in(panel, entered):,}, the time is after {longest:.4g}, up to "
            f"{times.max():.4g}. By then the data have nobody who is spared, which distorts the risk.",
            "Check that all times have one unit, and end each person's follow-up when an entry would go unrecorded.",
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
    of_exact_states = _of_exits, _of_late_entries
    checks = _of_unseen_states, *of_exact_states, _of_first_rows, _of_late_starts, _of_treatments
    return [note for check in checks for note in check(structure.model, panel)]

"""Warnings on a `Model` and its data before fitting: few events, odd levels, signs of selection, a prior's units."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.core.likelihoods.course import SENSITIVITIES
from tsm_jax.data.cohort import Data, doubts_if, facts, history_of, own_history, people_in, survey_of, weighed
from tsm_jax.data.columns import cells, outliers
from tsm_jax.data.columns.text import fold
from tsm_jax.data.history import UNTESTED
from tsm_jax.data.panels.panel import as_panel
from tsm_jax.data.survey import quantile
from tsm_jax.errors import caution, counted, listing, safe, without_size
from tsm_jax.model.checks import graph_cautions, survey_cautions
from tsm_jax.model.checks.graph_cautions import AS_AN_END, AS_TRUNCATED
from tsm_jax.model.extent import gaps_to_findings
from tsm_jax.model.formulas import visit_columns
from tsm_jax.model.formulas.design import factor_levels
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.priors import distributions
from tsm_jax.model.statement import probabilities, regressions
from tsm_jax.model.structure import Structure

_FEW = 5
_ONE_GAP = 1.3
_FAR_APART = 5
_STATE_A_MEDIAN = "State what you know of its median time.", "tsm.AFT(..., median=(low, high))"
_UNKNOWN = {"na", "n/a", "n.a.", "nan", "missing", "unknown", "not known", "-", "--", "?", "-9", "-99", "999", "9999"}


class _Level(NamedTuple):
    """One value of a covariate, and how many of its people end in each state."""

    name: str
    state1: int
    state2: int
    state3: int


def _levels_by_covariate(structure: Structure, data: Data, part: str) -> Iterator[tuple[str, list[_Level]]]:
    """For each of a part's covariates that is a factor, or has two values."""
    factors, counts = factor_levels(structure.designs), survey_of(data).count
    for name in structure.design(part).template.variables:
        if name in factors or data.covariates[name].nunique() == 2:
            labels = cells.labels(data.covariates[name])
            known, table = labels.codes >= 0, np.zeros((len(labels.categories), 3), int)
            np.add.at(table, (labels.codes[known], data.state[known] - 1), counts[known])
            yield name, [_Level(level, *row) for level, row in zip(labels.categories, table.tolist(), strict=True)]


def _of_progression(structure: Structure, data: Data) -> list[str]:
    if structure.model.progression is None:
        return []
    notes = []
    for state in (3, 2):
        count = people_in(data, data.state == state)
        if count < _FEW:
            size = f"{counted(count, 'people are') if count else 'No people are'} in state {state}."
            notes.append(caution("Progression rests on the prior.", size, *_STATE_A_MEDIAN))
    if notes:
        return notes
    for name, levels in _levels_by_covariate(structure, data, "progression"):
        if few := [f"{level.name} ({level.state3})" for level in levels if level.state3 < _FEW]:
            notes.append(
                caution(
                    "In some groups, progression rests on the prior.",
                    f"Few people are in state 3 where {name} is {listing(few)}.",
                    f"Merge levels, or leave {name} out of progression.",
                )
            )
    return notes


def _of_onset(structure: Structure, data: Data) -> list[str]:
    notes = []
    for name, levels in _levels_by_covariate(structure, data, "onset"):
        if healthy := [level for level in levels if level.state2 + level.state3 == 0]:
            groups = listing(f"{level.name} ({counted(level.state1, 'people')})" for level in healthy)
            notes.append(
                caution(
                    "The size of an effect on onset comes from the prior.",
                    f"Nobody has a finding where {name} is {groups}. The data say only that onset is slow there.",
                    "Merge levels, or state what you know of the effect.",
                    "tsm.AFT(..., time_ratios={term: (low, high)})",
                )
            )
    return notes


def _of_negatives(structure: Structure, data: Data) -> list[str]:
    if structure.model.symptomatic or (count := people_in(data, data.left > 0)) >= _FEW:
        return []
    return [
        caution(
            "Until the first visit, the curve of onset rests on the prior.",
            f"{counted(count, 'people have') if count else 'No people have'} a negative test after baseline, so the "
            "data say only that onset came earlier.",
            "Add people who were tested earlier, or state what you know of the median time.",
            _STATE_A_MEDIAN[1],
        )
    ]


def _of_gaps(structure: Structure, data: Data) -> list[str]:
    gaps, counts = gaps_to_findings(data)
    if "progression" not in structure.layout.free_sigmas or structure.model.symptomatic or counts.sum() < _FEW:
        return []
    low, middle, high = quantile(gaps, counts, [0.05, 0.5, 0.95])
    if high > _ONE_GAP * low:
        return []
    return [
        caution(
            "The curve of progression, its sigma, and schedules with other gaps rest on the law and the prior.",
            f"Nearly every finding comes after a gap of about {middle:.3g}. "
            "Such data say what share of the findings are state 3 after that gap, and little more.",
            "Keep to that gap, or compare laws and priors.",
        )
    ]


def _of_priors(structure: Structure) -> list[str]:
    """A prior that is not centred on zero was probably meant in the user's units."""
    notes, (matrix, shift) = [], structure.to_user
    for index, (part, term) in enumerate(structure.names):
        prior = regressions(structure.model)[part].priors.get(term)
        centre = None if prior is None or term == "sigma" else distributions.centre(term, prior)
        is_time = any(each.name == part and each.is_time for each in structure.parts)
        if not centre or not is_time or (matrix[index, index] == 1 and shift[index] == 0):
            continue
        meant, taken = np.exp(np.clip([centre, matrix[index, index] * centre + shift[index]], -700, 700))
        what, remedy = ("time", "median=") if term == "Intercept" else ("time ratio", "time_ratios=")
        notes.append(
            caution(
                f"The prior of {part} {term} applies to standardised units.",
                f"It centres the {what} on {taken:.3g} in your units, not on {meant:.3g}.",
                "State the prior in your own units, or turn standardising off.",
                f"tsm.AFT(..., {remedy}...)",
                "tsm.Model(..., standardize=False)",
            )
        )
    return notes


def _columns(data: Data) -> dict[str, tuple[pd.Series, str]]:
    """The model's covariates, and what their entries are. One that changes is checked on every row."""
    history = own_history(data)
    by_row = {} if history is None else {str(name): (column, "rows") for name, column in history.columns.items()}
    return {str(name): (column, "people") for name, column in data.covariates.items()} | by_row


def _of_factors(structure: Structure, data: Data) -> list[str]:
    notes, columns = [], _columns(data)
    for name, names in factor_levels(structure.designs).items():
        if len(set(map(fold, names))) < len(names):
            notes.append(
                caution(
                    f"Some levels of {name} differ only in case or spacing: {listing(map(repr, names))}.",
                    "",
                    "Merge them if they are one.",
                )
            )
        if codes := facts(data, name).twins:
            notes.append(
                caution(
                    f"Some codes of {name} read as the same number, and so as one level: {listing(map(repr, codes))}.",
                    "",
                    "If they differ, put a letter before each code.",
                )
            )
        for level in (level for level in names if fold(level) in _UNKNOWN):
            column, entries = columns[name]
            has_it = np.asarray(cells.labels(column) == level)
            count = people_in(data, has_it) if entries == "people" else has_it.sum()
            notes.append(
                caution(
                    f"The level {level!r} of {name} is fitted as a group of its own.",
                    f"It has {counted(count, entries)}.",
                    "If it means missing and that is not what you want, blank it.",
                )
            )
    return notes


def _of_changes(structure: Structure, data: Data) -> list[str]:
    """What reading could not know to matter, until a model used the column."""
    return [
        caution(
            "The model takes covariates as fixed, and uses each person's first value.",
            f"{name} changes between visits for {counted(changes, 'people')}.",
            "If the changes matter, fit a graph, whose covariates may change.",
        )
        for name in structure.personal_variables
        if (changes := facts(data, name).changes) and not _said(data, f"Column {name!r} changes")
    ]


def _of_outliers(structure: Structure, data: Data) -> list[str]:
    notes, plain_terms = [], {term for design in structure.designs for term in design.terms}
    for name, (column, entries) in _columns(data).items():
        if name in plain_terms and not outliers.placeholders(values := column.to_numpy(float)).any():
            far = outliers.stragglers(values, _FAR_APART) | outliers.stragglers(-values, _FAR_APART)
            if far.any():
                notes.append(
                    caution(
                        f"A few people decide the effect of {name}.",
                        f"{name} is {outliers.in_words(values, far, entries)}.",
                        "Correct them if they are errors or codes for missing, or transform it in the formula.",
                        f"log({name})",
                    )
                )
    return notes


def _of_prevalence(structure: Structure, data: Data) -> list[str]:
    """Data from which the prevalent were taken out beforehand look like a cohort that had none."""
    if "prevalent" not in probabilities(structure.model) or np.any(data.right == 0):
        return []
    history = history_of(data)
    at_baseline = (history.time[history.first] == 0) & (history.finding[history.first] == 1)
    if (tested := people_in(data, at_baseline & ~history.truncated)) < 10 * _FEW:
        return []
    return [
        caution(
            "The fit concludes that few are prevalent, or that the test is poor.",
            f"All {tested:,} tests at baseline are negative.",
            "If people with a finding then were never enrolled, say so when you read the data.",
            AS_TRUNCATED,
        )
    ]


def _of_abridging(structure: Structure, data: Data) -> list[str]:
    misses = any(probabilities(structure.model).get(name, 1) != 1 for name in SENSITIVITIES)
    if not misses or not (history := history_of(data)).is_abridged:
        return []
    return [
        caution(
            "If the data hold only the last negative test, the chances to miss are undercounted.",
            f"Nobody has over {history.negatives.max()} negative tests, and every test after those has a finding.",
            "Give every test, or leave out the sensitivity.",
        )
    ]


def _of_first_tests(structure: Structure, data: Data) -> list[str]:
    """People who were enrolled for a negative first test, some time after baseline, look healthier than they are."""
    history, counts = history_of(data), survey_of(data).count
    first, by_test = history.first_test, visit_columns.is_test(history, structure.model.symptomatic)
    at_risk = by_test[first] & ~history.truncated & (history.time[first] > 0)
    later = by_test & (np.arange(len(by_test)) > first[history.person])
    if not history.complete or not later.any() or np.any(history.finding[first][at_risk] > 1):
        return []
    gaps = np.diff(history.time, prepend=0)
    share = np.average(history.finding[later] > 1, weights=counts[history.person[later]])
    long_enough = at_risk & (history.time[first] >= np.median(gaps[later]))
    if (expected := share * counts[long_enough].sum()) < 3 * _FEW:
        return []
    return [
        caution(
            "If only people with a negative first test were enrolled, the fit is far off.",
            f"All {counts[at_risk].sum():,} first tests after baseline are negative, "
            f"where the later tests' yield would give {expected:,.0f} findings or more.",
            "If so, say that when you read the data.",
            AS_TRUNCATED,
        )
    ]


def _of_exits(structure: Structure, data: Data) -> list[str]:
    """Counting symptoms after a last test, but not the time that others spent without them, overstates the disease.

    An exit on the day of a test leaves no row, so only a large majority without one is doubted.
    """
    history = history_of(data)
    has_exit = history.finding[history.last] == UNTESTED
    exits, lacking = people_in(data, has_exit), people_in(data, (data.state == 1) & ~has_exit)
    if not structure.model.symptomatic or structure.recipe.by_round or lacking < 3 * exits:
        return []
    return [
        caution(
            f"{graph_cautions.with_few_exits(exits)} {lacking:,} people without a finding count as followed only "
            "until their last test.",
            "If symptoms were recorded for longer, onset comes out too fast and the sojourn time too short, "
            "perhaps by half.",
            "Add a row for the end of each person's follow-up. Do not ignore its finding, but name it as an end.",
            AS_AN_END,
        )
    ]


def _said(data: Data, opening: str) -> bool:
    return any(fold(note).startswith(fold(opening)) for note in data.notes)


def _of_a_model(structure: Structure, data: Data) -> list[str]:
    of_groups = [note for check in (_of_onset, _of_progression) for note in check(structure, weighed(data))]
    of_all = _of_negatives, _of_gaps, _of_prevalence, _of_abridging, _of_first_tests, _of_exits, _of_changes
    notes = [*of_groups, *safe(note for check in of_all for note in check(structure, weighed(data)))]
    notes += doubts_if(data, "symptomatic") if structure.model.symptomatic else ()
    return [*notes, *survey_cautions.of_terms(structure, data)]


def cautions(structure: Structure, data: Data) -> list[str]:
    is_graph, counting = isinstance(structure.model, Multistate), weighed(data)
    own = graph_cautions.of_panel(structure, as_panel(counting)) if is_graph else _of_a_model(structure, data)
    of_covariates = [*_of_factors(structure, counting), *_of_outliers(structure, counting)]
    notes = [*own, *of_covariates, *safe(_of_priors(structure)), *survey_cautions.of_design(data)]
    return list(map(without_size, notes))

"""What a shareable fit or a report may say: no cell of anyone's row, and no count under five."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Data, history_of, last_visits, own_history, people_in, row_names, survey_of
from tsm_jax.errors import DataError, Note, counted, in_plural, listing
from tsm_jax.model.extent import FEW, Bulk
from tsm_jax.model.formulas.design import factor_levels
from tsm_jax.model.graphs import covariates
from tsm_jax.model.graphs.shape import TIME_IN_STATE
from tsm_jax.model.scope import follow_up
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.natural_history.curves import default_times

HIDDEN = f"under {FEW}"
_SMALL_COUNT = re.compile(
    r"(?<![\w.,'=-])(?<!state )(?<!is )[1-4]"
    r"((?: more)? (?:of |people|person|rows?|visits?|tests?|onsets?|times,|screens?)(?: \w+)?|, against)"
)
_USUAL_TAIL = 1.25


def is_few(counts: np.ndarray) -> np.ndarray:
    return (counts > 0.5) & (counts < FEW - 0.5)


def _by_person(data: Data, name: str) -> tuple[pd.Series, np.ndarray]:
    """A covariate's values, each once for a person, and how many people each stands for."""
    history, counts = own_history(data), survey_of(data).count
    if history is None or name not in history.columns:
        return data.covariates[name], counts
    rows = pd.DataFrame({"value": history.columns[name], "person": history.person}).dropna().drop_duplicates()
    return rows["value"], counts[rows["person"]]


def _in_rare_terms(structure: Structure, data: Data) -> Iterator[str]:
    """A term such as I(age > 90) or a:b, which is the same for all but a few."""
    person, counts = history_of(data).person, survey_of(data).count
    for design in (design for design in structure.designs if re.search("[(:]", " ".join(design.terms))):
        rows = covariates.filled_in(data).assign(**{TIME_IN_STATE: 1.0})[list(design.template.variables)].dropna()
        whose = person[rows.index]
        for term, column in zip(design.terms, design.matrix(rows, row_names(data)[whose]).T, strict=True):
            if 0 < counts[np.unique(whose[column != np.median(column)])].sum() < FEW:
                yield from (name for name in design.template.variables if is_about(term, [name]))


def with_rare_levels(structure: Structure, data: Data) -> list[str]:
    """The covariates with a level whose estimate would be about a few people."""
    rare, factors = [], factor_levels(structure.designs)
    for name in structure.variables:
        if name in data.covariates or name in getattr(own_history(data), "columns", ()):
            values, counts = _by_person(data, name)
            people = pd.Series(counts).groupby(values.to_numpy()).sum().to_numpy()
            is_all_but_one_level = 0 < people.sum() - people.max() < FEW
            if is_all_but_one_level or (name in factors and is_few(people).any()):
                rare.append(name)
    return list(dict.fromkeys([*rare, *_in_rare_terms(structure, data)]))


def is_about(text: str, variables: Iterable[str]) -> bool:
    return any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", text) for name in variables)


def refuse_rare_levels(structure: Structure, data: Data) -> None:
    if rare := with_rare_levels(structure, data):
        raise DataError(
            f"{listing(map(repr, rare))} has a level with {HIDDEN} people, whom a shared fit would give away. Merge it "
            "with another level, or leave those people out, and fit again."
        )


def last_visit(structure: Structure, data: Data) -> float:
    """Rounded up as the times of its curves are, unless it stands apart."""
    times = np.fmax(last_visits(data), follow_up(structure.model, data))
    usual = Bulk.of(times, survey_of(data).count).high or structure.horizon
    return float(default_times(structure.horizon if structure.horizon <= _USUAL_TAIL * usual else usual)[-1])


def coarsened(structure: Structure, data: Data) -> Structure:
    """With round numbers for all that is one person's: the ends of each range, and the last visit."""
    refuse_rare_levels(structure, data)
    if any(design.has_exact_knots for design in structure.designs):
        raise DataError("This fit's spline ends at two people's own values. Fit it again, and share that fit.")
    splined, ranges = {name for design in structure.designs for name in design.splined}, {}
    for name in structure.extent.ranges:
        values, counts = _by_person(data, name)
        bulk = Bulk.of(values.to_numpy(), counts)
        ranges[name] = bulk.rounded_in() if name in splined else bulk.rounded_out(bulk.low, bulk.high)
    old = structure.extent
    gaps = old.gaps and (_rough(old.gaps[0]), _rough(old.gaps[1]))
    extent = old._replace(ranges=ranges, gaps=gaps, reach=old.reach and _rough(old.reach))
    extent = extent._replace(first_states=_without_few(old.first_states, people_in(data)))
    recipe = structure.recipe._replace(first_seen=_rough(structure.recipe.first_seen))
    return replace(structure, extent=extent, recipe=recipe, horizon=last_visit(structure, data))


def _without_few(shares: dict[str, float], people: int) -> dict[str, float]:
    kept = {state: share for state, share in shares.items() if share * people >= FEW - 0.5}
    if len(kept) == len(shares):
        return shares
    return {state: round(share / sum(kept.values()), 2) for state, share in kept.items()}


def _rough(value: float) -> float:
    return float(f"{value:.2g}")


def shared(note: str) -> Note | None:
    """In the words in which it may be handed on, if it has any."""
    if not isinstance(note, Note):
        return None
    return Note(_SMALL_COUNT.sub(lambda found: HIDDEN + in_plural(found[1]), note.shared))


def shared_notes(notes: Iterable[str], rare: Iterable[str] = ()) -> list[str]:
    """With a count of those that are left out. `rare` are covariates of which nothing may be said."""
    each = [shared(note) for note in notes]
    kept: list[str] = [note for note in each if note is not None and not is_about(note, rare)]
    if left_out := len(each) - len(kept):
        kept.append(Note(f"{counted(left_out, 'warnings are')} left out, for privacy. See the full fit's notes."))
    return kept

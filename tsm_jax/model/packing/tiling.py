"""Pack histories into tiles of one shape. People who can share cells are put side by side."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tsm_jax.core.arrays import namespace
from tsm_jax.core.likelihoods.course import Span
from tsm_jax.core.likelihoods.histories import Histories
from tsm_jax.core.likelihoods.rows import power_of_two
from tsm_jax.core.likelihoods.tiles import Form, Seen, Sums, Tiles
from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, history_of, row_names
from tsm_jax.data.history import History
from tsm_jax.errors import DataError
from tsm_jax.inference.runtime.devices import on_cpu
from tsm_jax.model.formulas import visit_columns
from tsm_jax.model.packing.mixtures import Factors, Steps, all_factors, steps_of, subtracts
from tsm_jax.model.structure import Structure

_STEPS_PER_CELL = 8
"""At most. Steps are cheap, so a tile has room for more of them than of cells."""
_SPARE_LENGTH = 1.5
_LARGEST_TILE = 8192


class NoRoom(DataError):
    """A cohort does not fit the shapes that were made for another."""


def _usual_cells(needs_quadrature: bool, cells: int) -> int:
    """A CPU's tile fits its cache. An accelerator wants a few large ones."""
    cached = 256 if needs_quadrature else 512
    return cached if on_cpu() else int(np.clip(power_of_two(cells / 4), cached, _LARGEST_TILE))


def pair_codes(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Equal for equal pairs, and numbered in order of first use.

    One complex key would take quadratic time: pandas gives the same hash to every pair whose two halves are equal.
    """
    (first, _), (second, seconds) = (pd.factorize(each, use_na_sentinel=False) for each in (left, right))
    return pd.factorize(first * len(seconds) + second)[0]


class _Cells(NamedTuple):
    """Every use of a cell: first each step's own, and then those that steps subtract."""

    step: np.ndarray
    right: np.ndarray
    code: np.ndarray
    """Equal for the uses of one cell."""
    subtracted: np.ndarray
    """(steps,): the use that is each step's earlier cell, or −1."""

    @classmethod
    def of(cls, steps: Steps, kind_of_person: np.ndarray) -> "_Cells":
        count, subtracting = len(steps.move), np.flatnonzero(~np.isnan(steps.earlier))
        step, right = np.append(np.arange(count), subtracting), np.append(steps.right, steps.earlier[subtracting])
        subtracted = np.full(count, -1)
        subtracted[subtracting] = np.arange(count, len(step))
        kind = kind_of_person * (2 * len(Seen) + 2) + 2 * steps.seen + steps.unseen
        span = pair_codes(steps.left[step], right)
        return cls(step, right, kind[step] * (span.max() + 1) + span, subtracted)


class _Tile(NamedTuple):
    steps: np.ndarray
    uses: np.ndarray
    """One use of each of its cells."""
    cell: np.ndarray
    earlier: np.ndarray


def _filled(cells: _Cells, ends: np.ndarray, most_cells: int, most_steps: int) -> Iterator[_Tile]:
    """Take whole factors, which stop before `ends`, for as long as their steps and their cells fit."""
    start = 0
    while start < ends[-1]:
        stops = ends[np.searchsorted(ends, start, "right") : np.searchsorted(ends, start + most_steps, "right")]
        steps = np.arange(start, stops[-1])
        subtracted = cells.subtracted[steps]
        uses = np.column_stack([steps, np.where(subtracted < 0, steps, subtracted)]).ravel()
        local, _ = pd.factorize(cells.code[uses])  # numbered in order of first use
        newest = np.maximum.accumulate(local)
        count = stops[newest[2 * (stops - start) - 1] < most_cells][-1] - start
        local = local[: 2 * count]
        first_uses = uses[np.searchsorted(newest, np.arange(newest[2 * count - 1] + 1))]
        yield _Tile(steps[:count], first_uses, local[::2], np.where(subtracted[:count] < 0, -1, local[1::2]))
        start += count


def _stacked(pieces: list[np.ndarray], width: int, filler: int) -> np.ndarray:
    stacked = np.full((len(pieces), width), filler, np.int32)
    for row, piece in zip(stacked, pieces, strict=True):
        row[: len(piece)] = piece
    return stacked


def _by_tile(part: Part, design: Any, index: Any) -> Any:
    """(tiles, columns, cells or steps). A probability with no covariates is worked out once, and broadcast."""
    if part.columns == 1 and not part.is_time:
        return np.ones((len(index), 1, 1))
    return design[np.arange(part.columns)[:, None], index[:, None]]


class Placement(NamedTuple):
    """Where a group's steps and cells go. Padding repeats the first of each."""

    step: Any
    """(tiles, steps), as are the next three."""
    is_real: Any
    cell: Any
    earlier: Any
    step_of_cell: Any
    """(tiles, cells), as is the next."""
    right: Any


def assembled(
    structure: Structure, designs: dict[str, Any], factors: Factors, steps: Steps, at: Placement, form: Form, depth: int
) -> Tiles:
    """In NumPy or in JAX."""
    xp, person, scale = namespace(steps), factors.person[steps.factor].astype(np.int32), structure.time_scale
    is_edge = xp.diff(steps.factor, prepend=-1, append=-1) != 0
    opens, weight = is_edge[:-1], factors.weight[steps.factor] * is_edge[1:]
    rows = {"test_sensitivity": steps.test_row[at.step], "state3_sensitivity": steps.closing_row[at.step]}
    holder, left = person[at.step_of_cell], steps.left[at.step_of_cell]
    has_sums = subtracts(structure.model, form)
    return Tiles(
        designs=tuple(_by_tile(part, designs[part.name], rows.get(part.name, holder)) for part in structure.parts),
        person=person[at.step],
        people=at.is_real[:, 0].sum(),
        needs_quadrature=form.needs_quadrature,
        span=Span(left / scale, (at.right - left) / scale, steps.unseen[at.step_of_cell]),
        seen=steps.seen[at.step_of_cell],
        holder=holder,
        cell=at.cell,
        move=steps.move[at.step],
        weight=xp.where(at.is_real, weight[at.step], 0),
        sums=Sums(at.earlier, steps.close[at.step], opens[at.step]) if has_sums else None,
        form=form,
        depth=depth,
    )


def _group(
    structure: Structure,
    history: History,
    designs: dict[str, np.ndarray],
    kinds: np.ndarray,
    factors: Factors,
    form: Form,
    like: Tiles | None,
    roomy: bool,
) -> Tiles:
    """People of one kind have the same designs. The tiles have the shape of `like`, if that is given."""
    visited = np.bincount(history.person, history.time)[factors.person]
    factors = factors.take(
        np.lexsort([visited, factors.negatives, factors.finding, history.time[factors.end], kinds[factors.person]])
    )
    steps = steps_of(structure.model, history, factors, form)
    person, lengths = factors.person[steps.factor], np.bincount(steps.factor)
    cells, ends, longest = _Cells.of(steps, kinds[person]), np.cumsum(lengths), int(lengths.max())
    has_sums = subtracts(structure.model, form)
    if like is None:
        distinct = len(pd.unique(cells.code))
        most_cells = max(_usual_cells(form.needs_quadrature, distinct), power_of_two(longest * (1 + has_sums)))
        most_steps = most_cells * min(_STEPS_PER_CELL, power_of_two(0.9 * len(person) / distinct))
        depth = max(3, (math.ceil(longest * (_SPARE_LENGTH if roomy else 1)) - 1).bit_length())
    else:
        most_cells, most_steps, depth = like.seen.shape[-1], like.cell.shape[-1], like.depth
        if longest > min(2**depth, most_cells // (1 + has_sums)):
            raise NoRoom("These histories are longer than any that the shapes were made for.")
    tiles = list(_filled(cells, ends, most_cells, most_steps))

    use = _stacked([tile.uses for tile in tiles], most_cells, 0)
    placement = Placement(
        step=_stacked([tile.steps for tile in tiles], most_steps, 0),
        is_real=np.arange(most_steps) < np.array([len(tile.steps) for tile in tiles])[:, None],
        cell=_stacked([tile.cell for tile in tiles], most_steps, 0),
        earlier=_stacked([tile.earlier for tile in tiles], most_steps, -1),
        step_of_cell=cells.step[use],
        right=cells.right[use],
    )
    return assembled(structure, designs, factors, steps, placement, form, depth)


def designs_of(structure: Structure, data: Data, history: History) -> dict[str, np.ndarray]:
    """By part: (columns, people), or (columns, rows) for a sensitivity."""
    personal = structure.encode(data.covariates, row_names(data))
    designs = {part.name: design for part, design in zip(structure.personal, personal, strict=True)}
    for part in (part for part in structure.parts if part.per_test):
        designs[part.name] = np.zeros((part.columns, len(history.time)))
        tests = visit_columns.is_test(history, structure.model.symptomatic)
        if part.columns == 1:
            designs[part.name][0] = tests
        elif tests.any():
            table, rows = visit_columns.of_tests(data, structure.model.symptomatic)
            (designs[part.name][:, tests],) = structure.encode(table, rows, [part])
    return designs


def kinds_of_people(designs: list[np.ndarray]) -> np.ndarray:
    """Equal for people with the same covariates, and numbered whatever the order of the data."""
    kinds = np.zeros(designs[0].shape[1], int)
    for design in {id(design): design for design in designs}.values():  # parts with one formula share theirs
        for column in design[1:]:
            own, values = pd.factorize(column, sort=True)
            kinds = pd.factorize(kinds * len(values) + own, sort=True)[0] if kinds.any() else own
    return kinds


def histories(
    structure: Structure,
    data: Data,
    weights: np.ndarray,
    apart: bool = False,
    like: tuple[Tiles, ...] = (),
    roomy: bool = False,
) -> Histories:
    """With `apart`, people share no cells, so that each can be given an offset of her own.

    `like` are the groups of a cohort that holds these people, whose forms and shapes the result then has. A
    `roomy` one has shapes for longer histories too.
    """
    history, shapes = history_of(data), {tiles.form: tiles for tiles in like}
    designs = designs_of(structure, data, history)
    kinds = np.arange(len(data)) if apart else kinds_of_people([designs[part.name] for part in structure.personal])
    groups = []
    every, by_form = all_factors(structure.model, history)
    for form, counts in by_form.items():
        if counts.any():
            factors = every.take(counts)
            weighed = factors._replace(weight=factors.weight * weights[factors.person])
            groups.append(_group(structure, history, designs, kinds, weighed, form, shapes.get(form), roomy))
        elif form in shapes:
            groups.append(shapes[form].each(lambda array: array[:1], np.array(0)))
    findings = np.array(weights[data.state > 1].sum())
    return Histories(tuple(groups), structure.fixed_chances, np.log(np.array(structure.time_scale)), findings)

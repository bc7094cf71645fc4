"""Run the forward pass under strategies, for many draws and people, at a resolution that is checked."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tsm_jax.core.chances import Chance
from tsm_jax.core.graphs import screening
from tsm_jax.core.graphs.forward import limit
from tsm_jax.core.graphs.gaps import Cells
from tsm_jax.core.graphs.screening import Programme, Timetable
from tsm_jax.core.graphs.tallies import Calendar, Tallies, tally
from tsm_jax.core.likelihoods.rows import cast
from tsm_jax.core.parts import Part
from tsm_jax.errors import warn
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.quantities.risks.by_person import batches
from tsm_jax.quantities.risks.direct import Risks
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.people import People, Predictors
from tsm_jax.quantities.strategies.timetables import Layout, Size

_AT_ONCE = 128
"""Pairs of a draw and a person."""
_DRAWS_ON_TRIAL = 16
_TOLERANCE, _WARN_ABOVE, _NEGLIGIBLE = 1e-3, 1e-2, 1e-3
"""Errors are relative to an outcome's size, or to the last if that is larger."""


class Resolution(NamedTuple):
    """Of the cells in a gap."""

    spacing: str
    number: int

    @property
    def cells(self) -> Cells:
        if self.spacing == "even":
            return Cells(np.linspace(0, 1, self.number + 1)[:, None])
        return Cells.of(self.number, cubic=self.spacing == "cubic")

    def extrapolated(self, at: Callable[["Resolution"], Tallies]) -> Tallies:
        """From it, and from twice as many cells."""
        finer = self._replace(number=2 * self.number)
        return limit(at(self), at(finer))


_RESOLUTIONS = [Resolution(*each) for each in (("even", 1), ("even", 2), ("crowded", 4), ("crowded", 8), ("cubic", 16))]
"""Gaps are short, so few even cells often do."""


@cache
def _kernel(
    programme: Programme, parts: tuple[Part, ...], untreated: int, resolution: Resolution, is_single: bool
) -> Callable[..., Tallies]:
    def tallies(values: list[Any], fixed: dict[str, Chance], table: Timetable, when: Calendar) -> Tallies:
        dtype, cells = jnp.float32 if is_single else table.time.dtype, resolution.cells
        values, fixed, table, when = cast((values, fixed, table, when), dtype)
        given = {part.name: part.given(mu, **scalars) for part, (mu, scalars) in zip(parts, values, strict=True)}
        return tally(programme, screening.follow(programme, given | fixed, table, cells, untreated, _AT_ONCE), when)

    return tallies


def _flat(tallies: Tallies) -> np.ndarray:
    """(outcomes, pairs), summed over the rounds."""
    leaves = jax.tree.leaves(tallies._replace(enrolled=tallies.enrolled[None], far_lead=None))
    return np.vstack([leaf.sum(axis=0).reshape(-1, leaf.shape[-1]) for leaf in leaves])


class Passes:
    """One strategy's tallies for some people."""

    def __init__(self, course: Course, layout: Layout, size: Size, people: People) -> None:
        self._course, self._layout, self._size, self._weights = course, layout, size, people.weights
        self._predictors = Predictors(course, layout.protocol.kinds, people.table, layout.padded(size)[0])

    def at(self, resolution: Resolution, draw: np.ndarray, person: np.ndarray) -> Tallies:
        """For these pairs of a draw and a person."""
        course, predictors, layout, size = self._course, self._predictors, self._layout, self._size
        risks = course.result.risks.for_work(heavy=True)
        kernel = _kernel(predictors.programme, predictors.parts, size.untreated, resolution, risks.rule.single)
        shared = predictors.fixed, layout.timetable(course, size), layout.calendar(course, size, resolution.cells)
        blocks = np.resize(np.arange(len(draw)), (-(-len(draw) // _AT_ONCE), _AT_ONCE))
        with devices.precision(risks.precision):
            found = parallel.spread(kernel, [(predictors.values(draw[some], person[some]), *shared) for some in blocks])
        return jax.tree.map(lambda *each: np.concatenate(each, axis=-1, dtype=float)[..., : len(draw)], *found)

    def total(self, resolution: Resolution, draws: np.ndarray, outcomes: int) -> Tallies:
        """Over the people, with the draws on the last axis."""
        totals = []
        for some in batches(np.arange(len(self._weights)), len(draws) * outcomes * len(self._layout.ends)):
            draw, person = np.repeat(draws, len(some)), np.tile(some, len(draws))
            each = resolution.extrapolated(partial(self.at, draw=draw, person=person))
            totals.append(jax.tree.map(partial(_over_people, self._weights[some]), each))
        return added(totals)


def _over_people(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:-1], -1, len(weights)) @ weights


def added(tallies: Sequence[Tallies]) -> Tallies:
    return jax.tree.map(lambda *each: sum(each), *tallies)


def _examples(layouts: Sequence[Layout]) -> list[Layout]:
    """What is learnt or checked for all, is so on these: the first; and those with fewest tests, most, and between."""
    testing = sorted((each for each in layouts if each.invitations), key=lambda each: len(each.invitations))
    chosen = [layouts[0], *testing[:1], *testing[len(testing) // 2 :][:1], *testing[-1:]]
    return list({id(each): each for each in chosen}.values())


def _resolved(risks: Risks, examples: Sequence[Passes], people: int) -> tuple[Resolution, np.ndarray]:
    """The roughest resolution that agrees with the next, and the size of each outcome, (examples, outcomes, 1).

    They are tried on a few people under a few draws, the sharpest among them.
    """
    sharpest = risks.draws[:, list(risks.structure.layout.sigmas)].argmin(axis=0)
    draw = np.resize([*sharpest, *np.linspace(0, len(risks.draws) - 1, _DRAWS_ON_TRIAL).astype(int)], _AT_ONCE)
    person = np.linspace(0, people - 1, _AT_ONCE).round().astype(int)
    trials = [cache(partial(passes.at, draw=draw, person=person)) for passes in examples]
    own, *finer = _RESOLUTIONS[2 * risks.is_plain :]
    for following in finer:
        rough, fine = (np.stack([_flat(each.extrapolated(trial)) for trial in trials]) for each in (own, following))
        sizes = np.maximum(np.abs(fine).max(axis=-1, keepdims=True), _NEGLIGIBLE)
        if (error := np.max(np.abs(rough - fine) / sizes)) <= _TOLERANCE:
            break
        own = following
    if not error <= _WARN_ABOVE:
        warn(
            f"Under the sharpest laws, some of these outcomes may be off by {error:.0%}. Give an earlier horizon, or "
            "slow any transition that is far faster than the others."
        )
    return own, sizes


def common_size(layouts: Sequence[Layout]) -> Size:
    return Size(*np.max([layout.size for layout in layouts], axis=0).tolist())


@devices.single_threaded_blas()
def totals(
    course: Course,
    layouts: Sequence[Layout],
    size: Size,
    people: People,
    draws: np.ndarray,
    on_each: Callable[[], object] = lambda: None,
) -> list[Tallies]:
    """For each strategy. Life without screening is taken from the first, so that differences hold no error of its."""
    risks, share = course.result.risks, people.weights.sum()
    examples = [Passes(course, layout, size, people) for layout in _examples(layouts)]
    resolution, sizes = _resolved(risks, examples, len(people.weights))

    def as_chances(draws: np.ndarray, some: np.ndarray) -> np.ndarray:
        """How outcomes vary between people shows without extrapolation, and with one example for each few draws."""
        values = np.empty((len(draws), len(some), sizes.shape[1]))
        for place, passes in enumerate(examples):
            own = np.flatnonzero(np.arange(len(draws)) // 4 % len(examples) == place)
            rough = _flat(passes.at(resolution, np.repeat(draws[own], len(some)), np.tile(some, len(own))))
            values[own] = (0.5 + rough / (2 * sizes[place])).T.reshape(len(own), len(some), -1)
        return values

    weights, found = share * risks.reweighted(as_chances, people.weights / share, sizes.shape[1]), []
    people = people._replace(weights=weights).take(np.flatnonzero(weights))
    for layout in layouts:
        found.append(Passes(course, layout, size, people).total(resolution, draws, sizes.shape[1]))
        on_each()
    return [each._replace(enrolled=found[0].enrolled, unscreened=found[0].unscreened) for each in found]

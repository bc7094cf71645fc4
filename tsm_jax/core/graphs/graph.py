"""The static shape of a natural history. States are numbered, and parts are named."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

State = TypeVar("State", int, str)


def downstream(
    links: Iterable[tuple[State, State]], sources: Iterable[State], stops: Collection[State] = ()
) -> set[State]:
    """The sources, and all that the links lead to from them without entering one of the `stops`."""
    links, reached = list(links), set(sources)
    while further := {target for source, target in links if source in reached and target not in stops} - reached:
        reached |= further
    return reached


class Way(NamedTuple):
    """A transition: one way out of a state."""

    part: str
    source: int
    target: int
    from_entry: bool
    """Whether its hazard depends on when the state was entered. Otherwise it runs on the baseline clock."""
    is_flat: bool
    """Whether its law's hazard is constant, or changes only at breaks on the baseline clock."""
    never: str | None = None
    """The part with the chance that it is closed for a stay."""


class Misreport(NamedTuple):
    """A test of someone in `state` that reports another as its `finding`."""

    part: str
    state: int
    finding: int
    ages: bool = False
    """Whether its chance changes with the time in that state."""
    flipped: bool = False
    """Whether its part is the chance that this does not happen, as a sensitivity is."""


class Start(NamedTuple):
    """A share of people who are in `state` at baseline."""

    part: str
    state: int
    among: int | None = None
    """The state whose share it is taken from, if it is not a share of everyone."""


@dataclass(frozen=True)
class Graph:
    states: int
    ways: tuple[Way, ...]
    exact: tuple[int, ...] = ()
    """The states that show themselves on entry."""
    misreports: tuple[Misreport, ...] = ()
    starts: tuple[Start, ...] = ()

    def ways_out(self, state: int) -> list[Way]:
        return [way for way in self.ways if way.source == state]

    def misreports_of(self, state: int) -> list[Misreport]:
        return [each for each in self.misreports if each.state == state]

    def leads_back_to(self, state: int) -> bool:
        links = ((way.source, way.target) for way in self.ways)
        return state in downstream(links, (way.target for way in self.ways_out(state)))

    def remembers(self, state: int) -> bool:
        """Whether anything depends on when this state was entered."""
        return any(way.from_entry for way in self.ways_out(state)) or any(m.ages for m in self.misreports_of(state))

    @property
    def is_markov_and_flat(self) -> bool:
        """Whether all hazards are constant in a gap, so that a matrix exponential is exact."""
        is_flat = all(way.is_flat and way.never is None for way in self.ways)
        return is_flat and not any(map(self.remembers, range(self.states)))

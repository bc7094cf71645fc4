"""A graph's `fit.occupancy` and `fit.cif`: the chance of being in each state, or of ever entering it, unscreened."""

from dataclasses import replace

import numpy as np

from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.steps import NOWHERE
from tsm_jax.model.graphs.rows import Meanings
from tsm_jax.model.graphs.shape import graph_of
from tsm_jax.model.packing import panels
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.graphs import passes
from tsm_jax.quantities.graphs.people import unscreened
from tsm_jax.quantities.risks.direct import Group, Risks

_AT_ONCE = 4
"""Times in one pass. Its work grows with their square."""
_ON_TRIAL = 4
_FINER_IF_ADVANCING = 4
"""A covariate is held at its middle value within each piece of a wait."""


def curves_of(structure: Structure) -> list[str]:
    """The states that people can enter."""
    graph = graph_of(structure)
    entered = {way.target for way in graph.ways} | {start.state for start in graph.starts}
    return [name for state, name in enumerate(structure.model.states) if state in entered - {0}]


def _chances(
    risks: Risks, graph: Graph, people: Group, times: np.ndarray, held: list[int], start: int, pieces: int
) -> np.ndarray:
    """Of each state, (draws, people, held, times, states), where each of the states in `held` in turn has no way out.

    Each combination of a person, a held state and a few of the rising `times` is followed as one history.
    """
    structure, runs = risks.structure, -(-len(times) // _AT_ONCE)
    finer = _FINER_IF_ADVANCING if structure.extent.advancing else 1
    pieces *= finer
    ends = np.pad(times, (0, -len(times) % runs), mode="edge").reshape(-1, runs).T
    starts = np.column_stack([np.zeros(runs), ends[:, :-1]])
    cuts = (ends[..., None] - (ends - starts)[..., None] * np.arange(pieces)[::-1] / pieces).reshape(runs, -1)
    cuts = np.column_stack([np.zeros(runs), cuts])
    who, which, run, cut = np.indices((people.size, len(held), *cuts.shape)).reshape(4, -1)
    rows = Meanings.of_forecasts(np.arange(len(who)) // cuts.shape[1], cuts[run, cut], who)
    starting = people.designs[-1][0, who].astype(int) if start == NOWHERE else start
    rows = rows._replace(moved_to=np.where(cut == 0, starting, NOWHERE))
    length = 1 + _AT_ONCE * passes.MOST_PIECES * finer + len(panels.breaks_of(structure))
    steps, step = unscreened(structure, graph, people, rows, length)
    steps = replace(steps, held_in=np.array(held)[which[cut == 0]])
    chances = passes.ask(passes.before_each_row, risks, panels.likelihood_of(structure, graph, steps))
    wanted = (cut > 0) & (cut % pieces == 0)
    values = np.moveaxis(chances, 2, -1)[:, step[wanted], rows.person[wanted]]
    values = values.reshape(len(risks.draws), people.size, len(held), runs, -1, graph.states).swapaxes(3, 4)
    return values.reshape(*values.shape[:3], -1, graph.states)[:, :, :, : len(times)].clip(0, 1)


class Forecast:
    """For some people, at any times, by a resolution that is checked."""

    def __init__(
        self, risks: Risks, people: Group, times: np.ndarray, start: int | None = None, entered: list[int] | None = None
    ) -> None:
        """With `entered`, it is of ever having been in those states; otherwise, of being in each."""
        self._graph, self._people, self._entered = graph_of(risks.structure), people, entered
        self._times, self._original = np.unique(times, return_inverse=True)
        self._start = NOWHERE if start is None else start
        some = people.thinned(_ON_TRIAL)
        self.risks, self._pieces = passes.resolved(risks.for_work(heavy=True), lambda *how: self._of(some, *how))
        self.size = len(times) * (self._graph.states if entered is None else len(entered))

    def _of(self, people: Group, risks: Risks, pieces: int) -> np.ndarray:
        graph = self._graph
        if self._entered is None:
            values = _chances(risks, graph, people, self._times, [NOWHERE], self._start, pieces)[:, :, 0].swapaxes(2, 3)
        else:
            held = [state if graph.ways_out(state) else NOWHERE for state in self._entered]
            passes_needed = sorted(set(held))
            chances = _chances(risks, graph, people, self._times, passes_needed, self._start, pieces)
            each = [chances[:, :, passes_needed.index(own), :, s] for own, s in zip(held, self._entered, strict=True)]
            values = np.maximum.accumulate(np.stack(each, axis=2), axis=-1)
        return values[..., self._original].reshape(len(risks.draws), people.size, -1)

    def values(self, draws: np.ndarray, people: np.ndarray) -> np.ndarray:
        """(draws, people, states × times)."""
        return self._of(self._people.take(people), passes.with_draws(self.risks, draws), self._pieces)

    def mean(self) -> np.ndarray:
        """(draws, states, times)."""
        means = self.risks.mean_of(self.values, self._people.weights, self.size)
        return means.reshape(len(means), -1, len(self._original))


def ever_entered(risks: Risks, people: Group, names: list[str], times: np.ndarray) -> Forecast:
    return Forecast(risks, people, times, entered=[risks.structure.model.states.index(name) for name in names])

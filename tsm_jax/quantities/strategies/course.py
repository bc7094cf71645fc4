"""The graph that strategies act on: a fit's own, or a `Model` as a graph, with what `fit.extend` adds."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from tsm_jax.core.graphs.graph import Graph, Start, downstream
from tsm_jax.core.graphs.screening import Programme
from tsm_jax.core.graphs.steps import NOWHERE
from tsm_jax.errors import DataError
from tsm_jax.model.graphs import multistate
from tsm_jax.model.graphs.extension import Extension
from tsm_jax.model.graphs.multistate import Multistate, ends_of
from tsm_jax.model.graphs.roles import Roles, States, roles_of
from tsm_jax.model.graphs.shape import graph_of, shape_of, stated_graph
from tsm_jax.model.graphs.three_states import PARTS
from tsm_jax.model.priors import outside
from tsm_jax.model.priors.outside import Stream
from tsm_jax.model.regressions import AFT, Regression, stated_ranges
from tsm_jax.quantities.graphs.people import starts_elsewhere
from tsm_jax.quantities.results.result import Result

_ONSET = "1 -> 2"


def _for_a_second_onset(graph: Multistate) -> Multistate:
    """A `Model`'s onset is a hazard by the time since baseline, and a removal does not make anyone younger."""
    onset = graph.transitions[_ONSET]
    if onset.never is not None:
        raise DataError(
            "With immune=, a Model does not say how likely a second onset is after a removal. Fit a tsm.Multistate "
            "with treated=, or end testing at a finding."
        )
    return multistate.with_parts(graph, {_ONSET: replace(onset, clock="baseline")} if isinstance(onset, AFT) else {})


@dataclass(frozen=True, eq=False)
class Course:
    result: Result
    model: Multistate
    added: Mapping[str, Regression | float]
    """The parts that the fit does not have."""
    roles: Roles
    after: Mapping[str, None]
    """The findings that end testing unless a strategy says otherwise."""

    @classmethod
    def of(
        cls, result: Result, extension: Extension, disease: States = None, dead: States = None, returns: bool = False
    ) -> "Course":
        """In a `Model`, a removal cures; or if she `returns` to be tested, it leaves her in state 1."""
        fitted, after = stated_graph(result.structure), dict[str, None]()
        if not isinstance(result.structure.model, Multistate):
            usual = {"2": "1" if returns else "treated"}
            extension = extension._replace(treated={**usual, **extension.treated})
            fitted = _for_a_second_onset(fitted) if extension.of(fitted).treated["2"] == "1" else fitted
            after = dict.fromkeys(fitted.states[1:])
        model = extension.of(fitted)
        if shown := [finding for finding in model.treated if finding in model.exact]:
            raise DataError(
                f"A schedule treats only what a test finds, and {shown[0]!r} shows itself. Give it a transition to "
                f"{model.treated[shown[0]]!r} in place of treated=."
            )
        added = {name: each for name, each in multistate.parts(model).items() if name not in multistate.parts(fitted)}
        return cls(
            result, model, added, roles_of(fitted, model, disease, extension.dead if dead is None else dead), after
        )

    @property
    def states(self) -> tuple[str, ...]:
        return self.model.states

    @property
    def untested(self) -> list[str]:
        """The states that end testing."""
        return [state for state in self.states if state in (*self.model.exact, *self.roles.dead)]

    @property
    def findings(self) -> list[str]:
        return [state for state in self.states if state not in self.untested]

    @property
    def stream(self) -> Stream:
        return Stream(self.result.basis.seed, len(self.result.risks.draws))

    @property
    def first_states(self) -> dict[str, int]:
        """With start="first", a part for each other state in which the cohort's people start; and that state."""
        return {f"first in {state}": self.states.index(state) for state in starts_elsewhere(self.result.structure)}

    def graph_with(self, seen_as: Mapping[str, Any]) -> Graph:
        """Its parts are named as the fit's are, but for these other chances of a wrong finding."""
        structure = self.result.structure
        names = {} if isinstance(structure.model, Multistate) else PARTS
        ageing = {each.part for each in graph_of(structure).misreports if each.ages} - set(seen_as)
        model = replace(self.model, seen_as={**self.model.seen_as, **seen_as})
        graph = shape_of(model, ageing, {name: own for name, own in names.items() if name not in seen_as})
        firsts = tuple(Start(name, place) for name, place in self.first_states.items())
        return replace(graph, exact=self._places(self.untested), starts=graph.starts + firsts)

    def _places(self, names: list[str]) -> tuple[int, ...]:
        return tuple(map(self.states.index, names))

    def programme(self, kinds: tuple[Graph, ...]) -> Programme:
        treated = self.model.treated
        moves = tuple(self.states.index(treated[name]) if name in treated else NOWHERE for name in self.states)
        return Programme(self.graph_with({}), kinds, moves, *map(self._places, self.roles))

    @cached_property
    def links(self) -> list[tuple[str, str]]:
        """Every move from one state to another, by a transition or by a treatment."""
        seen = [multistate.pair_in(key, "as", self.states) for key in self.model.seen_as]
        seen, treated = seen + [(state, state) for state in self.states], self.model.treated
        return [
            *map(ends_of, self.model.transitions),
            *((state, treated[as_]) for state, as_ in seen if as_ in treated),
        ]

    @cached_property
    def outside(self) -> dict[str, set[str]]:
        """The states affected by each added treatment, and each transition that is added, fixed or given a median."""
        fitted = self.result.structure.model
        own = fitted.transitions if isinstance(fitted, Multistate) else {}
        stated = [name for name, each in own.items() if "Intercept" in (*each.fixed, *stated_ranges(each))]
        names = [name for name in self.model.transitions if name in (*self.added, *stated)]
        found = {name: downstream(self.links, ends_of(name)[:1]) for name in names}
        known = stated_graph(self.result.structure).treated
        for finding, state in self.model.treated.items():
            if state not in (known.get(finding), finding):
                found[f"treating {finding}"] = downstream(self.links, [finding])
        return found

    def doubts(self) -> list[str]:
        """About what was added. A part that is not fully stated is refused."""
        structure, fitted = self.result.structure, stated_graph(self.result.structure)
        for name, stated in self.added.items():
            if isinstance(stated, Regression):
                outside.draws_of(name, stated, structure.time_scale, self.stream)
        tested = set(fitted.states) - set(fitted.exact)
        ways = {name: ends_of(name) for name in self.model.transitions if name in self.added}
        return [
            f"The cohort was followed in {source!r}, and the fit was made as if {name!r} never happens. Its other "
            "estimates would change. Put this transition in the model, and fit again."
            for name, (source, target) in ways.items()
            if source in tested and source in dict(map(ends_of, fitted.transitions)) and target in fitted.states
        ]

"""What is added to a graph after it is fitted: transitions and treatments that the cohort could not show."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from tsm_jax.core.graphs.graph import downstream
from tsm_jax.errors import DataError, choose, listing
from tsm_jax.model.graphs.multistate import Multistate, ends_of
from tsm_jax.model.graphs.roles import States
from tsm_jax.model.regressions import AFT, Piecewise


class Extension(NamedTuple):
    transitions: Mapping[str, AFT | Piecewise] = {}
    treated: Mapping[str, str] = {}
    dead: States = None

    def plus(self, transitions: Any, treated: Any, dead: States = None) -> "Extension":
        if not isinstance(transitions, Mapping | None) or not isinstance(treated, Mapping | None):
            raise DataError(
                "transitions and treated must be mappings, as in {'cancer -> dead': tsm.AFT('exponential', median=5)} "
                "and {'adenoma': 'healthy'}."
            )
        deaths = self.dead if dead is None else dead
        return Extension({**self.transitions, **(transitions or {})}, {**self.treated, **(treated or {})}, deaths)

    def of(self, fitted: Multistate) -> Multistate:
        """A new state from which no path leads back to a tested one is exact, so that it ends testing."""
        if known := [name for name in self.transitions if name in fitted.transitions]:
            raise DataError(f"The fit has estimated {listing(map(repr, known))} already. Add only new transitions.")
        transitions, treated = {**fitted.transitions, **self.transitions}, {**fitted.treated, **self.treated}
        reached = downstream(map(ends_of, transitions), [*fitted.states, *map(str, treated.values())])
        for source, _ in map(ends_of, self.transitions):
            choose("state to leave:", source, [*fitted.states, *sorted(reached - set(fitted.states))])
        model = replace(fitted, transitions=transitions, treated=treated)
        links, tested = list(map(ends_of, model.transitions)), set(fitted.states) - set(fitted.exact)
        ends = [state for state in model.states if state not in fitted.states]
        ends = [state for state in ends if not downstream(links, [state], fitted.exact) & tested]
        for finding in self.treated:
            choose("finding to treat", finding, [name for name in model.states if name not in (*fitted.exact, *ends)])
        return replace(model, exact=(*fitted.exact, *ends))

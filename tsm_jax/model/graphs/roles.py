"""Which of a graph's states count as deaths (`dead=`), as the disease (`disease=`) and as precursors, for a policy."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from tsm_jax.core.graphs.graph import downstream
from tsm_jax.errors import DataError, choose
from tsm_jax.model.graphs.multistate import Multistate, ends_of, start_in, starts

States = str | Sequence[str] | None
_OF_DEATH = re.compile(r"dead|death|died", re.IGNORECASE)


class Roles(NamedTuple):
    precursors: list[str]
    disease: list[str]
    dead: list[str]


def _named(argument: str, given: States, options: Sequence[str]) -> list[str]:
    names = given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    return [choose(f"state in {argument}:", str(name), options) for name in dict.fromkeys(names)]


def roles_of(fitted: Multistate, model: Multistate, disease: States, dead: States) -> Roles:
    """`model` is the `fitted` graph with any extension.

    Unless they are given, deaths are known by their names, and the disease is the other exact states of the fitted
    graph, or else its one state with no way out.
    """
    links, first = list(map(ends_of, model.transitions)), model.states[0]
    final = [state for state in model.states if state not in dict(links)]
    deaths = list(filter(_OF_DEATH.search, final)) if dead is None else _named("dead", dead, model.states)
    if left := [state for state in deaths if state not in final]:
        raise DataError(f"{left[0]!r} has a way out, so it is no death. Leave it out of dead=.")
    begun = [first, *(start_in(key, model.states)[0] for key in starts(model))]
    own = list(map(ends_of, fitted.transitions))
    natural = [state for state in fitted.states[1:] if state in downstream(own, begun) and state not in deaths]
    if disease is None:
        last = [state for state in natural if all(target in deaths for source, target in own if source == state)]
        diseases = [state for state in natural if state in fitted.exact] or last * (len(last) == 1)
    else:
        diseases = _named("disease", disease, [state for state in model.states[1:] if state not in deaths])
    ends = {*diseases, *deaths, *model.exact}
    before = downstream(links, set(begun) - ends, ends) - {first}
    return Roles([state for state in model.states if state in before and diseases], diseases, deaths)

"""Which of a graph's states count as deaths (`dead=`), as the disease (`disease=`) and as precursors, for a policy."""

from collections.abc import Sequence
from typing import NamedTuple

from tsm_jax.core.graphs.graph import downstream
from tsm_jax.data.registry.deaths import is_named_as_death
from tsm_jax.errors import DataError, choose, listing
from tsm_jax.model.graphs.multistate import Multistate, as_names, checked_deaths, ends_of, start_in, starts

States = str | Sequence[str] | None


class Roles(NamedTuple):
    precursors: list[str]
    disease: list[str]
    dead: list[str]


def final_states(model: Multistate) -> dict[str, set[str]]:
    """Those that a transition enters and none leaves, each with the states that lead to it."""
    links = list(map(ends_of, model.transitions))
    finals = [target for _, target in links if target not in dict(links)]
    return {state: {source for source, target in links if target == state} for state in finals}


def named_deaths(model: Multistate) -> list[str]:
    """The states whose name and whose place in the graph both say so."""
    left = {source for source, _ in map(ends_of, model.transitions)}
    return [state for state in model.states if state not in left and is_named_as_death(state)]


def like_deaths(model: Multistate) -> list[str]:
    """Those, and the final states that strike both the healthy and the ill."""
    striking = [state for state, sources in final_states(model).items() if sources > {model.states[0]}]
    return list(dict.fromkeys([*named_deaths(model), *striking]))


def _deaths(fitted: Multistate, model: Multistate, diseases: Sequence[str]) -> tuple[list[str], list[str]]:
    """By the graph's shape, and those that it leaves open. The end of a plain chain of tested states is the disease."""
    decided = {*diseases, *(() if fitted.dead is None else fitted.states)}
    deaths = [*(fitted.dead or ()), *(state for state in named_deaths(model) if state not in decided)]
    finals, unclear = final_states(model), []
    for state, sources in finals.items():
        if state in (*decided, *deaths) or state not in model.exact:
            continue
        follows_a_diagnosis = state not in fitted.states or not sources.isdisjoint(model.exact)
        is_a_side_branch = sources == {model.states[0]} and len(finals) > 1
        if len(finals) == 1 and len(sources) > 1 and not sources.isdisjoint(model.exact):
            deaths.append(state)
        elif follows_a_diagnosis or is_a_side_branch or len(sources) > 1:
            unclear.append(state)
    return deaths, unclear


def plain_deaths(model: Multistate) -> list[str]:
    return _deaths(model, model, ())[0]


def _all_deaths(fitted: Multistate, model: Multistate, diseases: Sequence[str]) -> list[str]:
    deaths, unclear = _deaths(fitted, model, diseases)
    if unclear:
        raise DataError(
            f"No way leads out of {listing(map(repr, unclear))}, and the graph does not show whether people there are "
            f"alive. Name every state that is a death in dead= (--dead), or give dead={deaths!r} if these are not."
        )
    return deaths


def roles_of(fitted: Multistate, model: Multistate, disease: States, dead: States) -> Roles:
    """`model` is the `fitted` graph with any extension.

    Unless it is given, the disease is the exact states of the fitted graph that are no deaths, or else its one last
    state.
    """
    links, first = list(map(ends_of, model.transitions)), model.states[0]
    stated = () if disease is None else as_names(disease)
    deaths = _all_deaths(fitted, model, stated) if dead is None else list(checked_deaths(model, dead))
    begun = [first, *(start_in(key, model.states)[0] for key in starts(model))]
    own = list(map(ends_of, fitted.transitions))
    natural = [state for state in fitted.states[1:] if state in downstream(own, begun) and state not in deaths]
    if disease is None:
        last = [state for state in natural if all(target in deaths for source, target in own if source == state)]
        diseases = [state for state in natural if state in fitted.exact] or last * (len(last) == 1)
    else:
        living = [state for state in model.states[1:] if state not in deaths]
        diseases = [choose("state in disease:", name, living) for name in stated]
    ends = {*diseases, *deaths, *model.exact}
    before = downstream(links, set(begun) - ends, ends) - {first}
    return Roles([state for state in model.states if state in before and diseases], diseases, deaths)

"""Translate a `Multistate` or a `Model` into the core's numbered `Graph`, and settle each transition's clock."""

from collections.abc import Mapping

from tsm_jax.core.graphs.graph import Graph, Misreport, Start, Way
from tsm_jax.core.likelihoods.course import SENSITIVITIES
from tsm_jax.model.graphs.multistate import FIRST, Multistate, ends_of, pair_in, start_in, starts
from tsm_jax.model.graphs.three_states import PARTS
from tsm_jax.model.regressions import AFT, Piecewise
from tsm_jax.model.statement import without_priors
from tsm_jax.model.structure import Structure

TIME_IN_STATE = "time_in_state"


def stated_graph(structure: Structure) -> Multistate:
    model = structure.model
    return model if isinstance(model, Multistate) else without_priors(model).as_multistate()


def shape_of(model: Multistate, ageing: set[str], names: Mapping[str, str] = {}) -> Graph:
    """`ageing` are the parts that read the time in a state, and `names` gives parts other names."""
    states, place = model.states, model.states.index
    entered_later = {*(ends_of(name)[1] for name in model.transitions), *model.treated.values()}
    ways, misreports = [], []
    for name, transition in model.transitions.items():
        source, target = ends_of(name)
        never = None if transition.never is None else names.get(f"never {name}", f"never {name}")
        is_constant = isinstance(transition, AFT) and transition.law == "exponential"
        from_entry = transition.clock == "entry" and not (is_constant and never is None)
        from_entry &= source in entered_later or model.start == FIRST
        is_flat = is_constant or (isinstance(transition, Piecewise) and not from_entry)
        ways.append(Way(names.get(name, name), place(source), place(target), from_entry, is_flat, never))
    for key, chance in model.seen_as.items():
        part = chance if isinstance(chance, str) else key
        part, (state, finding) = names.get(part, part), map(place, pair_in(key, "as", states))
        misreports.append(Misreport(part, state, finding, part in ageing, part in SENSITIVITIES))
    begun = [(f"start {key}", *start_in(key, states)) for key in starts(model)]
    shares = [
        Start(names.get(part, part), place(state), None if of is None else place(of)) for part, state, of in begun
    ]
    return Graph(len(states), tuple(ways), tuple(map(place, model.exact)), tuple(misreports), tuple(shares))


def graph_of(structure: Structure) -> Graph:
    """With the names of the structure's own parts, also if its model is a `Model`."""
    if not isinstance(structure.model, Multistate):
        return shape_of(stated_graph(structure), set(), PARTS)
    ageing = {part.name for part in structure.parts if TIME_IN_STATE in structure.variables_of([part])}
    return shape_of(structure.model, ageing)

"""`Multistate`, a graph as the user states it: transitions, `seen_as=`, `exact=`, `start=`, `treated=`, and checks."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar

from tsm_jax import limits
from tsm_jax.core.graphs.graph import downstream
from tsm_jax.errors import DataError, choose, listing, unknown
from tsm_jax.model.regressions import AFT, Piecewise, Probability, Regression, as_probability

FIRST = "first"
Share = Probability | float


def _mapping(name: str, given: Any, example: str) -> dict[str, Any]:
    """With single spaces in its keys."""
    if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
        raise DataError(f"{name} must be a mapping such as {{{example}}}, not {given!r}.")
    tidy = {" ".join(key.replace("->", " -> ").split()): value for key, value in given.items()}
    if len(tidy) < len(given):
        raise DataError(f"{name} states one thing twice, with other spacing. Keep one.")
    return tidy


def ends_of(transition: str) -> tuple[str, str]:
    source, arrow, target = transition.partition(" -> ")
    if not arrow or "->" in target:
        raise DataError(f"A transition is named by its two states, as in 'healthy -> adenoma', not {transition!r}.")
    return source, target


def pair_in(key: str, word: str, states: Sequence[str]) -> tuple[str, str]:
    """The two states of a key such as "b as a"."""
    pairs = {f"{first} {word} {second}": (first, second) for first in states for second in states if first != second}
    if key in pairs:
        return pairs[key]
    if strange := [name for name in key.split(f" {word} ") if name not in states and f" {word} " in key]:
        raise DataError(f"In {key!r}: {unknown('state', strange[0], states)}")
    raise DataError(f"{key!r} must name two different states, as in {next(iter(pairs))!r}.")


def start_in(key: str, states: Sequence[str]) -> tuple[str, str | None]:
    """The state of a key of `start`, and the one whose share it is taken from, if any."""
    if key not in states and " among " not in key:
        raise DataError(unknown("state in start:", key, states))
    return (key, None) if key in states else pair_in(key, "among", states)


@dataclass(frozen=True)
class Multistate:
    """Any natural history. On entering a state, each way out has an independent time, and the earliest wins.

    States are named by the transitions, in order of first appearance, and then by `treated`. A chance is a
    `Probability` to estimate, or a number to fix it at. The prior is the scaled one.

    Args:
        transitions: by names such as "healthy -> adenoma", an `AFT` or a `Piecewise`. Cycles are allowed.
        seen_as: by names such as "adenoma as healthy", the chance that a test of someone in the first state reports
            the second. Its formula reads the test's own row, and may use `time_in_state`. The name of another
            entry in place of a chance says that the two are the same.
        exact: the states that show themselves on entry, such as symptoms or death.
        start: by state, its share at baseline; everyone else is in the first. "c among b" moves a share of those in b
            to c. Or "first", which puts each person in the state of her first finding, at that time.
        treated: by finding, the state to which it moves a person at once, whatever her true state was.
        dead: the states that are deaths, or [] for none. It is needed only where the graph leaves that open.
    """

    transitions: Mapping[str, AFT | Piecewise]
    _: KW_ONLY
    seen_as: Mapping[str, Share | str] = field(default_factory=dict)
    exact: Sequence[str] = ()
    start: Mapping[str, Share] | str = field(default_factory=dict)
    treated: Mapping[str, str] = field(default_factory=dict)
    dead: Sequence[str] | None = None

    standardize: ClassVar[bool] = True
    prior: ClassVar[str] = "scaled"
    loadings: ClassVar[None] = None
    fixed_draw: ClassVar[None] = None

    def __post_init__(self) -> None:
        settled: dict[str, Any] = {
            "transitions": _mapping("transitions", self.transitions, "'a -> b': tsm.AFT('weibull')"),
            "treated": _mapping("treated", self.treated, "'adenoma': 'healthy'"),
        }
        seen_as = _mapping("seen_as", self.seen_as, "'b as a': tsm.Probability()")
        settled["seen_as"] = {k: v if isinstance(v, str) else as_probability(k, v) for k, v in seen_as.items()}
        if self.start != FIRST:
            shares = _mapping(f"Unless it is {FIRST!r}, start", self.start, "'b': tsm.Probability()")
            settled["start"] = {key: as_probability(f"start {key}", value) for key, value in shares.items()}
        settled["exact"] = as_names(self.exact)
        for name, value in settled.items():
            object.__setattr__(self, name, value)
        _check_transitions(self)
        if self.dead is not None:
            object.__setattr__(self, "dead", checked_deaths(self, self.dead))
        if problems := [*_of_findings(self), *_of_start(self), *_of_reach(self), *_of_clocks(self)]:
            raise DataError(*problems)

    @property
    def states(self) -> tuple[str, ...]:
        named = [state for transition in self.transitions for state in ends_of(transition)]
        return tuple(dict.fromkeys([*named, *self.treated.values()]))


def starts(model: Multistate) -> Mapping[str, Share]:
    return {} if isinstance(model.start, str) else model.start


def parts(model: Multistate) -> dict[str, Regression | float]:
    """By name, in the order that every table keeps. One that is the same as another is no part of its own."""
    found: dict[str, Regression | float] = {}
    for name, transition in model.transitions.items():
        found[name] = transition
        if transition.never is not None:
            found[f"never {name}"] = transition.never
    found |= {name: chance for name, chance in model.seen_as.items() if not isinstance(chance, str)}
    return found | {f"start {name}": share for name, share in starts(model).items()}


def with_parts(model: Multistate, changed: Mapping[str, Any]) -> Multistate:
    transitions = {name: changed.get(name, each) for name, each in model.transitions.items()}
    for name in (name for name in transitions if f"never {name}" in changed):
        transitions[name] = replace(transitions[name], never=changed[f"never {name}"])
    seen_as = {name: changed.get(name, each) for name, each in model.seen_as.items()}
    shares = {name: changed.get(f"start {name}", each) for name, each in starts(model).items()}
    return replace(model, transitions=transitions, seen_as=seen_as, start=shares or model.start)


def without(model: Multistate, part: str) -> Multistate:
    """With one transition or chance left out."""
    choose("part to leave out", part, parts(model))
    transitions = {
        name: replace(each, never=None) if part == f"never {name}" else each
        for name, each in model.transitions.items()
        if name != part
    }
    seen_as = {name: each for name, each in model.seen_as.items() if part not in (name, each)}
    start = {name: each for name, each in starts(model).items() if part != f"start {name}"}
    states = {state for name in transitions for state in ends_of(name)}
    dead = model.dead and [state for state in model.dead if state in states]
    begun = FIRST if model.start == FIRST else start
    return replace(model, transitions=transitions, seen_as=seen_as, start=begun, dead=dead)


def _check_transitions(model: Multistate) -> None:
    if not all(isinstance(state, str) and state for state in model.treated.values()):
        raise DataError(f"treated must map each finding to the name of one state, not {model.treated!r}.")
    if not 0 < len(model.transitions) <= limits.TRANSITIONS:
        raise DataError(f"A graph takes 1 to {limits.TRANSITIONS} transitions, not {len(model.transitions)}.")
    for name, transition in model.transitions.items():
        if not isinstance(transition, AFT | Piecewise):
            raise DataError(f"{name!r} must be a tsm.AFT or a tsm.Piecewise, not {transition!r}.")
        if len(set(ends_of(name))) == 1:
            raise DataError(f"{name!r} leads back into its own state, which no finding can show. Leave it out.")
    entered = {*(ends_of(name)[1] for name in model.transitions), *model.treated.values()}
    for name, transition in model.transitions.items():
        on_baseline_clock = isinstance(transition, Piecewise) and transition.clock != "entry"
        if on_baseline_clock and transition.never is not None and ends_of(name)[0] in entered:
            raise DataError(f"{name!r} runs on the baseline clock from a state that is entered later. Leave out never.")
    if len(model.states) > limits.STATES:
        raise DataError(f"The graph has {len(model.states)} states; the limit is {limits.STATES}. Merge some.")


def _of_clocks(model: Multistate) -> list[str]:
    """Survival is mostly given by the time since diagnosis, and other hazards by age."""
    links = list(map(ends_of, model.transitions))
    undiagnosed = downstream(links, model.states[:1], model.exact)
    diagnosed = downstream(links, {*model.exact, *model.treated.values()} - undiagnosed, undiagnosed)
    return [
        f"{name!r} follows a diagnosis, so its breaks may count from that or from baseline. Say which, with "
        "clock='entry' or clock='baseline'."
        for name, transition in model.transitions.items()
        if transition.clock is None and ends_of(name)[0] in diagnosed
    ]


def checked_deaths(model: Multistate, dead: Any) -> tuple[str, ...]:
    names = tuple(choose("state in dead:", name, model.states) for name in as_names(dead))
    if left := [source for source, _ in map(ends_of, model.transitions) if source in names]:
        raise DataError(f"{left[0]!r} has a way out, so it is no death. Leave it out of dead=.")
    return names


def as_names(given: Any) -> tuple[str, ...]:
    """One state or several."""
    is_listed = isinstance(given, Iterable) and not isinstance(given, str)
    return tuple(dict.fromkeys(map(str, given if is_listed else [given])))


def _over_one(what: str, chances: Iterable[Any]) -> list[str]:
    total = sum(chance for chance in chances if isinstance(chance, float))
    if total > 1 + 1e-9:
        return [f"The fixed chances of {what} add up to {total:g}. Lower them to at most 1."]
    if total > 1 - 1e-9 and not all(isinstance(chance, float) for chance in chances):
        return [f"The fixed chances of {what} leave nothing for the estimated ones. Lower them, or fix all."]
    return []


def _of_findings(model: Multistate) -> list[str]:
    states, by_state = model.states, dict[str, list[Any]]()
    problems = [unknown("state in exact:", name, states) for name in model.exact if name not in states]
    for key, chance in model.seen_as.items():
        state, finding = pair_in(key, "as", states)
        if isinstance(chance, str) and isinstance(chance := model.seen_as.get(chance, ""), str):
            problems.append(
                f"{key!r} must be tsm.Probability(...), a number, or the name of another entry that is one of those. "
                "Covariates go inside, as in tsm.Probability('age')."
            )
        if finding in model.exact:
            problems.append(f"{finding!r} shows itself on entry, so no test reports it. Leave out {key!r}.")
        by_state.setdefault(state, []).append(chance)
    return problems + [each for state, own in by_state.items() for each in _over_one(f"a test in {state!r}", own)]


def _of_start(model: Multistate) -> list[str]:
    places = {key: start_in(key, model.states) for key in starts(model)}
    named, problems = [state for state, _ in places.values()], []
    if model.states[0] in named:
        problems.append(f"{model.states[0]!r} is the first state, and gets whoever is left. Leave it out of start.")
    if len(set(named)) < len(named):
        problems.append("start gives one state two shares. Keep one.")
    if len(divided := [among for _, among in places.values() if among is not None]) > len(set(divided)):
        problems.append("start takes two shares among one state. Give each of those states a share of everyone.")
    if shown := [state for state in (model.states[0], *named) if state in model.exact and model.start != FIRST]:
        problems.append(
            f"People can start in {listing(map(repr, shown))}, but everyone is taken to have entered no exact state "
            "by her first row. Put the transition out of the starting state first, and leave exact states out of start."
        )
    problems += [
        f"{key!r} is a share of those who start in {among!r}, which has no share of its own. Add one."
        for key, (_, among) in places.items()
        if among not in (None, model.states[0], *places)
    ]
    return problems + _over_one("start", [starts(model)[key] for key, (_, among) in places.items() if among is None])


def _of_reach(model: Multistate) -> list[str]:
    if model.start == FIRST:
        return []
    begun = [start_in(key, model.states)[0] for key in starts(model)]
    reached = downstream(map(ends_of, model.transitions), [model.states[0], *begun, *model.treated.values()])
    if not (lost := [state for state in model.states if state not in reached]):
        return []
    return [
        f"Nobody can ever be in {listing(map(repr, lost))}: no path leads there from {model.states[0]!r}, the first "
        "state named. Check the spelling and the order of the transitions, or give it a share in start."
    ]

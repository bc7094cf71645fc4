"""The notes on what a strategy assumes, a warning of an untreated finding, and a refusal of double deaths."""

from collections.abc import Sequence

from tsm_jax.errors import DataError, caution, choose, listing, warn
from tsm_jax.model import years
from tsm_jax.model.graphs.multistate import as_names, ends_of
from tsm_jax.model.graphs.roles import States
from tsm_jax.quantities.graphs.people import starts_elsewhere
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.strategies.course import Course
from tsm_jax.quantities.strategies.protocols import Protocol
from tsm_jax.quantities.strategies.timetables import diagnoses


def _of_idle_findings(course: Course, protocols: Sequence[Protocol]) -> list[str]:
    """An early stage may well be left alone, but hardly the last before the disease."""
    last = {source for source, target in map(ends_of, course.model.transitions) if target in course.roles.disease}
    testing = [each for each in protocols if len(each.plan.visits)]
    idle = [
        name
        for name in course.roles.precursors
        if name in last and name not in course.model.treated and any(name not in each.after for each in testing)
    ]
    if not idle and (course.model.treated or len(protocols) == 1):
        return []
    return [
        caution(
            f"A finding of {listing(idle)} is not treated." if idle else "No finding is treated.",
            "Finding it then prevents nothing, and the same lesion is found, and priced, again at later tests.",
            "Say which state that finding leads to. If it is only watched, give it an interval in after.",
            "fit.extend(treated={finding: state})",
        )
    ]


def _refuse_double_deaths(course: Course, protocols: Sequence[Protocol], disease_deaths: States) -> None:
    """A death that the healthy can die is from other causes, as those of a life table are."""
    named = () if disease_deaths is None else as_names(disease_deaths)
    of_disease = [choose("death in disease_deaths:", name, course.roles.dead) for name in named]
    first = course.states[0]
    of_healthy = [target for source, target in map(ends_of, course.model.transitions) if source == first]
    others = [state for state in of_healthy if state in course.roles.dead and state not in of_disease]
    if others and any(protocol.plan.period.mortality is not None for protocol in protocols):
        raise DataError(
            f"Deaths from other causes would count twice: people in {first!r} die both by the life table and by the "
            f"transition to {listing(map(repr, others))}. Leave out the life table. If the graph has only deaths from "
            f"the disease there, say so with disease_deaths={others!r} (--disease-deaths)."
        )


def _notes(course: Course, protocols: Sequence[Protocol], clock: UserClock) -> list[str]:
    roles, (plan, discount) = course.roles, (protocols[0].plan, protocols[0].discount)
    start, end = (time + (clock.age or 0) for time in (plan.period.start, plan.horizon))
    notes = [f"People are followed from {'time' if clock.age is None else 'age'} {start:g} to {end:g}."]
    notes += [f"Every count and time is discounted, at {100 * discount:g}% a year."] * bool(discount)
    notes += years.assumed(clock.structure) if discount and plan.period.mortality is None else ()
    if starts_elsewhere(clock.structure):
        notes.append("People start in the states of the cohort's first findings.")
    if found := [name for name in course.states if any(name in diagnoses(course, each) for each in protocols)]:
        notes.append(
            f"Overdiagnosis is a finding of {listing(found)} in a precursor that would not have led to "
            f"{listing(roles.disease)}; disease= names another state."
        )
    if roles.dead:
        by_table = " 'died' counts only the other causes, by the life table." * (plan.period.mortality is not None)
        notes.append(f"The deaths in the graph are {listing(map(repr, roles.dead))}; dead= names others.{by_table}")
    else:
        notes.append("No state of the graph is taken to be a death; dead= names any.")
    left = {source for source, _ in course.links} | set(roles.dead)
    if cured := [finding for finding, state in course.model.treated.items() if state not in left]:
        notes.append(
            f"A finding of {listing(cured)} cures for good, since no transition leaves the state that follows."
        )
    if course.after and course.model.treated["2"] == "1":
        notes.append("After a removal, a new onset is taken to be as likely as for anyone in state 1.")
    return notes


def announce(course: Course, protocols: Sequence[Protocol], clock: UserClock, disease_deaths: States) -> list[str]:
    """Give the warnings, and return the notes. The strategies share their period and their discount."""
    _refuse_double_deaths(course, protocols, disease_deaths)
    for doubt in _of_idle_findings(course, protocols):
        warn(doubt)
    return _notes(course, protocols, clock)

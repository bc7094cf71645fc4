"""The notes on what a strategy assumes, and warnings of likely slips: an untreated finding, or deaths counted twice."""

from collections.abc import Sequence

from tsm_jax.errors import caution, listing, warn
from tsm_jax.model.graphs.multistate import ends_of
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


def _of_other_causes(course: Course, protocol: Protocol) -> list[str]:
    first = course.states[0]
    own = [target for source, target in map(ends_of, course.model.transitions) if source == first]
    if protocol.plan.period.mortality is None or not set(own) & set(course.roles.dead):
        return []
    return [
        caution(
            "Deaths from other causes may count twice.",
            f"People in {first} die both by a transition of the graph and by the life table, which may double "
            "their hazard.",
            "Leave out the life table, unless that transition is only for deaths from the disease.",
        )
    ]


def _notes(course: Course, protocols: Sequence[Protocol], clock: UserClock) -> list[str]:
    roles, (plan, discount) = course.roles, (protocols[0].plan, protocols[0].discount)
    start, end = (time + (clock.age or 0) for time in (plan.period.start, plan.horizon))
    notes = [f"People are followed from {'time' if clock.age is None else 'age'} {start:g} to {end:g}."]
    notes += [f"Every count and time is discounted, at a rate of {100 * discount:g}%."] * bool(discount)
    if found := [name for name in course.states if any(name in diagnoses(course, each) for each in protocols)]:
        notes.append(
            f"Overdiagnosis is a finding of {listing(found)} in a precursor that would not have led to "
            f"{listing(roles.disease)}; disease= names another state."
        )
    if roles.dead:
        by_table = " 'died' counts only the other causes, by the life table." * (plan.period.mortality is not None)
        notes.append(f"The deaths in the graph are {listing(map(repr, roles.dead))}; dead= names others.{by_table}")
    left = {source for source, _ in course.links} | set(roles.dead)
    if cured := [finding for finding, state in course.model.treated.items() if state not in left]:
        notes.append(
            f"A finding of {listing(cured)} cures for good, since no transition leaves the state that follows."
        )
    if course.after and course.model.treated["2"] == "1":
        notes.append("After a removal, a new onset is taken to be as likely as for anyone in state 1.")
    return notes


def announce(course: Course, protocols: Sequence[Protocol], clock: UserClock) -> list[str]:
    """Give the warnings, and return the notes. The strategies share their period and their discount."""
    for doubt in (*_of_idle_findings(course, protocols), *_of_other_causes(course, protocols[0])):
        warn(doubt)
    return _notes(course, protocols, clock)

"""The formulas of a person's onset, progression and total curves, allowing for `prevalent`, `immune` and `indolent`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from tsm_jax.core import curves
from tsm_jax.core.arrays import namespace
from tsm_jax.core.chances import share
from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.core.likelihoods.course import Course
from tsm_jax.quantities.risks import elementwise


def of_laws(kind: str, course: Course, width: Any, left: Any, loadings: Any, rule: Rule) -> Any:
    """As `incidence`, from the two laws alone. JAX has only the three curves, with a `left` of zero."""
    if namespace(course) is jnp:
        return curves.incidence(kind, course.onset, course.progression or course.onset, width, loadings, rule)
    inside = (width > 0) & (width < np.inf)
    safe = np.where(inside, width, 1)
    if kind == "total":
        assert course.progression is not None
        log_risk = elementwise.log_finding(course.onset, course.progression, left, safe, True, loadings, rule)
    else:
        name = "onset" if kind == "survival" else kind
        log_risk = elementwise.log_tail(
            getattr(course, name), safe, kind == "survival", common_cause.loading_on(name, loadings), rule
        )
    return np.where(inside, np.exp(np.minimum(log_risk, 0)), (width > 0) != (kind == "survival"))


def incidence(kind: str, course: Course, width: Any, left: Any, loadings: Any, rule: Rule) -> np.ndarray:
    """One of the kinds of `Queries`. A `left` of zero takes in the prevalent."""
    prevalent, immune, progressive = share(course.prevalent), share(course.immune), 1 - share(course.indolent)
    plain = of_laws(kind, course, width, left, loadings, rule)
    if kind == "progression":
        return progressive * plain
    if kind == "survival":
        return (1 - prevalent) * (immune + (1 - immune) * plain)
    incident = (1 - prevalent) * (1 - immune) * plain
    if kind == "onset":
        return prevalent + incident
    if course.prevalent is None:
        return progressive * incident
    return progressive * incident + (left == 0) * prevalent_in_state3(course, width, loadings, rule)


def prevalent_in_state3(course: Course, time: Any, loadings: Any, rule: Rule) -> np.ndarray:
    already = share(course.prevalent_state3)
    since_baseline = (1 - share(course.indolent)) * of_laws("progression", course, time, 0, loadings, rule)
    return share(course.prevalent) * (already + (1 - already) * since_baseline)


def may_progress(course: Course) -> tuple[Any, Any]:
    """The shares who will have onset and then progress, and who are in state 2 at baseline and will progress."""
    prevalent, progressive = share(course.prevalent), 1 - share(course.indolent)
    incident = (1 - prevalent) * (1 - share(course.immune))
    return progressive * incident, progressive * prevalent * (1 - share(course.prevalent_state3))

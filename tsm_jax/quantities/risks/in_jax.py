"""A `Model`'s mean curves as pure JAX, for `tsm.pure` and grids. For many draws on a CPU, use `Risks.averaged`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from tsm_jax.core.chances import Chance
from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.core.likelihoods.course import SENSITIVITIES, Course
from tsm_jax.core.likelihoods.rows import cast
from tsm_jax.core.parameters import Layout
from tsm_jax.quantities.risks.direct import Group
from tsm_jax.quantities.risks.incidence import incidence


class Cases(NamedTuple):
    """All that a curve depends on, but the estimated parameters."""

    people: Group
    fixed: dict[str, Chance]
    loadings: Any
    times: Any
    """In working units."""


def averaged(kind: str, course: Course, weights: Array, times: Array, loadings: Any, rule: Rule) -> Array:
    """(times,), from a course whose arrays are (people,)."""
    low = cast((course, times, loadings), jnp.float32 if rule.single else weights.dtype)
    return jax.lax.map(lambda time: weights @ incidence(kind, low[0], time, 0, low[2], rule), low[1])


def curve(kind: str, layout: Layout, rule: Rule, working: Array, cases: Cases) -> Array:
    """Under one full vector. The first three are static."""
    personal = tuple(part for part in layout.parts if not part.per_test)
    designs = [jnp.asarray(design) for design in cases.people.designs]
    parts: dict[str, Any] = Layout(personal, (), ()).evaluate(working, designs) | cases.fixed
    course = Course(**{name: part for name, part in parts.items() if name not in SENSITIVITIES})
    return averaged(kind, course, jnp.asarray(cases.people.weights), cases.times, cases.loadings, rule)

"""Run a graph's forward pass over draws and people for questions to a fit, and choose a fine enough resolution."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from tsm_jax.core.graphs import forward
from tsm_jax.core.graphs.steps import Steps
from tsm_jax.core.integrals.quadrature import LADDER, PRECISE, Rule, rung
from tsm_jax.core.likelihoods.panels import Panels
from tsm_jax.core.likelihoods.rows import cast
from tsm_jax.core.parameters import Layout
from tsm_jax.errors import warn
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.quantities.risks.direct import Risks

Question = Callable[[Panels, dict[str, Any], Steps, Rule], Any]
"""From each part's values for some people, to arrays with those people on the last axis. It is defined once."""
MOST_PIECES = 4
_DRAWS, _PEOPLE = 16, 32
"""At once. A CPU does not vectorise a loop over fewer people."""
_TOLERANCE = 1e-3
"""In units of √(p(1 − p)): the standard error of a risk observed in a million people."""


def trace(likelihood: Panels, parts: dict[str, Any], steps: Steps, rule: Rule) -> forward.Trace:
    return forward.extrapolated(likelihood.graph, rule, lambda cells: likelihood.follow(parts, steps, cells))


def before_each_row(likelihood: Panels, parts: dict[str, Any], steps: Steps, rule: Rule) -> Array:
    return trace(likelihood, parts, steps, rule).states


@cache
def _kernel(question: Question, layout: Layout, rule: Rule) -> Callable[[Panels, Steps, Array], Any]:
    def answers(likelihood: Panels, steps: Steps, draws: Array) -> Any:
        steps, draws = cast((steps, draws), jnp.float32 if rule.single else draws.dtype)
        return jax.vmap(lambda draw: question(likelihood, layout.evaluate(draw, steps.designs), steps, rule))(draws)

    return answers


def ask(question: Question, risks: Risks, likelihood: Panels) -> Any:
    """Its answers for everyone, with the draws on a new first axis."""
    (steps,), count = likelihood.groups, len(risks.draws)
    at_once, width = (1, _DRAWS * _PEOPLE // 2) if count == 1 else (_DRAWS, _PEOPLE)
    order = np.argsort(steps.count, kind="stable")
    blocks = [steps.take(some) for some in np.pad(order, (0, -len(order) % width), mode="edge").reshape(-1, width)]
    batches = np.resize(risks.draws, (-(-count // at_once), at_once, risks.draws.shape[1]))
    bare, kernel = replace(likelihood, groups=()), _kernel(question, risks.structure.layout, risks.rule)
    with devices.precision(risks.precision):
        answers = parallel.spread(kernel, [(bare, block, batch) for block in blocks for batch in batches])

    def joined(*pieces: np.ndarray) -> np.ndarray:
        by_block = [np.concatenate(pieces[i : i + len(batches)]) for i in range(0, len(pieces), len(batches))]
        return np.concatenate(by_block, axis=-1)[:count].take(np.argsort(order), axis=-1).astype(float)

    return jax.tree.map(joined, *answers)


def with_draws(risks: Risks, draws: Any) -> Risks:
    return replace(risks, draws=risks.draws[draws])


def _resolutions(risks: Risks) -> Iterator[tuple[Risks, int]]:
    """More pieces come first, since they need no other program."""
    yield from ((risks, pieces) for pieces in (1, 2, MOST_PIECES))
    for rule in LADDER[max(rung(risks.rule) + 1, 3) : LADDER.index(PRECISE) + 1]:
        yield replace(risks, rule=rule), MOST_PIECES


def resolved(risks: Risks, chances: Callable[[Risks, int], np.ndarray]) -> tuple[Risks, int]:
    """The roughest rule, and number of pieces to cut each wait into, that agree with the next on a few draws."""
    sharpest = risks.draws[:, list(risks.structure.layout.sigmas)].argmin(axis=0)
    few, (own, *finer) = [*sharpest, 0, -1], _resolutions(risks)
    rough, error = chances(with_draws(own[0], few), own[1]), np.zeros(1)
    for following in finer:
        fine = chances(with_draws(following[0], few), following[1])
        if np.all((error := np.abs(rough - fine)) <= _TOLERANCE * np.sqrt(np.abs(fine * (1 - fine))) + 1e-5):
            return own
        own, rough = following, fine
    warn(f"Under the sharpest laws, these chances may be off by {error.max():.2g}. Ask for earlier times.")
    return own

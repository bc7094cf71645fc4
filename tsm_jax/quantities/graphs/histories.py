"""A graph's `fit.states` and `fit.risk`: from a person's history, her true state at each visit and after the last."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from tsm_jax import limits
from tsm_jax.core.graphs import forward
from tsm_jax.core.graphs.gaps import Cells
from tsm_jax.core.graphs.graph import Graph
from tsm_jax.core.graphs.steps import NOWHERE, Seen, Steps
from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.core.likelihoods.panels import Panels
from tsm_jax.core.parts import Part
from tsm_jax.data.cohort import Data, as_table, history_of, select, with_history
from tsm_jax.data.formats.sources import Source
from tsm_jax.data.intervals.reading import read
from tsm_jax.data.panels.panel import Panel, as_panel, is_eventful
from tsm_jax.data.panels.reading import AS_PANEL, read_panel
from tsm_jax.errors import DataError
from tsm_jax.model.formulas.matching import matched
from tsm_jax.model.graphs import advancing, binding, covariates, roles, rows
from tsm_jax.model.graphs.multistate import FIRST, Multistate
from tsm_jax.model.graphs.rows import Meanings
from tsm_jax.model.graphs.shape import graph_of
from tsm_jax.model.packing import panels
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.graphs import passes
from tsm_jax.quantities.graphs.people import advances, at_baseline
from tsm_jax.quantities.questions import newcomers
from tsm_jax.quantities.questions.extrapolation import check_covariates, check_horizon
from tsm_jax.quantities.results.result import Result
from tsm_jax.quantities.risks.by_person import Values, bands_of
from tsm_jax.quantities.risks.direct import Risks

_ON_TRIAL = 16


def histories_in(structure: Structure, source: Data | Source, **file_options: Any) -> Data:
    """A table is read as the fit's own was."""
    arguments = structure.recipe.arguments
    if not isinstance(source, Data) and arguments and "person" in arguments and "ties" not in arguments:
        return read_panel(source, **arguments, **file_options)
    if isinstance(source, Data) or AS_PANEL in getattr(source, "attrs", {}):
        return read(source)
    raise DataError("This fit does not say how its visits were read. Read these with tsm.read_panel first.")


def in_training_terms(structure: Structure, data: Data) -> Panel:
    """With only the model's covariates, read as the fit read its own."""
    model, variables = structure.model, {part.name: structure.variables_of([part]) for part in structure.parts}
    panel = as_panel(data, 3 if "3" in model.states else 2)
    panel = binding.with_covariates(model, panel, variables, "refuse", "Fill it in, or remove these people.")
    if problems := [*newcomers.baseline_problems(structure, panel), *rows.problems(model, panel)]:
        raise DataError(*problems)
    history, table = history_of(panel), as_table(panel)
    visits = replace(table, frame=history.columns, rows=table.rows[history.person])
    changing = matched(structure, visits, list(history.columns.columns))
    panel = replace(panel, covariates=matched(structure, table, list(panel.covariates.columns)))
    panel = with_history(panel, replace(history, columns=changing))
    check_covariates(structure, covariates.first_rows(panel))
    newcomers.check_unit(structure, panel)
    return panel


def _given_all(likelihood: Panels, parts: dict[str, Any], steps: Steps, rule: Rule) -> Array:
    """(steps, states, people). A state's share is the log-likelihood's slope in a weight on the paths through it."""
    graph, everything = likelihood.graph, jnp.ones_like(steps.row_counts)
    steps = replace(steps, row_counts=everything, wait_counts=everything)
    ones = jnp.ones((len(steps.time), graph.states, steps.capacity), steps.time.dtype)

    def shares(cells: Cells) -> Array:
        return jax.grad(lambda weights: likelihood.follow(parts, steps, cells, weights).log_likelihood.sum())(ones)

    return forward.extrapolated(graph, rule, shares).clip(0, 1)


def _bands(result: Result, risks: Risks, panel: Panel, values: Values, each: int, tails: list[float]) -> np.ndarray:
    if len(panel) * each > limits.RESULT_ROWS:
        raise DataError(f"The result would pass the limit of {limits.RESULT_ROWS:,} rows. Ask for fewer people.")
    return bands_of(risks.by_person, values, is_eventful(panel), each, lambda all_: result.summarise(all_, tails))


def _table(keys: dict[str, np.ndarray], states: tuple[str, ...], bands: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame({name: np.repeat(values, len(states)) for name, values in keys.items()})
    table["state"] = np.resize(np.array(states, object), len(table))
    table[["estimate", "lower", "upper"]] = bands.reshape(3, -1).T
    return table


def true_states(result: Result, panel: Panel, tails: list[float]) -> pd.DataFrame:
    """row, time, finding, state, estimate, lower, upper."""
    structure, risks = result.structure, result.risks.for_work(heavy=True)
    graph, meanings = graph_of(structure), rows.meanings_of(structure.model, panel)
    steps, step = panels.as_steps(structure, meanings, panels.designer(structure, graph, panel))
    known = meanings.seen == Seen.ENTRY
    known |= (structure.model.start == FIRST) & ~meanings.row_counts & (meanings.moved_to != NOWHERE)
    shown = np.zeros((len(steps.time), graph.states, len(panel)), bool)
    shown[step[known], :, meanings.person[known]] = meanings.findings[known, None] >> np.arange(graph.states) & 1
    is_real = (np.arange(len(steps.time))[:, None] < steps.count)[:, None]

    def values(draws: np.ndarray, some: np.ndarray) -> np.ndarray:
        likelihood = panels.likelihood_of(structure, graph, steps.take(some))
        chances = passes.ask(_given_all, passes.with_draws(risks, draws), likelihood) * is_real[..., some]
        chances = np.where(shown[..., some].any(axis=1, keepdims=True), shown[..., some], chances)
        return np.moveaxis(chances, -1, 1).reshape(len(draws), len(some), -1)

    bands = _bands(result, risks, panel, values, len(steps.time) * graph.states, tails)
    bands = bands.reshape(3, len(panel), -1, graph.states)[:, meanings.person, step]
    finding = np.array([None, *panel.findings])[history_of(panel).finding[meanings.row]]
    return _table(
        {"row": meanings.person + 1, "time": meanings.time, "finding": finding}, structure.model.states, bands
    )


def _carrying_on(structure: Structure, graph: Graph, panel: Panel) -> panels.Designer:
    """Each row's covariates; and after a person's last, those that advance do so."""
    advancing.refuse_stuck(structure)
    history, of_rows = history_of(panel), panels.designer(structure, graph, panel)

    def design(part: Part, rows: np.ndarray, middle: np.ndarray) -> np.ndarray:
        if not advances(structure, part) or part.name not in structure.model.transitions:
            return of_rows(part, rows, middle)
        now = advancing.moved_on(structure, at_baseline(structure, panel), panel.left)
        table = covariates.on_rows(panel, history.last)[0].assign(**now[list(structure.extent.advancing)])
        later = advancing.at_times(structure, advancing.over_time(structure, part, table), middle - panel.left)
        return np.where(middle > panel.left, later, of_rows(part, rows, middle))

    return design


def _after(risks: Risks, panel: Panel, waits: np.ndarray, pieces: int, length: int) -> np.ndarray:
    """(draws, people, waits, states), for rising waits."""
    structure, graph, history = risks.structure, graph_of(risks.structure), history_of(panel)
    seen = rows.meanings_of(structure.model, panel)
    seen = seen._replace(unwatched=np.isin(np.arange(len(seen.time)), history.last))
    later = (waits[:, None] - np.diff(waits, prepend=0)[:, None] * np.arange(pieces)[::-1] / pieces).ravel()
    person, cut = np.indices((len(panel), len(later))).reshape(2, -1)
    ahead = Meanings.of_forecasts(person, panel.left[person] + later[cut], seen.row[history.last][person])
    order = np.argsort(np.append(seen.person, person), kind="stable")
    both = Meanings(*map(np.append, seen, ahead)).take(order)
    steps, step = panels.as_steps(structure, both, _carrying_on(structure, graph, panel), length)
    wanted = np.argsort(order)[len(seen.time) :][cut % pieces == pieces - 1]
    chances = passes.ask(passes.before_each_row, risks, panels.likelihood_of(structure, graph, steps))
    values = np.moveaxis(chances, 2, -1)[:, step[wanted], both.person[wanted]]
    return values.reshape(len(values), len(panel), len(waits), graph.states)


def _ends_in_death(model: Multistate, panel: Panel) -> np.ndarray:
    """A state that may or may not be a death is left: its rows say rightly that she stays there."""
    deaths = {model.states.index(state) for state in roles.plain_deaths(model)}
    is_death = np.array([bool(own) and deaths.issuperset(own) for own in rows.named_states(model, panel)])
    return np.bincount(history_of(panel).person, is_death[history_of(panel).finding]) > 0


def risks_after(result: Result, panel: Panel, waits: np.ndarray, tails: list[float]) -> pd.DataFrame:
    """row, wait, state, estimate, lower, upper."""
    structure, states = result.structure, result.structure.model.states
    is_alive = newcomers.living(panel, _ends_in_death(structure.model, panel))
    panel = select(panel, is_alive)
    history = history_of(panel)
    check_horizon(structure, panel.left.max() + waits)
    distinct, original = np.unique(waits, return_inverse=True)
    if len(distinct) > limits.WAITS:
        raise DataError(f"A graph takes at most {limits.WAITS} waits at a time. Ask for fewer.")
    length = int(np.max(history.last - history.first)) + 2 + len(panels.breaks_of(structure))
    length = -(-(length + passes.MOST_PIECES * len(distinct)) // 8) * 8
    some = select(panel, np.unique(np.linspace(0, len(panel) - 1, _ON_TRIAL).astype(int)))
    risks, pieces = passes.resolved(
        result.risks.for_work(heavy=True), lambda r, n: _after(r, some, distinct, n, length)
    )

    def values(draws: np.ndarray, people: np.ndarray) -> np.ndarray:
        chances = _after(passes.with_draws(risks, draws), select(panel, people), distinct, pieces, length)
        return chances[:, :, original].reshape(len(draws), len(people), -1)

    bands = _bands(result, risks, panel, values, len(waits) * len(states), tails)
    keys = {"row": np.repeat(1 + np.flatnonzero(is_alive), len(waits)), "wait": np.tile(waits, len(panel))}
    return _table(keys, states, bands)

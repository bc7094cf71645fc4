"""Load a scenario by name or from a TOML file; and `tsm.ready_made`, a built-in graph to start from."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from tsm_jax.errors import DataError, choose, unknown
from tsm_jax.model.config import table_in
from tsm_jax.model.graphs import multistate
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.simulation.built_in import BUILT_IN, GRAPHS
from tsm_jax.model.simulation.graph_scenarios import GraphScenario
from tsm_jax.model.simulation.scenarios import Scenario
from tsm_jax.model.statement import with_each


def load_scenario(source: str | os.PathLike[str] | Mapping[str, Any]) -> Scenario | GraphScenario:
    """A built-in scenario, a TOML file, or a mapping of the same shape."""
    if isinstance(source, str) and source in BUILT_IN:
        source = BUILT_IN[source]
    if isinstance(source, str) and not Path(source).suffix and not Path(source).is_file():
        raise DataError(f"{unknown('scenario', source, BUILT_IN)} Or give a TOML file.")
    return (GraphScenario if "transitions" in table_in(source) else Scenario).load(source)


def ready_made(name: str, formula: str | list[str] | None = None) -> Multistate:
    """A graph to start from: "bowel", "cervix" or "barretts". `tsm.simulate` has a synthetic scenario of each name.

    `formula` has the covariates of its first transition. To change anything else, use `dataclasses.replace`.
    """
    model = with_each(
        GraphScenario.load(GRAPHS[choose("graph", name, GRAPHS)]).model(), lambda p: replace(p, formula=None)
    )
    first, transition = next(iter(model.transitions.items()))
    return multistate.with_parts(model, {first: replace(transition, formula=formula)})

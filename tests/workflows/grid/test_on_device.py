"""A grid's path on an accelerator, run on the CPU, against its path on a CPU."""

import jax
import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tsm_jax.inference.runtime import parallel
from tsm_jax.workflows.grid import replicates
from tsm_jax.workflows.grid.plan import Plan

heavy = pytest.mark.heavy
CONFIG = {"replicates": 3, "times": [4, 20], "scenarios": {"p0-medium": {"n": 400}}}
TWO = {"replicates": 2, "scenarios": {"p2-medium": {"n": 300}}}


def rows_of(config):
    plan = Plan.parse(CONFIG | config)
    (chunk,) = plan.chunks()
    return pd.DataFrame(replicates.run_chunk(plan.model_dump(mode="json"), chunk)["rows"])


@heavy
def test_the_device_gives_the_drivers_maximum_bands_and_criteria(monkeypatch):
    config = TWO | {"estimators": ["markov"], "fit": {"bands": True, "criteria": True}}
    on_host = rows_of(config)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    pd.testing.assert_frame_equal(rows_of(config), on_host, rtol=1e-3, atol=2e-4)


@pytest.mark.slow
def test_the_device_reduces_draws_as_the_host_does(monkeypatch):
    """For criteria, the same draws come back to the host."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_host = rows_of(TWO | {"fit": {"bands": True, "criteria": True}}).query("kind != 'criterion'")
    on_device = rows_of(TWO | {"fit": {"bands": True}})
    pd.testing.assert_frame_equal(on_device, on_host.reset_index(drop=True), rtol=1e-3, atol=2e-4)


def test_a_flagged_replicate_gets_the_drivers_fit_and_is_counted(monkeypatch, tmp_path):
    config = {"fit": {"max_draws": 350, "max_rhat": 1.0001}}
    with pytest.warns(tsm.FitWarning, match="did not converge"):
        found = tsm.grid(CONFIG | config, tmp_path)
    flags = found.results.query("kind == 'flagged'")
    assert found.status["flagged"].item() == 3 and set(flags["quantity"]) == {"mixing"}
    assert flags["message"].str.endswith("the chains did not converge.").all()
    monkeypatch.setattr(replicates, "_takes_programs", lambda *_: False)
    np.testing.assert_array_equal(found.results.drop(flags.index)["estimate"], rows_of(config)["estimate"])


class Dispatched(Exception):
    pass


@pytest.mark.parametrize(("memory_gb", "fewest", "most"), [(16, 50, 50), (0.5, 5, 20)])
def test_a_batch_divides_the_chunk_evenly_and_fits_the_memory(monkeypatch, memory_gb, fewest, most):
    """At n = 2,000 the compilers allot about 25 MB to a replicate."""
    spread = parallel.spread

    def stopping(function, inputs, brief=False, batch=None):
        if batch is not None:
            raise Dispatched(batch)
        return spread(function, inputs, brief)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(parallel, "spread", stopping)
    stated = {"replicates": 100, "chunk": 100, "memory_gb": memory_gb, "scenarios": {"p0-medium": {"n": 2000}}}
    plan = Plan.parse(stated)
    with pytest.raises(Dispatched) as dispatched:
        replicates.run_chunk(plan.model_dump(mode="json"), next(plan.chunks())._replace(stop=2))
    assert fewest <= dispatched.value.args[0] <= most


def test_every_cells_programs_start_compiling_before_any_runs_and_in_its_shapes(monkeypatch, tmp_path):
    def shapes(function, inputs, batch):
        return function, batch, str(jax.tree.map(np.shape, inputs[0]))

    ahead, run, spread = [], [], parallel.spread

    def stopping(function, inputs, brief=False, batch=None):
        if batch is None:
            return spread(function, inputs, brief)
        run.append(shapes(function, inputs, batch))
        assert len(ahead) == 4
        raise Dispatched

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(parallel, "compile_ahead", lambda *given, batch: ahead.append(shapes(*given, batch)))
    monkeypatch.setattr(parallel, "spread", stopping)
    study = {"replicates": 3, "estimators": ["auto", "em", "npmle"], "scenarios": {"p0-medium": {"n": [300, 900]}}}
    with pytest.raises(Dispatched):
        tsm.grid(CONFIG | study, tmp_path)
    assert len(set(ahead)) == 4 and run and set(run) <= set(ahead)

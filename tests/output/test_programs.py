"""Traces that are kept between processes."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

from tsm_jax.core import normal
from tsm_jax.core.laws import LAWS, NORMAL, Law
from tsm_jax.output.programs import Programs

SCRIPT = """
import sys
import jax
import tsm_jax as tsm

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
export = jax.export.export
jax.export.export = lambda function: events.append("traced") or export(function)
tsm.cache_programs(sys.argv[1])
people = tsm.simulate("p0-medium", n=50)
print(events.count("traced"), sum(event.endswith("cache_misses") for event in events), people["left"].sum())
"""


def test_the_second_run_of_a_script_traces_and_compiles_nothing(tmp_path):
    first, second = (
        subprocess.run([sys.executable, "-c", SCRIPT, tmp_path], capture_output=True, check=True).stdout.split()
        for _ in range(2)
    )
    assert int(first[0]) > 0 and int(first[1]) > 0 and second == [b"0", b"0", first[2]]


WITH_PEOPLE = """
import sys
import jax
import numpy as np
import tsm_jax as tsm

tsm.cache_programs(sys.argv[1])
people = tsm.simulate("p2-medium", n=60)
model = tsm.Model(tsm.AFT("exponential", "z1"), tsm.AFT("exponential"))
point, pure = {"onset_beta": np.array([3.0, 0.1]), "progression_beta": np.ones(1)}, tsm.pure(model, people)
tsm.pointwise_log_likelihood(model, people)(point)
jax.jit(tsm.log_posterior(model, people))(point)

@jax.jit
def risk(point):
    return pure.cif(point, pure.cohort, 5.0)

risk(point)
"""


def test_programs_that_hold_people_are_not_kept(tmp_path):
    subprocess.run([sys.executable, "-c", WITH_PEOPLE, tmp_path / "cache"], capture_output=True, check=True)
    kept = {path.name.split("-")[0] for path in (tmp_path / "cache").glob("jit_*")}
    assert kept == {"jit_screen", "jit__lambda"}  # the second is the probe of the compiler's options
    assert (tmp_path / "cache").stat().st_mode & 0o077 == 0


def traces(folder, known_by=normal.log_pdf, size=3):
    """How often one call traces its function."""
    seen = []

    def function(x):
        seen.append(x)
        return {"twice": 2 * x}

    result = jax.jit(lambda x: Programs(folder).call(known_by, function, (x,)))(jnp.arange(size))
    np.testing.assert_array_equal(result["twice"], 2 * np.arange(size))
    return len(seen)


def test_an_entry_serves_one_function_and_shape_and_is_replaced_if_damaged(tmp_path):
    assert [traces(tmp_path), traces(tmp_path)] == [1, 0]
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    assert [traces(tmp_path), traces(tmp_path)] == [1, 0]
    assert [traces(tmp_path, size=4), traces(tmp_path, normal.lower_quantile)] == [1, 1]


def test_code_from_outside_the_package_is_never_kept(tmp_path, monkeypatch):
    assert [traces(tmp_path, lambda: 0), traces(tmp_path, lambda: 0)] == [1, 1]
    monkeypatch.setitem(LAWS, "own", Law(NORMAL._replace(log_pdf=jax.jit(lambda z: -z))))
    assert traces(tmp_path) == 1 and not list(tmp_path.iterdir())

"""Traces that are kept between processes."""

import os
import subprocess
import sys
import zlib
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import tsm_jax as tsm
from tests.support import ROOT
from tsm_jax import version
from tsm_jax.core.laws import LAWS, NORMAL, Law
from tsm_jax.core.special import normal
from tsm_jax.output.cache import housekeeping, traced_programs
from tsm_jax.output.cache.traced_programs import Programs

SCRIPT = """
import sys
import jax
import tsm_jax as tsm

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
export = jax.export.export
jax.export.export = lambda function, **options: events.append("traced") or export(function, **options)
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
    assert traces(tmp_path, eval("lambda: 0", {})) == 1  # it belongs to no module
    monkeypatch.setitem(LAWS, "own", Law(NORMAL._replace(log_pdf=jax.jit(lambda z: -z))))
    assert traces(tmp_path) == 1 and not list(tmp_path.iterdir())


def test_nothing_is_kept_once_the_source_has_changed_under_the_process(tmp_path, monkeypatch):
    version.source_digest()
    monkeypatch.setitem(version._AT_IMPORT, ROOT / "tsm_jax" / "limits.py", (0, 0))
    assert [traces(tmp_path), traces(tmp_path)] == [1, 1] and not list(tmp_path.iterdir())
    assert version.source_digest.__wrapped__() == ""


def test_kinds_of_gpu_share_no_entry(monkeypatch):
    monkeypatch.setattr(traced_programs.devices, "platform", lambda: "gpu")
    keys = set()
    for kind in ("cuda", "rocm"):
        monkeypatch.setattr(jax.export, "default_export_platform", lambda kind=kind: kind)
        keys.add(repr(traced_programs._surroundings()))
    assert len(keys) == 2


def test_it_works_without_jit(tmp_path):
    with jax.disable_jit():
        assert Programs(tmp_path).call(normal.log_pdf, lambda x: 2 * x, (np.array(3),)) == 6


@pytest.mark.heavy
def test_a_name_that_is_given_to_another_law_gets_that_laws_results(monkeypatch):
    people = tsm.simulate("p0-medium", n=300)
    for other, error in (("lognormal", stats.norm), ("weibull", stats.gumbel_l)):
        monkeypatch.setitem(LAWS, "own", LAWS[other])
        own, right = (tsm.fit_ml(tsm.Model(tsm.AFT(law), None), people, starts=1) for law in ("own", other))
        mu, sigma = right.summary()["estimate"]
        assert own.loglik == pytest.approx(right.loglik)
        assert own.cif(10)["estimate"][0] == pytest.approx(error.cdf((np.log(10) - mu) / sigma), abs=1e-5)


def test_only_damaged_entries_are_removed_whatever_compressed_them(tmp_path, monkeypatch):
    whole, zstd = zlib.compress(bytes(range(200))), b"\x28\xb5\x2f\xfd"
    contents = {"a-cache": whole, "b-cache": whole[:50], "c-cache": b"", "d-cache": zstd + b"ok", "e-cache": zstd}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    codec = SimpleNamespace(decompress=lambda content: content[4:] or int("cut short"), ZstdError=ValueError)
    monkeypatch.setitem(sys.modules, "compression.zstd", codec)
    housekeeping.tidy(tmp_path, False)
    assert {path.name for path in tmp_path.glob("*-cache")} == {"a-cache", "d-cache"}


def test_the_least_recently_used_entries_go_first_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setattr(housekeeping, "MOST_BYTES", 250)
    tmp_path.chmod(0o755)
    for name, used in {"notes.txt": 0, "old-trace": 1, "used-trace": 9, "new-trace": 5}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, min(used, 5) - (name == "used-trace") * 5))
    housekeeping.tidy(tmp_path, False)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"notes.txt", "used-trace", "new-trace"}
    assert tmp_path.stat().st_mode & 0o777 == 0o755


@pytest.mark.parametrize("is_ours", [False, True])
def test_an_open_folder_is_closed_and_the_packages_own_is_emptied(tmp_path, is_ours):
    tmp_path.chmod(0o755)
    (tmp_path / "a-cache").write_bytes(zlib.compress(b"program"))
    housekeeping.tidy(tmp_path, is_ours)
    assert tmp_path.stat().st_mode & 0o777 == 0o700 and (tmp_path / "a-cache").exists() != is_ours

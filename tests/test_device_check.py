"""A quick form of `experiments/device_check.py`."""

import json
import os
import subprocess
import sys

import pytest

from tests.support import ROOT


def rehearse(folder, *arguments, **environment):
    script = [sys.executable, ROOT / "experiments" / "device_check.py", "--rehearse", "--out", folder, *arguments]
    done = subprocess.run(script, capture_output=True, text=True, cwd=folder, env=os.environ | environment)
    return done, json.loads((folder / "device_check.json").read_text())["cases"]


@pytest.mark.heavy
def test_the_accelerators_path_gives_the_published_estimates_of_a_real_trial(tmp_path):
    done, cases = rehearse(tmp_path, "real", TSM_CAV_FOLDER=str(tmp_path))
    assert done.returncode == 0, done.stdout + done.stderr
    assert {name: case["verdict"] for name, case in cases.items()} == {"CNBSS-2": "ok", "cav": "skipped: no data"}
    first, second = cases["CNBSS-2"]["sides"]["device"]
    assert first["misses"]["mean sojourn time"] < 1 and first["misses"]["sensitivity"] < 1
    assert first["programs"] > 0 and second["programs"] == 0 and "CNBSS-2" in done.stdout


def test_a_check_that_runs_out_of_time_still_ends_with_its_table(tmp_path):
    done, cases = rehearse(tmp_path, "paper", "--only", "EM,", "--minutes", "0.001")
    assert done.returncode == 1 and done.stdout.count("UNFINISHED") == 2
    assert list(cases) == ["EM, float64", "EM, float32"]
    assert "--overwrite" in rehearse(tmp_path, "paper")[0].stderr


def test_a_failure_is_named_and_the_next_case_runs(tmp_path):
    (tmp_path / "cav_panel.csv").write_text("no,such\n1,2\n")
    done, cases = rehearse(tmp_path, "real", "grids", "--only", "cav", "--only", "NaN", TSM_CAV_FOLDER=str(tmp_path))
    assert done.returncode == 1 and cases["cav"]["verdict"].startswith("FAILED on the device: DataError")
    assert cases["a covariance of NaN"]["verdict"].startswith("ok")

"""A long analysis shows the time left, stops promptly on Ctrl-C, and keeps each finished fit."""

import signal
import subprocess
import sys
import threading

import pandas as pd
import pytest

import tsm_jax as tsm
from tests.cli.test_commands import WEIBULL, run
from tests.support import command, frame, model
from tests.workflows.grid.test_grid import wait_for
from tsm_jax.fits import progress
from tsm_jax.inference.sampling import driver

PRIORS = ["--kind", "prior", "--tau", 4, "--lam", "1,2,3", "--times", 5]


@pytest.mark.parametrize(("finished", "in_summary"), [(0, 1), (2, 3)])
def test_ctrl_c_writes_what_is_finished_and_exits_with_3(tmp_path, monkeypatch, finished, in_summary):
    advance = driver._advance

    def interrupted(runs):
        if runs[0].target.prior.lam[0] == finished + 1 and runs[0].length:
            assert (tmp_path / "cif.csv").exists() == bool(finished), "each finished fit is on disk already"
            raise KeyboardInterrupt
        return advance(runs)

    monkeypatch.setattr(driver, "_advance", interrupted)
    result = run("sensitivity", *WEIBULL, *PRIORS, "--out", tmp_path, code=3)
    assert ("2 of 3 models done; about 00:" in result.stderr) == bool(finished)
    assert pd.read_csv(tmp_path / "cif.csv")["setting"].nunique() == finished
    assert pd.read_csv(tmp_path / "summary.csv")["setting"].nunique() == in_summary


@pytest.mark.skipif(sys.platform == "win32", reason="it sends a POSIX signal")
def test_a_real_ctrl_c_does_not_wait_for_a_program_that_is_running(tmp_path):
    """The second fit's program is replaced by one that never ends, so waiting for it would hang."""
    script = f"""
import pathlib, signal, threading
from tsm_jax.cli.main import main
from tsm_jax.inference.runtime import parallel
run_batch, folder = parallel._run, pathlib.Path({str(tmp_path)!r})

def endless(*arguments):
    if (folder / "cif.csv").exists():
        (folder / "stuck").touch()
        threading.Event().wait()
    return run_batch(*arguments)

parallel._run = endless
signal.signal(signal.SIGINT, signal.default_int_handler)
main()
"""
    arguments = command("sensitivity", *WEIBULL, *PRIORS, "--out", tmp_path)[3:]
    with subprocess.Popen([sys.executable, "-c", script, *arguments]) as process:
        try:
            wait_for((tmp_path / "stuck").exists, process)
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=300) == 3
        finally:
            process.kill()
    assert list(pd.read_csv(tmp_path / "cif.csv")["lam"]) == [1] * 3 and (tmp_path / "curves.png").exists()


def test_a_fit_names_each_stage_and_its_time_left_in_a_log(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0)
    monkeypatch.setattr(progress, "_TICK", 0.001)
    tsm.fit(model("weibull"), frame("weibull"), min_ess=4000, progress=True)
    shown = capsys.readouterr().err
    stages = "finding the mode", "warming up, round 1", "of 4,000, about", "checking the fit", "the prior matters"
    assert sorted(stages, key=shown.index) == list(stages) and "0%" not in shown


def test_progress_goes_on_while_nothing_reports_back(monkeypatch):
    monkeypatch.setattr(progress, "_TICK", 0.001)
    asked = threading.Semaphore(0)
    with progress.stage(lambda: asked.release() or "waiting", True):
        assert all(asked.acquire(timeout=60) for _ in range(5))

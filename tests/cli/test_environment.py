"""The command in surroundings that are not ours."""

import os
import subprocess
import sys

import pandas as pd
import pytest

from tests.data.cases import markov, people
from tests.support import command, fitted, run_python
from tsm_jax.cli import drawing
from tsm_jax.data.wording import Wording
from tsm_jax.output.figures import data_plots, figure_data


def run(*arguments, **environment):
    done = subprocess.run(command(*arguments), capture_output=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.heavy
def test_a_stream_that_cannot_spell_a_level_loses_nothing(tmp_path):
    table = people().assign(town=lambda p: p["site"].map({1: "Łódź", 2: "Köln", 3: "Gent"}))
    table.to_csv(tmp_path / "a.csv")
    markov(table).save(tmp_path / "fit.nc")
    described = run("check", tmp_path / "a.csv", PYTHONIOENCODING="cp1252").stdout.decode("cp1252")
    assert "Köln" in described and "\\u0141ód\\u017a" in described
    predict = ["predict", tmp_path / "fit.nc", tmp_path / "a.csv", "--times", 5, "--curves", "onset", "--id", "town"]
    done = run(*predict, PYTHONIOENCODING="cp1252")
    (tmp_path / "out.csv").write_bytes(done.stdout)
    assert list(pd.read_csv(tmp_path / "out.csv")["id"]) == list(table["town"]) and b"UTF-8" in done.stderr


def test_a_cache_entry_that_was_cut_short_is_written_again(tmp_path):
    def simulate():
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        return run("simulate", "p0-medium", "--n", 5, "--out", tmp_path / "a.csv", "--overwrite", **cache)

    simulate()
    (entry,) = (tmp_path / "cache").glob("jit_screen*-cache")
    whole = entry.read_bytes()
    entry.write_bytes(whole[: len(whole) // 2])
    assert b"cache" not in simulate().stderr.replace(bytes(tmp_path), b"")
    assert len(entry.read_bytes()) > 0.9 * len(whole)


def test_the_second_process_draws_what_this_one_would_and_is_not_needed(monkeypatch):
    numbers = figure_data.for_report(fitted("weibull")._result, fitted("weibull").summary(), Wording())
    expected, here = data_plots.images(numbers), drawing._here
    assert set(expected) == {"forest", "trace", "prior", "check"}
    monkeypatch.setattr(drawing, "_here", lambda _: 1 / 0)
    with drawing.helper() as draw:
        assert draw(numbers)() == expected
    monkeypatch.setattr(drawing, "_here", here)
    for owner, name, broken in ((drawing, "_COMMAND", ("-c", "print('no')")), (sys, "executable", "no such Python")):
        monkeypatch.setattr(owner, name, broken)
        with drawing.helper() as draw:
            assert draw({"forest": numbers["forest"]})() == {"forest": expected["forest"]}


def test_the_second_process_needs_no_jax():
    assert "False" in run_python("import sys, tsm_jax.output.figures.data_plots; print('jax' in sys.modules)")

"""Stored results are whole: all old or all new, and found out if they are damaged."""

import errno
import json
import re

import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.io import netcdf_file

import tsm_jax as tsm
from tests.support import data_path, fitted
from tsm_jax.cli.main import main
from tsm_jax.output import files
from tsm_jax.output.report import html_page


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_an_overwrite_that_fails_half_way_leaves_all_of_the_old(tmp_path, monkeypatch):
    def fit(law, *flags):
        laws = ["--onset", law, "--progression", "exponential", "--method", "lbfgs"]
        return CliRunner().invoke(main, ["fit", str(data_path("weibull")), *laws, "--out", str(tmp_path), *flags])

    def fail(*_):
        raise tsm.DataError("No room.")

    assert fit("exponential").exit_code == 0
    old = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(html_page, "render", fail)
        assert "No room" in fit("weibull", "--overwrite").output
    assert contents(tmp_path) == old
    assert fit("weibull", "--overwrite").exit_code == 0
    assert all(new != old[name] for name, new in contents(tmp_path).items()) and contents(tmp_path).keys() == old.keys()


def test_a_full_disk_names_the_file_and_keeps_a_whole_set(tmp_path, monkeypatch):
    def tables(value):
        return {name: pd.DataFrame({"x": [value]}) for name in ("a.csv", "b.csv")}

    def sync(_descriptor, calls=[]):  # noqa: B006
        calls.append(1)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    files.write_all(tmp_path, tables(1), overwrite=False)
    old = contents(tmp_path)
    monkeypatch.setattr("os.fsync", sync)
    with pytest.raises(tsm.DataError, match=r"b\.csv.*No space left"):
        files.write_all(tmp_path, tables(2), overwrite=True)
    assert contents(tmp_path) == old


@pytest.mark.parametrize(
    "damage", [lambda text: re.sub(r"(\d\.\d{5})\d", r"\g<1>00", text, count=1), lambda text: text[:-40]]
)
def test_a_damaged_chunk_is_run_again(damage, tmp_path):
    study = {"replicates": 2, "chunk": 1, "estimators": ["markov"], "scenarios": {"p0-medium": {"n": 200}}}
    tsm.grid(study, tmp_path)
    results, chunk = (tmp_path / "results.csv").read_bytes(), min((tmp_path / "chunks").iterdir())
    chunk.write_text(damage(chunk.read_text()))
    with pytest.warns(tsm.FitWarning, match=f"run again: {chunk.name}"):
        tsm.grid(study, tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == results
    assert json.loads((tmp_path / "grid.json").read_text())["config"]["prior"] == "scaled"


@pytest.mark.parametrize("variable", ["onset_beta", "progression_sigma", "left"])
def test_the_checksum_covers_every_variable(variable, tmp_path):
    fitted("weibull").save(path := tmp_path / "fit.nc")
    with netcdf_file(path, mmap=False) as saved:
        first = saved.variables[variable].data.tobytes()[:64]
    path.write_bytes(path.read_bytes().replace(first, first[:7] + bytes([first[7] ^ 1]) + first[8:]))
    with pytest.raises(tsm.DataError, match="checksum"):
        tsm.load(path)

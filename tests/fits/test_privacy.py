"""Nothing that is handed on identifies a person, and files with people's rows are their owner's alone."""

import json
import os
import re
import stat
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tsm_jax as tsm
from tests.fits.cohorts import CERVIX, X, cervix, illness, panel, table
from tests.support import FIXTURES, command
from tsm_jax.errors import Note
from tsm_jax.output import disclosure

MARKS = ["QZX", "qzx", "2107", "97.31", "231.7", "987654"]


def planted():
    """Marked people draw the warnings that quote IDs, dates and values."""
    rows = cervix().assign(id=lambda rows: "QZX" + rows["id"])
    rows = rows.assign(age=rows.groupby("id")["age"].transform("first").astype(float))
    people = rows["id"].unique()
    rows["bmi"] = rows["id"].map(dict(zip(people, np.random.default_rng(0).normal(26, 3, 900).round(1), strict=True)))
    rows["w"] = np.where(rows["id"] == people[9], 987654, 1.0)
    late = (
        rows[rows["result"] == "normal"]
        .drop_duplicates("id", keep="last")
        .merge(rows.drop_duplicates("id", keep="last"))
    )
    rows.loc[(rows["id"] == late["id"][5]) & (rows["date"] == late["date"][5]), "date"] = "2107-03-04"
    rows.loc[rows["id"] == people[1], "id"] = people[2].lower()
    rows.loc[rows["id"] == people[3], "age"] = 97.31
    rows.loc[rows["id"] == people[4], "bmi"] = 231.7
    return rows


def words_of(page):
    return re.sub(r"data:image[^\"]*", "", page.read_text(encoding="utf-8"))


def assert_unmarked(text):
    assert [mark for mark in MARKS if re.search(rf"(?<![\d.]){re.escape(mark)}(?!\d)", text)] == []


def record_of(path):
    with xr.open_dataset(path, engine="scipy") as saved:
        return saved.attrs["record"]


def mode(path):
    return stat.S_IMODE(path.stat().st_mode)


@pytest.mark.heavy
def test_the_command_hands_on_no_mark(tmp_path):
    planted().to_csv(tmp_path / "visits.csv", index=False)
    flags = "--person id --time date --finding result --states normal=1,CIN2=2,CIN3+=3 --ignore inadequate --shareable"
    flags += " --onset weibull --progression exponential --formula age+bmi"
    own = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    ran = subprocess.run(
        command("fit", tmp_path / "visits.csv", *flags.split(), "--out", tmp_path / "out"),
        capture_output=True,
        text=True,
        env=own | {"XDG_CACHE_HOME": str(tmp_path / "cache")},
    )
    assert all(mark in ran.stderr for mark in ("QZX", "qzx", "2107", "231.7")), ran.stderr
    assert_unmarked(words_of(tmp_path / "out" / "report.html"))
    assert_unmarked(record_of(tmp_path / "out" / "fit.nc"))
    cached = [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]
    assert len(cached) > 2
    for path in (*cached, tmp_path / "out" / "fit.nc"):
        assert not any(mark in path.read_bytes() for mark in (b"QZXS", np.float64(97.31).tobytes()))


@pytest.mark.parametrize(
    ("formula", "design"), [("age + bmi", {"weights": "w"}), ("bs(age, df=3)", {}), ("cr(age, df=2)", {})]
)
def test_a_fit_hands_on_no_mark_even_after_it_was_stored(formula, design, tmp_path):
    fit = tsm.fit_ml(tsm.Model(tsm.AFT("exponential", formula), X), tsm.read_visits(planted(), **CERVIX, **design))
    fit.save(tmp_path / "full.nc")
    full = tsm.load(tmp_path / "full.nc")
    assert full.notes == fit.notes and "2107" in "".join(full.notes)
    full.save(tmp_path / "shared.nc", shareable=True)
    full.report(tmp_path / "report.html")
    assert_unmarked(words_of(tmp_path / "report.html"))
    assert_unmarked(record := record_of(tmp_path / "shared.nc"))
    assert "<td>90</td>" not in words_of(tmp_path / "report.html") and '"upper_bound": 98' not in record
    structure = json.loads(record)["structure"]
    assert structure["horizon"] < 40 and structure["extent"]["ranges"]["age"][1] < 80
    shared = tsm.load(tmp_path / "shared.nc")
    assert any("has a date far from all others in under 5 rows" in note for note in shared.notes)
    assert shared.cif([5], at={"age": 40, "bmi": 25} if design else {"age": 40})["estimate"].gt(0).all()


def test_a_graph_hands_on_no_mark(tmp_path):
    rows = (
        table("graph_covariate_checks").replace({"bmi": {231: 231.7}}).assign(id=lambda r: "QZX" + r["id"].astype(str))
    )
    unseen = pd.DataFrame({"id": "QZX0", "time": [0, 97.31], "state": ["joined", "dead"], "bmi": 25})
    rows = pd.concat([rows, rows[:1], unseen])
    fit = tsm.fit_ml(illness(tsm.AFT("exponential", "bmi")), panel(rows, untested=["joined", "exit"]))
    assert "QZX" in "".join(fit.notes)
    fit.save(tmp_path / "shared.nc", shareable=True)
    fit.report(tmp_path / "report.html")
    assert_unmarked(words_of(tmp_path / "report.html") + record_of(tmp_path / "shared.nc"))


@pytest.mark.parametrize(("rare", "usual"), [("Tristan", "north"), (1, 0)])
def test_a_rare_level_is_refused_for_sharing_and_left_out_of_a_report(rare, usual, tmp_path):
    rows = cervix()
    few = rows.drop_duplicates("id", keep="last").groupby("result")["id"].first()[["normal", "CIN2"]]
    rows["island"] = np.where(rows["id"].isin(few), rare, usual)
    fit = tsm.fit_ml(tsm.Model(tsm.AFT("exponential", "island + hpv"), X), tsm.read_visits(rows, **CERVIX))
    with pytest.raises(tsm.DataError, match="'island' has a level with under 5 people"):
        fit.save(tmp_path / "fit.nc", shareable=True)
    assert list(tmp_path.iterdir()) == []
    fit.report(tmp_path / "report.html")
    page = words_of(tmp_path / "report.html")
    assert "Tristan" not in page and "<td>island" not in page and "<td>hpv" in page


def test_a_report_hides_a_small_group_and_one_more(tmp_path):
    rows = cervix()
    ill = rows.query("result == 'CIN3+'")["id"]
    fit = tsm.fit_ml(tsm.Model(X, X), tsm.read_visits(rows[~rows["id"].isin(ill[3:])], **CERVIX))
    fit.report(tmp_path / "report.html")
    cells = [re.findall(r"<td[^>]*>([^<]*)", row) for row in words_of(tmp_path / "report.html").split("<tr>")]
    assert ["people", "count", "760", "531", "–", "–"] in cells
    assert not any(row[:1] == ["people"] and "226" in row for row in cells)
    assert not any("max" in row for row in cells)


@pytest.mark.parametrize("formula", ["I(age > 90)", "hpv * odd"])
def test_a_rare_term_of_a_formula_is_a_rare_level(formula, tmp_path):
    rows = planted()
    first = rows.drop_duplicates("id")
    odd = [*first.query("hpv == 'HPV-16'")["id"][:60], first.query("hpv == 'other'")["id"].iloc[0]]
    data = tsm.read_visits(rows.assign(odd=rows["id"].isin(odd) * 1), **CERVIX)
    with pytest.raises(tsm.DataError, match="has a level with under 5 people"):
        tsm.fit_ml(tsm.Model(tsm.AFT("exponential", formula), X), data).save(tmp_path / "fit.nc", shareable=True)


def test_the_share_of_a_few_who_start_ill_is_not_handed_on(tmp_path):
    rows = table("start_first_schedule")
    ill = rows.query("time == 0 and state == 'ill'")["id"]
    tsm.fit_ml(illness(), panel(rows[~rows["id"].isin(ill[1:])])).save(tmp_path / "fit.nc", shareable=True)
    assert json.loads(record_of(tmp_path / "fit.nc"))["structure"]["extent"]["first_states"] == {"well": 1}


def test_only_what_a_note_declares_is_handed_on():
    notes = ["S001 is odd.", Note("1 person is odd: S002.", "1 person is odd."), Note("12 of 900 reach state 3 of 3.")]
    assert disclosure.shared_notes(notes) == [
        "under 5 people are odd.",
        "12 of 900 reach state 3 of 3.",
        "1 warning is left out, for privacy. See the full fit's notes.",
    ]


def test_a_fit_that_an_earlier_release_shared_is_not_shared_again(tmp_path):
    with pytest.raises(tsm.DataError, match="earlier release"):
        tsm.load(FIXTURES / "formats" / "fit-v1-shareable.nc").save(tmp_path / "fit.nc", shareable=True)


def test_new_files_with_rows_are_private_whatever_the_umask(tmp_path, monkeypatch):
    from click.testing import CliRunner

    from tsm_jax.cli.main import main
    from tsm_jax.output.storage import netcdf

    fit, meanwhile, write = tsm.fit_ml(tsm.Model(X, X), tsm.read_visits(cervix(), **CERVIX)), [], netcdf.write
    monkeypatch.setattr(netcdf, "write", lambda path, *rest: (write(path, *rest), meanwhile.append(mode(path))))
    before = os.umask(0o022)
    try:
        fit.save(tmp_path / "fit.nc")
        fit.save(tmp_path / "shared.nc", shareable=True)
        checked = CliRunner().invoke(
            main, ["check", str(FIXTURES / "data" / "weibull.csv"), "--out", str(tmp_path / "people.csv")]
        )
    finally:
        os.umask(before)
    assert checked.exit_code == 0 and meanwhile[0] == 0o600
    assert [mode(tmp_path / name) for name in ("fit.nc", "people.csv", "shared.nc")] == [0o600, 0o600, 0o644]

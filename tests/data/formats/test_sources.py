import io
import shutil
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata

import tsm_jax as tsm
from tests.data.intervals.test_reading import CLEAN, assert_clean

PEOPLE = pd.read_csv(io.StringIO(CLEAN), dtype={"site": object}).replace(np.inf, np.nan)
WRITERS = {
    "xlsx": lambda path: PEOPLE.to_excel(path, index=False, startrow=2, startcol=1),
    "parquet": PEOPLE.to_parquet,
    "sav": lambda path: pyreadstat.write_sav(PEOPLE, path),
    "dta": lambda path: pyreadstat.write_dta(PEOPLE, path),
    "xpt": lambda path: pyreadstat.write_xport(PEOPLE, path),
    "rds": lambda path: rdata.write_rds(path, PEOPLE.set_axis(pd.Index(PEOPLE.columns, dtype=object), axis=1)),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_each_format_gives_the_clean_result_and_a_cut_file_is_refused(tmp_path, suffix):
    path = tmp_path / f"cohort.{suffix}"
    WRITERS[suffix](str(path))
    assert_clean(tsm.read(path))
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(tsm.DataError, match="cannot be read"):
        tsm.read(path)


@pytest.mark.parametrize("suffix", ["sav", "dta"])
def test_labelled_codes(tmp_path, suffix):
    path, people = str(tmp_path / f"cohort.{suffix}"), PEOPLE.assign(site=[2, 1, 2, 1])
    write = getattr(pyreadstat, f"write_{suffix}")
    write(
        people,
        path,
        variable_value_labels={"state": {1: "HPV+", 2: "CIN2", 3: "CIN3+"}, "site": {1: "Gent", 2: "Köln"}},
    )
    assert_clean(tsm.read(path))
    write(
        people.assign(state=people["state"] - 1),
        path,
        variable_value_labels={"state": {0: "HPV+", 1: "CIN2", 2: "CIN3+"}, "site": {1: "Gent", 2: "Köln"}},
    )
    assert_clean(tsm.read(path, states={"HPV+": 1, "CIN2": 2, "CIN3+": 3}))
    assert_clean(tsm.read(path, states={0: 1, 1: 2, 2: 3}))
    with pytest.raises(tsm.DataError, match="has '0'"):
        tsm.read(path)


def test_codes_for_missing_are_never_silently_numbers(tmp_path):
    path, people = str(tmp_path / "cohort.sav"), PEOPLE.assign(age=[41, 999, 52, 47])
    pyreadstat.write_sav(people, path, missing_ranges={"age": [999]})
    assert tsm.read(path).covariates["age"].isna().sum() == 1
    pyreadstat.write_sav(people, path, variable_value_labels={"age": {999: "unknown"}})
    with pytest.warns(tsm.FitWarning, match="999 = 'unknown'"):
        tsm.read(path)


@pytest.mark.parametrize(
    ("writer", "suffix", "shown_as", "per_day"),
    [
        ("dta", "dta", "%tdDD/NN/CCYY", 1),
        ("dta", "dta", "%tcDDmonCCYY_HH:MM", 86_400_000),
        ("sav", "sav", "MOYR8", 86_400),
        ("xport", "xpt", "MONYY7.", 1),
    ],
)
def test_dates_become_years_however_they_are_displayed(tmp_path, writer, suffix, shown_as, per_day):
    path, days = str(tmp_path / f"visits.{suffix}"), np.array([0, 1461.0]) + (160_000 if suffix == "sav" else 20_000)
    visits = pd.DataFrame({"id": 1.0, "seen": days * per_day, "result": [1.0, 2]})
    getattr(pyreadstat, f"write_{writer}")(visits, path, variable_format={"seen": shown_as})
    assert list(tsm.read_visits(path, person="id", time="seen", finding="result").right) == [4]


def test_the_sheet_with_the_data_is_found_and_two_are_not_guessed_between(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "cohort.xlsx"
    book.active.append(["Notes on", "this export"])

    def add(name):
        sheet = book.create_sheet(name)
        for line in CLEAN.splitlines():
            sheet.append(line.split(","))
        book.save(path)

    add("2023")
    assert_clean(tsm.read(path))
    add("2024")
    with pytest.raises(tsm.DataError, match="'2023', '2024' all hold data"):
        tsm.read(path)
    assert_clean(tsm.read(path, sheet="2024"))


@pytest.mark.parametrize(
    ("suffix", "module"),
    [("xlsx", "openpyxl"), ("parquet", "pyarrow.parquet"), ("sas7bdat", "pyreadstat"), ("rds", "rdata")],
)
def test_a_missing_reader_gives_the_install_command(tmp_path, monkeypatch, suffix, module):
    (tmp_path / f"a.{suffix}").touch()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(tsm.DataError, match=f"pip install {module.partition('.')[0]}"):
        tsm.read(tmp_path / f"a.{suffix}")


def test_codes_win_over_labels_that_only_partly_fit_and_labelled_times_are_announced(tmp_path):
    path = str(tmp_path / "cohort.sav")
    pyreadstat.write_sav(
        PEOPLE, path, variable_value_labels={"state": {1: "0", 2: "1", 3: "2"}, "left": {2.5: "unknown"}}
    )
    with pytest.warns(tsm.FitWarning, match="'left' is read as numbers"):
        assert_clean(tsm.read(path, states={1: 1, 2: 2, 3: 3}))


@pytest.mark.skipif(shutil.which("Rscript") is None, reason="R writes the file, and is not installed")
def test_the_column_classes_of_r(tmp_path):
    script = """
    labelled <- function(x, ...) structure(x, ..., class = c("haven_labelled", "vctrs_vctr", "double"))
    people <- data.frame(left = as.difftime(c(0, 2), units = "weeks"), right = as.difftime(c(10, NA), units = "days"))
    people$state <- labelled(c(5, 6), labels = c(CIN2 = 5, normal = 6))
    people$age <- labelled(c(30, 999), na_values = 999)
    people$z <- scale(1:2)
    people$site <- addNA(factor(c("b", NA)))
    people$count <- c(NA, 4L)
    saveRDS(people, commandArgs(TRUE))
    """
    (tmp_path / "write.R").write_text(script)
    subprocess.run(["Rscript", tmp_path / "write.R", tmp_path / "a.rds"], check=True)
    table = tsm.read(tmp_path / "a.rds", states={"normal": 1, "CIN2": 2}).to_frame()
    assert list(table.pop("site").cat.codes) == [0, -1]
    np.testing.assert_allclose(table, [[0, 10, 2, 30, -(0.5**0.5), np.nan], [14, np.inf, 1, np.nan, 0.5**0.5, 4]])

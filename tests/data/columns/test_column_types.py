"""What a file declares of its columns holds, in every format."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest

import tsm_jax as tsm
from tests.data.cases import CASES, assert_clean, no_warning, people, read_visits, saved_by_r, visits
from tsm_jax import limits


@pytest.mark.parametrize(
    "name", ["grouped.rds", "surv_column.rds", "people.csv.gz", "level_null.rds", "clean_people.csv"]
)
def test_tables_of_people_read_as_the_clean_one(name):
    with no_warning():
        data = tsm.read(CASES / name)
    assert_clean(data)
    assert list(data.covariates["smoke"]) == list(people()["smoke"])
    assert ["'y' is not a plain vector" in note for note in data.notes] == [True] * (name == "surv_column.rds")


def test_nested_tables_and_matrices_are_left_out_by_name(tmp_path):
    data = tsm.read(saved_by_r(tmp_path, "x <- people; x$m <- cbind(x$age, 1); x$d <- people[1:2]"))
    assert_clean(data)
    assert "'m', 'd'" in data.notes[0]


@pytest.mark.parametrize("name", ["arrow_date32.parquet", "sas_dtdate9.xpt", "posixct_midnight.rds"])
def test_dated_visits_read_as_the_clean_ones(name):
    with no_warning():
        assert_clean(read_visits(name))


def test_a_date_is_the_local_day(tmp_path):
    with no_warning():
        data = read_visits("posixct_midnight.rds", baseline="entry")
    assert_clean(data)
    assert list(data.covariates["age"]) == list(people()["age"])
    zoned = visits().assign(date=lambda v: v["date"].dt.tz_localize("Pacific/Auckland"))
    zoned.to_parquet(tmp_path / "visits.parquet")
    assert_clean(read_visits(tmp_path / "visits.parquet", baseline="entry"))


@pytest.mark.parametrize(
    ("suffix", "shown_as", "first", "per_year"),
    [
        ("dta", "%tm", 590, 12),
        ("dta", "%tq", 197, 4),
        ("dta", "%th", 99, 2),
        ("dta", "%tw", 2600, 52),
        ("dta", "%tC", 1.6e12, 365.25 * 86_400_000),
        ("dta", "%ty", 2009, 1),
        ("xpt", "YYMMDDN8.", 18_000, 365.25),
        ("xpt", "YYQ6.", 18_000, 365.25),
        ("xpt", "E8601DN10.", 1.6e9, 365.25 * 86_400),
        ("xpt", "DATEAMPM22.2", 1.6e9, 365.25 * 86_400),
        ("sav", "SDATE10", 1.35e10, 365.25 * 86_400),
        ("sav", "DTIME12", 0, 365.25 * 86_400),
        ("por", "ADATE10", 1.35e10, 365.25 * 86_400),
    ],
)
def test_every_calendar_of_the_statistics_packages_gives_years(tmp_path, suffix, shown_as, first, per_year):
    path = tmp_path / f"visits.{suffix}"
    table = pd.DataFrame({"ID": 1.0, "DATE": first + per_year * np.array([0.0, 4, 12]), "RESULT": [1.0, 1, 2]})
    getattr(pyreadstat, f"write_{suffix.replace('xpt', 'xport')}")(table, str(path), variable_format={"DATE": shown_as})
    data = read_visits(path, encoding="utf-8")
    assert (data.left[0], data.right[0]) == (4, 12)


def test_a_far_placeholder_in_a_column_that_is_not_used(tmp_path):
    script = """x <- visits; x$exit <- as.Date("9999-12-31")
        x$closed <- as.POSIXct(c("9999-12-31", "2020-01-01", NA), tz = "Europe/Amsterdam")"""
    assert_clean(read_visits(saved_by_r(tmp_path, script)))


def test_a_format_of_the_users_own_is_no_date(tmp_path):
    table = people()[["left", "right", "state", "age"]].replace(np.inf, np.nan)
    pyreadstat.write_xport(table, str(tmp_path / "a.xpt"), variable_format={"age": "YEARGRP."})
    assert list(tsm.read(tmp_path / "a.xpt").covariates["age"]) == list(table["age"])


def test_declared_missing_text_is_missing_and_labelled_text_is_read():
    from_r, from_spss = (tsm.read(CASES / f"string_missing.{suffix}") for suffix in ("rds", "sav"))
    pd.testing.assert_frame_equal(from_r.to_frame(), from_spss.to_frame())
    smoke = from_r.covariates["smoke"]
    assert smoke.isna().any() and list(smoke.dropna()) == list(people()["smoke"][smoke.notna()].str[0].str.upper())


def test_findings_may_be_labelled_text(tmp_path):
    script = """x <- people; x$state <- structure(c("N", "P", "C")[x$state], labels = c(normal = "N", polyp = "P",
        cancer = "C"), class = c("haven_labelled", "vctrs_vctr", "character"))"""
    assert_clean(tsm.read(saved_by_r(tmp_path, script), states={"normal": 1, "polyp": 2, "cancer": 3}))


@pytest.mark.parametrize("mark", ["#NULL!", "#DIV/0!", "\\N", ".a", "NULL"])
def test_standard_marks_for_missing_are_missing(tmp_path, mark):
    expected = pd.read_csv(CASES / "null_code.csv", keep_default_na=False)["smoke"] == "#NULL!"
    (tmp_path / "a.csv").write_text((CASES / "null_code.csv").read_text().replace("#NULL!", mark))
    assert expected.any() and list(tsm.read(tmp_path / "a.csv").covariates["smoke"].isna()) == list(expected)


def test_a_declared_level_is_a_level_whatever_its_name(tmp_path):
    genotype = tsm.read(CASES / "level_null.rds").covariates["gstm1"]
    assert list(genotype.cat.categories) == ["present", "hetero", "null"] and genotype.notna().all()
    table = people().assign(test=pd.Categorical(np.resize(["NAT", "ELISA", "#N/A", "NAT"], 160)))
    table.to_parquet(tmp_path / "a.parquet")
    assert tsm.read(tmp_path / "a.parquet").covariates["test"].value_counts().to_dict() == {"NAT": 80, "ELISA": 40}


def test_decimals_stored_as_float32_come_back_as_typed():
    doses = np.resize([0.1, 0.3, 25.7], 160)
    assert list(tsm.read(people().assign(dose=doses.astype(np.float32))).covariates["dose"]) == list(doses)


@pytest.mark.parametrize("suffix", ["csv.gz", "txt.bz2", "csv.xz", "zip", "csv"])
def test_packed_text(tmp_path, monkeypatch, suffix):
    content, path = (CASES / "clean_visits.csv").read_bytes(), tmp_path / f"visits.{suffix}"
    if suffix == "zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("export/visits.csv", content)
    else:
        path.write_bytes({"txt.bz2": bz2, "csv.xz": lzma}.get(suffix, gzip).compress(content))
    assert_clean(read_visits(path))
    monkeypatch.setattr(limits, "FILE_BYTES", len(content) - 1)
    with pytest.raises(tsm.DataError, match="the limit is"):
        read_visits(path)


def test_a_packed_file_that_is_cut_or_is_not_text_is_refused(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes((CASES / "people.csv.gz").read_bytes()[:-500])
    (tmp_path / "a.dta.gz").write_bytes(gzip.compress((CASES / "encode_new.dta").read_bytes()))
    for name, message in (("a.csv.gz", "Check that it is whole"), ("a.dta.gz", "Unpack it first")):
        with pytest.raises(tsm.DataError, match=message):
            tsm.read(tmp_path / name)


def test_row_names_of_a_subset_and_of_any_kind(tmp_path):
    table = tsm.read(CASES / "write_table_subset.txt").to_frame()
    expected = people().set_index("id").loc[table["id"]]
    np.testing.assert_allclose(table[["left", "right", "state", "age"]], expected[["left", "right", "state", "age"]])
    people().rename(index="woman {}".format).to_csv(tmp_path / "a.csv", sep=";", index_label=False)
    assert_clean(tsm.read(tmp_path / "a.csv"))
    assert_clean(read_visits(visits().set_index("id")))


@pytest.mark.parametrize("kind", ["polars", "arrow", "pandas on arrow"])
def test_polars_and_arrow_tables(kind):
    order = ["never", "former", "current"]
    table = polars.read_csv(CASES / "clean_visits.csv", try_parse_dates=True).cast({"smoke": polars.Enum(order)})
    if kind != "polars":
        table = pyarrow.table(
            visits().assign(smoke=lambda v: pd.Categorical(v["smoke"], order), date=table["date"].to_list())
        )
    data = read_visits(table.to_pandas(types_mapper=pd.ArrowDtype) if kind == "pandas on arrow" else table)
    assert_clean(data)
    assert list(data.covariates["smoke"].cat.categories) == order
    assert list(data.covariates["smoke"]) == list(people()["smoke"])


def test_a_lazy_table_is_told_to_collect():
    with pytest.raises(tsm.DataError, match=r"collect\(\)"):
        tsm.read(polars.scan_csv(CASES / "clean_people.csv"))

"""Both readers take time through one reader, which is wary of numbers."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.data.cases import CASES, assert_clean, markov, no_warning, people, read_visits, saved_by_r, visits


def dated_people(shown_as=lambda dates: dates):
    table = people()
    entry = pd.to_datetime(table["entry"])
    bounds = {
        name: entry + pd.to_timedelta((365.25 * table[name]).round().replace(np.inf, np.nan), "D")
        for name in ("left", "right")
    }
    return table.assign(**{name: shown_as(dates) for name, dates in (bounds | {"entry": entry}).items()})


@pytest.mark.heavy
def test_the_clean_cohort_has_its_stated_answers():
    for data in (tsm.read(CASES / "clean_people.csv"), read_visits("clean_visits.csv")):
        fit = markov(data)
        assert [*fit.summary()["estimate"], fit.loglik] == pytest.approx([1.5643, 1.0411, -236.013], abs=5e-4)
        assert fit.cif(5, curves="onset")["estimate"][0] == pytest.approx(0.649, abs=5e-4)


@pytest.mark.parametrize(("name", "pattern"), [("dates_yymmdd.csv", "%y%m%d"), ("dates_ddmmyy.csv", "%d%m%y")])
def test_compact_dates_ask_for_their_format(name, pattern):
    for source in (name, pd.read_csv(CASES / name)):  # as numbers, they have lost their leading zeros
        with pytest.raises(tsm.DataError, match=f"look like dates.*date_format.*{pattern}"):
            read_visits(source)
        assert_clean(read_visits(source, date_format=pattern))


@pytest.mark.parametrize("pattern", ["%m%d%y", "%d%m%Y", "%Y%j", "%Y%m%d%H%M%S"])
def test_other_compact_dates_in_either_reader(pattern):
    def as_numbers(dates):
        return dates.dt.strftime(pattern).astype(float)

    for read, table in (
        (read_visits, visits().assign(date=lambda v: as_numbers(v["date"]))),
        (tsm.read, dated_people(as_numbers)),
    ):
        with pytest.raises(tsm.DataError, match="date_format"):
            read(table)
        assert_clean(read(table, date_format=pattern, baseline="entry"))


@pytest.mark.parametrize("pattern", ["%m%Y", "%Y.%m"])
def test_months_as_numbers(pattern):
    table = visits().assign(date=lambda v: v["date"].dt.strftime(pattern).astype(float))
    with pytest.raises(tsm.DataError, match="date_format"):
        read_visits(table)
    assert_clean(read_visits(table, date_format=pattern), atol=31 / 365)


@pytest.mark.parametrize("name", ["people_yyyymmdd.csv", "people_iso.csv"])
def test_dates_in_a_table_of_people_need_a_baseline(name):
    with pytest.raises(tsm.DataError, match=r"holds dates.*baseline=") as caught:
        tsm.read(CASES / name)
    assert len(caught.value.problems) == 1
    with no_warning():
        assert_clean(tsm.read(pd.read_csv(CASES / name).assign(entry=people()["entry"]), baseline="entry"))


@pytest.mark.parametrize(("software", "epoch"), [("excel", "1899-12-30"), ("sas", "1960-01-01"), ("r", "1970-01-01")])
def test_day_numbers_are_announced_and_can_be_read_as_dates(software, epoch):
    def as_serial(dates):
        return (dates - pd.Timestamp(epoch)).dt.days

    table = visits().assign(date=lambda v: as_serial(v["date"]))
    with pytest.warns(tsm.FitWarning, match=f"times are in days.*'{software}'"):
        assert_clean(read_visits(table), unit=365.25, atol=1e-9)
    with pytest.raises(tsm.DataError, match=r"day numbers.*baseline="):
        tsm.read(dated_people(as_serial))
    with no_warning():
        assert_clean(read_visits(table, date_format=software, baseline="entry"))
        assert_clean(tsm.read(dated_people(as_serial), date_format=software, baseline="entry"))
        assert_clean(read_visits(table, date_format="numbers"), unit=365.25)


def test_calendar_years_need_a_baseline_and_seconds_are_announced():
    years = people().assign(left=lambda p: p["left"] + 2005, right=lambda p: p["right"] + 2005)
    with pytest.raises(tsm.DataError, match="calendar years"):
        tsm.read(years)
    with no_warning():
        assert_clean(tsm.read(years, baseline=2005))
    with pytest.warns(tsm.FitWarning, match="count of seconds"):
        read_visits(visits().assign(date=lambda v: (v["date"] - pd.Timestamp(1960, 1, 1)).dt.total_seconds()))


@pytest.mark.parametrize("unit", [1, 12, 365.25, 24 * 365.25, 1e5, 86_400 * 365.25])
def test_whole_numbers_in_any_unit_are_not_taken_for_dates(unit):
    table = people().assign(left=lambda p: np.floor(unit * p["left"]), right=lambda p: np.ceil(unit * p["right"]))
    with no_warning():
        assert list(tsm.read(table).left) == list(table["left"])


def test_a_format_applies_to_text_cells_only(tmp_path):
    assert_clean(read_visits("excel_real_dates.xlsx", date_format="%d/%m/%Y"))
    table = visits()
    typed = table["date"].astype(object).mask(table.index % 3 == 0, table["date"].dt.strftime("%d/%m/%Y"))
    table.assign(date=typed).to_excel(tmp_path / "mixed.xlsx")
    assert_clean(read_visits(tmp_path / "mixed.xlsx", date_format="%d/%m/%Y", baseline="entry"))
    assert_clean(read_visits(table.assign(date=table["date"].dt.date), date_format="%d/%m/%Y"))


def test_dates_that_a_spreadsheet_turned_round_are_refused(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["id", "date", "result"])
    for person, date, result in visits()[["id", "date", "result"]].to_numpy():
        turned = datetime.datetime(date.year, date.day, date.month) if date.day <= 12 else f"{date:%d/%m/%Y}"
        book.active.append([person, turned, result])
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(tsm.DataError, match="swapped their day and month"):
        read_visits(tmp_path / "a.xlsx", date_format="%d/%m/%Y")


@pytest.mark.parametrize("date_format", [None, "%Y-%m-%dT%H:%M:%S%z"])
def test_text_with_an_offset_keeps_its_local_day(date_format):
    def local(dates):
        return dates.dt.tz_localize("Europe/Amsterdam").dt.strftime("%Y-%m-%dT%H:%M:%S%z")

    with no_warning():
        assert_clean(
            read_visits(visits().assign(date=lambda v: local(v["date"])), baseline="entry", date_format=date_format)
        )


def test_midnights_that_were_moved_to_utc_are_put_back_with_a_warning(tmp_path):
    moved = visits().assign(date=lambda v: v["date"].dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC"))
    with pytest.warns(tsm.FitWarning, match=r"'date' seems to be in UTC.*160 more rows"):
        assert_clean(read_visits(moved, baseline="entry"))
    with pytest.warns(tsm.FitWarning, match="'left' seems to be in UTC"):
        in_utc = dated_people(lambda dates: dates - pd.Timedelta(hours=2)).assign(entry=people()["entry"])
        assert_clean(tsm.read(in_utc, baseline="entry"))
    script = """x <- visits; x$entry <- as.Date(x$entry); x$date <- as.POSIXct(x$date, tz = "Europe/London")
        attr(x$date, "tzone") <- NULL"""
    with pytest.warns(tsm.FitWarning, match="seems to be in UTC"):
        assert_clean(read_visits(saved_by_r(tmp_path, script), baseline="entry"))


def test_a_time_of_day_alone_moves_nothing():
    table = visits()
    with no_warning():
        assert_clean(
            read_visits(table.assign(date=table["date"] + pd.to_timedelta(table.index % 24, "h")), baseline="entry")
        )


def test_two_columns_are_compared_at_their_stored_precision(tmp_path):
    table = pd.read_stata(CASES / "float_baseline.dta")
    finer = table.assign(age_visit=table["age_visit"] + 0.0031415)
    table.to_csv(tmp_path / "short.csv", index=False)
    table.astype({"age_entry": float}).to_csv(tmp_path / "long.csv", index=False)
    for source in (
        CASES / "float_baseline.dta",
        tmp_path / "short.csv",
        tmp_path / "long.csv",
        finer.assign(age_entry=finer["age_entry"].astype(float).round(2)),
        finer.assign(age_entry=finer.groupby("id")["age_visit"].transform("min").astype(np.float32)),
    ):
        data = read_visits(source, time="age_visit", baseline="age_entry", prevalent="exclude")
        assert data.flow.set_index("outcome")["count"][["excluded: prevalent", "before baseline"]].tolist() == [12, 0]
        assert set(data.covariates["bmi"]) == {25} and len(data) == 160


def test_bounds_that_differ_only_by_their_storage_are_equal():
    table = people()
    same = table.assign(right=table["right"].where(table["state"] > 1, table["left"]).astype(np.float32))
    assert_clean(tsm.read(same), atol=1e-6)
    with pytest.raises(tsm.DataError, match="equal to 'left'"):
        tsm.read(table.assign(right=table["left"].astype(np.float32)).query("left > 0 and state > 1"))


def test_thousands_marks_ask_for_the_decimal_mark(tmp_path):
    with pytest.raises(tsm.DataError, match=r"'1\.669'.*decimal="):
        read_visits("thousands_dot_tab.txt", time="day")
    assert_clean(read_visits("thousands_dot_tab.txt", time="day", decimal=","), unit=365.25)
    with pytest.raises(tsm.DataError, match=r"1.669, which may also be 1669"):
        read_visits(pd.read_csv(CASES / "thousands_dot_tab.txt", sep="\t"), time="day")

    def marked(values):
        return values.map(lambda value: f"{value:,.0f}".replace(",", "."))

    table = people()
    table.assign(left=marked(365.25 * table["left"]), right=marked(365.25 * table["right"])).to_csv(tmp_path / "a.csv")
    with pytest.raises(tsm.DataError, match="decimal="):
        tsm.read(tmp_path / "a.csv")
    assert_clean(tsm.read(tmp_path / "a.csv", decimal=","), unit=365.25)
    table.assign(income=marked(20 * table["age"])).to_csv(tmp_path / "b.csv")
    with pytest.raises(tsm.DataError, match=r"'income' holds numbers.*decimal="):
        markov(tmp_path / "b.csv", "income")


@pytest.mark.parametrize("written", ["%.3f", "%g"])
def test_three_decimals_are_decimals(tmp_path, written):
    people().round(3).to_csv(tmp_path / "a.txt", sep="\t", float_format=written)
    with no_warning():
        assert_clean(tsm.read(tmp_path / "a.txt"), atol=5e-4)


def test_office_hours_are_local_even_a_day_after_baseline():
    table = visits()
    timed = table["date"] + pd.to_timedelta(8 * 60 + table.index % 240, "m")
    table["entry"] -= pd.Timedelta(days=1)
    with no_warning():
        found, plain = (read_visits(each, baseline="entry") for each in (table.assign(date=timed), table))
    np.testing.assert_array_equal(found.left, plain.left)


@pytest.mark.parametrize(("start", "placeholder"), [(38_000, 0), (2005, 0), (40, 0), (0, -99), (0, -1)])
def test_a_placeholder_below_the_other_visits_is_named(start, placeholder):
    table = visits()
    table["date"] = start + (table["date"] - table["entry"]).dt.days / 365.25
    table.loc[table.index[table["id"].duplicated() & (table["result"] == 1)][::40], "date"] = placeholder
    with pytest.warns(tsm.FitWarning) as caught:
        read_visits(table, date_format="numbers")
    assert any(f"'date' is {placeholder} in" in str(each.message) for each in caught)


@pytest.mark.parametrize(("start", "unit"), [(9000, 365), (16_000.5, 365), (540, 12)])
def test_bounds_that_are_all_far_from_zero_are_a_count_from_an_epoch(start, unit):
    table = people()
    with pytest.raises(tsm.DataError, match="from an epoch"):
        tsm.read(table.assign(left=start + unit * table["left"], right=start + unit * table["right"]))


@pytest.mark.parametrize("pattern", ["%y%m%d", "%y%m"])
def test_leading_zeros_show_that_a_short_campaign_has_dates(pattern):
    rounds = [pd.Timestamp(2004 + year, 9 + person % 2, 1 + person) for person in range(20) for year in range(4)]
    table = pd.DataFrame(
        {"id": np.repeat(range(20), 4), "date": [day.strftime(pattern) for day in rounds], "result": 1}
    )
    with pytest.raises(tsm.DataError, match=f"look like dates.*{pattern!r}"):
        read_visits(table)
    assert read_visits(table, date_format=pattern).left == pytest.approx(3, abs=0.01)


def test_zero_padded_counts_stay_numbers():
    table = pd.DataFrame({"id": 1, "date": [f"{year:04d}" for year in range(13)], "result": 1})
    assert list(read_visits(table).left) == [12]

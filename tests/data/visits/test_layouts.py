"""Visits that do not come as one plain row each: wide tables, enrolment rows, and merged cells."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import tsm_jax as tsm
from tests.data.cases import CASES, assert_clean, markov, no_warning, people, read_visits, visits

REDCAP = {"person": "record_id", "time": "visit_date", "ignore": ["NA"]}
WIDE = {"time": "date_*", "finding": "result_*"}


@pytest.mark.parametrize("baseline", [None, "enrol_date"])
@pytest.mark.heavy
def test_covariates_and_baseline_come_from_the_enrolment_row(baseline):
    with no_warning():
        data = read_visits("redcap_repeat.csv", **REDCAP, baseline=baseline)
    assert_clean(data)
    assert markov(data, "age").summary()["estimate"][1] == pytest.approx(-0.0256, abs=5e-5)
    assert "age, smoke, it is taken from her row with no finding" in data.notes[0]


def test_enrolment_rows_in_any_order_and_with_typed_columns(tmp_path):
    table = pd.read_csv(
        CASES / "redcap_repeat.csv", parse_dates=["enrol_date", "visit_date"], dtype={"smoke": "category"}
    )
    table.sample(frac=1, random_state=0).to_parquet(tmp_path / "a.parquet")
    found = read_visits(tmp_path / "a.parquet", **REDCAP).to_frame().astype({"record_id": int}).sort_values("record_id")
    assert found[["age", "smoke"]].to_numpy().tolist() == people()[["age", "smoke"]].to_numpy().tolist()


def test_a_dated_enrolment_row_counts_but_a_later_visit_does_not_fill_a_gap():
    table = pd.read_csv(CASES / "redcap_repeat.csv")
    table["visit_date"] = table["visit_date"].fillna(table["enrol_date"])
    assert list(read_visits(table, **REDCAP).covariates["age"]) == list(people()["age"])
    table = visits()
    table.loc[0, "age"] = np.nan
    assert np.isnan(read_visits(table).covariates["age"][0])


def test_a_wide_table_by_pattern_or_by_list():
    lists = {role: [f"{name}_{i}" for i in range(1, 6)] for role, name in (("time", "date"), ("finding", "result"))}
    for options in (WIDE, lists, WIDE | {"baseline": "date_1"}):
        with no_warning():
            data = read_visits("wide.csv", **options)
        assert_clean(data)
        assert data.flow.groupby("unit")["count"].sum().to_dict() == {"people": 160, "visits": 429}
    with pytest.raises(tsm.DataError, match=r"give time='date\*'"):
        read_visits("wide.csv")


def test_a_wide_table_with_typed_dates_labels_and_columns_out_of_order(tmp_path):
    table = pd.read_csv(CASES / "wide.csv", parse_dates=[f"date_{i}" for i in range(1, 6)])
    table = table.assign(date_6=np.nan, result_6=np.nan, age=people()["age"])
    table = table[[*table.filter(like="date").columns[::-1], "id", "age", *table.filter(like="result").columns]]
    labels = {f"result_{i}": {1: "normal", 2: "polyp", 3: "cancer"} for i in range(1, 7)}
    pyreadstat.write_sav(table, str(tmp_path / "a.sav"), variable_value_labels=labels)
    data = read_visits(tmp_path / "a.sav", **WIDE, states={"normal": 1, "polyp": 2, "cancer": 3})
    assert_clean(data)
    assert list(data.covariates["age"]) == list(people()["age"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda wide: wide.drop(columns="result_3"), "'date_3' has no partner"),
        (lambda wide: wide.assign(date_2=wide["date_2"].mask(wide["id"] == 7)), r"is empty in row 7 \("),
        (lambda wide: wide.reindex(range(161)).fillna({"id": 161}), r"is empty in row 161 \("),
    ],
)
def test_nothing_in_a_wide_table_is_lost_silently(change, message):
    with pytest.raises(tsm.DataError, match=message):
        read_visits(change(pd.read_csv(CASES / "wide.csv")), **WIDE)


def test_merged_ids_are_refused_with_their_cause(tmp_path):
    visits().assign(id=lambda v: v["id"].mask(v["id"].duplicated())).to_csv(tmp_path / "a.csv")
    for source in ("merged_ids.xlsx", tmp_path / "a.csv"):
        with pytest.raises(tsm.DataError, match=r"merged.*fill the ID down\. Removing these rows would lose") as caught:
            read_visits(source)
        assert len(caught.value.problems) == 1


def test_interval2_coding_is_refused_with_its_cause_and_the_remedy_gives_the_cohort():
    table = pd.read_csv(CASES / "interval2_na_left.csv")
    for source in (CASES / "interval2_na_left.csv", table):
        with pytest.raises(tsm.DataError, match=r"interval2.*put 0\. Do not remove"):
            tsm.read(source)
    assert_clean(tsm.read(table.fillna({"left": 0})))


def test_an_undated_exit_row_fills_nothing():
    table = pd.read_csv(CASES / "redcap_repeat.csv")
    table.loc[table["record_id"] <= 50, "smoke"] = np.nan
    exits = pd.DataFrame({"record_id": table["record_id"].unique(), "smoke": "quit"})
    data = read_visits(pd.concat([table, exits]).sort_values("record_id", kind="stable"), **REDCAP)
    assert data.covariates["smoke"].isna().sum() == 50 and "quit" not in set(data.covariates["smoke"])


def test_a_wide_table_with_a_repeated_id_is_refused():
    table = pd.read_csv(CASES / "wide.csv")
    table.loc[9, "id"] = table["id"][0]
    with pytest.raises(tsm.DataError, match="needs one row for each person, but IDs repeat"):
        read_visits(table, **WIDE)


def test_moving_clinic_is_not_taken_for_a_shared_id():
    table = visits()
    moved = (table["id"] % 8 == 0) & (table.groupby("id").cumcount() > 0)
    with pytest.warns(tsm.FitWarning, match=r"'clinic' changes between visits.*first value is used\.$"):
        assert_clean(read_visits(table.assign(clinic=np.where(moved, "north", "south"))))


def test_a_study_number_and_hpv_66_are_ordinary_columns():
    table = people()
    with no_warning():
        assert_clean(tsm.read(table.assign(study_id=table.index % 2, hpv=np.resize([16, 18, 31, 33, 66], len(table)))))

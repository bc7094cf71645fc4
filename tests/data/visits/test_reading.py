import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.support import data_path, frame

COLUMNS = {"person": "id", "time": "when", "finding": "result"}
STATES = {"normal": 1, "CIN2": 2, "CIN3": 3}
VISITS = pd.DataFrame(
    [
        ("a", 0, "normal", 30), ("a", 2, "normal", 32), ("a", 5, "CIN2", 35),
        ("a", 6, "normal", 36), ("a", 8, "CIN3", 38),
        ("b", 1, "normal", 40), ("b", 4, "CIN3", 43),
        ("c", 0, "normal", 50), ("c", 3, "normal", 53), ("c", 3, "normal", 53), ("c", 4, "died", 54),
        ("d", 0, "normal", 60),
        ("e", 2, "died", 70),
    ],
    columns=["id", "when", "result", "age"],
)  # fmt: skip


def read(visits, **options):
    return tsm.read_visits(visits, **COLUMNS, **{"states": STATES, "ignore": ["died"]} | options)


def people(data):
    return data.to_frame().astype({"id": str}).set_index("id").sort_index().T.to_dict("list")


def flow(data):
    return {(unit, outcome): count for unit, outcome, count in data.flow.to_numpy() if count}


@pytest.mark.parametrize("seed", range(3))
def test_histories_in_any_order_become_people_and_the_counts_add_up(seed):
    with pytest.warns(tsm.FitWarning, match="1 person was excluded: no usable visit"):
        data = read(VISITS.sample(frac=1, random_state=seed))
    assert people(data) == {"a": [2, 5, 2, 30], "b": [0, 3, 3, 40], "c": [3, np.inf, 1, 50], "d": [0, np.inf, 1, 60]}
    assert flow(data) == {
        ("people", "state 1"): 2,
        ("people", "state 2"): 1,
        ("people", "state 3"): 1,
        ("people", "excluded: no usable visit"): 1,
        ("visits", "used"): 8,
        ("visits", "ignored finding"): 2,
        ("visits", "repeated record"): 1,
        ("visits", "after the first abnormal finding"): 2,
    }


def test_cav_visits_give_the_reference_cohort():
    data = tsm.read_visits(data_path("cav_visits"), person="PTNUM", time="years", finding="state", ignore=[4])
    assert [np.sum(data.state == k) for k in (1, 2, 3)] == [397, 185, 40]
    assert data.flow.groupby("unit")["count"].sum().to_dict() == {"people": 622, "visits": 2846}
    table = data.to_frame()
    followed = table[(table["left"] > 0) | (table["state"] > 1)]
    assert len(table) - len(followed) == 58
    np.testing.assert_allclose(
        followed[["left", "right", "state"]], frame("cav")[["left", "right", "state"]], atol=5.1e-5
    )


def test_a_baseline_as_a_number_or_a_column():
    assert people(read(VISITS, baseline=0))["b"][:3] == [1, 4, 3]
    late = read(VISITS.assign(entry=1.5), baseline="entry")
    assert people(late)["a"] == [0.5, 3.5, 2, 32] and people(late)["b"] == [0, 2.5, 3, 43]
    assert flow(late)["visits", "before baseline"] == 4


def test_prevalent_cases_are_excluded_only_on_request_and_counted():
    visits = VISITS.drop(index=5)
    with pytest.raises(tsm.DataError, match=r"1 person is abnormal at their first visit.*: b\. .*prevalent='exclude'"):
        read(visits)
    data = read(visits, prevalent="exclude")
    assert "b" not in people(data) and flow(data)["people", "excluded: prevalent"] == 1
    assert data.flow.groupby("unit")["count"].sum().to_dict() == {"people": 5, "visits": 12}


def dated(pattern, day=13):
    dates = pd.Timestamp(2001, 2, day) + pd.to_timedelta(1461 * VISITS["when"], unit="D")
    return VISITS.assign(when=dates if pattern is None else dates.dt.strftime(pattern))


@pytest.mark.parametrize(
    "pattern",
    [None, "%Y-%m-%d", "%Y-%m-%d %H:%M:%S", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%d%b%Y", "%Y%m%d"],
)
def test_dates_become_years(tmp_path, pattern):
    dated(pattern).to_csv(tmp_path / "visits.csv", index=False)
    for source in (dated(pattern), tmp_path / "visits.csv"):
        assert people(read(source))["a"][:3] == [8, 20, 2]


def test_dates_that_read_both_ways_are_refused_until_the_format_is_given():
    with pytest.raises(tsm.DataError, match=r"day-first or month-first, as in rows 1 .*date_format"):
        read(dated("%d/%m/%Y", day=3))
    assert people(read(dated("%d/%m/%Y", day=3), date_format="%d/%m/%Y"))["a"][:3] == [8, 20, 2]
    with pytest.raises(tsm.DataError, match="no readable date"):
        read(dated("%d/%m/%y"))


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("a", 2, "CIN2", 1), r"two different states at one time in rows 2 .* 14 "),
        (("a", 9, "unclear", 1), "'unclear' in row 14 "),
        (("a", None, "normal", 1), "'when' is empty in row 14 "),
        ((None, 1, "normal", 1), "'id' is empty in row 14 "),
        (("a", 1, None, 1), "'result' is empty in row 14 "),
    ],
)
def test_a_bad_visit_is_named(row, message):
    with pytest.raises(tsm.DataError, match=message):
        read(pd.concat([VISITS, pd.DataFrame([row], columns=VISITS.columns)], ignore_index=True))


def test_ids_are_text(tmp_path):
    (tmp_path / "v.csv").write_text("id,when,result\n007,0,1\n7,0,1\n7,1,2\n")
    assert len(tsm.read_visits(tmp_path / "v.csv", **COLUMNS)) == 2


def two_people(*dates, result=(1, 2, 1, 1)):
    return pd.DataFrame({"id": [1, 1, 2, 2], "when": dates, "result": result})


@pytest.mark.parametrize("placeholder", ["99999999", "9999-12-31", "unknown"])
def test_a_placeholder_date_matters_only_on_a_row_that_is_used(placeholder):
    dates = "20190101", "20230101", "20190301", placeholder
    assert tsm.read_visits(two_people(*dates, result=(1, 2, 1, 4)), **COLUMNS, ignore=[4]).right[0] == 4
    with pytest.raises(tsm.DataError, match="no readable date in row 4 "):
        tsm.read_visits(two_people(*dates), **COLUMNS)


@pytest.mark.parametrize(
    "dates",
    [
        (201911, 202002, 201901, 202001),
        (15112019, 1022020, 3012019, 3012020),
        ("03.2019", "11.2019", "05.2021", "01.2022"),
    ],
)
def test_dates_that_look_like_numbers_are_not_read_as_numbers(dates):
    with pytest.raises(tsm.DataError, match="date_format"):
        tsm.read_visits(two_people(*dates), **COLUMNS)


def test_two_states_on_one_day_conflict_whatever_the_hour():
    with pytest.raises(tsm.DataError, match="two different states"):
        tsm.read_visits(two_people("2019-01-01 08:00", "2019-01-01 09:00", "2019-01-01", "2020-01-01"), **COLUMNS)


def test_one_odd_date_does_not_decide_the_order():
    visits = dated("%d/%m/%Y", day=3)
    visits.loc[0, "when"] = "01/13/2001"
    with pytest.raises(tsm.DataError, match="day-first or month-first"):
        read(visits)


@pytest.mark.parametrize("damaged", ["1.23457E+11", 2.0**60])
def test_ids_that_have_lost_digits_are_refused(damaged):
    with pytest.raises(tsm.DataError, match="lost digits"):
        read(VISITS[:2].assign(id=damaged))


def test_spreadsheet_day_numbers_are_announced_as_days():
    with pytest.warns(tsm.FitWarning, match="times are in days"):
        assert tsm.read_visits(two_people(43466, 43831, 43500, 43900), **COLUMNS).right[0] == 365

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.data.cases import no_warning
from tests.graphs import read
from tsm_jax.data.cohort import history_of

ROWS = pd.DataFrame(
    [
        ("p", 2.0, "CIN2", 1, 30, "yes"),
        ("p", 0.0, "ok", 0, 30, ""),
        ("p", 3.0, "ok", 1, None, "no"),
        ("p", 3.0, "odd", 1, 30, ""),
        ("q", -1.0, "ok", 0, 41, ""),
        ("q", 1.0, "exit", None, None, ""),
        ("q", 2.0, "ok", 0, None, ""),
        ("r", 1.0, "lost", 0, 50, ""),
    ],
    columns=["id", "time", "finding", "smokes", "age0", "biopsy"],
)
OPTIONS = {"states": {"ok": "normal"}, "untested": (), "ends": "exit", "ignore": "lost", "confirmed": "biopsy"}


def test_a_history_goes_on_after_a_finding_and_every_row_is_accounted_for():
    with pytest.warns(tsm.FitWarning, match="1 person was excluded: no usable visit"):
        panel = read(ROWS, either={"odd": ["ok", "CIN2"]}, **OPTIONS)
    table = panel.to_frame()
    assert list(table["time"]) == [0, 2, 3, 3, 1] and list(table["finding"][:4]) == ["normal", "CIN2", "normal", "odd"]
    assert list(table["age0"]) == [30] * 4 + [41] and list(table["smokes"][:4]) == [0, 1, 1, 1]
    assert list(history_of(panel).confirmed) == [False, True, False, False, False]
    assert panel.either == {"odd": ["normal", "CIN2"]} and len(panel) == 2
    visits = panel.flow.query("unit == 'visits'").set_index("outcome")["count"]
    assert visits.sum() == len(ROWS) and visits["before baseline"] == visits["after the end of follow-up"] == 1
    assert list(panel.describe().iloc[0, 2:]) == [2, 0, 0, 1, 1]


def test_dates_wide_tables_and_counts_are_read_as_for_visits():
    wide = pd.DataFrame(
        {"id": [1, 2], "d1": "2020-01-01", "f1": "a", "d2": ["2021-01-01", "2022-01-01"], "f2": ["b", "a"], "n": [3, 4]}
    )
    with no_warning():
        panel = tsm.read_panel(wide, person="id", time=["d1", "d2"], finding=["f1", "f2"], count="n")
    np.testing.assert_allclose(panel.left, [366 / 365.25, 731 / 365.25])
    assert "7 people" in repr(panel)


@pytest.mark.parametrize("reader", [tsm.read_panel, tsm.read_visits])
def test_visits_before_baseline_are_doubted_by_the_people_that_they_stand_for(reader):
    def read_with(early, others):
        rows = [("p", time, finding, early) for time, finding in enumerate("1112", -2)]
        rows += [("q", time, finding, others) for time, finding in enumerate("112")]
        visits = pd.DataFrame(rows, columns=["id", "time", "finding", "n"])
        reader(visits, person="id", time="time", finding="finding", baseline=0, count="n")

    with pytest.warns(tsm.FitWarning, match="180 visits of 90 of the 100 people lie before baseline"):
        read_with(90, 10)
    with no_warning():
        read_with(2, 98)


def test_a_record_that_is_there_twice_is_kept_and_doubted():
    with pytest.warns(tsm.FitWarning, match="1 row repeats another in every column"):
        assert len(read(ROWS.iloc[[0, 1, 1]]).to_frame()) == 3


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"finding": [None, *"aaaaaaa"]}, {}, "'finding' is empty in .*untested="),
        ({"time": [None, *range(7)]}, {}, "'time' is empty"),
        ({}, {"states": {"ok": "a"}, "untested": "ok"}, "two meanings"),
        ({}, {"either": {"odd": ["ok", "CIN2"]}, "ignore": "odd"}, "'odd' is given two meanings"),
        ({}, {"either": {"odd": ["ok", "CIN2"]}, "states": {"odd": "CIN2"}}, "the name 'CIN2', which other findings"),
        ({}, {"states": ["a"]}, "states must map"),
        ({}, {"either": {"odd": "a"}}, "either must map"),
        ({}, {"either": {"odd": iter("ab")}}, "either must map"),
        ({}, {"confirmed": "age0"}, "confirmed needs 1 or true"),
        ({}, {"confirmed": "biopsi"}, "Did you mean 'biopsy'"),
        ({}, {"truncated": True, "untested": "exit"}, "no test there: q"),
        ({}, {"baseline": 10}, "No visit is left"),
    ],
)
def test_what_cannot_be_read_is_refused(change, options, message):
    with pytest.raises(tsm.DataError, match=message):
        read(ROWS.assign(**change), **options)


def test_a_value_from_before_baseline_still_holds_at_baseline():
    rows = pd.DataFrame({"id": 1, "time": [-1, 0, 2], "finding": "a", "x": [0, None, 1], "kind": ["u", None, "v"]})
    assert read(rows).to_frame()[["x", "kind"]].to_numpy().tolist() == [[0, "u"], [1, "v"]]

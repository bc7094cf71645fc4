"""Whole histories: untested rows, prevalent findings, truncation and delayed entry."""

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tsm_jax.data.cohort import history_of, is_truncated, select

ROWS = [
    ("a", 50, "entry", "", 1.0),
    ("a", 52, 1, "film", 1.0),
    ("a", 54, 1, "digital", 1.0),
    ("a", 55, "exit", "", 1.0),
    ("b", 60, 2, "film", 2.0),
    ("b", 60, "exit", "", 2.0),
    ("b", 63, "exit", "", 2.0),
    ("c", 45, "entry", "", np.nan),
    ("c", 46, "lost", "", 3.0),
    ("c", 47, 3, "digital", 3.0),
    ("d", 40, "entry", "", 4.0),
    ("e", 41, 1, "film", 5.0),
]
VISITS = pd.DataFrame(ROWS, columns=["id", "age", "finding", "kind", "z"])


def read(frame=VISITS, **options):
    usual = {"untested": ["entry", "exit"], "ignore": "lost", "prevalent": "keep"}
    return tsm.read_visits(frame, person="id", time="age", finding="finding", **usual | options)


def test_every_row_is_kept_in_order_and_the_flow_adds_up():
    data = read(VISITS.iloc[[3, 1, 0, 2, 6, 5, 4, 7, 8, 9, 10, 11]])
    history = history_of(data)
    assert history.time.tolist() == [0, 2, 4, 5, 0, 0, 2, 0, 0]
    assert history.finding.tolist() == [0, 1, 1, 0, 2, 0, 3, 0, 1]
    assert history.columns["kind"].dropna().tolist() == ["film", "digital", "film", "digital", "film"]
    assert history.columns["age"].dropna().tolist() == [52, 54, 60, 47, 41]
    assert data.to_frame()[["left", "right", "state", "z"]].to_numpy().tolist() == [
        [4, np.inf, 1, 1],
        [0, 0, 2, 2],
        [0, 2, 3, 3],
        [0, np.inf, 1, 4],
        [0, np.inf, 1, 5],
    ]
    counts = data.flow.set_index(["unit", "outcome"])["count"]
    assert (counts["people"].sum(), counts["visits"].sum()) == (5, len(ROWS))
    assert counts["visits"][["used", "untested", "repeated record"]].tolist() == [5, 4, 1]


def test_excluding_the_prevalent_selects_those_tested_at_baseline():
    with pytest.warns(tsm.FitWarning, match="1 person was excluded: prevalent"):
        data = read(prevalent="exclude")
    assert history_of(data).truncated.tolist() == [False, False, False, True] and not is_truncated(data)


def test_truncation_needs_a_negative_first_test_and_survives_selection():
    with pytest.raises(tsm.DataError, match="3 people have a finding first, or no test: b, c, d"):
        read(truncated=True)
    data = read(VISITS[VISITS["id"].isin(["a", "e"])], truncated=True, baseline=40)
    assert is_truncated(data) and history_of(select(data, np.array([False, True]))).time.tolist() == [1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prevalent": "refuse"}, "prevalent='keep'"),
        ({"baseline": 50}, "1 person has a finding before their baseline.*: c"),
        ({"untested": ["entry", "exit", "lost"]}, "two meanings"),
        ({"untested": "entry"}, "untested= "),
        ({"truncated": "no"}, "True or False"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(tsm.DataError, match=message):
        read(**options)


PEOPLE = pd.DataFrame({"left": [52, 60, 30], "right": [None, 63, 41], "state": [1, 2, 3], "joined": [50, 60, 30]})


def test_entry_is_a_negative_test_that_selected_the_person():
    data = tsm.read(PEOPLE, entry="joined", baseline=30)
    history = history_of(data)
    assert history.time.tolist() == [20, 22, 30, 33, 0, 11] and history.finding.tolist() == [1, 1, 1, 2, 0, 3]
    assert history.truncated.tolist() == [True, True, False] and data.to_frame()["entry"].tolist() == [20, 30, 0]


@pytest.mark.parametrize(
    ("joined", "message"), [(53, "'left' is below 'joined' in row 1"), (None, "missing"), (20, "before baseline")]
)
def test_a_bad_entry_is_refused_with_its_row(joined, message):
    with pytest.raises(tsm.DataError, match=message):
        tsm.read(PEOPLE.assign(joined=[joined, 60, 30]), entry="joined", baseline=30)

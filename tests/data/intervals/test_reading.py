"""One row per person: every spelling gives the clean file's result, or a refusal that names the cause."""

import io

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import tsm_jax as tsm
from tsm_jax import limits

CLEAN = "left,right,state,age,site\n0,1.5,2,41.25,Köln\n2.5,Inf,1,38,Gent\n1.25,3,3,52.5,Köln\n0,Inf,1,47,Gent\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(data):
    np.testing.assert_array_equal(data.left, [0, 2.5, 1.25, 0])
    np.testing.assert_array_equal(data.right, [1.5, np.inf, 3, np.inf])
    np.testing.assert_array_equal(data.state, [2, 1, 3, 1])
    age, site = data.covariates.to_numpy().T
    assert list(age) == [41.25, 38, 52.5, 47] and list(site) == ["Köln", "Gent", "Köln", "Gent"]


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, saved_as="utf-8", **options):
        (tmp_path / "cohort.csv").write_bytes(text.encode(saved_as))
        return tsm.read(tmp_path / "cohort.csv", **options)

    return write_and_read


@pytest.mark.parametrize("spelling", ["", "NA", "NaN", ".", "Inf", "inf", "+Inf", "Infinity", "∞", " "])
def test_no_right_bound_in_state_1(read, spelling):
    assert_clean(read(CLEAN.replace("Inf", spelling)))


def with_row_names(header):
    first, *rows = CLEAN.splitlines()
    return "\n".join([header + first, *(f'"{i}",{row}' for i, row in enumerate(rows, 1))])


SPELLINGS = {
    "right equals left": CLEAN.replace("2.5,Inf", "2.5,2.5").replace("0,Inf", "0,0"),
    "BayesTSM names": CLEAN.replace("left,right,state", "L,R,d"),
    "write.csv row names": with_row_names('"",'),
    "write.table row names": with_row_names(""),
    "semicolons and decimal commas": EUROPEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "tabs and decimal commas": EUROPEAN.replace(";", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",", "   "),
    "declared separator": "sep=;\n" + EUROPEAN,
    "title": "Cohort 7, exported 2024\n\n" + CLEAN,
    "numeric title": "Export\n2024\n" + CLEAN,
    "trailing separator in the header": CLEAN.replace("site", "site,"),
    "padded title": "Cohort;;;;\n;;;;\n" + EUROPEAN,
    "empty rows": CLEAN.replace("\n", "\n\n,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "padded and re-cased": CLEAN.replace("left,right,state", " LEFT , Right ,State").replace(",Gent", ", Gent "),
    "states as decimals": CLEAN.replace(",2,", ",2.0,").replace(",1,", ",1.0,"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "scientific": CLEAN.replace("41.25", "4.125E+01"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_spreadsheet_habits(read, name):
    assert_clean(read(SPELLINGS[name]))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    assert_clean(read(EUROPEAN, encoding))


def test_a_guessed_code_page_is_announced_and_can_be_overridden(read):
    with pytest.warns(tsm.FitWarning, match="Windows-1252"):
        read(CLEAN, "cp1252")
    assert "Łódź" in set(read(CLEAN.replace("Gent", "Łódź"), "cp1250", encoding="cp1250").covariates["site"])


def test_labelled_states_and_other_column_names(read):
    text = (
        CLEAN.replace(",2,", ",CIN2,")
        .replace(",1,", ",hpv+,")
        .replace("3,3,", "3,CIN3+,")
        .replace("left,right,state", "a,b,c")
    )
    assert_clean(read(text, left="a", right="b", state="c", states={"HPV+": 1, "CIN2": 2, "CIN3+": 3}))


def test_numbers_that_could_be_thousands_are_not_guessed(read):
    text = "left;right;state\n1.250;13.000;2\n0;365;3\n"
    with pytest.raises(tsm.DataError, match=r"row 1 \(line 2: '1.250'\).*decimal"):
        read(text)
    assert read(text, decimal=",").right[0] == 13_000 and read(text, decimal=".").right[0] == 13
    assert read('left,right,state\n"1,250.5","13,000",2\n', decimal=".").right[0] == 13_000


def test_a_column_of_codes_does_not_decide_the_decimal_mark(read):
    with pytest.raises(tsm.DataError, match="decimal"):
        read("left;right;state;icd\n0;1,250;2;180.9\n1,125;2,375;3;233.1\n")
    assert list(read('left,right,state,types\n0,2,2,"16,18"\n').covariates["types"]) == ["16,18"]


def test_nullable_boolean_and_categorical_columns():
    people = pd.DataFrame(
        {
            "left": pd.array([0, 2, 1], "Int64"),
            "right": pd.array([1.5, None, 3], "Float64"),
            "state": pd.Categorical([2, 1, 3]),
            "smoker": pd.array([True, False, None], "boolean"),
            "dose": pd.Categorical(["low", "high", "low"], ["low", "mid", "high"]),
        }
    )
    data = tsm.read(people)
    assert list(data.right) == [1.5, np.inf, 3] and list(data.state) == [2, 1, 3]
    np.testing.assert_array_equal(data.covariates["smoker"], [1, 0, np.nan])
    assert list(data.covariates["dose"].cat.categories) == ["low", "high"]
    assert people["right"].isna().sum() == 1, "the caller's frame is left alone"


def test_people_with_no_follow_up_are_kept_and_counted(read):
    table = read(CLEAN).describe().set_index(["variable", "statistic"])
    assert list(table.loc["people", "count"]) == [4, 2, 1, 1]
    assert list(table.loc["people", "without follow-up"]) == [1, 1, 0, 0]
    assert list(table.loc["age", "mean"]) == [44.6875, 42.5, 41.25, 52.5]
    assert list(table.loc["site", "% Gent"]) == [50, 100, 0, 0]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("-1,2,2", "'left' is negative"),
        ("3,2,2", "'right' is below 'left'"),
        ("3,2,1", "'right' is below 'left'"),
        ("1,,3", "no finite 'right'"),
        ("1,Inf,2", "no finite 'right'"),
        ("2,2,2", "equal to 'left'"),
        ("1,4,1", "State 1 has a finite 'right'"),
        (",4,2", "'left' is missing"),
        ("1,2,0", "has '0'"),
        ("1,2,4", "has '4'"),
        ("1,2,2.5", "has '2.5'"),
        ("1,2,", "'state' is empty"),
        ("1,soon,2", "not a number"),
        ("1,soon,1", "not a number"),
    ],
)
def test_a_bad_row_is_named_with_its_cause(read, row, message):
    with pytest.raises(tsm.DataError, match=rf"{message}.* row 5 \(line 6") as caught:
        read(f"{CLEAN}{row},50,Gent\n")
    assert len(caught.value.problems) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("left,right,state\n", "empty"),
        ("0,1,2\n1,2,3\n", "Add a header"),
        (CLEAN.replace("state", "stat"), "Did you mean 'stat'"),
        (CLEAN.replace("site", "age"), "More than one column"),
        (CLEAN + "left,right,state,age,site,lab\n0,1,2,3,a,b\n", "Line 6 has 6 cells"),
        ("0,1,2,30,Gent\n" + CLEAN, "above the header"),
        (CLEAN + "Total: 4 people\n", "Line 6 has 1 cells"),
        (CLEAN.replace("41.25", "41,25"), "Line 2 has 6 cells"),
        (CLEAN.replace("Köln", '"Köln', 1), "quotation mark"),
        ("\x00\x01\x02binary data with a NUL", "not text"),
    ],
)
def test_a_bad_file_is_refused(read, text, message):
    with pytest.raises(tsm.DataError, match=message):
        read(text)


def test_all_problems_are_listed_at_once(read):
    with pytest.raises(tsm.DataError, match="3 problems"):
        read(CLEAN + "-1,2,2,1,a\n1,2,7,1,a\n1,4,1,1,a\n")


@pytest.mark.parametrize("thing", [None, 3, [1, 2], {"left": [0]}, np.ones((2, 3)), io.StringIO(CLEAN)])
def test_the_wrong_kind_of_object(thing):
    with pytest.raises(tsm.DataError, match="path or a pandas DataFrame"):
        tsm.read(thing)


@pytest.mark.parametrize(("limit", "value"), [("FILE_BYTES", 10), ("ROWS", 3), ("TABLE_CELLS", 10), ("PEOPLE", 3)])
def test_limits(read, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(tsm.DataError, match="the limit is"):
        read(CLEAN)


CELLS = st.sampled_from(
    ["0", "1", "2", "3", "2.5", "2,5", "-1", "", "NA", "Inf", "1e999", "x", '"', "1.000", "∞", "\t", "True"]
)
TABLES = st.builds(
    lambda separator, rows: "\n".join(separator.join(row) for row in [["left", "right", "state"], *rows]).encode(),
    st.sampled_from(",;\t"),
    st.lists(st.lists(CELLS, min_size=2, max_size=4), max_size=3),
)


@settings(max_examples=400)
@given(content=TABLES | st.binary(max_size=60))
def test_the_reader_returns_valid_data_or_raises_data_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "fuzz.csv"
    path.write_bytes(content)
    try:
        data = tsm.read(path)
    except tsm.DataError as error:
        assert error.__cause__ is None, "a deliberate refusal, not a crash caught by the safety net"
        return
    assert len(data) and np.all((data.left >= 0) & (data.right > data.left)) and set(data.state) <= {1, 2, 3}
    assert np.array_equal(np.isinf(data.right), data.state == 1)


@pytest.mark.parametrize(("states", "message"), [({"a": 2, "A": 3}, "two meanings"), ({1: ["a"]}, "must map")])
def test_a_bad_mapping_is_refused(read, states, message):
    with pytest.raises(tsm.DataError, match=message):
        read(CLEAN, states=states)


def test_one_stray_byte_does_not_garble_every_label(tmp_path):
    (tmp_path / "a.csv").write_bytes(CLEAN.encode() + "0,1,2,3,Liège".encode("cp1252"))
    with pytest.raises(tsm.DataError, match="another encoding on line 6"):
        tsm.read(tmp_path / "a.csv")

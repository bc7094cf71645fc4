"""A registry's extracts as they come. The right values are from separate likelihoods."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import tsm_jax as tsm
from tests.data.cases import REGISTRY, no_warning
from tsm_jax.cli.main import main
from tsm_jax.data.cohort import history_of
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions

STATES = {"negative": 1, "screen_cancer": 2, "interval_cancer": 3}
USUAL = {"person": "id", "time": "age", "finding": "finding", "baseline": 40, "states": STATES, "untested": ["exit"]}
ENDED = {"untested": [], "ends": ["exit"]}


def table(name):
    return pd.read_csv(REGISTRY / f"{name}.csv")


def read(source, **options):
    return tsm.read_visits(REGISTRY / f"{source}.csv" if isinstance(source, str) else source, **USUAL | options)


def breast(formula=None):
    laws = tsm.AFT("exponential"), tsm.AFT("exponential")
    return tsm.Model(*laws, test_sensitivity=tsm.Probability(formula), symptomatic=True)


def estimates(data, formula=None, at=(None,)):
    """The mean sojourn time, and the sensitivities."""
    with no_warning():
        fit = tsm.fit_ml(breast(formula), data, starts=1)
    return [np.exp(fit.summary()["estimate"][1]), *(fit.probabilities(at=each)["estimate"][0] for each in at)]


def rows_of(data):
    history = history_of(data)
    return np.column_stack([history.person, history.time, history.finding])


def assert_as_clean(data):
    np.testing.assert_allclose(rows_of(data), rows_of(read("visits_clean")), atol=1e-9)


def counts(data, unit="visits"):
    return data.flow[data.flow["unit"] == unit].set_index("outcome")["count"]


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("name", "options", "right"),
    [
        ("visits_clean", {}, [4.12, 0.66]),
        ("screens_after_exit", ENDED, [2.70, 0.73]),
        ("first_test_negative", {"truncated": True}, [3.99, 0.69]),
    ],
)
def test_the_remedies_give_the_right_estimates(name, options, right):
    with no_warning():
        np.testing.assert_allclose(estimates(read(name, **options)), right, atol=0.006)


def test_rows_after_an_end_are_warned_of_by_its_name_or_its_place():
    with pytest.warns(tsm.FitWarning, match=r"1,084 of the 1,500 people have rows after 'exit'.*ends="):
        read("screens_after_exit")
    with pytest.warns(tsm.FitWarning, match="rows after 'X'"):
        read(table("screens_after_exit").replace("exit", "X"), untested="X")
    assert counts(read("screens_after_exit", **ENDED)).sum() == len(table("screens_after_exit"))


@pytest.mark.parametrize("undeclared", [{"untested": ["exit", "died"]}, {"ignore": "died"}])
def test_a_study_end_may_follow_a_death(undeclared):
    clean = table("visits_clean")
    dead = clean[clean["finding"] == "exit"][::10]
    clean.loc[dead.index, "finding"] = "died"
    extract = pd.concat([clean, dead.assign(age=80)])
    with pytest.warns(tsm.FitWarning, match="93 of the 1,200 people have rows after 'died'"):
        read(extract, **undeclared)
    with no_warning():
        data = read(extract, untested=[], ends=["exit", "died"])
    assert_as_clean(data)
    assert counts(data)["after the end of follow-up"] == 93


def test_a_missed_appointment_ends_nothing():
    clean = table("visits_clean")
    missed = clean[clean["finding"] == "negative"][::7].assign(finding="no show", age=lambda rows: rows["age"] + 0.01)
    with no_warning():
        assert counts(read(pd.concat([clean, missed]), untested=["exit", "no show"]))["untested"] == 926 + len(missed)


@pytest.mark.heavy
def test_two_tests_on_one_day_have_a_sensitivity_each(tmp_path):
    data = read("cotests", test="test")
    found = estimates(data, "test", [{"test": "exam"}, {"test": "imaging"}])
    np.testing.assert_allclose(found, [2.84, 0.38, 0.72], atol=0.006)
    assert counts(data)["repeated record"] == 0
    shuffled = read(table("cotests").sample(frac=1, random_state=0), test="test")
    np.testing.assert_allclose(estimates(shuffled, "test", [{"test": "exam"}, {"test": "imaging"}]), found, rtol=1e-3)


def test_two_tests_on_one_day_are_never_merged_silently():
    with pytest.raises(tsm.DataError, match=r"two different states at one time.*test= \(--test\)"):
        read("cotests")
    both = table("cotests")
    worst = both["finding"].map(STATES).groupby([both["id"], both["age"]]).transform("max")
    with pytest.warns(tsm.FitWarning, match=r"4,147 records repeat.*keep every one of them and give test='test'"):
        by_hand = read(both[~(both["finding"].map(STATES) < worst)])
    merged = read(both.drop(columns="test"), ties="worst")
    np.testing.assert_array_equal(rows_of(merged), rows_of(by_hand))
    graded_twice = pd.DataFrame({"id": 1, "age": 50, "finding": [*STATES][1:], "test": ["a", "b"]})
    with pytest.raises(tsm.DataError, match="two different states"):
        read(graded_twice, test="test")


@pytest.mark.heavy
def test_whole_years_are_read_in_order():
    with pytest.raises(tsm.DataError, match="ties='ordered'"):
        read("whole_years")
    data = read("whole_years", ties="ordered", **ENDED)
    np.testing.assert_array_equal(rows_of(data)[:, [0, 2]], rows_of(read("visits_clean"))[:, [0, 2]])
    with no_warning():
        rounded, exact = (tsm.fit_ml(breast(), each, starts=1).summary() for each in (data, read("visits_clean")))
    assert np.all(np.abs(rounded["estimate"] - exact["estimate"]) < 0.5 * exact["se"])  # rounding is noise of its own


def test_dates_that_stand_for_their_month_tie_too():
    months = pd.to_datetime(["2010-01-15", "2012-03-15", "2012-03-15", "2012-03-15"])
    rows = pd.DataFrame({"id": 1, "age": months, "finding": ["negative", "exit", "interval_cancer", "negative"]})
    data = read(rows, baseline=None, ties="ordered", **ENDED)
    assert data.state == 3 and data.right - data.left == pytest.approx(1 / 36)


WIDE = {"time": "scr_age*", "finding": "scr_res*"}
EVENTS = {"dx_age": "interval_cancer", "exit_age": "exit"}


def test_diagnosis_and_exit_may_have_columns_of_their_own():
    with no_warning():
        data = read("dx_in_own_column", **WIDE, events=EVENTS)
    assert_as_clean(data)
    assert counts(data)["joined to its screen"] == 193 and list(data.covariates) == ["id"]
    assert counts(data).sum() == 4097 + 193 + table("dx_in_own_column")[list(EVENTS)].count().sum()


@pytest.mark.parametrize("code", [0, -9, 99, 999])
def test_a_code_for_no_event_is_not_an_event(code):
    with pytest.raises(tsm.DataError, match=rf"'dx_age' is {code} in rows 1 .* If that means no event, blank it"):
        read(table("dx_in_own_column").fillna({"dx_age": code}), **WIDE, events=EVENTS)


def screens_and_registry():
    clean = table("visits_clean").assign(dense=lambda rows: rows["id"] % 2)
    return clean[clean["finding"].isin(["negative", "screen_cancer"])], table("dx_in_own_column")[["id", *EVENTS]]


def test_events_may_be_repeated_on_each_row_or_stand_in_a_linked_table(tmp_path):
    screens, registry = screens_and_registry()
    long = registry.melt("id", var_name="finding", value_name="age").dropna().replace({"finding": EVENTS})
    registry.to_csv(tmp_path / "registry.csv", index=False)
    with no_warning():
        forms = [
            read(screens.merge(registry), events=EVENTS),
            read(screens, linked=tmp_path / "registry.csv", events=EVENTS),
            read(
                screens.merge(registry[["id", "exit_age"]]), linked=registry[["id", "dx_age"]].dropna(), events=EVENTS
            ),
            read(screens, linked=long),
        ]
    for data in forms:
        assert_as_clean(data)
        np.testing.assert_array_equal(data.covariates["dense"], np.arange(1, 1201) % 2)


def test_linked_dates_may_be_text_and_strangers_are_counted():
    screens = pd.DataFrame({"id": [1, 2], "age": pd.to_datetime(["2010-01-01"] * 2), "finding": "negative"})
    registry = pd.DataFrame({"id": [2, 1, 9], "dx": ["2011-01-01", None, "2012-01-01"], "end": "2014-01-01"})
    options = {"baseline": None, "events": {"dx": "interval_cancer", "end": "exit"}}
    with pytest.warns(tsm.FitWarning, match="1 person was excluded: only in the linked table"):
        data = read(screens, linked=registry, **options)
    np.testing.assert_allclose(rows_of(data), [[0, 0, 1], [0, 4, 0], [1, 0, 1], [1, 365 / 365.25, 3]])
    assert (counts(data, "people").sum(), counts(data).sum()) == (3, 7)
    with pytest.raises(tsm.DataError, match="Nobody in the linked table has a visit"):
        read(screens, linked=registry.assign(id=["02", "01", "09"]), **options)
    with pytest.raises(tsm.DataError, match=r"no readable date in row 1 \(index 0 of the linked table"):
        read(screens, linked=registry.assign(dx=["soon", None, None]), **options)


def test_an_entry_is_a_persons_first_row():
    rows = pd.DataFrame({"id": [1, 2], "age": [52, 55], "finding": [*STATES][::2], "joined": [50, 51], "z": [7, 8]})
    data = read(rows, entry="joined")
    np.testing.assert_array_equal(rows_of(data), [[0, 10, 0], [0, 12, 1], [1, 11, 0], [1, 15, 3]])
    assert list(data.covariates["z"]) == [7, 8]
    with pytest.raises(tsm.DataError, match="1 person has rows before their entry: 2"):
        read(rows.assign(joined=[50, 56]), entry="joined")


RECALLS = {"positive": ["recall"], "window": 0.13}


def test_a_diagnosis_is_joined_to_the_screen_that_led_to_it():
    as_negative = {"states": STATES | {"recall": 1}}
    with pytest.warns(tsm.FitWarning, match=r"193 of 193 findings of state 2 follow a negative test.*window="):
        read("diagnosis_after_recall", **as_negative)
    for options in (RECALLS, as_negative | {"window": 0.25}):
        with no_warning():
            assert_as_clean(data := read("diagnosis_after_recall", **options))
        assert counts(data)["joined to its screen"] == 193 and counts(data).sum() == 5490
    with pytest.warns(tsm.FitWarning, match="window is 90, and tests are usually 2 apart"):
        read("diagnosis_after_recall", **RECALLS | {"window": 90})
    with pytest.warns(tsm.FitWarning, match="findings of state 2 follow a negative test"):
        read("diagnosis_after_recall", **RECALLS | {"window": 0.07})


def test_a_registry_that_does_not_say_how_a_cancer_was_found():
    rows = table("diagnosis_after_recall").replace({"screen_cancer": "cancer", "interval_cancer": "cancer"})
    options = {"states": {"negative": 1, "cancer": 3}, "window": 0.13}
    with pytest.warns(tsm.FitWarning, match="findings of state 3 follow a negative test"):
        read(rows, states={"negative": 1, "recall": 1, "cancer": 3})
    assert_as_clean(read(rows, positive={"recall": 2}, **options))
    with pytest.raises(tsm.DataError, match="193 positive screens took state 3"):
        bind(breast(), read(rows, positive="recall", **options))
    (doubt,) = cautions(*bind(breast(), read("diagnosis_after_recall", positive="recall", window=0.25)))
    assert "1 positive screens took state 3" in doubt


def test_a_cohort_of_negative_first_tests_is_named_as_truncated():
    (doubt,) = cautions(*bind(breast(), read("first_test_negative")))
    assert "first tests after baseline are negative" in doubt and "truncated=True" in doubt
    visits = tsm.simulate("mammography", n=4000)
    enrolled = visits[visits.groupby("id")["finding"].transform("first") == "1"]
    for rows, expected in ((visits, 0), (enrolled, 1)):
        assert len(cautions(*bind(breast(), tsm.read(rows)))) == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"positive": "recall"}, "positive needs window="),
        ({"window": -1}, "window must be"),
        ({"events": ["dx"]}, "events must map columns"),
        ({"events": {"dx": "exit"}}, "Unknown column 'dx'"),
        ({"ties": "first"}, "Unknown ties option"),
        ({"interval_censored": "screen_cancer"}, "interval_censored is for symptoms"),
        ({"linked": pd.DataFrame({"id": [1], "dx": [60]})}, "events= to name its columns"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tsm.DataError, match=message):
        read("visits_clean", **options)


def test_the_command_takes_a_registry(tmp_path):
    screens = table("diagnosis_after_recall").query("finding in ['negative', 'recall']")
    screens.to_csv(tmp_path / "screens.csv", index=False)
    table("diagnosis_after_recall").drop(screens.index).to_csv(tmp_path / "registry.csv", index=False)
    flags = "--person id --time age --finding finding --baseline 40 --ends exit --positive recall=2 --window 0.13"
    flags += " --states negative=1,screen_cancer=3,interval_cancer=3 --symptomatic"
    paths = [str(tmp_path / "screens.csv"), "--linked", str(tmp_path / "registry.csv")]
    result = CliRunner().invoke(main, ["check", *paths, *flags.split()])
    assert "No problems" in result.stderr and "joined to its screen 193" in " ".join(result.stdout.split())

"""Checks on the cohort that was read: they warn with counts, and a clean file stays quiet."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.data.cases import CASES, assert_clean, no_warning, people, read_visits, visits
from tests.support import MODELS, ROOT, data_path
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions
from tsm_jax.model.simulation.built_in import BUILT_IN
from tsm_jax.model.simulation.loading import load_scenario


def cautions_for(formula, data):
    return cautions(*bind(tsm.Model(tsm.AFT("weibull", formula), tsm.AFT("weibull")), tsm.read(data)))


def test_stretches_between_visits_get_a_remedy_that_gives_the_right_cohort():
    with pytest.raises(tsm.DataError, match=r"269 rows hold only 160 different values of 'id'.*time='tstop'") as caught:
        tsm.read(CASES / "start_stop.csv", left="tstart", right="tstop")
    assert "leave 'tstop' empty" not in str(caught.value)
    assert_clean(read_visits("start_stop.csv", time="tstop", finding="state", baseline=0))


@pytest.mark.parametrize("name", ["id", "Patient ID", "vrouw"])
def test_repeated_ids_in_a_table_of_people(name):
    table = pd.read_csv(CASES / "start_stop_after_remedy.csv").rename(columns={"id": name})
    with pytest.warns(tsm.FitWarning, match=f"269 rows hold only 160 different values of '{name}'.*keep only the last"):
        tsm.read(table)
    with no_warning():
        assert_clean(tsm.read(table.drop_duplicates(name, keep="last")))


def test_columns_that_repeat_for_good_reasons_are_no_ids():
    table = people().assign(id=lambda p: p.groupby("site").cumcount(), clinic_id=np.arange(160) // 3)
    with no_warning():
        tsm.read(table.sort_values(["age", "state"]))


def test_a_column_of_counts():
    table = pd.read_csv(CASES / "count_column.csv")
    for source in (CASES / "count_column.csv", table.rename(columns={"count": "N"})):
        with pytest.warns(tsm.FitWarning, match=rf"39 rows {table['count'].sum()} people.*give count="):
            tsm.read(source)
    with pytest.warns(tsm.FitWarning, match="'freq' looks like a count"):
        read_visits(visits().assign(freq=lambda v: 1 + v["id"] % 4))
    with no_warning():
        tsm.read(table.loc[table.index.repeat(table["count"])])
        tsm.read(people().assign(n=np.arange(1, 161), weight=people()["age"] + 20))


def test_ids_per_centre():
    with pytest.warns(tsm.FitWarning, match=r"'site' changes between visits.*person=\['site', 'id'\]"):
        assert len(read_visits("ids_per_centre.csv")) == 55
    with pytest.warns(tsm.FitWarning, match=r"'ziekenhuis' changes.*share an ID"):
        read_visits(pd.read_csv(CASES / "ids_per_centre.csv").rename(columns={"site": "ziekenhuis"}))
    for person in (["site", "id"], "site,id"):
        with no_warning():
            data = read_visits("ids_per_centre.csv", person=person)
        assert len(data) == 157 and list(data.covariates) == ["id", "site"]
    table = visits().assign(id=lambda v: v.groupby("site")["id"].rank("dense"))
    assert_clean(read_visits(table, person=["site", "id"]))


@pytest.mark.parametrize(
    "shorten", [lambda ids: (20_000_000 + ids).astype(np.float32), lambda ids: (10**16 + ids // 2 * 100).astype(str)]
)
def test_ids_that_are_short_of_digits(shorten):
    table = visits().assign(id=lambda v: shorten(v["id"]), date=lambda v: v["date"] + pd.to_timedelta(v.index, "D"))
    with pytest.warns(tsm.FitWarning, match="may have lost digits"):
        read_visits(table)


def test_codes_for_missing_in_a_covariate():
    with pytest.warns(tsm.FitWarning, match="'age' is 999 for 4 of 160 people, and 30 to"):
        data = tsm.read(CASES / "age_999.csv")
    assert cautions_for("age", data) == []  # it has been said
    for column, code in (("age", -9), ("age", -1), ("age", 8888), ("site", 9), ("site", 99)):
        table = visits()
        table.loc[table["id"] <= 60, column] = code
        with pytest.warns(tsm.FitWarning, match=f"'{column}' is {code} for (60 of 160 people|165 of 429 rows)"):
            read_visits(table)


def test_a_covariate_far_outside_the_rest_matters_once_it_is_used():
    table = people().assign(age=lambda p: p["age"].mask(p["id"] == 3, 5500))
    with no_warning():
        data = tsm.read(table)
    assert "age is 5500 for 1 of 160 people" in cautions_for("age", data)[0]
    assert cautions_for("site", data) == cautions_for("log(age)", data) == []


def test_a_level_that_means_missing_is_named():
    table = people().assign(smoke=lambda p: p["smoke"].mask(p["id"] <= 12, "Unknown"))
    assert (
        "'Unknown' of smoke is fitted as a group of its own.\nHow much: It has 12 people"
        in cautions_for("smoke", table)[0]
    )


def test_placeholders_in_time():
    with pytest.warns(tsm.FitWarning, match=r"Follow-up is .* for 3 of 160 people.*person 2\).*placeholders"):
        read_visits("placeholder_2099.csv")
    with pytest.warns(tsm.FitWarning, match="Follow-up is 99 for 62 of 160 people"):
        tsm.read(people().assign(left=lambda p: p["left"].mask(p["state"] == 1, 99)))
    table = visits()
    last_negative = ~table["id"].duplicated(keep="last") & (table["result"] == 1) & table["id"].duplicated()
    with pytest.warns(tsm.FitWarning, match=f"far from all others in {last_negative.sum()} rows.*2099-12-31"):
        read_visits(table.assign(date=table["date"].mask(last_negative, pd.Timestamp(2099, 12, 31))))


def test_a_zero_date_as_baseline():
    with pytest.warns(tsm.FitWarning, match=r"'entry' has a date far from all others.*1970-01-01"):
        read_visits(visits().assign(entry=lambda v: v["entry"].mask(v["site"] == 1, "1970-01-01")), baseline="entry")


def test_one_early_round_and_one_late_are_no_placeholder():
    jitter = np.random.default_rng(0).uniform(0.95, 1.05, 160)
    early = np.arange(160) < 50
    with no_warning():
        tsm.read(
            pd.DataFrame(
                {"left": ~early * 5 * jitter, "right": np.where(early, jitter / 2, np.inf), "state": 1 + early}
            )
        )


def test_many_visits_before_baseline():
    with pytest.warns(tsm.FitWarning, match=r"160 visits of 160 of the 160 people lie before baseline.*by 1 days"):
        read_visits(visits().assign(entry=lambda v: v["entry"] + pd.Timedelta(days=1)), baseline="entry")
    with no_warning():
        read_visits(
            visits().assign(entry=lambda v: v["entry"] + pd.to_timedelta(1 * (v["id"] < 4), "D")), baseline="entry"
        )


def test_a_covariate_that_changes_says_that_the_first_value_is_used():
    table = visits()
    later = table["id"].duplicated()
    with pytest.warns(tsm.FitWarning, match=r"'smoke' changes between visits for 12 of the 160 people.*first value"):
        data = read_visits(table.assign(smoke=table["smoke"].mask(later & (table["id"] <= 12), "quit")))
    assert list(data.covariates["smoke"]) == list(people()["smoke"]) and cautions_for("smoke", data) == []
    with no_warning():  # a measurement at each visit matters only if the model uses it, and age is meant to change
        data = read_visits(table.assign(bmi=25 + table.index % 7))
    assert "(day, age, bmi), each person's first value is used" in data.notes[0]
    assert "bmi changes between visits for 160 people" in cautions_for("bmi", data)[0]
    assert cautions_for("age", data) == []


@pytest.mark.parametrize("name", [*MODELS, *BUILT_IN])
def test_the_sample_cohorts_stay_quiet(name):
    with no_warning():
        data = tsm.read(tsm.simulate(name) if name in BUILT_IN else data_path(name))
    columns = list(data.covariates.columns.drop("id", errors="ignore"))
    model = load_scenario(name).model() if name in BUILT_IN else tsm.Model(tsm.AFT("weibull"), tsm.AFT("weibull"))
    if isinstance(model, tsm.Model):
        model = replace(model, onset=tsm.AFT("weibull", columns))
    assert data.notes == () and cautions(*bind(model, data)) == []


@pytest.mark.parametrize("name", ["tutorial", "cav_visits", "clean"])
def test_the_sample_visits_stay_quiet(name):
    with no_warning():
        if name == "tutorial":
            states = {"normal": 1, "CIN2": 2, "CIN3+": 3}
            data = read_visits(ROOT / "docs" / "synthetic-visits.csv", states=states, ignore=["inadequate"])
        elif name == "cav_visits":
            data = tsm.read_visits(data_path(name), person="PTNUM", time="years", finding="state", ignore=[4])
        else:
            data = read_visits("clean_visits.csv", baseline="entry")
    assert cautions_for("age", data) == []


@pytest.mark.parametrize("seed", range(10))
def test_ordinary_covariates_stay_quiet(seed):
    rng = np.random.default_rng(seed)
    columns = {
        "psa": rng.lognormal(0, 1, 160).round(1),
        "parity": rng.poisson(2, 160),
        "pack_years": np.where(rng.random(160) < 0.8, 0, rng.integers(10, 100, 160)),
        "old_age": rng.integers(50, 100, 160),
        "score": rng.integers(-1, 2, 160),
        "change": rng.integers(-9, 10, 160),
        "weight": rng.normal(75, 12, 160).round(),
    }
    with no_warning():
        assert cautions_for(list(columns), people().assign(**columns)) == []

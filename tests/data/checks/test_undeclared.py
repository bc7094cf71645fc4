"""Designs that must stay whole, and columns that nobody declared. The right values are from separate likelihoods."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import tsm_jax as tsm
from tests.data.cases import REGISTRY, assert_clean, no_warning, people, read_visits, visits
from tsm_jax.cli.main import main
from tsm_jax.data.cohort import history_of, survey_of
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions

DESIGN = {"weights": "wt", "cluster": ["stratum", "psu"], "strata": "stratum"}
SMOKING = tsm.Model(tsm.AFT("weibull", "smoker"), None)


def table(name):
    return pd.read_csv(REGISTRY / f"{name}.csv")


def effect(data, **options):
    return tsm.fit_ml(SMOKING, data, starts=1, **options).summary().iloc[1][["estimate", "se"]].to_numpy(float)


@pytest.mark.heavy
def test_counts_given_as_weights_and_weights_not_given():
    with pytest.warns(tsm.FitWarning, match=r"weights in 'n' look like counts.*count='n'"):
        tsm.read(table("frequency_table"), weights="n")
    assert effect(tsm.read(table("frequency_table"), count="n"))[1] == pytest.approx(0.036, abs=5e-4)
    with pytest.warns(tsm.FitWarning, match=r"'samp\.weight' looks like a sampling weight"):
        tsm.read(table("weight_not_named"))
    with no_warning():
        fit = tsm.fit_ml(SMOKING, tsm.read(table("weight_not_named"), weights="samp.weight"), starts=1)
    assert fit.cif(5)["estimate"].item() == pytest.approx(0.405, abs=5e-4)


def test_a_vague_name_needs_more_than_its_name():
    sampled, rng = table("weight_not_named").rename(columns={"samp.weight": "w"}), np.random.default_rng(0)
    for rows in (sampled, table("survey_lonely")):
        with pytest.warns(tsm.FitWarning, match="looks like a sampling weight"):
            tsm.read(rows)
    measured = sampled.drop(columns=["id", "w"]).assign(age=rng.normal(60, 8, len(sampled)))
    with no_warning():
        tsm.read(
            measured.assign(weight=rng.normal(75, 14, len(sampled)).round(), size=rng.integers(1, 40, len(sampled)))
        )
        tsm.read(sampled.drop(columns="id"), weights="w")


@pytest.mark.heavy
def test_an_entry_that_is_not_declared():
    rows = table("late_entry")
    dated = {name: pd.Timestamp("1980-01-01") + pd.to_timedelta(365.25 * rows[name], "D") for name in rows.columns[:3]}
    forms = [(rows, 30), (rows.rename(columns={"entry_age": "a0"}), 30)]
    for form, baseline in [*forms, (rows.assign(**dated, start0=pd.Timestamp("2009-12-31")), "start0")]:
        with pytest.warns(tsm.FitWarning, match="looks like a time of entry"):
            tsm.read(form, baseline=baseline)
    with no_warning():
        tsm.read(rows.assign(left=rows["left"] - rows["entry_age"], right=rows["right"] - rows["entry_age"]))
        data = tsm.read(rows, baseline=30, entry="entry_age")
    fit = tsm.fit_ml(tsm.Model(tsm.AFT("weibull"), None, immune=tsm.Probability()), data, starts=1)
    assert fit.cif(50, ages=True)["estimate"].item() == pytest.approx(0.337, abs=5e-4)


@pytest.mark.heavy
def test_the_design_stays_whole_without_those_who_lack_a_covariate(tmp_path):
    rows = table("survey_subgroup_blank")
    with no_warning():
        data = tsm.read(rows, **DESIGN)
        bind(SMOKING, data)
    np.testing.assert_allclose(effect(data), [-0.5267, 0.1278], atol=1e-4)
    dropped = rows.assign(wt=rows["wt"].replace(0, 1000))
    np.testing.assert_allclose(effect(tsm.read(dropped, **DESIGN), missing="drop"), [-0.5267, 0.1278], atol=1e-4)
    by_person = {"weights": "wt", "strata": "stratum"}
    whole = effect(tsm.read(rows.fillna({"smoker": 0}), **by_person))
    np.testing.assert_allclose(effect(tsm.read(dropped, **by_person), missing="drop"), whole, rtol=1e-4)
    (fit := tsm.fit_ml(SMOKING, data, starts=1)).save(tmp_path / "fit.nc")
    assert (
        survey_of(tsm.load(tmp_path / "fit.nc").data).freedom == survey_of(fit.data).freedom == survey_of(data).freedom
    )


def test_excluded_people_stay_in_the_design():
    rows = pd.DataFrame(
        {"id": [1, 1, 2, 3, 3], "date": [0, 1, 0, 0, 2], "result": [1, 2, 2, 1, 1], "psu": [1, 1, 2, 3, 3]}
    )
    assert survey_of(read_visits(rows, prevalent="exclude", cluster="psu")).freedom == 2


@pytest.mark.heavy
def test_empty_weights_and_a_lonely_cluster_have_remedies():
    with pytest.raises(tsm.DataError, match="Give 0 for someone outside the subsample"):
        tsm.read(table("survey_subsample_na"), **DESIGN)
    zeros = table("survey_subsample_na").fillna({"wt": 0})
    np.testing.assert_allclose(effect(tsm.read(zeros, **DESIGN)), [-0.6571, 0.1279], atol=1e-4)
    with pytest.raises(tsm.DataError, match="lonely='certainty'"):
        effect(tsm.read(table("survey_lonely"), **DESIGN))
    certain = tsm.read(table("survey_lonely"), **DESIGN, lonely="certainty")
    np.testing.assert_allclose(effect(certain), [-0.5999, 0.1200], atol=1e-4)


def test_a_checked_cohort_keeps_its_design(tmp_path):
    flags = ["--weights=wt", "--cluster=stratum,psu", "--strata=stratum", "--lonely=certainty"]
    done = CliRunner().invoke(main, ["check", str(REGISTRY / "survey_lonely.csv"), *flags, f"--out={tmp_path}/a.csv"])
    assert done.exit_code == 0, done.output
    given, back = survey_of(tsm.read(table("survey_lonely"), **DESIGN)), survey_of(tsm.read(tmp_path / "a.csv"))
    assert back.certainty and back.columns == given.columns
    np.testing.assert_array_equal(
        [back.weights, back.cluster, back.strata], [given.weights, given.cluster, given.strata]
    )


def one_row_each(rows):
    """As PIMixture has them."""
    by_person, negative = rows.groupby("id"), rows["time"].where(rows["finding"] == 1, 0)
    first, last = by_person.first(), by_person.last()
    frame = pd.DataFrame(
        {"C": (first["finding"] - 1).where(first["time"] == 0, -999), "L": negative.groupby(rows["id"]).max()}
    )
    frame["R"] = last["time"].where(last["finding"] == 2, np.inf)
    frame.loc[frame["C"] == 1, ["L", "R"]] = -999
    return frame


@pytest.mark.heavy
def test_only_the_last_negative_test_is_enough_for_a_perfect_test(tmp_path):
    rows, prevalence = table("last_negative_only"), tsm.Model(tsm.AFT("weibull"), None, prevalent=tsm.Probability())
    rows = rows[
        ~((rows["id"] % 5 == 0) & (rows["time"] == 0) & (rows["finding"] == 1) & rows["id"].duplicated(keep=False))
    ]
    with no_warning():
        data = tsm.read_visits(rows, person="id", time="time", finding="finding", prevalent="keep", baseline=0)
        fits = [
            tsm.fit_ml(prevalence, each, starts=1) for each in (data, tsm.read(one_row_each(rows), at_baseline="C"))
        ]
        for number, fit in enumerate(fits):
            fit.report(tmp_path / f"{number}.html")
    assert fits[0].loglik == pytest.approx(fits[1].loglik, abs=1e-6)
    (doubt,) = cautions(*bind(tsm.Model(tsm.AFT("weibull"), None, prevalent=0.1, test_sensitivity=0.8), data))
    assert "only the last negative test" in doubt
    again = tsm.read(fits[1].data.to_frame(), at_baseline="at_baseline")
    np.testing.assert_array_equal(history_of(again).finding, history_of(fits[1].data).finding)


def test_dates_with_a_digit_for_the_century():
    rows = (
        visits().drop(columns="entry").assign(date=lambda v: v["date"].dt.strftime("%Y%m%d").astype(int) - 19_000_000)
    )
    with pytest.raises(tsm.DataError, match="date_format='cyymmdd'"):
        read_visits(rows)
    assert_clean(read_visits(rows, date_format="cyymmdd"), atol=1e-4)


def test_unquoted_row_names_between_spaces(tmp_path):
    rows = people()[["left", "right", "state"]].set_axis(range(7, 7 + 3 * len(people()), 3))
    (tmp_path / "a.txt").write_text(rows.to_csv(sep=" ", na_rep="NA").lstrip())
    assert_clean(tsm.read(tmp_path / "a.txt"))


def test_days_that_all_have_a_thousands_dot(tmp_path):
    (tmp_path / "a.txt").write_text("id\tdays\tresult\n1\t1.250\t1\n1\t2.341\t2\n2\t1.001\t1\n2\t3.117\t1\n")
    with pytest.raises(tsm.DataError, match=r"may also be 1250.*decimal="):
        read_visits(tmp_path / "a.txt", time="days")
    assert read_visits(tmp_path / "a.txt", time="days", decimal=",").right[0] == 1091


@pytest.mark.parametrize(("blank", "options"), [(None, {"ignore": ["NA"]}), ("form", {"untested": ["form"]})])
def test_an_enrolment_after_the_first_test_still_gives_its_covariates(blank, options):
    rows = [(1, 0, 1, None, None), (1, 0.1, blank, 52, None), (1, 2, 1, None, None), (1, 3, blank, None, 9)]
    rows += [(2, 0, 1, None, None), (2, 0.2, blank, 61, None), (2, 2, 2, None, None)]
    data = read_visits(pd.DataFrame(rows, columns=["id", "date", "result", "age", "at_exit"]), **options)
    assert list(data.covariates["age"]) == [52, 61] and data.covariates["at_exit"].isna().all()

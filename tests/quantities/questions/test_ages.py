"""A fit remembers its baseline, whatever the column of times is called."""

import io
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import tsm_jax as tsm
from tests.data.cases import REGISTRY, no_warning
from tests.lives import LIFE_TABLE, WORLDS, fit_at
from tsm_jax.cli.main import main
from tsm_jax.model.binding import bind

WOMEN = pd.read_csv(REGISTRY / "new_women.csv")
COLUMNS = {"person": "id", "time": "ageyrs", "finding": "finding"}


@cache
def fit():
    """The saved breast fit's estimates, as if they came from a cohort that this version read."""
    visits = tsm.simulate("mammography", n=500).rename(columns={"age": "ageyrs"})
    result = tsm.load(REGISTRY / "breast_fit_ageyrs.nc")._result
    recipe = bind(result.structure.model, tsm.read_visits(visits, **COLUMNS, untested="untested", baseline=30))[
        0
    ].recipe
    return tsm.MLFit(
        replace(result, basis=replace(result.basis, structure=replace(result.structure, recipe=recipe))), []
    )


def risks(fit, people):
    return fit.risk(people, 2, id="id").query("outcome == 'state3'")


def test_an_old_fit_refuses_people_who_count_from_their_first_row():
    old = tsm.load(REGISTRY / "breast_fit_ageyrs.nc")
    with pytest.raises(tsm.DataError, match="count from their own first rows"):
        risks(old, tsm.read_visits(WOMEN, **COLUMNS))
    right = risks(old, tsm.read_visits(WOMEN, **COLUMNS, baseline=30))
    assert 100 * right["estimate"].iloc[0] == pytest.approx(0.840, abs=5e-4)
    with pytest.warns(tsm.FitWarning, match="follows them to age 95"):
        old.schedule([20], start=20, mortality=LIFE_TABLE, age=50)
    with no_warning():
        old.schedule([20], start=20, mortality=LIFE_TABLE, age=30)


def test_a_table_is_read_as_the_fits_was_also_after_saving(tmp_path):
    fit().save(tmp_path / "fit.nc")
    printed = CliRunner().invoke(
        main, ["predict", str(tmp_path / "fit.nc"), str(REGISTRY / "new_women.csv"), "--waits=2"]
    )
    for table in (risks(fit(), WOMEN), pd.read_csv(io.StringIO(printed.stdout)).query("outcome == 'state3'")):
        assert 100 * table["estimate"].iloc[0] == pytest.approx(0.840, abs=5e-4) and list(table["id"]) == [1, 2]


def test_a_recall_that_is_still_open_is_not_taken_for_a_negative_test_silently():
    recalled = WOMEN.assign(finding=[1, 1, "recall", "recall", 1])
    with pytest.warns(tsm.FitWarning, match="last row of 1 person is a positive screen"):
        risks(fit(), tsm.read_visits(recalled, **COLUMNS, baseline=30, positive="recall", window=0.25))


def test_another_baseline_is_refused_and_times_since_the_same_one_are_not():
    for baseline in (None, 40):
        with pytest.raises(tsm.DataError, match=r"counts time from 30.*baseline=30"):
            risks(fit(), tsm.read_visits(WOMEN, **COLUMNS, baseline=baseline))
    with pytest.warns(tsm.FitWarning, match="nothing is subtracted"):
        risks(fit(), tsm.read_visits(WOMEN, **COLUMNS, baseline=0))
    with no_warning():
        shifted = risks(fit(), tsm.read_visits(WOMEN.assign(ageyrs=WOMEN["ageyrs"] - 30)[3:], **COLUMNS, baseline=0))
    assert shifted["estimate"].item() == pytest.approx(risks(fit(), WOMEN)["estimate"].iloc[1])
    with pytest.raises(tsm.DataError, match="age at baseline, which in this fit is 30"):
        fit().schedule([20], mortality=LIFE_TABLE, age=50)
    with pytest.raises(tsm.DataError, match=r"52 means age 82.*ages=True"):
        fit().schedule([50, 52])


@pytest.mark.parametrize("ids", [[7, 7, 7, 12, 12], ["7", "7", "7", "12", "12"], ["007", "007", "007", "12", "12"]])
def test_ids_come_back_in_their_own_type(ids, tmp_path):
    assert risks(fit(), WOMEN.assign(id=ids))["id"].tolist() == ids[2:4]
    WOMEN.assign(id=ids).to_csv(tmp_path / "women.csv", index=False)
    from_text = ids[2:4] if ids[0] == "007" else [7, 12]
    assert risks(fit(), tmp_path / "women.csv")["id"].tolist() == from_text
    assert fit().predict(tmp_path / "women.csv", 30, curves="onset", id="id")["id"].tolist()[2:4] == from_text


def test_questions_in_ages_give_what_times_since_baseline_do():
    def same(in_ages, in_times):
        pd.testing.assert_frame_equal(in_ages.drop(columns="age", errors="ignore"), in_times)

    with no_warning():
        by_age = fit().schedule([60, 62], start=60, horizon=80, mortality=LIFE_TABLE, by_round=True, ages=True)
    same(by_age, fit().schedule([30, 32], start=30, horizon=50, mortality=LIFE_TABLE, by_round=True))
    assert by_age["age"].unique().tolist() == [60, 62, 80]
    same(fit().schedule([50], versus=[], ages=True), fit().schedule([20], versus=[]))
    same(fit().cif([50, 70], ages=True), fit().cif([20, 40], curves=["onset", "total"]))
    same(fit().next_visit([50, 52], 2, ages=True), fit().next_visit([20, 22], 2))
    assert fit().longest_wait(52, 0.004, ages=True) == fit().longest_wait(22, 0.004)
    best = np.array(fit().best_schedule(3, 26, start=20)) + 30
    assert fit().best_schedule(3, 56, start=50, ages=True) == pytest.approx(best)
    assert tsm.frontier(fit(), [3], 56, start=50, ages=True).table["times"][1] == "50 53 56"


def test_what_is_no_age_is_refused():
    with pytest.raises(tsm.DataError, match="from the baseline age of 30 on, not 20"):
        fit().schedule([20, 52], ages=True)
    with pytest.raises(tsm.DataError, match="Progression counts from onset"):
        fit().cif(50, curves="progression", ages=True)
    with pytest.raises(tsm.DataError, match="needs a fit whose data had ages"):
        tsm.load(REGISTRY / "breast_fit_ageyrs.nc").cif(50, ages=True)
    assert fit_at(WORLDS["paper"])._structure.baseline_age is None

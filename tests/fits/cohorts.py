"""The synthetic cohorts and models that the tests of defaults share."""

import warnings
from functools import cache

import numpy as np
import pandas as pd

import tsm_jax as tsm
from tests.support import FIXTURES, ROOT

FOLDER = FIXTURES / "defaults"
LIFE = FOLDER / "life_women.csv"
X = tsm.AFT("exponential")
SCREENING = tsm.Multistate(
    {"healthy -> early": X, "early -> clinical": X}, seen_as={"early as healthy": 0.2}, exact=["clinical"]
)
CERVIX = {"person": "id", "time": "date", "finding": "result", "ignore": ["inadequate"]}
CERVIX["states"] = {"normal": 1, "CIN2": 2, "CIN3+": 3}


def table(name):
    return pd.read_csv(FOLDER / f"{name}.csv")


def cervix():
    return pd.read_csv(ROOT / "docs" / "synthetic-visits.csv")


def panel(rows, **options):
    return tsm.read_panel(rows, **{"person": "id", "time": "time", "finding": "state", "untested": ["exit"]} | options)


def illness(onset=X, dead="dead", **options):
    ways = {"well -> ill": onset, f"well -> {dead}": X, f"ill -> {dead}": X}
    return tsm.Multistate(ways, **{"exact": [dead], "start": "first"} | options)


def rate(value):
    return tsm.AFT("exponential", fixed={"Intercept": -np.log(value)})


@cache
def screened(in_a_year=1, column="time", unit=None):
    rows = table("screening")
    rows[column] = in_a_year * rows.pop("time")
    return tsm.fit_ml(SCREENING, panel(rows, time=column, unit=unit))


def with_survival(fit, in_a_year=1, dead=("dead", "dead"), **options):
    ways = {f"clinical -> {dead[0]}": rate(0.15 / in_a_year), f"detected -> {dead[1]}": rate(0.02 / in_a_year)}
    return fit.extend(ways, treated={"early": "detected"}, **options)


def by_outcome(outcomes):
    return outcomes.set_index("outcome")["estimate"]


def warnings_of(work):
    with warnings.catch_warnings(record=True, action="always") as heard:
        work()
    return [str(each.message) for each in heard if each.category is tsm.FitWarning]

"""The reference cases of whole histories, and the models of the three synthetic programmes."""

import json
from functools import cache

import pandas as pd
from numpyro import distributions as dist

import tsm_jax as tsm
from tests.support import FIXTURES, data_path, reference

CASES = [json.loads(line) for line in (FIXTURES / "reference" / "history_cases.jsonl").read_text().splitlines()]
COLUMNS = {"person": "id", "time": "time", "finding": "finding", "untested": "untested", "prevalent": "keep"}
P = tsm.Probability


def case_visits(case):
    rows = reference("history_cases")
    return rows[rows["case"] == case["case"]].drop(columns="case")


def read(visits, **options):
    return tsm.read_visits(visits, **COLUMNS | options)


def case_model(case, **changes):
    parts = {name: P("modality" if name.endswith("sensitivity") else "z") for name in case["parts"]}
    progression = case["progression"] and tsm.AFT(case["progression"], "z")
    return tsm.Model(tsm.AFT(case["onset"], "z"), progression, symptomatic=case["symptomatic"], **parts | changes)


@cache
def programme(name):
    if name == "breast":
        return read(data_path("breast_visits"), time="age", baseline=30)
    return read(data_path(f"{name}_visits"), **({"states": {"negative": 1, "positive": 2}} if name == "pim" else {}))


def true_model(name):
    if name == "breast":
        return tsm.Model(
            tsm.AFT("weibull"), tsm.AFT("exponential"), test_sensitivity=P(), indolent=P(), symptomatic=True
        )
    if name == "missed":
        laws = tsm.AFT("weibull", "z"), tsm.AFT("lognormal", "z")
        return tsm.Model(*laws, test_sensitivity=P(), state3_sensitivity=P(), prevalent=P("z"), prior="scaled")
    normal = dict.fromkeys(("Intercept", "z1", "z2"), dist.Normal(0, 1))
    prevalent = P("z1 + z2", link="probit", priors=normal)
    return tsm.Model(tsm.AFT("weibull", "z1 + z2"), None, False, test_sensitivity=P(), prevalent=prevalent)


@cache
def fitted_programme(name):
    return tsm.fit(true_model(name), programme(name), seed=1, min_ess=2000 if name == "pim" else 1000)


def as_visits(histories):
    """From a list of [(time, finding), ...], one for each person."""
    rows = [(person, *row) for person, history in enumerate(histories) for row in history]
    return pd.DataFrame(rows, columns=["id", "time", "finding"])

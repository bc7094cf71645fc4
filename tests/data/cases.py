"""The files in `fixtures/cases`, and the clean cohort that they are all forms of."""

import shutil
import subprocess
import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.support import FIXTURES

CASES, REGISTRY = FIXTURES / "cases", FIXTURES / "registry"
COLUMNS = {"person": "id", "time": "date", "finding": "result"}
OUTCOMES = ["left", "right", "state"]


def people():
    return pd.read_csv(CASES / "clean_people.csv")


def visits():
    return pd.read_csv(CASES / "clean_visits.csv", parse_dates=["date", "entry"])


def read_visits(source, **options):
    return tsm.read_visits(CASES / source if isinstance(source, str) else source, **COLUMNS | options)


def assert_clean(data, unit=1.0, atol=1e-9):
    np.testing.assert_allclose(data.to_frame()[OUTCOMES] / [unit, unit, 1], people()[OUTCOMES], rtol=0, atol=atol)


@contextmanager
def no_warning():
    with warnings.catch_warnings(action="error", category=tsm.FitWarning):
        yield


def markov(data, formula=None, **options):
    model = tsm.Model(tsm.AFT("exponential", formula), tsm.AFT("exponential"))
    return tsm.fit_ml(model, data, method="lbfgs", starts=1, **options)


@cache
def risks_by_site():
    """The five-year risks of onset at sites 1, 2 and 3."""
    fit = markov(people(), "C(site)")
    risks = [fit.cif(5, at={"site": site}, curves="onset")["estimate"][0] for site in (1, 2, 3)]
    np.testing.assert_allclose(risks, [0.503, 0.848, 0.593], atol=5e-4)
    return risks


def saved_by_r(folder, script):
    """The file of the data frame `x`, which the script makes from `people` or `visits`."""
    if shutil.which("Rscript") is None:
        pytest.skip("R writes the file, and is not installed")
    start = "a <- commandArgs(TRUE); people <- read.csv(a[1]); visits <- read.csv(a[2])"
    (folder / "write.R").write_text(f"{start}\n{script}\nsaveRDS(x, a[3])")
    paths = CASES / "clean_people.csv", CASES / "clean_visits.csv", folder / "made.rds"
    subprocess.run(["Rscript", folder / "write.R", *paths], check=True)
    return paths[-1]

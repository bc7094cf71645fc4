"""Tables by round. The CNBSS-2 counts are from Miller et al. (1992), and the estimates from Ryser et al. (2019)."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import linalg, special

import tsm_jax as tsm
from tests.data.cases import REGISTRY, no_warning
from tests.support import ROOT
from tsm_jax.cli.main import main

TRIAL = ROOT / "docs" / "cnbss2-rounds.csv"
COLUMNS = {"time": "age", "screened": "screened", "found": "found", "interval": "interval"}


def read(table=TRIAL, **options):
    return tsm.read_rounds(table, **COLUMNS | {"baseline": 45, "follow_up": 1} | options)


def model(formula=None, **parts):
    laws = tsm.AFT("exponential", formula), tsm.AFT("exponential")
    return tsm.Model(*laws, test_sensitivity=tsm.Probability(), symptomatic=True, **parts)


@pytest.mark.heavy
def test_the_canadian_trial_gives_the_published_estimates(tmp_path):
    with no_warning():
        fit = tsm.fit_ml(model(), read())
    onset, sojourn, logit = fit.summary()["estimate"]
    assert fit.loglik == pytest.approx(-2542.356, abs=1e-3)
    np.testing.assert_allclose(
        [1000 / np.exp(onset), np.exp(sojourn), special.expit(logit)], [3.092, 3.310, 0.806], atol=1e-3
    )
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "fit.nc")
    assert tsm.load(tmp_path / "fit.nc").check_fit().equals(fit.check_fit())
    assert tsm.fit_ml(model(indolent=0.2), read()).loglik == pytest.approx(-2543.216, abs=1e-3)


def markov_log_likelihood(rounds, onset, progression, sensitivity):
    """By matrix exponentials, for one group. The states are healthy and preclinical."""
    rates = np.array([[-onset, onset], [0, -progression]])
    now = linalg.expm(rates * (rounds["age"].iloc[0] - 45))[0]
    total = 0
    for (_, row), gap in zip(rounds.iterrows(), [*np.diff(rounds["age"]), 1], strict=True):
        now, negative = now / now.sum(), row["screened"] - np.nan_to_num(row["found"])
        if not np.isnan(row["found"]):
            total += row["found"] * np.log(sensitivity * now[1])
            now = now * [1, 1 - sensitivity]
        later = now @ linalg.expm(rates * gap)
        total += row["interval"] * np.log(now.sum() - later.sum()) + (negative - row["interval"]) * np.log(later.sum())
        now = later
    return total


ARMS = pd.DataFrame(
    [
        ("screened", "young", 1, 50, 5000, 30, 8),
        ("screened", "young", 2, 52, 4500, 14, 0),
        ("screened", "young", 3, 55, 4486, None, 9),
        ("screened", "old", 1, 62, 3000, 41, 7),
        ("screened", "old", 2, 64, 2900, 17, 4),
        ("control", "old", 1, 62, 3100, None, 19),
        ("control", "old", 2, 64, 3081, None, 12),
    ],
    columns=["arm", "band", "round", "age", "screened", "found", "interval"],
)


def test_arms_age_groups_and_a_control_arm_match_a_markov_chain(x64):
    given = ARMS.assign(screened=ARMS["screened"].mask(ARMS.index.isin([2, 6]))).sample(frac=1, random_state=0)
    with no_warning():
        data = read(given)
    point = {"onset_beta": [5.5, 0.4], "progression_beta": [1.1], "test_sensitivity_beta": [1.0]}
    values = tsm.pointwise_log_likelihood(model("band"), data)(point)
    expected = [
        markov_log_likelihood(rounds, np.exp(-5.5 - 0.4 * (band == "young")), np.exp(-1.1), special.expit(1))
        for (_, band), rounds in ARMS.groupby(["arm", "band"])
    ]
    assert data.to_frame()["(people)"].to_numpy() @ values == pytest.approx(sum(expected), abs=1e-4)
    assert data.flow.query("unit == 'people'")["count"].tolist()[:3] == [11_100 - 102 - 59, 102, 59]


def test_a_column_that_describes_rounds_does_not_cut_the_cohort_silently():
    table = pd.read_csv(TRIAL).assign(film=["a", "a", "a", "b", "b"])
    with pytest.warns(tsm.FitWarning, match="a new group has its first screen at 58"):
        read(table)
    with pytest.raises(tsm.DataError, match="most rows would be groups of their own"):
        read(table.assign(rate=table["found"] / table["screened"]))
    np.testing.assert_array_equal(read(table, groups=[]).right, read().right)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"follow_up": None}, "symptoms after the last round, in row 5.*follow_up="),
        ({}, {"baseline": 56}, "before their baseline"),
        ({"screened": [19711, 19600, 17347, 17193, 9876]}, {}, "More people are screened in row 2"),
        ({"screened": 0}, {}, "Fewer people are counted than are diagnosed"),
        ({"found": 7.2}, {}, "Give counts, not rates"),
        ({"interval": [None, 15, 10, 9, 9]}, {}, "after the row's own screen"),
        ({"arm": ["a", "a", "a", "Total", "Total"]}, {}, "sounds like totals, and is not the sum"),
        ({"age": 55}, {}, "one time twice"),
    ],
)
def test_a_table_that_cannot_be_right_is_refused(change, options, message):
    with pytest.raises(tsm.DataError, match=message):
        read(pd.read_csv(TRIAL).assign(**change), **options)


@pytest.mark.parametrize("written", ["{:,}".format, lambda n: f"{n:,}".replace(",", "."), "{:.3f}".format])
def test_counts_may_have_marks_for_thousands(written, tmp_path):
    table = pd.read_csv(TRIAL)
    table.assign(screened=table["screened"].map(written), found=table["found"].map(written)).to_csv(tmp_path / "a.csv")
    assert read(tmp_path / "a.csv").to_frame().equals(read().to_frame())


def test_the_other_readers_name_this_one():
    states = {"negative": 1, "screen_cancer": 2, "interval_cancer": 3}
    long = {"person": "arm", "time": "round", "finding": "finding", "states": states, "untested": "exit", "count": "n"}
    with pytest.raises(tsm.DataError, match="read_rounds"):
        tsm.read_visits(REGISTRY / "table_by_round.csv", **long)
    with pytest.raises(tsm.DataError, match="read_rounds"):
        tsm.read(TRIAL)


def test_the_command_reads_it_too():
    flags = [f"--{name}={column}" for name, column in COLUMNS.items()] + ["--baseline=45", "--follow-up=1"]
    result = CliRunner().invoke(main, ["check", str(TRIAL), *flags, "--symptomatic"])
    assert "No problems" in result.stderr and "state 3 48" in " ".join(result.stdout.split())
    assert "--symptomatic" in CliRunner().invoke(main, ["check", str(TRIAL), *flags]).stderr

"""Counts, weights, clusters and strata, as both readers take them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tsm_jax as tsm
from tests.histories import as_visits, read
from tests.support import FIXTURES, frame
from tsm_jax.data.cohort import survey_of
from tsm_jax.data.survey import Survey, quantile
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions

DESIGN = {"weights": "weight", "cluster": "clinic", "strata": "region"}
TWO_STATES = tsm.Model(tsm.AFT("weibull", "z"), None)
HISTORIES = [[(0, 1), (2, 1), (4, 2), (5, 2)], [(0, 1), (3, 1)], [(0, 2)], [(0, 1), (1, 3)], [(0, 1), (9, 1)]]


def expanded(table):
    return table.loc[table.index.repeat(table["count"])].drop(columns="count")


def test_counts_describe_as_the_expanded_table_does_and_zeros_are_accounted_for():
    table = pd.read_csv(FIXTURES / "cases" / "count_column.csv").assign(
        z=lambda t: t.index % 7 / 2, g=lambda t: t.index % 3
    )
    table = table.assign(g=table["g"].map({0: "a", 1: "b"}), count=table["count"].mask(table.index == 4, 0))
    data, whole = tsm.read(table, count="count"), tsm.read(expanded(table))
    pd.testing.assert_frame_equal(data.describe(), whole.describe())
    assert repr(data) == repr(whole) and len(data) == 38 and "1 of the 39 counts are 0" in data.notes[0]
    assert list(data.covariates) == ["z", "g"] and repr(tsm.read(data.to_frame(), count="count")) == repr(data)


def test_counted_histories_flow_as_the_expanded_ones_do():
    counts, visits = np.array([3, 2, 4, 1, 0]), as_visits(HISTORIES)
    on_first_rows = visits.assign(n=np.where(visits["time"] == 0, counts[visits["id"]], np.nan)).iloc[::-1]
    repeated = as_visits([history for history, count in zip(HISTORIES, counts, strict=True) for _ in range(count)])
    data, whole = read(on_first_rows, count="n", prevalent="exclude"), read(repeated, prevalent="exclude")
    assert data.flow.equals(whole.flow) and repr(data) == repr(whole)


def test_the_cohort_table_has_the_samples_numbers_and_the_populations_shares():
    people = frame("weighted")
    table = tsm.read(people, **DESIGN).describe().set_index(["variable", "statistic"])
    found, weight = people["state"] == 2, people["weight"]
    assert table.loc[("people", "count"), "state2"] == found.sum()
    assert table.loc[("people", "% of total"), "state2"] == pytest.approx(100 * weight[found].sum() / weight.sum())
    assert table.loc[("z", "mean"), "total"] == pytest.approx(np.average(people["z"], weights=weight))


@pytest.mark.parametrize(
    ("role", "value", "message"),
    [
        ("weights", np.nan, "is missing in row 3 "),
        ("weights", -1, "is negative in row 3 "),
        ("weights", np.inf, "is infinite in row 3 "),
        ("weights", "heavy", "not a number in row 3 "),
        ("count", 1.5, r"not a whole number in row 3 .*weights="),
        ("count", -2, "is negative in row 3 "),
        ("count", 1e12, "the limit is 20,000,000"),
        ("cluster", None, "is missing in row 3 "),
        ("strata", "", "is missing in row 3 "),
    ],
)
def test_a_bad_cell_is_refused_with_its_row(role, value, message):
    with pytest.raises(tsm.DataError, match=message):
        tsm.read(frame("weighted")[:4].assign(x=[1, 2, value, 1]), **{role: "x"})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda p: tsm.read(p, weights="wieght"), "Did you mean 'weight'"),
        (lambda p: tsm.read(p, weights=p["weight"]), "must name"),
        (lambda p: tsm.read(p, weights="left"), "no other use"),
        (lambda p: tsm.read(p.assign(weight=0), weights="weight"), "Nobody counts"),
        (lambda p: tsm.read(p, cluster="clinic", strata="state"), "within one stratum.*leave out strata"),
        (lambda p: tsm.read(tsm.read(p), weights="weight"), "when first reading"),
        (
            lambda p: read(as_visits(HISTORIES).assign(w=lambda v: 1 + v["time"]), weights="w"),
            "changes within a person",
        ),
        (lambda p: bind(TWO_STATES, tsm.read(p, cluster="clinic", strata="clinic")), "only one cluster.*Merge"),
        (lambda p: bind(TWO_STATES, tsm.read(p.assign(c=1), cluster="c")), "only one cluster.*Leave out"),
        (lambda p: bind(TWO_STATES, tsm.read(p.assign(w=(p["state"] == 1) * 1), weights="w")), "no events"),
    ],
)
def test_a_design_that_cannot_be_meant_is_refused(attempt, message):
    with pytest.raises(tsm.DataError, match=message):
        attempt(frame("weighted"))


def test_ids_that_restart_in_each_stratum_take_both_columns():
    people = frame("weighted")
    people["within"] = people.groupby("region")["clinic"].rank("dense")
    with pytest.raises(tsm.DataError, match=r"cluster=\['region', 'within'\]"):
        tsm.read(people, cluster="within", strata="region")
    assert survey_of(tsm.read(people, cluster="region,within", strata="region")).freedom == 116


def test_few_clusters_and_extreme_weights_are_warned_of_with_their_size():
    def warned(people, **design):
        return " ".join(cautions(*bind(TWO_STATES, tsm.read(people, **design))))

    people = frame("weighted")
    assert warned(people, **DESIGN) == ""
    assert "worth only 3 degrees of freedom.\nHow much: A 95% interval may cover as little as 86%" in warned(
        people, cluster="region"
    )
    assert "of them all, in row 8 " in warned(
        people.assign(w=people["weight"].mask(people.index == 7, 900)), weights="w"
    )


@given(st.lists(st.tuples(st.floats(-5, 5), st.integers(1, 6)), min_size=1), st.floats(0, 1))
def test_counted_quantiles_are_those_of_the_repeated_values(pairs, share):
    values, counts = map(np.array, zip(*pairs, strict=True))
    assert quantile(values, counts, share) == pytest.approx(np.quantile(np.repeat(values, counts), share), abs=1e-9)


@pytest.mark.parametrize("design", [("weights",), ("weights", "strata"), ("weights", "cluster", "strata")])
def test_the_designs_variance_is_that_of_its_bootstrap_and_of_the_expanded_rows(design):
    rng, cluster = np.random.default_rng(0), np.arange(60) // 5
    arrays = {"weights": rng.uniform(1, 9, 60), "cluster": cluster, "strata": cluster // 4}
    survey = Survey(rng.integers(1, 4, 60), **{name: arrays[name] for name in design}, columns=dict.fromkeys(design))
    values, rows = rng.normal(size=(60, 2)) + cluster[:, None] / 3, np.repeat(np.arange(60), survey.count)
    each = Survey(1 + 0 * rows, **{name: arrays[name][rows] for name in design}, columns=survey.columns)
    np.testing.assert_allclose(survey.covariance(values), each.covariance(values[rows]))
    totals = np.array([survey.resampled(rng) @ values for _ in range(3000)])
    np.testing.assert_allclose(totals.var(axis=0), np.diag(survey.covariance(values)), rtol=0.1)


def test_a_subgroup_by_zero_weights_counts_as_its_own_people():
    people = frame("weighted")
    inside = people.index % 10 == 0
    whole = tsm.read(people.assign(weight=people["weight"] * inside), weights="weight")
    part = tsm.read(people[inside], weights="weight")
    np.testing.assert_allclose(survey_of(whole).total[inside], survey_of(part).total)
    ours, theirs = (data.describe().set_index(["variable", "statistic"]) for data in (whole, part))
    assert ours.loc["people", "total"]["with a weight above 0"] == inside.sum()
    pd.testing.assert_frame_equal(ours.loc["z"], theirs.loc["z"])
    assert cautions(*bind(TWO_STATES, whole)) == []


def test_a_term_that_rests_on_few_clusters_or_on_nobody_is_named():
    people = frame("weighted")
    rare = people.assign(z=1 * people["clinic"].isin(people["clinic"].unique()[:2]))
    (note,) = cautions(*bind(TWO_STATES, tsm.read(rare, cluster="clinic")))
    assert "few clusters decide z (about 2)" in note
    (note,) = cautions(*bind(TWO_STATES, tsm.read(rare.eval("weight = 1 - z"), weights="weight")))
    assert "a term of onset is constant" in note


def test_the_npmles_bands_have_the_designs_guards():
    people = frame("weighted")[::10]
    with pytest.raises(tsm.DataError, match="only one cluster"):
        tsm.npmle(tsm.read(people.assign(clinic=1), cluster="clinic"), [5], bootstrap=2)
    with pytest.warns(tsm.FitWarning, match="only 3 degrees of freedom"):
        tsm.npmle(tsm.read(people, cluster="region"), [5], bootstrap=2)

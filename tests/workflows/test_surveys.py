"""Fits to counts, and to sampled and clustered cohorts."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import tsm_jax as tsm
from tests.histories import COLUMNS, true_model
from tests.support import FIXTURES, data_path, draws_of, frame, model, reference
from tsm_jax.cli.main import main
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_run, make_target
from tsm_jax.quantities.results import sandwich

DESIGNS = {"weights": {"weights": "weight"}}
DESIGNS["weights+cluster+strata"] = {"weights": "weight", "cluster": "clinic", "strata": "region"}
FULL, TWO_STATES = "weights+cluster+strata", tsm.Model(tsm.AFT("weibull", "z"), None)
THREE_STATES = model("weibull", standardize=True)


@cache
def sampled(design, ml=False):
    data = tsm.read(frame("weighted"), **DESIGNS[design])
    return tsm.fit_ml(TWO_STATES, data) if ml else tsm.fit(TWO_STATES, data, min_ess=2000)


@cache
def counted_and_expanded():
    table = frame("weibull")[:300].assign(n=1 + np.arange(300) % 5)
    return tsm.read(table, count="n"), tsm.read(table.loc[table.index.repeat(table["n"])].drop(columns="n"))


def assert_same(one, other, tolerance=1e-6):
    pd.testing.assert_frame_equal(one, other, rtol=tolerance, atol=tolerance)


def test_counts_give_the_results_of_the_expanded_data(tmp_path):
    counted, expanded = (tsm.compare(THREE_STATES, d, pairs="weibull-weibull") for d in counted_and_expanded())
    assert_same(counted.table, expanded.table)
    (ours,), (theirs,) = counted.fits.values(), expanded.fits.values()
    ours.save(tmp_path / "fit.nc")
    for ask in (
        lambda fit: fit.summary(),
        lambda fit: fit.cif([2, 9]),
        lambda fit: fit.schedule([3, 6]),
        lambda fit: fit.check_fit(),
        lambda fit: fit.check_fit(part="onset"),
        lambda fit: fit.prior_dependence(),
        lambda fit: tsm.npmle(fit.data, [2, 9], bootstrap=0),
        lambda fit: pd.Series(fit.criteria()).to_frame(),
    ):
        assert_same(ask(tsm.load(tmp_path / "fit.nc")), ask(theirs), 1e-4)
    assert ours.notes == theirs.notes
    assert ours.to_arviz(log_likelihood=True).log_likelihood["state"].shape[-1] == 900


def test_counts_and_repeats_cost_only_the_distinct_rows_but_gibbs_has_everyone():
    for data in counted_and_expanded():
        bound = bind(THREE_STATES, data)
        merged, everyone = make_target(*bound), make_run(*bound, "gibbs", (0,)).target
        followed = (data.state > 1) | (data.left > 0)
        rows, people = (sum(int(each.people) for each in t.likelihood.groups) for t in (merged, everyone))
        assert followed.all() and (rows, people) == (300, 900)


@pytest.mark.parametrize("method", ["em", "lbfgs"])
@pytest.mark.heavy
def test_the_maximum_of_counts_is_that_of_a_sum_over_everyone(method, x64):
    counted, expanded = counted_and_expanded()
    fit = tsm.fit_ml(THREE_STATES, counted, method=method)
    estimate, design = fit.summary()["estimate"].to_numpy(), np.c_[np.ones(900), expanded.covariates]
    laws = {
        "onset": ("weibull", design @ estimate[:3], estimate[3]),
        "progression": ("weibull", design @ estimate[4:7], estimate[7]),
    }
    total = float(tsm.log_likelihood(expanded.left, expanded.right, expanded.state, **laws).sum())
    assert fit.converged and fit.loglik == pytest.approx(total, abs=1e-3)
    assert fit.criteria()["bic"] == pytest.approx(-2 * total + 8 * np.log(900), abs=1e-2)


def test_splines_of_counts_have_the_knots_of_the_expanded_data():
    bent = tsm.Model(tsm.AFT("weibull", "bs(z1, df=5) + scale(z2)"), tsm.AFT("weibull"))
    ours, theirs = (bind(bent, data)[0] for data in counted_and_expanded())
    assert ours.time_scale == theirs.time_scale and ours.extent == theirs.extent
    np.testing.assert_allclose(ours.designs[0].standardiser, theirs.designs[0].standardiser, atol=1e-10)


def test_counted_histories_give_the_results_of_the_expanded_ones():
    visits, options = frame("pim_visits"), COLUMNS | {"states": {"negative": 1, "positive": 2}}
    twice = visits[visits["id"] % 3 == 0]
    counted = tsm.read_visits(visits.assign(n=1 + (visits["id"] % 3 == 0)), **options, count="n")
    expanded = tsm.read_visits(pd.concat([visits, twice.assign(id=-twice["id"])]), **options)
    ours, theirs = (tsm.fit(true_model("pim"), data) for data in (counted, expanded))
    for ask in (tsm.Fit.summary, tsm.Fit.check_fit, tsm.Fit.probabilities):
        assert_same(ask(ours), ask(theirs), 1e-4)
    assert ours.criteria() == pytest.approx(theirs.criteria())


@pytest.mark.parametrize("design", DESIGNS)
def test_the_sandwich_and_the_adjusted_posterior_match_the_reference(design):
    expected = reference("survey").query("design == @design").reset_index()
    maximum, posterior = sampled(design, ml=True).summary(), sampled(design).summary()
    np.testing.assert_allclose(maximum["estimate"], expected["estimate"], atol=1e-4)
    np.testing.assert_allclose(maximum["se"], expected["se"], rtol=0.03)
    np.testing.assert_allclose(posterior["sd"], expected["se"], rtol=0.12)
    assert np.all(np.abs(posterior["mean"] - expected["estimate"]) < 0.2 * expected["se"])
    (remark,) = sampled(design).notes
    assert sampled(design).converged and "large-sample method" in remark


def test_a_few_far_draws_do_not_decide_the_stretch(x64):
    sample = sampled(FULL)._result
    fulls = np.concatenate(sample.unadjusted.parameters)
    fulls[3:6] *= 50
    stretches = sandwich.of_posterior(sample.basis, fulls), sample.stretch
    np.testing.assert_allclose(*(each.matrix for each in stretches), atol=0.02)


@pytest.mark.heavy
@pytest.mark.parametrize("seed", range(6))
def test_equal_weights_leave_a_long_tailed_posterior_as_it_is_but_its_shape_is_warned_of(seed):
    people = frame("hpv_like")[:60].assign(w=1 + 1e-3 * (np.arange(60) % 2))
    stated = tsm.Model(tsm.AFT("weibull"), tsm.AFT("weibull"), prior="scaled")
    fit = tsm.fit(stated, tsm.read(people, weights="w"), seed=seed)
    ours, drawn = (
        np.quantile(np.concatenate(s.values), [0.1, 0.9], axis=0) for s in (fit._result, fit._result.unadjusted)
    )
    np.testing.assert_allclose(np.diff(ours, axis=0), np.diff(drawn, axis=0), rtol=0.12)
    assert any("needs a nearly normal posterior" in note for note in fit.notes)


def test_the_scale_of_the_weights_changes_nothing():
    data = tsm.read(frame("weighted").eval("weight = weight * 0.0137"), **DESIGNS[FULL])
    assert_same(tsm.fit(TWO_STATES, data, min_ess=2000).summary(), sampled(FULL).summary(), 1e-12)
    assert tsm.fit_ml(TWO_STATES, data).criteria() == sampled(FULL, ml=True).criteria()
    assert_same(data.describe(), tsm.read(frame("weighted"), **DESIGNS[FULL]).describe(), 1e-12)


def test_marginal_curves_and_the_npmle_are_the_populations():
    people, fit = frame("weighted"), sampled(FULL, ml=True)
    intercept, slope, sigma = fit.summary()["estimate"]
    risks = 1 - np.exp(-((8 / np.exp(intercept + slope * people["z"])) ** (1 / sigma)))
    assert fit.cif([8])["estimate"][0] == pytest.approx(np.average(risks, weights=people["weight"]), abs=2e-4)
    repeated = people.loc[people.index.repeat((0.8 * people["weight"]).round())].drop(columns="weight")
    ours, theirs = tsm.npmle(fit.data, [4, 8], bootstrap=20), tsm.npmle(repeated, [4, 8], bootstrap=20)
    np.testing.assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-5)
    assert np.all(ours["upper"] - ours["lower"] > theirs["upper"] - theirs["lower"])


def test_copies_of_each_person_in_a_cluster_of_her_own_add_no_information():
    people = frame("weibull").assign(person=np.arange(800))
    once, thrice = (tsm.read(table, cluster="person") for table in (people, pd.concat([people] * 3)))
    one, other = (tsm.fit_ml(THREE_STATES, data, method="lbfgs") for data in (once, thrice))
    assert_same(one.summary(), other.summary(), 1e-3)
    penalties = [fit.criteria()["aic"] / 2 + fit.loglik for fit in (one, other)]
    assert penalties == pytest.approx([8, 24], rel=0.1) and "bic" not in one.criteria()
    posterior = tsm.fit(THREE_STATES, thrice)
    np.testing.assert_allclose(posterior.summary()["sd"][:4], one.summary()["se"][:4], rtol=0.12)
    assert not any(posterior.check_fit(part=part)["flagged"].any() for part in ("onset", "progression"))


def test_the_checks_use_the_weights_and_still_find_a_wrong_model():
    people = frame("weibull")
    kept = people[(people["state"] == 3) | (people.index % 2 == 0)]
    data = tsm.read(kept.assign(w=np.where(kept["state"] == 3, 1, 2)), weights="w")
    fit = tsm.fit(THREE_STATES, data)
    table, found = fit.check_fit().query("variable == 'z2'"), kept[kept["state"] > 1]
    shares = found.groupby("z2")["state"].apply(lambda s: (s == 3).sum() / (s.size + (s == 2).sum()))
    np.testing.assert_allclose(table["observed"], shares)
    assert list(table["findings"]) == list(found.groupby("z2").size())
    assert not any(fit.check_fit(part=part)["flagged"].any() for part in ("onset", "progression"))
    bent = tsm.read(data.to_frame().assign(z1=lambda p: np.exp(2 * p["z1"]).clip(upper=20)), weights="w")
    assert (
        tsm.fit_ml(THREE_STATES, bent, method="lbfgs")
        .check_fit(part="onset")
        .query("variable == 'z1'")["flagged"]
        .all()
    )


def test_what_does_not_hold_under_a_design_is_refused():
    fit = sampled(FULL)
    for attempt in (fit.criteria, lambda: fit.to_arviz(log_likelihood=True), lambda: tsm.compare(TWO_STATES, fit.data)):
        with pytest.raises(tsm.DataError, match=r"do not hold with weights.*AIC"):
            attempt()
    with pytest.raises(tsm.DataError, match="no place for sampling weights"):
        tsm.fit(THREE_STATES, tsm.read(frame("weibull").assign(w=2), weights="w"), method="gibbs")
    with pytest.raises(tsm.DataError, match="allows for the design"):
        tsm.log_posterior(TWO_STATES, fit.data)


@pytest.mark.parametrize("shareable", [False, True])
@pytest.mark.parametrize("ml", [False, True])
def test_a_saved_fit_keeps_its_design(tmp_path, shareable, ml):
    fit = sampled(FULL, ml)
    fit.save(tmp_path / "fit.nc", shareable=shareable)
    loaded = tsm.load(tmp_path / "fit.nc")
    assert_same(loaded.summary(), fit.summary(), 1e-12)
    assert_same(*(each.cif([5], at={"z": 1} if shareable else None) for each in (loaded, fit)), 1e-12)
    if not ml and not shareable:
        np.testing.assert_allclose(draws_of(loaded.resume()).std(axis=(0, 1)), fit.summary()["sd"], rtol=0.08)


def test_the_stored_fit_with_a_design_opens():
    fit = tsm.load(FIXTURES / "formats" / "fit-v2-survey.nc")
    expected = json.loads((FIXTURES / "formats" / "fit-v2-survey.json").read_text())
    np.testing.assert_allclose(fit.summary()["sd"], expected["sd"])
    np.testing.assert_allclose(fit.data.describe()["total"], expected["described"])
    assert list(fit.summary()["term"]) == ["Intercept", "z", "sigma", "shape"]


def test_the_command(tmp_path):
    flags = "--onset weibull --progression none --covariates z --weights weight --cluster clinic --strata region"
    result = CliRunner().invoke(main, ["fit", str(data_path("weighted")), *flags.split(), "--out", str(tmp_path)])
    assert result.exit_code == 0 and "large-sample method" in result.stderr, result.output
    np.testing.assert_allclose(pd.read_csv(tmp_path / "summary.csv")["sd"], sampled(FULL).summary()["sd"], rtol=0.1)
    assert json.loads((tmp_path / "criteria.json").read_text()) == {}
    assert "do not hold under a sampling design" in (tmp_path / "report.html").read_text(encoding="utf-8")

"""Whole fits of graphs, against msm, smms and the truth."""

import json
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import tsm_jax as tsm
from tests import histories
from tests.graphs import CERVIX, EXPONENTIAL, TRUTHS, P, cav, cav_model, fitted_graph, known, panel
from tests.support import FIXTURES, data_path, draws_of
from tsm_jax.cli.main import main
from tsm_jax.data.cohort import select
from tsm_jax.inference.diagnostics import convergence

heavy, slow = pytest.mark.heavy, pytest.mark.slow
MISGRADED = dict.fromkeys(["well as mild", "mild as well", "mild as severe", "severe as mild"], P())


def estimates(fit):
    return fit.summary().set_index(["transition", "term"])


@heavy
def test_constant_hazards_match_msm():
    fit = tsm.fit_ml(cav_model(), cav())
    table = estimates(fit).xs("Intercept", level="term")
    assert fit.converged and fit.loglik == pytest.approx(-1984.3989, abs=0.002)
    rates = [0.12787, 0.34259, 0.04248, 0.04027, 0.30645, 0.22510, 0.13063]
    np.testing.assert_allclose(np.exp(-table["estimate"]), rates, rtol=2e-3)
    np.testing.assert_allclose(table["se"][["well -> mild", "mild -> well"]], [0.0706, 0.151], rtol=0.01)
    np.testing.assert_allclose(fit.occupancy(10)["estimate"], [0.3094, 0.0975, 0.0879, 0.5052], atol=2e-4)
    np.testing.assert_allclose(fit.sojourn().query("statistic == 'mean'")["estimate"], [5.870, 1.645, 2.288], atol=2e-3)


@slow
@pytest.mark.parametrize(
    ("formulas", "loglik", "log_ratios"),
    [
        ({"well -> mild": "dage + sex", "well -> dead": "dage"}, -1966.6386, [0.02121, -0.5931, 0.02673]),
        ({"well -> mild": "cumrej"}, -1975.8991, [0.12815]),
    ],
)
def test_fixed_and_changing_covariates_match_msm(formulas, loglik, log_ratios):
    fit = tsm.fit_ml(cav_model(changes={name: tsm.AFT("exponential", f) for name, f in formulas.items()}), cav())
    assert fit.converged and fit.loglik == pytest.approx(loglik, abs=0.002)
    ratios, slopes = fit.summary(hazard_ratios=True), fit.summary().query("term != 'Intercept'")
    np.testing.assert_allclose(np.log(ratios["estimate"]), log_ratios, rtol=2e-3)
    np.testing.assert_allclose(np.log(ratios["lower"]), -slopes["upper"], atol=1e-5)


@slow
def test_misgrading_matches_msm():
    fit = tsm.fit_ml(cav_model(returns=False, seen_as=MISGRADED), cav(confirmed="first"))
    assert fit.converged and fit.loglik == pytest.approx(-1966.8690, abs=0.002)
    rates = np.exp(-fit.summary()["estimate"][:5])
    np.testing.assert_allclose(rates, [0.08963, 0.25869, 0.04136, 0.03326, 0.30762], rtol=3e-3)
    np.testing.assert_allclose(fit.probabilities()["estimate"], [0.0269, 0.1749, 0.0632, 0.1151], atol=2e-4)
    rows = pd.read_csv(data_path("cav_panel")).query("id == 100103")
    mild = fit.states(rows).query("state == 'mild'")["estimate"]
    np.testing.assert_allclose(mild[1:6], [0.123, 0.895, 0.375, 0.334, 0.023], atol=1e-3)


@heavy
def test_weibull_laws_match_smms(x64):
    model, rows = cav_model(returns=False), pd.read_csv(data_path("cav_panel")).query("progressive == 1")
    model = replace(model, transitions=dict.fromkeys(model.transitions, tsm.AFT("weibull")))
    values = zip(model.transitions, [(2.3, 0.7), (1.1, 0.9), (4.5, 1.9), (2.5, 0.6), (1.2, 0.8)], strict=True)
    point = {f"{name}_{kind}": [v] for name, pair in values for kind, v in zip(("beta", "sigma"), pair, strict=True)}
    data = tsm.read_panel(rows, person="id", time="years", finding="state")
    assert tsm.pointwise_log_likelihood(model, data)(point).sum() == pytest.approx(-1417.618, abs=0.02)


@slow
@pytest.mark.parametrize("name", ["cervix", "colon"])
def test_auto_recovers_the_truth_with_no_doubt(name):
    fit = fitted_graph(name)
    assert fit.converged and fit.method == "independence" and fit.notes == []
    assert np.all(np.abs(fit.summary()["mean"] - TRUTHS[name]) < 3 * fit.summary()["sd"])


@slow
def test_nuts_agrees_with_auto():
    auto, nuts = (
        fitted_graph("cervix"),
        tsm.fit(CERVIX, panel("cervix"), method="nuts", chains=2, min_ess=150, max_rhat=1.05),
    )
    error = np.hypot(*(convergence.mcse_mean(draws_of(each)) for each in (auto, nuts)))
    assert nuts.converged and np.all(np.abs(auto.summary()["mean"] - nuts.summary()["mean"]) < 4 * error)
    np.testing.assert_allclose(nuts.summary()["sd"], auto.summary()["sd"], rtol=0.25)


@pytest.fixture(scope="module")
def barretts():
    return tsm.fit(tsm.ready_made("barretts", "long_segment"), tsm.simulate("barretts"), min_ess=400)


@heavy
def test_a_fit_is_saved_resumed_exported_and_reported(barretts, tmp_path):
    assert barretts.converged and barretts.notes == []
    barretts.save(tmp_path / "fit.nc")
    loaded = tsm.load(tmp_path / "fit.nc")
    assert loaded.model == barretts.model and loaded.criteria() == barretts.criteria()
    pd.testing.assert_frame_equal(loaded.occupancy(5), barretts.occupancy(5))
    pd.testing.assert_frame_equal(loaded.data.to_frame(), barretts.data.to_frame(), check_column_type=False)
    assert hasattr(loaded.resume(max_draws=draws_of(loaded).shape[1] + 32), "occupancy")
    assert "low grade -> high grade_beta" in barretts.to_arviz().posterior
    barretts.save(tmp_path / "shared.nc", shareable=True)
    assert len(tsm.load(tmp_path / "shared.nc").sojourn(at={"long_segment": 1})) == 10
    barretts.report(tmp_path / "report.html")
    assert "Stays in low grade that lead to high grade" in (tmp_path / "report.html").read_text(encoding="utf-8")


@heavy
def test_the_command_fits_a_graph_and_gives_risks(barretts, tmp_path):
    def run(*arguments):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return result.stdout

    run("simulate", "barretts", "--out", visits := tmp_path / "visits.csv")
    flags = ["--graph", "barretts", "--covariates", "long_segment", "--person", "id", "--time", "time"]
    flags += ["--finding", "finding", "--untested", "untested", "--baseline", 0]
    assert "to high grade" in run("check", visits, *flags)
    run("fit", visits, *flags, "--min-ess", 400, "--out", tmp_path)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "sojourn.csv"), barretts.sojourn())
    pd.read_csv(visits).query("id <= 2").to_csv(tmp_path / "two.csv", index=False)
    assert len(run("predict", tmp_path / "fit.nc", tmp_path / "two.csv", "--waits", 3).splitlines()) == 1 + 2 * 4


@slow
def test_compare_prefers_the_graph_with_the_way_back(barretts):
    true = barretts.model
    one_way = replace(true, transitions={k: v for k, v in true.transitions.items() if k != "low grade -> no dysplasia"})
    table = tsm.compare({"one way": one_way, "true": true}, barretts.data, min_ess=400).table
    assert list(table["model"]) == ["true", "one way"] and table["loo_diff"][1] > 2 * table["loo_se"][1]


@slow
def test_what_the_data_cannot_tell_is_named_with_the_priors_share():
    """Two visits cannot tell regression from a miss."""
    model = tsm.Multistate({"a -> b": EXPONENTIAL, "b -> a": EXPONENTIAL}, seen_as={"b as a": P()}, start={"b": P()})
    pairs = {"aa": 700, "ab": 110, "ba": 90, "bb": 100}
    rows = histories.as_visits([[(0, first), (2, second)] for first, second in pairs])
    rows["n"] = np.repeat(list(pairs.values()), 2)
    fit = tsm.fit(model, tsm.read_panel(rows, person="id", time="time", finding="finding", count="n"))
    assert any("prior's share" in note and "b -> a" in note and "b as a" in note for note in fit.notes), fit.notes


@slow
def test_counts_equal_repeated_people_and_clusters_widen_the_errors():
    model, rows = tsm.ready_made("barretts"), tsm.simulate("barretts", n=500)
    how = rows.attrs["read_panel"]
    twice = pd.concat([rows.assign(pair=rows["id"]), rows.assign(pair=rows["id"], id=rows["id"] + 1000)])
    readings = [(rows, {}), (rows.assign(n=2), {"count": "n"}), (twice, {"cluster": "pair"})]
    once, counted, clustered = (tsm.fit_ml(model, tsm.read_panel(r, **how, **more)) for r, more in readings)
    assert counted.loglik == pytest.approx(2 * once.loglik, abs=1e-4)
    np.testing.assert_allclose(counted.summary()["se"] * 2**0.5, once.summary()["se"], rtol=1e-3)
    np.testing.assert_allclose(clustered.summary()["se"], once.summary()["se"], rtol=0.25)


@slow
def test_the_pure_functions_agree_with_the_driver(x64, barretts):
    pure = tsm.pure(barretts.model, barretts.data)
    draws, best = jax.jit(pure.sample)(jax.random.key(0)), pure.maximise()
    means = np.concatenate(
        [np.mean(draws.parameters[f"{part.name}_beta"], axis=(0, 1)) for part in barretts._structure.parts]
    )
    assert draws.ok and np.all(np.abs(means - barretts.summary()["mean"]) < 0.3 * barretts.summary()["sd"])
    ml = tsm.fit_ml(barretts.model, barretts.data)
    assert best.ok and best.loglik == pytest.approx(ml.loglik, abs=1e-4)
    risks = pure.cif(best.parameters, pure.cohort, np.array([3.0, 10.0]), curve="high grade")
    np.testing.assert_allclose(risks, ml.cif([3, 10], curves="high grade")["estimate"], atol=1e-4)
    fewer = select(barretts.data, np.arange(1000))
    assert pure.maximise(pure.pack(fewer)).loglik == pytest.approx(tsm.fit_ml(barretts.model, fewer).loglik, abs=1e-3)


def piecewise_model():
    return tsm.Model(tsm.Piecewise([20, 32]), EXPONENTIAL, test_sensitivity=P(), indolent=0.1, symptomatic=True)


@heavy
def test_a_model_with_a_piecewise_onset_has_the_risks_of_its_graph():
    data, model = select(histories.programme("breast"), np.arange(2000)), piecewise_model()
    onset = {"onset_beta": [-7.0], "onset_steps": [1.0, 0.5]}
    own = known(model, data, onset | {"progression_beta": [1.2], "test_sensitivity_beta": [1.5]})
    of_graph = {name.replace("onset", "1 -> 2"): values for name, values in onset.items()}
    graph = known(model.as_multistate(), data, of_graph | {"2 -> 3_beta": [1.2], "2 as 1_beta": [-1.5]})
    curves = own.cif([15, 25, 40], curves=["onset", "total"])["estimate"]
    np.testing.assert_allclose(curves, graph.cif([15, 25, 40])["estimate"], rtol=2e-3)
    woman = histories.as_visits([[(50, "1"), (52, "1"), (61, "1")]]).rename(columns={"time": "age"})
    woman = histories.read(woman, time="age", baseline=30)
    np.testing.assert_allclose(own.risk(woman, 3)["estimate"], graph.risk(woman, 3)["estimate"][1:], rtol=3e-3)


@slow
def test_a_model_with_a_piecewise_onset_is_fitted_saved_and_reported(tmp_path):
    fit = tsm.fit(piecewise_model(), select(histories.programme("breast"), np.arange(6000)), min_ess=300, max_rhat=1.03)
    assert fit.converged and list(fit.summary()["term"][:3]) == ["Intercept", "step at 20", "step at 32"]
    fit.save(tmp_path / "fit.nc")
    assert tsm.load(tmp_path / "fit.nc").schedule([20, 22]).equals(fit.schedule([20, 22]))
    fit.report(tmp_path / "report.html")


def test_a_version_4_file_of_a_graph_opens_whole():
    fit = tsm.load(FIXTURES / "formats" / "fit-v4-graph.nc")
    expected = json.loads((FIXTURES / "formats" / "fit-v4-graph.json").read_text())
    np.testing.assert_allclose(fit.summary()["lower"], expected["lower"], rtol=1e-9)
    assert fit.model.treated == {"b": "removed"} and fit.data.either == {"unclear": ["a", "c"]}
    assert list(fit.data.to_frame()["finding"].astype(object).fillna("")) == expected["findings"]

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.support import cdf, draws_of, finding, fitted, fitted_ml, frame, model, reference
from tsm_jax.quantities.risks.direct import Queries, Risks
from tsm_jax.quantities.shortcuts import coreset
from tsm_jax.quantities.shortcuts.fast_risks import FastRisks

BAND = ["estimate", "lower", "upper"]


def laws_at(p, z1, z2):
    return ("weibull", p[0] + p[1] * z1 + p[2] * z2, p[3]), ("weibull", p[4] + p[5] * z1 + p[6] * z2, p[7])


@pytest.mark.parametrize("name", ["cav", "weibull", "hpv_like"])
def test_curves_and_criteria_match_bayestsm(name):
    fit, expected = fitted(name), reference("bayestsm_cif", name)
    table = fit.cif([1, 5, 10, 20])
    assert list(table.columns) == ["curve", "time", *BAND] and list(table["curve"]) == list(expected["curve"])
    np.testing.assert_allclose(table["estimate"], expected["median"], atol=0.02)
    criteria, theirs = fit.criteria(), reference("bayestsm_criteria", name).iloc[0]
    for key in ("waic1", "waic2", "dic"):
        assert criteria[key] == pytest.approx(theirs[key], abs=1.5)
    assert criteria["loo"] == pytest.approx(criteria["waic2"], abs=0.3)


def test_conditional_curves_match_scipy():
    fit = fitted_ml()
    onset, progression = laws_at(fit.summary()["estimate"], 0.7, 1)
    expected = [cdf(6, *onset), cdf(6, *progression), finding(0, 6, 3, onset, progression)]
    np.testing.assert_allclose(fit.cif(6, at={"z1": 0.7, "z2": 1})["estimate"], expected, atol=1e-7)


@pytest.mark.parametrize("at", [{}, {"z2": 1}])
def test_marginal_and_partly_conditional_bands_match_the_average_over_everyone(at):
    fit, people = fitted("weibull"), frame("weibull").assign(**at)
    draws = np.concatenate(fit._structure.to_user(fit._result.used())).T[:, :, None]
    risks = cdf(5, *laws_at(draws, *people[["z1", "z2"]].to_numpy().T)[1]).mean(axis=1)
    row = fit.cif([1, 5, 10], at=at, level=0.9).set_index(["curve", "time"]).loc["progression", 5]
    np.testing.assert_allclose(row[BAND].to_numpy(), np.quantile(risks, [0.5, 0.05, 0.95]), atol=2e-4)


def test_a_coreset_gives_the_whole_cohorts_estimates_and_bands(monkeypatch):
    fit = fitted("hpv_like")
    risks, everyone = fit._result.risks.for_work(heavy=True), fit._result.group(None)
    risks = replace(risks, draws=risks.draws[::4])
    queries = Queries.of(("onset", [3, 20]), ("progression", [1, 3, 10, 20]), ("total", [20]))
    exact, means, used = risks.means(queries, everyone), Risks.means, []

    def recording(self, queries, group):
        used.append(len(self.draws) * group.size)
        assert group.weights.ndim == 2 or group.weights.min() > 0  # a lattice may be tried too, and interpolates
        return means(self, queries, group)

    monkeypatch.setattr(Risks, "means", recording)
    ours = risks.averaged(queries, everyone)
    assert sum(used) < len(risks.draws) * everyone.size / 4
    error = np.quantile(ours, [0.025, 0.5, 0.975], axis=0) - np.quantile(exact, [0.025, 0.5, 0.975], axis=0)
    # From 1,000 draws, the Monte Carlo error of a median is 0.04 standard deviations, and of a bound 0.085.
    assert np.all(np.abs(error) < 0.04 * exact.std(axis=0))


@pytest.mark.parametrize("progression", ["z1 + z2", None])
@pytest.mark.heavy
def test_without_a_coreset_a_lattice_gives_the_average_over_everyone(monkeypatch, progression):
    people = frame("weibull")
    fit = tsm.fit_ml(tsm.Model(tsm.AFT("weibull", "z1 + z2"), tsm.AFT("weibull", progression)), people, method="lbfgs")
    risks, everyone = (
        replace(fit._result.risks, draws=fit._result.risks.draws[:40]).for_work(heavy=True),
        fit._result.group(None),
    )
    queries = Queries.of(*((curve, [0, 2, 10, np.inf]) for curve in ("onset", "progression", "total")))
    exact = risks.means(queries, everyone)
    monkeypatch.setattr(FastRisks, "_coreset", lambda self, queries, group: group)
    assert risks._lattice_size(queries, everyone) is not None
    assert np.abs(coreset.scaled(risks.averaged(queries, everyone) - exact, exact)).max() < coreset.TOLERANCE

    # One draw whose onset is nearly a step function of the covariates rules every lattice out.
    risks.draws[7, fit._structure.layout.sigmas[0]] = 0.01
    ours, exact = risks.averaged(queries, everyone), risks.means(queries, everyone)
    assert risks._lattice_size(queries, everyone) is None
    np.testing.assert_allclose(ours[7], exact[7], atol=1e-12)
    assert np.abs(coreset.scaled(ours - exact, exact)).max() < coreset.TOLERANCE


@pytest.mark.heavy
def test_quantiles_waits_searches_and_derivatives_all_use_the_lattice(monkeypatch):
    """Against everyone, which is what each of them uses when neither short cut is to be had."""
    fit = tsm.fit(model("weibull"), frame("weibull"), chains=2, max_draws=24)

    def answers():
        slopes = fit.sensitivity(5).query("quantity == 'total_risk' and setting == 'onset_tau'")
        return {
            "quantile": fit.quantile(0.3, curves="total")[BAND],
            "next_visit": fit.next_visit(3, [1, 4])[BAND],
            "longest_wait": fit.longest_wait(3, 0.05),
            "best_schedule": fit.best_schedule(2, 10),
            "sensitivity": slopes[["mean", "derivative"]],
        }

    condensed, lattices = FastRisks.condensed, []

    def recording(self, queries, group):
        average = condensed(self, queries, group)
        lattices.append(average.people.weights.ndim == 2)
        return average

    monkeypatch.setattr(FastRisks, "_coreset", lambda self, queries, group: group)
    monkeypatch.setattr(FastRisks, "condensed", recording)
    interpolated = answers()
    assert len(lattices) >= len(interpolated) and all(lattices)
    monkeypatch.setattr(FastRisks, "_lattice_size", lambda self, queries, group: None)
    for name, exact in answers().items():
        np.testing.assert_allclose(interpolated[name], exact, rtol=2e-3, err_msg=name)


def test_far_past_the_last_visit_it_warns_and_stays_a_rising_probability():
    with pytest.warns(tsm.FitWarning, match="extrapolation"):
        table = fitted("hpv_like").cif([0, *np.geomspace(1e-6, 1e12, 12), np.inf])
    for _, part in table.groupby("curve"):
        values = part[BAND].to_numpy()
        assert np.all(values[0] == 0) and np.all(np.diff(values, axis=0) >= 0) and values.max() <= 1
        np.testing.assert_allclose(values[-1], 1)


@pytest.mark.parametrize("at", [None, {"z1": 0, "z2": 1}])
def test_quantiles_invert_the_curves(at):
    fit = fitted_ml()
    for row in fit.quantile([0.1, 0.5], at=at).itertuples():
        assert fit.cif(row.estimate, at=at, curves=row.curve)["estimate"][0] == pytest.approx(row.probability, abs=3e-4)
        assert row.lower < row.estimate < row.upper


def test_time_ratios_are_the_exponentials_of_the_covariates_draws():
    table = fitted("weibull").summary(time_ratios=True)
    assert list(table["term"]) == ["z1", "z2"] * 2
    np.testing.assert_allclose(table["mean"], np.exp(draws_of(fitted("weibull"))[..., [1, 2, 5, 6]]).mean(axis=(0, 1)))


def test_contrasts_are_standardised_and_computed_draw_by_draw():
    fit, z1 = fitted("weibull"), frame("weibull")["z1"].to_numpy()
    draws = np.concatenate(fit._structure.to_user(fit._result.used())).T[:, :, None]
    exposed, unexposed = (cdf(5, *laws_at(draws, z1, z2)[0]).mean(axis=1) for z2 in (1, 0))
    table = fit.contrast({"z2": 1}, {"z2": 0}, 5, curves="onset")
    expected = np.quantile([exposed - unexposed, exposed / unexposed], [0.5, 0.025, 0.975], axis=1).T
    assert list(table["measure"]) == ["difference", "ratio"]
    np.testing.assert_allclose(table[BAND], expected, atol=1e-3)


def test_predictions_reuse_training_levels_also_after_loading(tmp_path):
    people = frame("weibull")
    people = people.assign(z2=np.where(people["z2"] == 1, "yes", "no"))
    aft = tsm.AFT("weibull", "scale(z1) + z2")
    fit = tsm.fit(tsm.Model(aft, aft), people)
    fit.save(tmp_path / "fit.nc", shareable=True)
    new = pd.DataFrame({"name": ["p", "q", "r"], "z1": [2.0, -1, 2], "z2": "yes", "right": np.inf})
    for source in (fit, tsm.load(tmp_path / "fit.nc")):
        table = source.predict(new, [5, 2], id="name")
        assert list(table["id"][::6]) == ["p", "q", "r"]
        for row, z1 in enumerate(new["z1"], 1):
            np.testing.assert_allclose(
                table[table["row"] == row][BAND], fit.cif([5, 2], at={"z1": z1, "z2": "yes"})[BAND], atol=2e-5
            )
    with pytest.raises(tsm.DataError, match="Did you mean 'yes'"):
        fit.cif(5, at={"z2": "yess"})
    for bad, message in (
        (new.assign(z2="maybe"), "'maybe'.*rows 1 "),
        (new.drop(columns="z1"), "column 'z1'"),
        (new.assign(z1=None), "missing in rows"),
    ):
        with pytest.raises(tsm.DataError, match=message):
            fit.predict(bad, 5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"at": {"z11": 0}}, "Did you mean 'z1'"),
        ({"at": {"z1": "old"}}, "one finite number"),
        ({"at": {"z1": [1, 2]}}, "one finite number"),
        ({"times": [-1]}, "none negative"),
        ({"times": []}, "times must be"),
        ({"curves": "totl"}, "Did you mean 'total'"),
        ({"level": 95}, "level must be"),
    ],
)
def test_bad_requests_are_refused(arguments, message):
    with pytest.raises(tsm.DataError, match=message):
        fitted("weibull").cif(**arguments)


@pytest.mark.parametrize("kind", ["an interval of width 1e-9", "a 28-day grid", "no follow-up"])
def test_unusual_but_valid_data_fit_with_no_warning(kind):
    people = frame("weibull")
    if kind == "a 28-day grid":
        people[["left", "right"]] = 28 * np.round(people[["left", "right"]] * 365.25 / 28)
    else:
        people.loc[len(people)] = [0, np.inf, 1, 0, 0] if kind == "no follow-up" else [5, 5 + 1e-9, 2, 0, 0]
    with warnings.catch_warnings(action="error"):
        fit = tsm.fit(replace(model("weibull", standardize=True), prior="scaled"), people)
        assert fit.converged and np.isfinite(list(fit.criteria().values())).all()
    assert fit.summary()["mean"][1] == pytest.approx(0.44394, abs=0.01)

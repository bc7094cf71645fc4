"""Every doubt reaches the user: in the notes, on the command line, and from a saved fit."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from numpyro import distributions as dist
from scipy import stats

import tsm_jax as tsm
from tests.data.cases import no_warning
from tests.support import ERRORS, cdf, fitted, fitted_ml, frame, model
from tsm_jax.cli.main import main
from tsm_jax.inference.sampling import driver
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions

AT = {"z1": 0, "z2": 1}


def scenario(onset, progression, gaps, **more):
    parts = {
        name: {"law": law, "beta": {"Intercept": mu}, "sigma": sigma}
        for name, (law, mu, sigma) in (("onset", onset), ("progression", progression))
    }
    return parts | {"visits": {"min_gap": gaps[0], "max_gap": gaps[1], "mean_follow_up": 15, "max_time": 15.01}} | more


@pytest.mark.filterwarnings("always::tsm_jax.errors.FitWarning")
@pytest.mark.heavy
def test_a_failed_check_of_progression_is_said_by_the_fit_and_again_with_every_wait(tmp_path):
    people = tsm.simulate(scenario(("weibull", 2.0, 0.8), ("lognormal", 1.0, 2.5), (0.5, 6)), n=3000)
    people.to_csv(tmp_path / "a.csv", index=False)
    words = "does not reproduce the share of state 3 by interval length"
    fit = ["fit", str(tmp_path / "a.csv"), "--onset", "weibull", "--progression", "exponential", "--out", str(tmp_path)]
    wait = ["schedule", str(tmp_path / "fit.nc"), "--since", "2", "--threshold", "0.05"]
    for arguments in (fit, wait):
        assert words in CliRunner().invoke(main, arguments, catch_exceptions=False).stderr
    loaded = tsm.load(tmp_path / "fit.nc")
    worst = loaded.check_fit().iloc[0]
    assert f"It is {worst['observed']:.0%}" in loaded.notes[0] and f"against {worst['expected']:.0%}" in loaded.notes[0]
    for ask in (lambda: loaded.schedule([3]), lambda: loaded.next_visit(1, 2), lambda: loaded.best_schedule(2, 6)):
        with pytest.warns(tsm.FitWarning, match=words):
            ask()


def test_a_sound_saved_fit_stays_quiet(tmp_path):
    fitted("sim_strong").save(tmp_path / "fit.nc", shareable=True)
    with no_warning():
        tsm.load(tmp_path / "fit.nc").schedule([3, 6], at=AT)


def test_the_check_of_onset_counts_as_scipy_does():
    fit, people = fitted_ml(), frame("weibull")
    beta, sigma = fit.summary()["estimate"][:3], fit.summary()["estimate"][3]
    law = ("weibull", beta @ np.vstack([np.ones(800), people["z1"], people["z2"]]), sigma)
    left, right, found = people["left"].to_numpy(), people["right"].to_numpy(), people["state"].to_numpy() > 1
    first = fit.check_fit(part="onset").iloc[0]
    cut = float(first["group"].removeprefix("≤ "))
    # Onset times on a fine grid of each person's own quantiles; those in state 1 are at risk until their last visit.
    u = cdf(left, *law) + (np.arange(2000)[:, None] + 0.5) / 2000 * (cdf(right, *law) - cdf(left, *law))
    onset = np.where(found, np.exp(law[1] + sigma * ERRORS["weibull"].ppf(np.minimum(u, 1 - 1e-15))), left)
    hazard = (np.minimum(onset, cut) / np.exp(law[1])) ** (1 / sigma)
    assert first["observed"] == pytest.approx(np.mean(found & (onset <= cut), axis=0).sum(), rel=1e-3)
    assert first["expected"] == pytest.approx(hazard.mean(axis=0).sum(), rel=1e-3)


@pytest.mark.heavy
def test_the_check_of_onset_is_calibrated_and_finds_a_wrong_law_and_a_missing_curve():
    truth = scenario(("weibull", 2.3, 0.5), ("exponential", 1.0, 1.0), (1, 5), covariates={"z": {"kind": "normal"}})

    def fit(law, people):
        return tsm.fit_ml(tsm.Model(tsm.AFT(law, "z"), tsm.AFT("exponential")), people, method="lbfgs", starts=1)

    fits = [fit("weibull", tsm.simulate(truth, n=600, seed=seed)) for seed in range(40)]
    p_values = np.array([each.check_fit(part="onset").groupby("variable")["p_value"].first() for each in fits])
    assert all(stats.kstest(column, "uniform").pvalue > 0.01 for column in p_values.T)
    people = tsm.simulate(truth, n=600)
    assert "does not reproduce onset by time" in fit("exponential", people).notes[0]
    bent = people.assign(z=np.where(people["state"] > 1, 1.6, 0.7) * people["z"])
    assert any("does not reproduce onset by z" in note for note in fit("weibull", bent).notes)


def cautions_of(the_model, people):
    return cautions(*bind(the_model, tsm.read(people)))


def test_a_level_with_no_events_in_the_onset_formula_only():
    people = frame("weibull")
    spared = people.index.isin(people.index[people["state"] == 1][:44])
    own = tsm.Model(tsm.AFT("weibull", "group"), tsm.AFT("weibull"))
    (note,) = cautions_of(own, people.assign(group=np.where(spared, "vaccinated", "other")))
    assert "Nobody has a finding where group is vaccinated (44 people)" in note


def test_the_people_of_a_level_are_counted_and_not_its_rows():
    rows = pd.DataFrame(
        [("a", 1, 40), ("a", 2, 9), ("a", 3, 6), ("b", 2, 9), ("b", 3, 1), ("b", 3, 3), ("c", 1, 30), ("c", 1, 12)],
        columns=["group", "state", "people"],
    )
    gaps = 1 + np.arange(len(rows))
    data = tsm.read(rows.assign(left=1, right=np.where(rows["state"] == 1, np.inf, 1 + gaps)), count="people")
    of_onset, of_progression = cautions(*bind(tsm.Model(*[tsm.AFT("weibull", "group")] * 2), data))
    assert "Nobody has a finding where group is c (42 people)." in of_onset
    assert "Few people are in state 3 where group is b (4), c (0)." in of_progression


def test_a_prior_meant_in_years_is_told_what_it_means():
    people = frame("weibull")
    meant = tsm.AFT("weibull", priors={"Intercept": dist.Normal(np.log(10), 0.1)})
    typical = np.median(np.where(people["state"] == 1, people["left"], people["right"]))
    (note,) = cautions_of(tsm.Model(tsm.AFT("weibull"), meant), people)
    assert f"centres the time on {10 * typical:.3g} in your units, not on 10" in note and "median=" in note
    assert cautions_of(tsm.Model(tsm.AFT("weibull"), meant, standardize=False), people) == []
    assert cautions_of(model("weibull", standardize=True, priors={"z1": dist.Normal(0, 0.5)}), people) == []


def test_the_prior_predictive_curves_show_a_stated_median():
    own = tsm.Model(tsm.AFT("weibull", "z1"), tsm.AFT("weibull", median=(9.9, 10.1)), prior="scaled")
    result = tsm.prior_predictive(own, frame("weibull"), [2, 10, 30])
    rows = result.table.query("curve == 'progression'").set_index("time")
    assert rows.loc[10, ["q25", "estimate", "q75"]].tolist() == pytest.approx([0.5] * 3, abs=0.005)
    # At time 30, with log sigma normal, the risk falls as sigma rises.
    expected = ERRORS["weibull"].cdf(ERRORS["weibull"].median() + np.log(3) / np.exp([0.843, 0, -0.843]))
    assert rows.loc[30, ["q25", "estimate", "q75"]].tolist() == pytest.approx(expected, abs=0.03)
    assert [len(ax.collections) for ax in result.plot().axes] == [2] * 3


FIXED = scenario(("weibull", 2.3, 0.7), ("lognormal", 1.0, 0.8), (3, 3), n=1000)


@pytest.mark.parametrize("prior", ["paper", "scaled"])
@pytest.mark.heavy
def test_a_programme_with_one_gap_stays_on_the_fast_sampler_and_says_what_it_cannot_tell(monkeypatch, prior):
    monkeypatch.setattr(driver, "_fall_back", lambda run, sampler, doubt: pytest.fail(doubt))
    own = tsm.Model(tsm.AFT("weibull"), tsm.AFT("lognormal"), prior=prior)
    fits = [tsm.fit(own, tsm.simulate(FIXED, seed=seed), seed=seed) for seed in range(6)]
    assert all(fit.converged and "after a gap of about 3." in fit.notes[0] for fit in fits)
    with no_warning():
        fits[0].schedule([3, 6, 9])
    for ask in (lambda fit: fit.next_visit(3, 1), lambda fit: fit.schedule([3, 6], versus=[1, 4])):
        with pytest.warns(tsm.FitWarning, match=r"of 1 is outside the gaps that led to findings in the data \(3\)"):
            ask(fits[0])
    with pytest.warns(tsm.FitWarning, match=r"A wait of .* is outside the gaps"):
        fits[0].longest_wait(3, 0.005)


def test_values_outside_the_data_are_named():
    fit = fitted("hpv_like")
    with pytest.warns(tsm.FitWarning, match="hpv16 is outside the data's range of 0 to 1: 16"):
        fit.cif(5, at={"age_z": 0, "hpv16": 16, "hpv18": 0, "hpv31": 0})
    new = pd.DataFrame({"age_z": [0, 45, 52], "hpv16": 1, "hpv18": 0, "hpv31": 0})
    with pytest.warns(tsm.FitWarning, match=r"age_z is outside .* for 2 of 3 people, such as 52"):
        fit.predict(new, 5)
    with no_warning():
        fit.predict(new[:1], 5)


@pytest.mark.heavy
def test_a_time_ratio_has_no_mean_where_a_few_draws_would_decide_it():
    people = frame("weibull")
    # Nobody in this group has a finding, so its effect on progression follows the wide prior.
    people["z2"] = people.index.isin(people.index[people["state"] == 1][:44]).astype(float)
    wide = tsm.AFT("weibull", "z1 + z2", sigma=0.8, priors={"z2": dist.Normal(0, 5)})
    fit = tsm.fit(tsm.Model(tsm.AFT("weibull", "z1"), wide), people)
    with pytest.warns(tsm.FitWarning, match="time ratio of progression z2 has so long a tail"):
        table = fit.summary(time_ratios=True)
    assert list(table["mean"].isna()) == [False, False, True] and table["median"].notna().all()

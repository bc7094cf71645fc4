import arviz
import numpy as np
import pytest
from scipy import integrate, special

import tsm_jax as tsm
from tests.quantities.natural_history.test_curves import laws_at
from tests.support import cdf, fitted, frame, model


def test_arviz_reads_the_export_and_agrees_on_the_summary_and_criteria():
    fit = tsm.fit(model("weibull"), frame("weibull"), min_ess=400, max_draws=250)
    exported, summary = fit.to_arviz(log_likelihood=True), fit.summary()
    assert set(exported.posterior.data_vars) == {"onset_beta", "onset_sigma", "progression_beta", "progression_sigma"}
    assert float(exported.posterior["onset_beta"].sel(onset_term="z2").mean()) == pytest.approx(summary["mean"][2])
    assert float(arviz.ess(exported)["progression_sigma"]) == pytest.approx(summary["ess_bulk"][7], rel=0.01)
    assert len(arviz.summary(exported)) == 8

    values = np.concatenate(exported.log_likelihood["state"].to_numpy())
    lppd = (special.logsumexp(values, axis=0) - np.log(len(values))).sum()
    loo, criteria = arviz.loo(exported, reff=1.0), fit.criteria()
    assert criteria["loo"] == pytest.approx(-2 * (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo), abs=0.02)
    assert criteria["waic1"] == pytest.approx(2 * lppd - 4 * values.mean(axis=0).sum(), abs=1e-3)
    assert criteria["waic2"] == pytest.approx(-2 * (lppd - values.var(axis=0, ddof=1).sum()), abs=1e-3)


def test_arviz_can_leave_out_people_with_no_follow_up():
    people = frame("weibull")
    people.loc[[3, 4], ["left", "right", "state"]] = [[0, np.inf, 1], [1e-30, np.inf, 1]]
    fit = tsm.fit(model("weibull"), people, min_ess=400, max_draws=250)
    exported = fit.to_arviz(log_likelihood=True)
    np.testing.assert_allclose(exported.log_likelihood["state"][..., 3:5], 0, atol=1e-9)
    loo = arviz.loo(exported, pointwise=True)
    assert fit.criteria()["loo"] == pytest.approx(-2 * (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo), abs=0.05)
    assert loo.pareto_k.size == 800 and loo.pareto_k.max() < 0.7


def test_latent_times_reproduce_each_persons_finding_and_their_conditional_mean():
    fit, people = fitted("weibull"), frame("weibull")
    times = fit.latent_times(100)
    x, y = times["onset"].to_numpy(), (times["onset"] + times["progression"]).to_numpy()
    left, right, state = people.to_numpy().T[:3]
    assert x.shape == (100, 800) and np.all((x >= left) & (x <= right * (1 + 1e-12)))
    assert np.array_equal(np.where(state == 1, 1, np.where(y <= right, 3, 2)), np.broadcast_to(state, x.shape))

    advanced = people[people["state"] == 3]
    onset, progression = laws_at(fit.summary()["mean"], *advanced[["z1", "z2"]].to_numpy().T)
    edges = np.linspace(advanced["left"], advanced["right"], 401)
    middles = (edges[1:] + edges[:-1]) / 2
    weights = np.diff(cdf(edges, *onset), axis=0) * cdf(edges[-1] - middles, *progression)
    exact = integrate.trapezoid(weights * middles, axis=0) / integrate.trapezoid(weights, axis=0)
    assert x[:, advanced.index].mean() == pytest.approx(exact.mean(), abs=0.03)

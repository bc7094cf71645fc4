"""Simulation-based calibration (Talts et al., 2018).

Draw parameters from the prior, simulate people, and fit. For an exact sampler the truth's rank among
the posterior draws is uniform. The people are simulated
here with SciPy, independently of the package.
"""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist
from scipy import special, stats

import tsm_jax as tsm
from tests.histories import P, as_visits, read
from tests.support import ERRORS
from tsm_jax.core import latent
from tsm_jax.core.parts import TRANSITIONS
from tsm_jax.inference.independence import kernel, proposal
from tsm_jax.inference.runtime import devices, parallel
from tsm_jax.inference.samplers import gibbs
from tsm_jax.inference.sampling import driver
from tsm_jax.inference.shortcuts import coreset
from tsm_jax.model.binding import bind
from tsm_jax.workflows.fitting import new_run

PEOPLE, TAU, SCALE, LAM = 40, 8, 0.5, 1.0
WIDTHS = np.array([[2.5, 2.5], [2.5, 1.5]])
LAWS = ("weibull", "lognormal")
MODEL = tsm.Model(*(tsm.AFT(law, "z", tau=TAU, beta_scale=SCALE, lam=LAM) for law in LAWS), standardize=False)


def simulated(rng, prior, people):
    """Redrawn until someone has a finding. Selecting on the data alone leaves calibration intact."""
    while True:
        beta, sigma = SCALE * rng.standard_t(TAU, (2, 2)), LAM * np.abs(rng.normal(size=2))
        if prior == "scaled":
            sigma = LAM / 10**0.5 * np.exp(rng.normal(0, 1.25, size=2))
            beta *= sigma[:, None] * WIDTHS
        z, visits = rng.normal(size=people), np.cumsum(rng.uniform(0.3, 2, (people, 2)), axis=1)
        x, t = (
            np.exp(b[0] + b[1] * z + s * ERRORS[law].rvs(size=people, random_state=rng))
            for law, b, s in zip(LAWS, beta, sigma, strict=True)
        )
        edges, passed = (
            np.column_stack([np.zeros(people), visits, np.full(people, np.inf)]),
            (x[:, None] > visits).sum(axis=1),
        )
        left, right = edges[np.arange(people), passed], edges[np.arange(people), passed + 1]
        state = np.where(np.isinf(right), 1, np.where(x + t <= right, 3, 2))
        if np.any(state > 1):
            return np.column_stack([beta, sigma]).ravel(), pd.DataFrame(
                {"left": left, "right": right, "state": state, "z": z}
            )


def smallest_p_value(method, replicates, draws, prior="paper", people=PEOPLE):
    rng = np.random.default_rng(0)
    truths, cohorts = zip(*(simulated(rng, prior, people) for _ in range(replicates)), strict=True)
    return p_value_of_ranks(replace(MODEL, prior=prior), truths, map(tsm.read, cohorts), method, draws)


def p_value_of_ranks(model, truths, cohorts, method, draws):
    runs = [new_run(*bind(model, data), method, (i,)) for i, data in enumerate(cohorts)]
    with devices.precision("float64"):
        driver.sample(runs, driver.Goal(chains=2, min_ess=100, max_rhat=1.05, max_draws=draws))
    ranks = np.array(
        [np.mean(run.draws()["parameters"] < truth, axis=(0, 1)) for run, truth in zip(runs, truths, strict=True)]
    )
    return p_value_of_uniform(ranks)


def p_value_of_uniform(ranks):
    # Uniform ranks, and no excess or lack of ranks in the tails; Bonferroni over all the tests.
    tests = [
        stats.kstest(values, "uniform").pvalue for column in ranks.T for values in (column, np.abs(2 * column - 1))
    ]
    return len(tests) * min(tests)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("method", "replicates", "draws"),
    [("gibbs", 60, 1000), slow("auto", 300, 2000), slow("nuts", 100, 400)],
)
@pytest.mark.heavy
def test_the_sampler_is_calibrated(method, replicates, draws):
    assert smallest_p_value(method, replicates, draws) > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("method", "replicates", "draws"), [("auto", 300, 2000), ("gibbs", 60, 1000)])
def test_the_sampler_is_calibrated_under_the_scaled_prior(method, replicates, draws):
    assert smallest_p_value(method, replicates, draws, "scaled") > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "replicates", "prior"), [("auto", 400, "paper"), ("auto", 400, "scaled"), ("gibbs", 100, "paper")]
)
def test_the_one_program_fit_is_calibrated(method, replicates, prior):
    """In float32. As in a grid, the driver refits what the program flags."""
    rng, model = np.random.default_rng(0), replace(MODEL, prior=prior)
    truths, cohorts = zip(*(simulated(rng, prior, PEOPLE) for _ in range(replicates)), strict=True)
    pure, ranks, flagged = tsm.pure(model, cohorts[0]), [], 0
    for i, (truth, cohort) in enumerate(zip(truths, cohorts, strict=True)):
        found = pure.sample(
            jax.random.key(i), pure.pack(cohort), method=method, chains=2, min_ess=100, max_rhat=1.05, max_draws=2000
        )
        draws = np.dstack([found.parameters[f"{part}_{name}"] for part in TRANSITIONS for name in ("beta", "sigma")])
        if not found.ok:
            flagged, run = flagged + 1, new_run(*bind(model, tsm.read(cohort)), method, (i,))
            with devices.precision("float64"):
                driver.sample([run], driver.Goal(chains=2, min_ess=100, max_rhat=1.05, max_draws=2000))
            draws = run.draws()["parameters"]
        ranks.append(np.mean(draws < truth, axis=(0, 1)))
    print(f"flagged {flagged}; p = {p_value_of_uniform(np.array(ranks)):.3f}")
    assert flagged < replicates / 2 and p_value_of_uniform(np.array(ranks)) > 0.01


def simulated_histories(rng, symptomatic):
    """With a test that misses, and either the prevalent, or the indolent and symptoms."""
    while True:
        mu, sigma = SCALE * rng.standard_t(TAU, 2), LAM * np.abs(rng.normal(size=2))
        sensitivity, share, in_state3 = rng.random(3)
        x, t = (
            np.exp(m + s * ERRORS[law].rvs(size=PEOPLE, random_state=rng))
            for law, m, s in zip(LAWS, mu, sigma, strict=True)
        )
        special_case = rng.random(PEOPLE) < share
        if symptomatic:
            t[special_case] = np.inf
        else:
            x[special_case], t[special_case & (rng.random(PEOPLE) < in_state3)] = 0, 0
        histories = []
        for onset, total in zip(x, x + t, strict=True):
            histories.append(rows := [])
            for time in np.append(0, np.cumsum(rng.uniform(0.3, 1.5, 3))):
                if symptomatic and total <= time:
                    rows.append((total, 3))
                else:
                    rows.append((time, 1 + (onset <= time and rng.random() < sensitivity) * (1 + (total <= time))))
                if rows[-1][1] > 1:
                    break
        if any(rows[-1][1] > 1 for rows in histories) and any(len(rows) > 1 for rows in histories):
            shares = special.logit([sensitivity, share, in_state3][: 3 - symptomatic])
            return np.append(np.column_stack([mu, sigma]), shares), read(as_visits(histories), baseline=0)


@pytest.mark.slow
@pytest.mark.parametrize("symptomatic", [False, True])
def test_auto_is_calibrated_on_whole_histories(symptomatic):
    parts = {"indolent": P(), "symptomatic": True} if symptomatic else {"prevalent": P()}
    laws = (replace(stated, formula=None) for stated in (MODEL.onset, MODEL.progression))
    model, rng = tsm.Model(*laws, False, test_sensitivity=P(), **parts), np.random.default_rng(0)
    truths, cohorts = zip(*(simulated_histories(rng, symptomatic) for _ in range(150)), strict=True)
    assert p_value_of_ranks(model, truths, cohorts, "auto", 1000) > 0.01


def break_sampler(monkeypatch, module, owner, name, fault):
    """Swap one function, and give the sampler's program a new identity so that it is traced again."""
    monkeypatch.setattr(parallel, "_keeper", None)
    monkeypatch.setattr(owner, name, partial(fault, getattr(owner, name)))
    monkeypatch.setattr(kernel, "propose", partial(kernel.propose))
    step = partial(module.SAMPLER.step)
    monkeypatch.setattr(module, "SAMPLER", module.SAMPLER._replace(step=step, doubt=lambda _: None))


@pytest.mark.heavy
def test_it_fails_for_gibbs_with_onset_drawn_without_regard_to_progression(monkeypatch):
    def whole_interval(_, onset, rows, log_progression):
        return latent.intervals.between(onset, rows.left, rows.width)

    break_sampler(monkeypatch, gibbs, latent, "onset_interval", whole_interval)
    assert smallest_p_value("gibbs", 60, 400) < 1e-3


@pytest.mark.slow
def test_it_fails_for_the_fast_path_without_its_hastings_correction(monkeypatch):
    def uncorrected(sample, *arguments):
        positions, log_q, uniform = sample(*arguments)
        return positions, 0 * log_q, uniform

    break_sampler(monkeypatch, kernel, proposal, "sample", uncorrected)
    assert smallest_p_value("auto", 60, 400) < 1e-3


@pytest.mark.slow
def test_auto_is_calibrated_through_a_coreset(monkeypatch):
    """These cohorts are too small to be worth one, so it is forced on them."""
    found, find = [], coreset.find
    monkeypatch.setattr(coreset, "is_worthwhile", lambda *_: True)
    monkeypatch.setattr(coreset, "find", lambda *arguments: found.append(find(*arguments)) or found[-1])
    assert smallest_p_value("auto", 100, 2000, people=600) > 0.01
    assert sum(each is not None for each in found) > 50


def panel_from_the_prior(rng, people=60):
    """a -> b has a constant hazard, and b -> a a Weibull time on the entry clock. Every life is led by hand."""
    onset, sigma, miss = rng.normal(0, 0.5), np.exp(rng.normal(-0.3, 0.3)), rng.normal(-1, 0.5)
    back, rows = rng.normal(0, 0.5), []
    for person in range(people):
        stays = np.column_stack([np.exp(onset) * rng.exponential(size=40), np.exp(back) * rng.weibull(1 / sigma, 40)])
        times = np.array([0, rng.uniform(0.2, 0.9), 1 + rng.uniform(0, 0.5), 2])
        is_in_b = np.searchsorted(np.cumsum(stays), times) % 2 == 1
        found = is_in_b & (rng.random(4) > special.expit(miss))
        rows += [(person, time, "ab"[int(each)]) for time, each in zip(times, found, strict=True)]
    visits = pd.DataFrame(rows, columns=["id", "time", "finding"])
    in_working_units = [onset - np.log(2), 1, back - np.log(2), sigma, miss]
    return np.array(in_working_units), tsm.read_panel(visits, person="id", time="time", finding="finding")


@pytest.mark.slow
def test_auto_is_calibrated_on_a_graph_with_a_cycle():
    intercept = {"Intercept": dist.Normal(-np.log(2), 0.5)}
    ways = {
        "a -> b": tsm.AFT("exponential", priors=intercept),
        "b -> a": tsm.AFT("weibull", priors=intercept | {"sigma": dist.LogNormal(-0.3, 0.3)}),
    }
    model = tsm.Multistate(ways, seen_as={"b as a": tsm.Probability(priors={"Intercept": dist.Normal(-1, 0.5)})})
    rng = np.random.default_rng(0)
    truths, cohorts = zip(*(panel_from_the_prior(rng) for _ in range(100)), strict=True)
    runs = [new_run(*bind(model, data), "auto", (i,)) for i, data in enumerate(cohorts)]
    with devices.precision("float64"):
        driver.sample(runs, driver.Goal(chains=2, min_ess=100, max_rhat=1.05, max_draws=2000))
    ranks = [np.mean(run.draws()["parameters"] < truth, axis=(0, 1)) for run, truth in zip(runs, truths, strict=True)]
    print(f"p = {(p_value := p_value_of_uniform(np.delete(ranks, 1, axis=1))):.3f}")
    assert p_value > 0.01 and {run.sampler for run in runs} == {"independence"}

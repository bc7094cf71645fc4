"""Stating the wider model: its priors, and what is refused."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro.infer.util import log_density
from scipy import integrate, special, stats

import tsm_jax as tsm
from tests.histories import CASES, P, as_visits, case_visits, read
from tests.support import frame
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions
from tsm_jax.model.priors import joint
from tsm_jax.model.priors.marginals import density

pytestmark = pytest.mark.filterwarnings("ignore::tsm_jax.errors.FitWarning")
LAWS = tsm.AFT("weibull"), tsm.AFT("lognormal")
VISITS = case_visits(CASES[10])


def two_states(**parts):
    return tsm.Model(tsm.AFT("exponential"), None, False, **parts)


def test_the_priors_of_probabilities_in_the_pure_function_and_in_numpyro(x64):
    model = two_states(
        prior="paper",
        test_sensitivity=P("modality", mean=0.8, sd=0.1, beta_scale=2),
        prevalent=P(link="probit"),
        immune=P(priors={"Intercept": dist.Normal(-1, 2)}),
    )
    data = read(VISITS, baseline=0)
    point = {"onset_beta": [1.5], "test_sensitivity_beta": [0.7, -0.3], "prevalent_beta": [-0.9], "immune_beta": [-2.0]}
    p = special.expit(0.7)
    prior = (
        stats.t.logpdf(1.5, 4) + stats.beta.logpdf(p, 12, 3) + np.log(p * (1 - p)) + stats.t.logpdf(-0.3, 4, scale=2)
    )
    prior += stats.norm.logpdf(-0.9) + stats.norm.logpdf(-2, -1, 2)
    expected = float(tsm.pointwise_log_likelihood(model, data)(point).sum() + prior)
    assert jax.jit(tsm.log_posterior(model, data))(point) == pytest.approx(expected, abs=1e-8)

    sites = dict(
        zip(
            map(":".join, bind(model, data)[0].names[:1] + bind(model, data)[0].names[2:]),
            np.concatenate(list(point.values())),
            strict=True,
        )
    )
    in_numpyro = jax.jit(lambda offset: log_density(tsm.numpyro_model(model, data), (offset,), {}, sites)[0])
    assert in_numpyro(np.zeros(40)) == pytest.approx(expected, abs=1e-8)
    # An offset moves its own person's onset, and nobody else's.
    moved = tsm.pointwise_log_likelihood(model, data)
    change = (moved(point | {"onset_beta": [2.0]}) - moved(point))[3]
    assert in_numpyro(0.5 * np.eye(40)[3]) == pytest.approx(expected + float(change), abs=1e-8) and abs(change) > 0.01


@pytest.mark.parametrize(
    ("stated", "law"), [(P(), stats.uniform), (P(link="probit", mean=0.8, sd=0.1), stats.beta(12, 3))]
)
def test_draws_and_the_plotted_density_follow_the_beta_prior(x64, stated, law):
    structure, _ = bind(two_states(prevalent=stated), read(VISITS, baseline=0))
    to_probability = special.expit if stated.link == "logit" else special.ndtr
    assert stats.kstest(to_probability(joint.draw(structure, 5000, 0)[:, 2]), law.cdf).pvalue > 1e-3
    grid = np.linspace(0.2, 1, 200)
    mass = np.diff(law.cdf(to_probability(grid[[0, -1]])))[0]
    assert integrate.trapezoid(density(structure, 2, grid), grid) == pytest.approx(mass, abs=1e-4)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: P(link="log"), "Did you mean 'logit'"),
        (lambda: P(0.8), "the plain number 0.8"),
        (lambda: tsm.Model(*LAWS, prevalent_state3=0.3), "a share of the prevalent"),
        (lambda: bind(tsm.Model(tsm.AFT("weibull", "time"), None), read(as_visits(USUAL))), "'time' is the time scale"),
        (lambda: P(mean=0.8), "both mean and sd"),
        (lambda: P(mean=0.9, sd=0.4), "sd must be .* below 0.3"),
        (lambda: P(mean=0.9, sd=0.1, priors={"Intercept": dist.Normal()}), "Keep one"),
        (lambda: tsm.Model(*LAWS, immune=1.5), "a number from 0 to 1"),
        (lambda: tsm.Model(*LAWS, prevalent=True), "tsm.Probability"),
        (lambda: tsm.Model(*LAWS, test_sensitivity=0), "could say nothing"),
        (lambda: tsm.Model(*LAWS, prevalent_state3=P()), "a share of the prevalent"),
        (lambda: tsm.Model(*LAWS, symptomatic=True, state3_sensitivity=0.9), "no place for state3_sensitivity"),
        (
            lambda: tsm.Model(*LAWS, symptomatic=True, prevalent=0.1, prevalent_state3=0.2),
            "no place for prevalent_state3",
        ),
        (lambda: two_states(indolent=P(), symptomatic=True), "no place for indolent, symptomatic"),
        (lambda: tsm.Model(*LAWS, immune=P(), loadings=(1, 1)), "loadings, not one with immune"),
    ],
)
def test_a_model_that_makes_no_sense_is_refused(build, message):
    with pytest.raises(tsm.DataError, match=message):
        build()


USUAL = [[(0, 1), (2, 2)], [(0, 1), (3, 3)], [(0, 1), (1, 1)]]


@pytest.mark.parametrize(
    ("parts", "history", "message"),
    [
        ({}, [(0, 2)], r"1 person has a finding at baseline.*row 4 \(person 3\).*prevalent=tsm.Probability"),
        ({"prevalent": P(), "prevalent_state3": 0}, [(0, 3)], "prevalent_state3=0 rules out"),
        ({"prevalent": P(), "prevalent_state3": 1}, [(0, 2)], "prevalent_state3=1 rules out"),
        ({"symptomatic": True}, [(4, 3)], "begins with state 3.*untested row"),
    ],
)
def test_an_impossible_history_is_refused_with_its_person(parts, history, message):
    with pytest.raises(tsm.DataError, match=message):
        tsm.fit(tsm.Model(*LAWS, **parts), read(as_visits([*USUAL, history]), baseline=0))


@pytest.mark.parametrize("part", ["test_sensitivity", "state3_sensitivity", "prevalent"])
def test_one_row_per_person_cannot_serve_a_part_that_needs_histories(part):
    with pytest.raises(tsm.DataError, match=f"{part} needs each person's whole history.*read_visits"):
        tsm.fit(tsm.Model(*LAWS, **{part: 0.5}), frame("weibull"))


def test_methods_that_know_only_the_papers_model_refuse_the_rest_by_name():
    model, data = tsm.Model(*LAWS, immune=P(), symptomatic=True), read(as_visits(USUAL))
    for fit, method in ((tsm.fit, "gibbs"), (tsm.fit, "gibbs-plain"), (tsm.fit_ml, "em")):
        with pytest.raises(tsm.DataError, match=r"no place for immune, symptomatic=True\. Use method="):
            fit(model, data, method=method)
    late = read(as_visits(USUAL), baseline=-1, truncated=True)
    with pytest.raises(tsm.DataError, match="no place for delayed entry"):
        tsm.fit(tsm.Model(*LAWS), late, method="gibbs")
    with pytest.raises(tsm.DataError, match="loadings, not one with delayed entry"):
        tsm.fit(tsm.Model(*LAWS, loadings=(1, 1)), late)
    with pytest.raises(tsm.DataError, match="NPMLE has no place for delayed entry"):
        tsm.npmle(late)


def test_a_sensitivity_needs_its_covariate_at_tests_only():
    model = two_states(test_sensitivity=P("modality"), prevalent=P())
    blank = VISITS.assign(modality=VISITS["modality"].where(VISITS["finding"] != "untested"))
    structure, used = bind(model, read(blank, baseline=0))
    assert len(used) == 40 and not [note for note in cautions(structure, used) if "modality" in note]
    blank.loc[blank.index[blank["finding"] == "1"][-1], "modality"] = np.nan
    with pytest.raises(tsm.DataError, match="'modality' is missing at a test"):
        bind(model, read(blank, baseline=0))
    assert len(bind(model, read(blank, baseline=0), "drop")[1]) == 39


def test_a_cohort_with_no_finding_at_baseline_may_have_been_truncated():
    visits, model = as_visits(USUAL * 30), replace(tsm.Model(*LAWS), prevalent=P())
    for options, expected in (({}, 1), ({"truncated": True}, 0), ({"prevalent": "exclude"}, 0)):
        notes = cautions(*bind(model, read(visits, **options)))
        assert sum("All 90 tests at baseline are negative" in note for note in notes) == expected


def test_the_id_is_refused_as_a_covariate():
    with pytest.raises(tsm.DataError, match="'id' is an ID"):
        bind(tsm.Model(tsm.AFT("weibull", "id"), None), read(as_visits(USUAL * 10)))


def test_a_symptomatic_cohort_with_no_exits_is_warned_of():
    for last, expected in (([], 1), ([[(0, 1), (2, "untested")]], 0)):
        notes = cautions(*bind(tsm.Model(*LAWS, symptomatic=True), read(as_visits(USUAL + last))))
        assert sum("No history ends with an exit" in note for note in notes) == expected
    one_exit = read(as_visits([*USUAL * 10, [(0, 1), (2, "untested")]]))
    assert "Only 1 person has an exit" in " ".join(cautions(*bind(tsm.Model(*LAWS, symptomatic=True), one_exit)))

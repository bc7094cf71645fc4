"""A few weighted people in a cohort's place: that they are right, and that they give way when they are not."""

from dataclasses import replace

import numpy as np
import pytest

import tsm_jax as tsm
from tests.histories import fitted_programme, programme, true_model
from tests.support import assert_matches_posterior, draws_of, fitted, frame, model
from tsm_jax.core.posterior import log_likelihood
from tsm_jax.inference.diagnostics import quadrature_error
from tsm_jax.inference.modes import multimodality
from tsm_jax.inference.runtime import parallel
from tsm_jax.inference.sampling.run import Run
from tsm_jax.inference.shortcuts import coreset, coreset_error, subsample
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.distinct import distinct
from tsm_jax.model.packing.targets import make_run, make_target
from tsm_jax.quantities.risks import log_likelihoods
from tsm_jax.quantities.shortcuts import low_rank


def weibull(**options):
    return tsm.fit(model("weibull"), frame("weibull"), min_ess=4000, seed=1, **options)


def reweighted(target, by):
    return replace(target, likelihood=target.likelihood.each(lambda rows: replace(rows, weight=by * rows.weight)))


def test_a_few_positive_weights_give_the_cohorts_log_likelihood_over_the_posterior(x64):
    run, rng = (
        make_run(*bind(model("weibull"), tsm.read(frame("weibull"))), "independence", (0,)),
        np.random.default_rng(0),
    )
    ((mode,),) = multimodality.find_modes([run.target])
    few = coreset.find(run.target, run.people, coreset.around(rng, run.target, mode), 0.01)
    weights = np.concatenate([rows.weight[: rows.people] for rows in few.likelihood.groups])
    assert len(weights) < 200 and weights.min() > 0
    draws = fitted("weibull")._result.risks.draws[::10]
    ours, exact = (np.array(parallel.spread(log_likelihood, [(t, d) for d in draws])) for t in (few, run.target))
    assert np.std(ours - exact) < 0.01 < 1 < np.std(exact) and abs(np.mean(ours - exact)) < 0.01


def test_it_is_used_where_it_pays_and_its_error_is_on_record():
    assert 0 < fitted("weibull")._result.chains.coreset_error < 0.5 / 4000**0.5
    assert tsm.fit(model("weibull"), frame("weibull")[:300])._result.chains.coreset_error == 0


def test_the_order_of_the_rows_does_not_choose_the_people():
    shuffled = tsm.fit(model("weibull"), frame("weibull").sample(frac=1, random_state=0), min_ess=4000, seed=1)
    np.testing.assert_allclose(draws_of(shuffled), draws_of(fitted("weibull")), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("spoilt", [1, 2])
def test_one_that_fails_its_check_is_learnt_again_and_then_gives_way_to_everyone(monkeypatch, spoilt):
    find, calls = coreset.find, []

    def too_sure(target, people, *rest):
        calls.append(found := find(target, people, *rest))
        return reweighted(found, 2) if len(calls) <= spoilt else found

    monkeypatch.setattr(coreset, "find", too_sure)
    fit = weibull()
    assert fit.converged and len(calls) == 2 and (fit._result.chains.coreset_error == 0) == (spoilt == 2)
    assert_matches_posterior(draws_of(fit), "weibull")


@pytest.mark.parametrize("noticed", [True, False], ids=["by the rule's check", "at the end"])
def test_one_that_has_no_early_check_gives_way_too(monkeypatch, noticed):
    find = coreset.find
    monkeypatch.setattr(coreset, "find", lambda *arguments: reweighted(find(*arguments), 2))
    monkeypatch.setattr(coreset_error, "_FAILING_SHARE", 0)
    if not noticed:
        monkeypatch.setattr(quadrature_error, "misses", lambda targets, _: [(None, np.zeros(16))] * len(targets))
    lengths, drop = [], Run.drop_coreset
    monkeypatch.setattr(Run, "drop_coreset", lambda run: (lengths.append(run.length), drop(run)))
    fit = weibull()
    assert len(lengths) == 2 and (max(lengths) < 128) == noticed
    assert fit.converged and fit._result.chains.coreset_error == 0
    assert_matches_posterior(draws_of(fit), "weibull")


def test_remembered_terms_are_those_that_a_second_pass_gives(x64, monkeypatch):
    run = make_run(*bind(model("weibull"), tsm.read(frame("weibull").iloc[np.arange(900) % 800])), "independence", (0,))
    draws = fitted("weibull")._result.risks.draws[:192]
    remembered = next(coreset._lessons(run.target, run.people, draws))
    monkeypatch.setattr(coreset, "_REMEMBERED", 0)
    for ours, again in zip(remembered, next(coreset._lessons(run.target, run.people, draws)), strict=True):
        np.testing.assert_allclose(ours, again, rtol=1e-5, atol=1e-5)


@pytest.mark.heavy
def test_dithering_takes_the_shared_rounding_out_of_a_float32_total(x64, monkeypatch):
    visits = tsm.simulate("colonoscopy", n=20_000)
    stated = tsm.Model(tsm.AFT("weibull"), None, test_sensitivity=tsm.Probability(), prevalent=tsm.Probability())
    target = make_target(*bind(stated, tsm.read(visits)))
    draws = target.to_working(target.guess) + 0.01 * np.random.default_rng(0).normal(size=(64, target.layout.size))
    exact = coreset.total_log_likelihoods(replace(target, rule=target.rule._replace(single=False)), draws)
    dithered = coreset.total_log_likelihoods(target, draws)
    monkeypatch.setattr(coreset, "_DITHER", 0)
    assert np.std(dithered - exact) < np.std(coreset.total_log_likelihoods(target, draws) - exact) / 2


def test_its_error_at_extreme_draws_is_not_blamed_on_the_quadrature(monkeypatch):
    """The coreset is spoilt, and its own check is told to pass it."""
    find = coreset.find
    monkeypatch.setattr(coreset, "find", lambda *arguments: reweighted(find(*arguments), 1.05))
    monkeypatch.setattr(coreset_error, "spread", lambda *_: 0.001)
    result = weibull()._result
    assert result.basis.rule == fitted("weibull")._result.basis.rule and result.chains.rule_error < 0.5 / 4000**0.5


def test_where_none_is_found_everyone_is_used(monkeypatch):
    monkeypatch.setattr(coreset, "_RANKS", (37,))
    fit = weibull()
    assert fit.converged and fit._result.chains.coreset_error == 0
    assert_matches_posterior(draws_of(fit), "weibull")


def test_draws_of_too_rough_a_coreset_are_not_kept_for_a_stricter_goal():
    result = fitted("weibull")._result
    for error, is_kept in ((0.001, True), (0.0075, False)):
        earlier = tsm.Fit(replace(result, chains=replace(result.chains, coreset_error=error)), [])
        longer = earlier.resume(min_ess=5000)
        assert np.array_equal(draws_of(longer)[:, :100], draws_of(earlier)[:, :100]) == is_kept
        assert_matches_posterior(draws_of(longer), "weibull")


def test_a_misleading_sample_only_moves_the_start_of_the_search_for_the_mode(x64, monkeypatch):
    monkeypatch.setattr(subsample, "_SLOW_TO_SEARCH", 0)
    monkeypatch.setattr(subsample, "_SMALLEST_SAMPLE", 0)
    monkeypatch.setattr(subsample, "_SAMPLE_PER_PARAMETER", 3)
    run = make_run(*bind(model("weibull"), tsm.read(frame("weibull"))), "independence", (0,))
    sample = subsample.thinned(run.target, run.people)
    (exact,), (rough,) = multimodality.find_modes([run.target, sample])
    ((polished,),) = multimodality.find_modes([run.target], [sample])
    misses = [np.abs(each.position - exact.position) / np.sqrt(np.diag(exact.covariance)) for each in (rough, polished)]
    assert misses[0].max() > 3 and misses[1].max() < 0.2


def test_some_peoples_histories_keep_the_cohorts_shapes_and_take_their_weights(x64):
    run = make_run(*bind(true_model("pim"), programme("pim")), "independence", (0,))
    healthy, everyone = np.flatnonzero(~run.people.found), np.arange(len(run.people.found))
    parts = [run.people.target(who, 3 * run.people.weights[who]) for who in (healthy, np.delete(everyone, healthy))]
    whole, *each = parallel.spread(log_likelihood, [(t, run.target.guess) for t in (run.target, *parts)])
    assert sum(each) == pytest.approx(3 * whole, rel=1e-6)
    assert [rows.cell.shape for rows in parts[0].likelihood.groups] == [
        rows.cell.shape for rows in run.target.likelihood.groups
    ]


@pytest.mark.parametrize("spanning", [low_rank._RANKS[-1], 6], ids=["as it is", "too few draws"])
def test_interpolated_log_likelihoods_are_right_or_are_computed_in_full(monkeypatch, spanning):
    monkeypatch.setattr(low_rank, "_RANKS", (spanning,))
    result = fitted_programme("pim")._result
    risks, people = replace(result.risks, draws=result.risks.draws[::4]), distinct(true_model("pim"), result.data).data
    ((order, exact),), ((_, ours),) = (
        f(risks, people) for f in (log_likelihoods.log_likelihood_blocks, log_likelihoods.of_histories)
    )
    errors = (ours[:, order] - exact).std(axis=0) / (exact.std(axis=0) + 1e-4)
    assert errors.max() < 0.05 and (np.mean(errors < 1e-4) > 0.9) == (spanning == 6)

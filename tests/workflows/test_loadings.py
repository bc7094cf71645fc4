"""The short cut for small loadings, and the verdict on large ones."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

import tsm_jax as tsm
from tests.support import fitted, frame, model
from tsm_jax.core.integrals import common_cause
from tsm_jax.core.integrals.quadrature import LADDER, QUICK, STANDARD
from tsm_jax.core.laws import NORMAL, Time
from tsm_jax.fits import sampling
from tsm_jax.inference.diagnostics import quadrature_error
from tsm_jax.inference.modes import multimodality
from tsm_jax.inference.modes.mode import Mode
from tsm_jax.inference.sampling import accuracy
from tsm_jax.inference.sampling.run import Goal
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_run, make_target
from tsm_jax.quantities.checks import loadings_check
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.risks.direct import Queries
from tsm_jax.quantities.shortcuts.fast_risks import FastRisks

PEOPLE = tsm.read(frame("weibull"))


def test_the_quick_rule_matches_the_closed_form_for_a_small_loading(x64):
    time, at = Time(NORMAL, np.full(3, 1.0), np.full(3, 0.8)), np.array([0.5, 3, 12])
    widened = time._replace(sigma=np.hypot(time.sigma, 0.4))
    np.testing.assert_allclose(common_cause.log_tail(time, at, True, 0.4, QUICK), widened.log_tail(at, True), atol=1e-5)


@pytest.mark.parametrize(("sigma", "is_quick"), [(0.6, True), (0.05, False)])
def test_the_quick_rule_is_chosen_only_where_it_holds(x64, sigma, is_quick):
    target = make_target(*bind(replace(model("weibull"), loadings=(0.3, 0.3)), tsm.read(frame("weibull")[:100])))
    centre = np.asarray(target.position(np.array([2, 0.5, -0.4, sigma, 1, 0.3, 0.5, 0.8])))
    rule = quadrature_error.scouted(np.random.default_rng(0), target, Mode(centre, 0.003 * np.eye(8), 0), 0.016)
    assert (rule == QUICK) == is_quick and rule in (QUICK, *LADDER[: LADDER.index(STANDARD)])


def test_the_spread_is_that_of_the_log_time():
    usual, most = loadings_check.spreads(*bind(model("weibull"), PEOPLE))["onset"]
    sigma = fitted("weibull").summary().iloc[3]
    assert usual == pytest.approx(sigma["median"] * np.pi / 6**0.5, rel=0.02)
    assert most == pytest.approx(sigma["upper"] * np.pi / 6**0.5, rel=0.02)
    assert not loadings_check.verdicts((-usual, 0.1), {"onset": (usual, most)})


@pytest.mark.parametrize(
    "attempt",
    [
        lambda: tsm.fit(replace(model("weibull"), loadings=(-2, 0.1)), PEOPLE),
        lambda: tsm.confounder_sensitivity(model("weibull"), PEOPLE, loadings=[(0, 0), (2, 0.1)]),
    ],
)
def test_a_loading_that_leaves_no_room_is_named_before_any_sampling(monkeypatch, attempt):
    monkeypatch.setattr(sampling, "run_until_done", lambda *_: 1 / 0)
    expected = "(?s)loading of 2 on onset leaves no room.*SD of only 0.7"
    with pytest.warns(tsm.FitWarning, match=expected), pytest.raises(ZeroDivisionError):
        attempt()


@pytest.mark.parametrize(("sigma", "is_smooth"), [(0.8, True), (0.03, False)])
def test_curves_drop_their_panels_only_where_that_is_right(sigma, is_smooth):
    """With a lognormal law, a loading only widens sigma."""
    structure, data = bind(replace(model("weibull", ("lognormal", "lognormal")), loadings=(0.5, 0.5)), PEOPLE)
    draws = np.tile([0.2, 0.3, -0.2, 0.8, -0.5, 0.2, 0.1, 0.9], (40, 1))
    draws[17, 3] = sigma
    risks, group = FastRisks(structure, draws, QUICK, "float64", (0.5, 0.5)), requests.group(structure, data, None)
    times, group = np.array([0.5, 3, 12]), group.thinned(5)
    queries, widths = Queries.of(("onset", times)), np.hypot(draws[:, 3], 0.5)[:, None, None]
    scores = (np.log(times / structure.time_scale)[:, None] - draws[0, :3] @ group.designs[0]) / widths
    assert risks._for_averages(queries, group).rule.quick == is_smooth
    np.testing.assert_allclose(risks.averaged(queries, group), special.ndtr(scores) @ group.weights, atol=1e-4)


@pytest.mark.parametrize(("loadings", "rules"), [((0.2, 0.2), [QUICK]), ((2, 0), [QUICK, LADDER[0]])])
@pytest.mark.heavy
def test_the_mode_is_searched_for_again_where_the_quick_rule_fails(x64, monkeypatch, loadings, rules):
    searched, find_modes = [], multimodality.find_modes
    monkeypatch.setattr(
        multimodality, "find_modes", lambda each, *rest: searched.append(each[0].rule) or find_modes(each, *rest)
    )
    stated = replace(model("weibull"), loadings=loadings)
    run = make_run(*bind(stated, tsm.read(frame("weibull")[:100])), "independence", (0,))
    accuracy.locate([run], Goal(4, 1000, 1.01, 1000))
    ((exact,),) = find_modes([replace(run.target, rule=LADDER[0])])
    assert searched == rules
    assert np.all(np.abs(run.mode.position - exact.position) < 0.2 * np.sqrt(np.diag(exact.covariance)))

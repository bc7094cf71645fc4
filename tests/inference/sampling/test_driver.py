import jax
import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import tsm_jax as tsm
from tests.support import assert_matches_posterior, draws_of, fitted, frame, model
from tsm_jax.core.integrals import quadrature
from tsm_jax.core.integrals.quadrature import LADDER, QUICK, STANDARD, Rule
from tsm_jax.core.likelihoods import interface, last_interval
from tsm_jax.inference.diagnostics import quadrature_error
from tsm_jax.inference.sampling import driver
from tsm_jax.inference.sampling.run import Run
from tsm_jax.inference.shortcuts import coreset
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_target


def fit(people=None, the_model=None, **options):
    return tsm.fit(the_model or model("weibull"), frame("weibull") if people is None else people, **options)


def test_one_seed_gives_one_result_whatever_the_order_of_the_rows():
    first, shuffled, other = fit(seed=3), fit(frame("weibull").sample(frac=1, random_state=0), seed=3), fit(seed=4)
    np.testing.assert_array_equal(draws_of(first), draws_of(fit(seed=3)))
    np.testing.assert_allclose(draws_of(first), draws_of(shuffled), rtol=1e-6, atol=1e-8)
    assert not np.allclose(draws_of(first)[:, :100], draws_of(other)[:, :100])


@pytest.mark.parametrize(("unit", "shift", "stretch"), [(365.25, 0, 1), (1e-3, 0, 1), (1, 20_000, 10)])
def test_standardised_curves_do_not_depend_on_units_or_location(monkeypatch, unit, shift, stretch):
    """Draw for draw. Rounding can change which people a coreset holds, so everyone is used."""
    monkeypatch.setattr(coreset, "is_worthwhile", lambda *_: False)
    people, standardised = frame("weibull"), model("weibull", standardize=True)
    changed = people.assign(left=unit * people["left"], right=unit * people["right"], z1=shift + stretch * people["z1"])
    # With an unreachable goal both fits stop at the cap, after the same number of draws.
    before, after = (fit(rows, standardised, min_ess=2000, max_draws=500) for rows in (people, changed))
    times, columns = np.array([1, 5, 20.0]), ["estimate", "lower", "upper"]
    np.testing.assert_allclose(after.cif(unit * times)[columns], before.cif(times)[columns], atol=1e-4)
    one, other = before.cif(times, at={"z1": 1, "z2": 0}), after.cif(unit * times, at={"z1": shift + stretch, "z2": 0})
    np.testing.assert_allclose(other[columns], one[columns], atol=1e-5)
    assert after.summary()["mean"][1] == pytest.approx(before.summary()["mean"][1] / stretch, rel=1e-4)


@pytest.mark.heavy
def test_an_unstandardised_covariate_near_twenty_thousand_converges():
    people = frame("weibull")
    vague = model("weibull", priors={"Intercept": dist.Normal(0, 1e5)})
    result = fit(people.assign(z1=20_000 + 10 * people["z1"]), vague)
    assert result.converged
    assert 10 * result.summary()["mean"][1] == pytest.approx(0.44394, abs=0.005)


def test_the_cap_warns_and_resuming_keeps_the_earlier_draws():
    with pytest.warns(tsm.FitWarning, match="Not converged after 100 draws"):
        short = fit(max_draws=100, min_ess=2000)
    longer = short.resume()
    assert not short.converged and longer.converged and not any("Not converged" in note for note in longer.notes)
    np.testing.assert_array_equal(draws_of(longer)[:, :100], draws_of(short))
    assert_matches_posterior(draws_of(longer), "weibull")
    assert longer.resume().summary()["ess_bulk"].min() >= 2 * longer.summary()["ess_bulk"].min() - 1


def test_ctrl_c_keeps_what_was_drawn(monkeypatch):
    unbroken = fitted("weibull")  # shared with other tests, so it must not be made under the patch
    advance, calls = driver._advance, []

    def interrupted(runs):
        calls.append(runs[0].length)
        if runs[0].length > 300:
            raise KeyboardInterrupt
        return advance(runs)

    monkeypatch.setattr(driver, "_advance", interrupted)
    with pytest.warns(tsm.FitWarning, match="Interrupted"):
        partial = fit(min_ess=4000, seed=1)
    assert not partial.converged
    np.testing.assert_array_equal(draws_of(partial), draws_of(unbroken)[:, : calls[-1]])


def test_a_rule_that_fails_its_check_is_replaced_by_a_finer_one(monkeypatch):
    ladder = (Rule(3, 1.0, 17, single=True), LADDER[0], *LADDER[LADDER.index(STANDARD) :])
    for module in (quadrature_error, interface, quadrature):
        monkeypatch.setattr(module, "LADDER", ladder)
    monkeypatch.setattr(last_interval, "_SMOOTH_FROM", np.inf)
    result = fit()
    assert result._basis.rule == LADDER[0]
    assert_matches_posterior(draws_of(result), "weibull")


def test_the_quick_rule_is_for_a_broad_progression_and_gives_way_if_it_is_tried_on_a_sharp_one(monkeypatch):
    assert fitted("weibull")._basis.rule == QUICK
    tried, refine = [], Run.refine
    monkeypatch.setattr(Run, "refine", lambda run, rule: (tried.append(rule), refine(run, rule)))
    monkeypatch.setattr(last_interval, "_SMOOTH_FROM", 0)
    result = fit(frame("sim_strong"), model("sim_strong"), min_ess=2000)
    assert tried[0] == QUICK != result._basis.rule
    assert_matches_posterior(draws_of(result), "sim_strong")


def test_pairs_of_laws_share_the_programs_that_do_not_depend_on_them():
    def views(*laws):
        target = make_target(*bind(model("weibull", laws), tsm.read(frame("weibull"))))
        return [jax.tree.structure(view) for view in (target.bare, target.without_prior)]

    weibull, lognormal, exponential = (views(law, "weibull") for law in ("weibull", "lognormal", "exponential"))
    assert weibull[0] == lognormal[0] != exponential[0] and weibull[1] == exponential[1] != lognormal[1]


def test_other_data_priors_and_seeds_trace_nothing_again():
    def analyse(people, the_model, seed):
        result = fit(people, the_model, seed=seed)
        return result.summary(), result.criteria(), result.cif(), result.cif([seed], at={"z1": 0, "z2": 1})

    traces = []

    def listen(event, _seconds, **details):
        traces.extend([details] * event.endswith(("jaxpr_trace_duration", "backend_compile_duration")))

    analyse(frame("weibull"), model("weibull"), 1)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        analyse(frame("weibull")[:450], model("weibull", standardize=True, tau=7, lam=1), 2)
        analyse(pd.concat([frame("weibull")] * 2), model("weibull"), 3)
        assert traces == []
        jax.jit(lambda x: x + 1)(1.0)
        assert traces, "the listener must see a trace when there is one"
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.heavy
def test_custom_priors_and_a_fixed_sigma_match_a_grid_posterior(x64):
    people = frame("weibull")[:120]
    onset = tsm.AFT("weibull", sigma=0.7, priors={"Intercept": dist.Uniform(1.0, 1.75)})
    result = fit(
        people, tsm.Model(onset, tsm.AFT("exponential", priors={"Intercept": dist.Normal(0, 0.2)}), False), min_ess=4000
    )
    a, b = np.meshgrid(np.linspace(1.0, 1.75, 61)[1::2], np.linspace(-0.3, 1.3, 25), indexing="ij")
    laws = {"onset": ("weibull", a[..., None], 0.7), "progression": ("exponential", b[..., None], 1.0)}
    log_density = np.asarray(tsm.log_likelihood(*people.to_numpy().T[:3], **laws)).sum(axis=-1) - 0.5 * (b / 0.2) ** 2
    weights, summary = np.exp(log_density - log_density.max()), result.summary()
    assert list(summary["term"]) == ["Intercept", "Intercept"] and draws_of(result)[..., 0].max() <= 1.75
    exact = [np.average(grid, weights=weights) for grid in (a, b)]
    assert np.all(np.abs(summary["mean"] - exact) < 4 * summary["sd"] / np.sqrt(summary["ess_bulk"]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "nut"}, "Did you mean 'nuts'"),
        ({"method": "em"}, "fit_ml"),
        ({"chains": 0}, "chains must be"),
        ({"seed": -1}, "seed must be"),
        ({"max_draws": 10**9}, "max_draws must be"),
        ({"min_ess": 10**12}, "min_ess must be"),
        ({"max_rhat": 0.9}, "max_rhat must be"),
        ({"precision": "half"}, "precision"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(tsm.DataError, match=message):
        fit(**options)

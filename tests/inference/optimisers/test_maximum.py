from dataclasses import replace
from itertools import product

import jax
import numpy as np
import pytest
from scipy import stats

import tsm_jax as tsm
from tests.support import LAWS, data_path, fitted_ml, frame, model, reference
from tsm_jax.core.integrals.quadrature import LADDER, STANDARD
from tsm_jax.inference.optimisers import em
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import make_target

slow = pytest.mark.slow


def assert_matches(fit, expected):
    table = fit.summary().merge(expected, on=["transition", "term"], suffixes=("", "_expected"), how="outer")
    assert fit.converged and fit.loglik == pytest.approx(expected["loglik"][0], abs=1e-3)
    np.testing.assert_allclose(table["estimate"], table["estimate_expected"], atol=1e-3)
    np.testing.assert_allclose(table["se"], table["se_expected"], rtol=0.03)


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("sim_strong", "em"),
        ("weibull", "em"),
        ("weibull", "lbfgs"),
        pytest.param("sim_strong", "lbfgs", marks=slow),
        *(pytest.param("hpv_like", method, marks=slow) for method in ("em", "lbfgs")),
    ],
)
def test_matches_the_reference_maximum(name, method):
    expected = reference("ml", name)
    laws = expected["onset"][0], expected["progression"][0]
    assert_matches(tsm.fit_ml(model(name, laws), data_path(name), method=method), expected)


@pytest.mark.parametrize("method", [pytest.param("em", marks=slow), "markov"])
def test_the_markov_model_matches_msm(method):
    markov = model("cav", ("exponential",) * 2)
    fit = tsm.fit_markov(model("cav"), frame("cav")) if method == "markov" else tsm.fit_ml(markov, frame("cav"))
    assert_matches(fit, reference("msm_markov"))
    assert fit.criteria() == pytest.approx(
        {"loglik": -742.61, "aic": 1485.22 + 16, "bic": 1485.22 + 8 * np.log(564)}, abs=0.01
    )


QUICK_PAIRS = {("lognormal", "lognormal"), ("loglogistic", "exponential"), ("weibull", "loglogistic")}


@pytest.mark.parametrize(
    "laws", [pytest.param(p, marks=() if p in QUICK_PAIRS else slow, id="-".join(p)) for p in product(LAWS, LAWS)]
)
@pytest.mark.heavy
def test_plain_em_never_lowers_the_likelihood(laws, x64):
    """The bare EM map, without the accelerator's safeguard, on diffuse and on sharp data."""
    step = jax.jit(em.em_step)
    for name in ("weibull", "sim_strong"):
        target = make_target(
            *bind(model(name, laws, standardize=True), tsm.read(frame(name)[:300])), LADDER[1]._replace(single=False)
        )
        target = replace(target, likelihood=target.likelihood.each(lambda rows: rows.block(0, 256)))
        position, values = target.position(target.guess), []
        for _ in range(40):
            value, _, position = step(target, position)
            values.append(value)
        assert np.diff(values).min() > -1e-9 and values[-1] > values[0] + 10


@pytest.mark.heavy
def test_the_lognormal_step_is_the_papers_least_squares(x64):
    """Against the E-step by brute force: simulate from the current parameters and keep what fits the data."""
    people = frame("weibull")[:12]
    target = make_target(*bind(tsm.Model(tsm.AFT("lognormal"), tsm.AFT("lognormal")), tsm.read(people)), STANDARD)
    scale, rng = np.median(np.where(people["state"] == 1, people["left"], people["right"])), np.random.default_rng(0)
    log_x, log_t = rng.normal(0.1, 1.2, 4_000_000), rng.normal(-0.5, 0.8, 4_000_000)
    x, y, moments = scale * np.exp(log_x), scale * (np.exp(log_x) + np.exp(log_t)), []
    for left, right, state in people.to_numpy()[:, :3]:
        fits = (x > left) & (x <= right) & ((y <= right) == (state != 2))
        moments.append([np.mean(values[fits] ** power) for values in (log_x, log_t) for power in (1, 2)])
    onset, progression = np.mean(moments, axis=0)[:2], np.mean(np.array(moments)[people["state"] > 1], axis=0)[2:]
    expected = [value for m in (onset, progression) for value in (m[0], np.sqrt(m[1] - m[0] ** 2))]
    following = jax.jit(em.em_step)(target, target.position(np.array([0.1, 1.2, -0.5, 0.8])))[2]
    np.testing.assert_allclose(target.full(following), expected, atol=0.005)


@pytest.mark.parametrize("method", [pytest.param("em", marks=slow), "lbfgs"])
def test_the_runaway_on_cav_is_reported(method):
    with pytest.warns(tsm.FitWarning, match=r"(?s)no finite maximum.*progression sigma.*Bayesian"):
        fit = tsm.fit_ml(model("cav", ("lognormal", "loglogistic")), frame("cav"), method=method)
    assert not fit.converged and fit.loglik == pytest.approx(-736.62, abs=0.01)
    assert (
        fit.summary()["se"].isna().all() and fit.cif([5], at={"age_z": 0, "dage_z": 0, "sex": 0})["lower"].isna().all()
    )


@pytest.mark.parametrize(
    "fault", ["no state 3 where z2 is 1", "no findings where z2 is 1", "no state 3", "fixed progression time"]
)
def test_flat_and_boundary_likelihoods_are_not_called_converged(fault):
    people = frame("sim_strong")
    if fault == "fixed progression time":  # state 3 exactly when the interval is long
        people["state"] = np.where(
            people["state"] == 1, 1, np.where((people["right"] - people["left"] > 5) & (people.index % 3 == 0), 3, 2)
        )
    elif fault == "no findings where z2 is 1":
        people.loc[people["z2"] == 1, ["right", "state"]] = np.inf, 1
    else:
        people.loc[(people["state"] == 3) & ((people["z2"] == 1) | (fault == "no state 3")), "state"] = 2
    with pytest.warns(
        tsm.FitWarning,
        match="sigma runs to zero" if fault == "fixed progression time" else "(?s)ML is not converged.*progression",
    ):
        assert not tsm.fit_ml(model("sim_strong"), people).converged


def test_bands_match_the_delta_method():
    """At z = 0 the onset curve at time exp(intercept) depends, to first order, on the intercept alone."""
    fit = fitted_ml()
    estimate, se = (fit.summary()[column].to_numpy() for column in ("estimate", "se"))
    band = fit.cif([np.exp(estimate[0])], at={"z1": 0, "z2": 0}, curves="onset").iloc[0]
    expected = stats.gumbel_l.cdf(np.array([0, -1.96, 1.96]) * se[0] / estimate[3])
    assert band["estimate"] == pytest.approx(expected[0], abs=1e-9)
    np.testing.assert_allclose([band["lower"], band["upper"]], expected[1:], atol=0.006)

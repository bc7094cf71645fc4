import runpy
from dataclasses import replace

import jax
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from scipy import stats

import tsm_jax as tsm
from tests.support import MODELS, ROOT, assert_matches_posterior, frame, model

pytestmark = pytest.mark.usefixtures("x64")
PEOPLE = frame("weibull")[:60]
PARAMETERS = {
    "onset_beta": np.array([2, 0.5, -0.4]),
    "onset_sigma": 0.6,
    "progression_beta": np.array([1, 0.3, 0.5]),
    "progression_sigma": 0.8,
}


def by_hand(offset=0.0, tau=4, lam=10**0.5, loadings=None):
    design = np.column_stack([np.ones(60), PEOPLE[["z1", "z2"]]])
    x, t = (
        ("weibull", design @ PARAMETERS[f"{name}_beta"] + shift, PARAMETERS[f"{name}_sigma"])
        for name, shift in (("onset", offset), ("progression", 0))
    )
    prior = stats.t.logpdf([2, 0.5, -0.4, 1, 0.3, 0.5], tau).sum() + stats.halfnorm.logpdf([0.6, 0.8], scale=lam).sum()
    return float(tsm.log_likelihood(*PEOPLE.to_numpy().T[:3], onset=x, progression=t, loadings=loadings).sum()) + prior


@pytest.mark.heavy
def test_the_log_posterior_is_differentiable_in_parameters_priors_and_loadings():
    density, point = (
        tsm.log_posterior(model("weibull"), PEOPLE),
        {"tau": 3.0, "lam": 2.0, "loadings": np.array([0.3, 0.2])},
    )
    value, (by_parameter, by_setting) = jax.jit(jax.value_and_grad(lambda p, s: density(p, **s), argnums=(0, 1)))(
        PARAMETERS, point
    )
    assert value == pytest.approx(by_hand(**point), abs=1e-5)

    def slope(name, step):
        return (by_hand(**point | {name: point[name] + step}) - by_hand(**point | {name: point[name] - step})) / 2e-4

    assert [by_setting["tau"], by_setting["lam"]] == pytest.approx([slope("tau", 1e-4), slope("lam", 1e-4)], abs=1e-5)
    assert list(by_setting["loadings"]) == pytest.approx(
        [slope("loadings", step) for step in 1e-4 * np.eye(2)], abs=1e-3
    )
    shifted = (by_hand(1e-4, **point) - by_hand(-1e-4, **point)) / 2e-4 - 5 * 2 / (3 + 2**2) * 4 / 5
    assert by_parameter["onset_beta"][0] == pytest.approx(shifted, abs=1e-3)


def test_the_numpyro_model_has_the_same_density_and_takes_offsets():
    values = np.hstack(list(PARAMETERS.values()))
    sites = dict(
        zip(
            (f"{name}:{term}" for name in ("onset", "progression") for term in ("Intercept", "z1", "z2", "sigma")),
            values,
            strict=True,
        )
    )
    offset, three_state = np.linspace(-1, 1, 60), tsm.numpyro_model(model("weibull"), PEOPLE)
    assert jax.jit(lambda: log_density(three_state, (offset,), {}, sites)[0])() == pytest.approx(
        by_hand(offset), abs=1e-5
    )


def test_an_offset_may_be_a_column_of_a_table():
    sites = {f"{name}:{term}": 0.5 for name in ("onset", "progression") for term in ("Intercept", "z1", "z2", "sigma")}
    three_state, column = tsm.numpyro_model(model("weibull"), PEOPLE), PEOPLE["z1"] / 10
    as_column, as_array = (
        jax.jit(lambda offset=offset: log_density(three_state, (offset,), {}, sites)[0])()
        for offset in (column, column.to_numpy())
    )
    assert as_column == as_array


def test_standardised_parameters_are_in_the_users_units():
    flat = replace(model("weibull", beta_scale=1e6), standardize=True)
    values = [jax.jit(tsm.log_posterior(each, PEOPLE))(PARAMETERS) for each in (flat, replace(flat, standardize=False))]
    assert values[0] == pytest.approx(float(values[1]), abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_numpyros_own_nuts_matches_the_reference_posterior(name):
    mcmc = MCMC(
        NUTS(tsm.numpyro_model(model(name), frame(name)), dense_mass=True),
        num_warmup=300,
        num_samples=700,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0))
    samples = mcmc.get_samples()
    assert_matches_posterior(np.column_stack([samples[key] for key in PARAMETERS])[None], name)


@pytest.mark.slow
def test_the_clinic_example_recovers_its_random_effects():
    example = runpy.run_path(str(ROOT / "experiments" / "clinic_effects.py"))
    people, effects = example["clinics"]()
    samples = example["sample"](people)
    assert np.corrcoef(samples["clinic"].mean(axis=0), effects)[0, 1] > 0.9
    assert np.quantile(samples["clinic_sd"], 0.005) < effects.std() < np.quantile(samples["clinic_sd"], 0.995)

"""The three-state likelihood inside your own NumPyro model: a random effect on onset for each clinic.

python experiments/clinic_effects.py
"""

import jax
import numpy as np
import numpyro
import pandas as pd
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import tsm_jax as tsm


def clinics(count: int = 10, size: int = 40) -> tuple[pd.DataFrame, np.ndarray]:
    """A synthetic cohort, and each clinic's true effect."""
    effects, frames = np.random.default_rng(0).normal(0, 0.6, count), []
    for clinic, effect in enumerate(effects):
        scenario = {
            "onset": {"law": "weibull", "beta": {"Intercept": 2 + effect}, "sigma": 0.6},
            "progression": {"law": "exponential", "beta": {"Intercept": 1}},
            "visits": {"min_gap": 1, "max_gap": 5, "mean_follow_up": 15},
        }
        frames.append(tsm.simulate(scenario, n=size, seed=clinic).assign(clinic=clinic))
    return pd.concat(frames, ignore_index=True), effects


def sample(people: pd.DataFrame) -> dict[str, np.ndarray]:
    three_state = tsm.numpyro_model(tsm.Model(tsm.AFT("weibull"), tsm.AFT("exponential")), people)
    clinic = people["clinic"].to_numpy()

    def with_clinics() -> None:
        spread = numpyro.sample("clinic_sd", dist.HalfNormal(1))
        with numpyro.plate("clinics", clinic.max() + 1):
            effect = numpyro.sample("clinic", dist.Normal(0, spread))
        three_state(onset_offset=effect[clinic])

    with jax.enable_x64(True):
        mcmc = MCMC(NUTS(with_clinics), num_warmup=200, num_samples=300, progress_bar=False)
        mcmc.run(jax.random.key(0))
        return jax.device_get(mcmc.get_samples())


if __name__ == "__main__":
    cohort, truth = clinics()
    draws = sample(cohort)["clinic"]
    print(pd.DataFrame({"true effect": truth, "mean": draws.mean(axis=0), "sd": draws.std(axis=0)}).round(2))

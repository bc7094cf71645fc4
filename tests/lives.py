"""Brute force: whole lives and their visits, drawn with SciPy. And fits that sit at known parameters."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

import tsm_jax as tsm
from tests.histories import P, as_visits, read
from tests.support import ERRORS, ROOT
from tsm_jax.core.integrals.quadrature import STANDARD
from tsm_jax.inference.optimisers.maximum import Maximum
from tsm_jax.model.binding import bind
from tsm_jax.quantities.results.optimum import Optimum
from tsm_jax.quantities.results.result import Basis

LIFE_TABLE = ROOT / "docs" / "synthetic-life-table.csv"
Z = np.random.default_rng(0).normal(size=300)


class World(NamedTuple):
    """Laws are (name, intercept, slope, sigma). Probabilities are (logit, slope). The one covariate is z."""

    onset: tuple
    progression: tuple | None
    parts: dict
    symptomatic: bool = False


WORLDS = {
    "tests": World(
        ("weibull", 2.6, -0.4, 0.7),
        ("lognormal", 1.2, 0.3, 0.8),
        {
            "test_sensitivity": (0.5, 0.5),
            "state3_sensitivity": (1.5, 0),
            "prevalent": (-1.5, 0.4),
            "prevalent_state3": (-1, 0),
            "immune": (-1, 0),
            "indolent": (-1.2, -0.5),
        },
    ),
    "one test": World(("weibull", 2.6, -0.4, 0.7), ("lognormal", 1.2, 0.3, 2.5), {"test_sensitivity": (0, 0)}),
    "symptoms": World(
        ("weibull", 3.0, -0.3, 0.5),
        ("lognormal", 0.7, 0.2, 0.7),
        {"test_sensitivity": (1, -0.5), "prevalent": (-2, 0), "indolent": (-1.5, 0)},
        symptomatic=True,
    ),
    "sharp": World(("weibull", 2.6, -0.4, 0.7), ("lognormal", -0.7, 0, 0.1), {}, symptomatic=True),
    "two states": World(("weibull", 2.6, -0.4, 0.7), None, {"test_sensitivity": (1, 0), "prevalent": (-1.5, 0.4)}),
    "paper": World(("weibull", 2.6, -0.4, 0.7), ("lognormal", 1.2, 0.3, 0.8), {}),
}


def fit_at(world):
    """An ML fit whose estimate is this world, for a cohort with the covariates `Z`. It has no bands."""
    laws = [law and tsm.AFT(law[0], "z") for law in (world.onset, world.progression)]
    model = tsm.Model(*laws, symptomatic=world.symptomatic, **dict.fromkeys(world.parts, P("z")))
    visits = as_visits([[(0, 1), (1 + i % 12, 1 + i % 3)] for i in range(len(Z))])
    structure, data = bind(model, read(visits.assign(z=Z[visits["id"]]), baseline=0))
    values = {"onset": world.onset[1:], "progression": (world.progression or ())[1:]} | world.parts
    full = np.concatenate([values[part.name] for part in structure.parts])
    position = np.linalg.solve(structure.to_user.matrix, full - structure.to_user.shift)
    position[list(structure.layout.sigmas)] = np.log(np.expm1(position[list(structure.layout.sigmas)]))
    maximum = Maximum(position, np.nan * np.eye(len(full)), 0, 0, 3, "flat", [])
    return tsm.MLFit(Optimum(Basis(structure, data, STANDARD, "float64", 0, {}), "lbfgs", maximum, len(Z)), [])


def chance(world, name, z, otherwise=0):
    return special.expit(world.parts[name][0] + world.parts[name][1] * z) if name in world.parts else otherwise


def lives(world, z, rng):
    """The times of onset and of state 3."""

    def time(law, intercept, slope, sigma):
        return np.exp(intercept + slope * z + sigma * ERRORS[law].rvs(size=len(z), random_state=rng))

    prevalent, already, immune, indolent = (
        rng.random(len(z)) < chance(world, name, z) for name in ("prevalent", "prevalent_state3", "immune", "indolent")
    )
    x = np.where(prevalent, 0, np.where(immune, np.inf, time(*world.onset)))
    t = np.where(indolent, np.inf, time(*world.progression)) if world.progression else np.inf
    return x, x + np.where(prevalent & already, 0, t)


def found(world, z, x, y, time, rng):
    """What a test at this time says."""
    of_state2 = chance(world, "test_sensitivity", z, 1)
    finds = rng.random(len(z)) < np.where(y <= time, chance(world, "state3_sensitivity", z, of_state2), of_state2)
    return np.where(finds & (x <= time), np.where(y <= time, 3, 2), 1)


def deaths(age, count, rng):
    """The time to death from this age, by the life table."""
    table = pd.read_csv(LIFE_TABLE)
    ages = np.arange(age, 140, 0.01)
    hazards = table["hazard"].to_numpy()[np.searchsorted(table["age"], ages + 0.005) - 1]
    return np.interp(rng.exponential(size=count), np.cumsum(hazards) / 100, ages + 0.01 - age)


def screen(world, z, visits, start, horizon, age, rng):
    """Each outcome's values for the people it is a mean over."""
    x, y = lives(world, z, rng)
    if world.symptomatic:
        z, x, y = z[y > start], x[y > start], y[y > start]
    death = start + deaths(age + start, len(z), rng) if age else np.full(len(z), np.inf)
    state, when, attended = np.ones(len(z)), np.zeros(len(z)), np.zeros(len(z))
    for time in visits:
        comes = (state == 1) & (death > time) & ((y > time) | (not world.symptomatic))
        attended += comes
        state, when = np.where(comes, found(world, z, x, y, time, rng), state), np.where(comes, time, when)
    state[(state == 1) & (y <= np.minimum(horizon, death)) & world.symptomatic] = 3
    alive, gains = (state == 1) & (death > horizon), (state == 2) & (y < death)
    return {
        "state1": alive & (x > horizon),
        "state2": state == 2,
        "state3": state == 3,
        "visits": attended,
        "missed": alive & (x <= horizon),
        "died": (state == 1) & (death <= horizon),
        "overdiagnosed": (state == 2) & ~gains & bool(world.progression),
        "lead_time": (y - when)[gains],
        "reached 3": (state != 2) & (y > start) & (y <= np.minimum(horizon, death)),
    }


def assert_mean_of(value, sample, name=""):
    assert abs(value - sample.mean()) <= 4 * sample.std() / np.sqrt(len(sample)) + 1e-9, (name, value, sample.mean())

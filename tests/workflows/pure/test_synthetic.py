"""Cohorts that are drawn and packed inside a program, against the host's packing and the host's simulator."""

from dataclasses import replace

import jax
import numpy as np
import pytest

import tsm_jax as tsm
from tests.histories import P
from tests.workflows.simulation.test_simulating import LATE_ENTRY, PROGRAMME
from tsm_jax.core.integrals.quadrature import STANDARD
from tsm_jax.core.posterior import log_likelihood
from tsm_jax.model.simulation import programme
from tsm_jax.model.simulation.loading import load_scenario
from tsm_jax.workflows.pure.synthetic import Simulator
from tsm_jax.workflows.simulation import programmes

heavy = pytest.mark.heavy
KEY, N = np.array([0, 7], np.uint32), 300
LAWS = tsm.AFT("weibull", "x"), tsm.AFT("lognormal")
PARTS = {"test_sensitivity": P("m + time"), "prevalent": P()}
CASES = {
    "paper": ("p2-strong", tsm.Model(tsm.AFT("lognormal", "z1 * z2"), tsm.AFT("lognormal", "z1"))),
    "missed": (PROGRAMME, tsm.Model(*LAWS, **PARTS)),
    "two sensitivities": (PROGRAMME, tsm.Model(*LAWS, **PARTS, state3_sensitivity=P("m"))),
    "symptoms and selection": (
        PROGRAMME | {"symptomatic": True, "visits": PROGRAMME["visits"] | LATE_ENTRY},
        tsm.Model(*LAWS, test_sensitivity=P("age"), symptomatic=True),
    ),
}


def total(pure, cohort):
    target = replace(cohort.placed_in(pure._target, None), rule=STANDARD)
    return float(jax.jit(log_likelihood)(target, pure.cohort.guess + 0.1))


@pytest.mark.parametrize("case", ["paper", *(pytest.param(name, marks=heavy) for name in list(CASES)[1:])])
def test_a_program_packs_people_as_the_host_does(x64, case):
    stated, model = CASES[case]
    scenario, pure = load_scenario(stated), tsm.pure(model, scenario=stated, n=N)
    room = Simulator.of(pure._structure, scenario, N, pure.cohort)
    drawn = programme.screen(
        scenario, programme.Nature.of(scenario), programme.KeyedDice(KEY, room._rounds), room.candidates
    )
    visits = programmes._of_those_who_join(jax.tree.map(np.asarray, drawn), 0, N).frame(scenario, latent=False)
    assert visits["id"].nunique() == N
    packed, simulated = pure.pack(visits), pure.simulate(KEY)
    assert total(pure, simulated) == pytest.approx(total(pure, packed), rel=1e-9)
    point = pure._structure.by_site(pure._structure.to_user(pure.cohort.guess + 0.1))
    assert pure.cif(point, simulated, 5.0) == pytest.approx(float(pure.cif(point, packed, 5.0)), rel=1e-9)


def test_parameters_give_the_states_that_the_same_scenario_gives_on_the_host():
    truth = {
        "onset": {"law": "weibull", "beta": {"Intercept": 2, "z1": 0.8}, "sigma": 0.5},
        "progression": {"law": "lognormal", "beta": {"Intercept": 0.5}, "sigma": 2},
    }
    stated = load_scenario("p2-strong").model_dump(exclude_defaults=True) | truth
    expected = tsm.simulate(stated, n=40_000)["state"].value_counts(normalize=True)
    pure = tsm.pure(tsm.Model(tsm.AFT("weibull", "z1"), tsm.AFT("lognormal")), scenario="p2-strong", n=1000)
    point = {"onset_beta": [2, 0.8], "onset_sigma": 0.5, "progression_beta": [0.5], "progression_sigma": 2}
    cohorts = jax.vmap(lambda key: pure.simulate(key, point))(jax.random.split(jax.random.key(1), 40))
    _, events = cohorts.likelihood.groups
    in_state3 = np.sum(events.advanced & (np.arange(events.capacity) < events.people[:, None]))
    assert events.people.sum() / 40_000 == pytest.approx(1 - expected[1], abs=0.012)
    assert in_state3 / 40_000 == pytest.approx(expected[3], abs=0.012)


@heavy
def test_a_cohort_that_runs_out_of_room_has_no_likelihood(x64):
    stated, model = CASES["symptoms and selection"]
    pure = tsm.pure(model, scenario=stated, n=N)
    point = {"onset_beta": [3, 0], "onset_sigma": 0.5, "progression_beta": [1], "progression_sigma": 1}
    point["test_sensitivity_beta"] = [1, 0]
    assert np.isfinite(total(pure, pure.simulate(KEY, point)))
    assert np.isnan(total(pure, pure.simulate(KEY, point | {"onset_beta": [0, 0]})))  # few are well enough to join

"""The reference cases of graphs, and the models of the panels."""

import json
from functools import cache

import numpy as np

import tsm_jax as tsm
from tests.support import FIXTURES, data_path, reference
from tsm_jax.core.integrals.quadrature import LADDER
from tsm_jax.core.parameters import positions_of
from tsm_jax.fits.loading import fit_of
from tsm_jax.inference.optimisers.maximum import Maximum
from tsm_jax.inference.runtime import devices
from tsm_jax.model.binding import bind
from tsm_jax.model.statement import without_priors
from tsm_jax.quantities.results.optimum import Optimum
from tsm_jax.quantities.results.result import Basis
from tsm_jax.workflows.pure.arguments import full_vector

CASES = [json.loads(line) for line in (FIXTURES / "reference" / "graph_cases.jsonl").read_text().splitlines()]
COLUMNS = {"person": "id", "time": "time", "finding": "finding"}
P, EXPONENTIAL = tsm.Probability, tsm.AFT("exponential")


def read(rows, **options):
    return tsm.read_panel(rows, **COLUMNS | {"baseline": 0, "untested": "untested"} | options)


def case_panel(case):
    rows = reference("graph_cases")
    return read(rows[rows["case"] == case["case"]].drop(columns="case"), confirmed="confirmed", **case["reading"])


def _transition(law, formula=None, breaks=None, never=False, clock="entry"):
    if law == "piecewise":
        return tsm.Piecewise(breaks, formula)
    return tsm.AFT(law, formula, clock=clock, never=P() if never else None)


def case_model(case):
    stated = dict(case["model"])
    transitions = {name: _transition(**each) for name, each in stated.pop("transitions").items()}
    for key in stated.keys() & {"seen_as", "start"}:
        stated[key] = {name: P(each or None) if isinstance(each, str) else each for name, each in stated[key].items()}
    return tsm.Multistate(transitions, **stated)


CERVIX = tsm.Multistate(
    {
        "normal -> cin2": tsm.AFT("weibull", "hpv16", clock="baseline"),
        "cin2 -> normal": tsm.AFT("weibull", "hpv16"),
        "cin2 -> cin3": tsm.AFT("lognormal"),
    },
    seen_as={"cin2 as normal": P(), "cin3 as cin2": 0.1},
    start={"cin2": P()},
)
COLON = tsm.Multistate(
    {
        "healthy -> adenoma": tsm.Piecewise([15, 25], "male"),
        "adenoma -> preclinical": tsm.AFT("weibull"),
        "preclinical -> clinical": EXPONENTIAL,
    },
    seen_as={"adenoma as healthy": P(), "preclinical as healthy": 0.05},
    exact=["clinical"],
    treated={"adenoma": "healthy"},
)
TRUTHS = {
    "cervix": [2.8, -0.9, 1.2, 0.7, 0.4, 0.8, 1.3, 0.9, -1.4, -2.3],
    "colon": [-4.8, 0.4, 0.6, 0.1, 3.3, 0.6, 1.6, -1.4],
}


@cache
def panel(name):
    return read(data_path(f"{name}_visits"), **({"time": "age", "baseline": 40} if name == "colon" else {}))


@cache
def fitted_graph(name):
    return tsm.fit({"cervix": CERVIX, "colon": COLON}[name], panel(name))


def cav(**options):
    return tsm.read_panel(data_path("cav_panel"), person="id", time="years", finding="state", **options)


def cav_model(returns=True, changes=(), **options):
    names = ["well -> mild", "mild -> severe", "well -> dead", "mild -> dead", "severe -> dead"]
    names += ["mild -> well", "severe -> mild"] * returns
    return tsm.Multistate(dict.fromkeys(names, EXPONENTIAL) | dict(changes), exact=["dead"], **options)


def known(model, data, parameters):
    """A fit whose every draw is these parameters."""
    with devices.precision("float64"):
        structure, used = bind(without_priors(model), data)
        position = positions_of(structure.layout, np.asarray(full_vector(structure, parameters)))
    maximum = Maximum(position, 1e-18 * np.eye(len(position)), 0.0, 0, 1, "converged", [])
    return fit_of(_Exactly(Basis(structure, used, LADDER[1], "float64", 0, {}), "lbfgs", maximum, len(used)), [])


class _Exactly(Optimum):
    def working_draws(self):
        return super().working_draws()[:3]

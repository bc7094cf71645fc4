"""Measure what each short cut gains alone, on the case that it is for. All data are synthetic.

    python experiments/shortcuts.py [NAME ...]

Each is timed compiled, with and without, taking turns. Run nothing else meanwhile.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

import tsm_jax as tsm
from tsm_jax.core.integrals.quadrature import STANDARD
from tsm_jax.fits.estimate import result_of
from tsm_jax.fits.sampling import make_goal, run_until_done
from tsm_jax.model.binding import bind
from tsm_jax.quantities.risks.direct import Risks
from tsm_jax.workflows.fitting import new_run

DATA = Path(__file__).resolve().parents[1] / "tests" / "fixtures" / "data"
VISITS = {"person": "id", "finding": "finding", "untested": "untested", "prevalent": "keep"}
FAST = "tsm_jax.quantities.shortcuts.fast_risks.FastRisks"
P = tsm.Probability


def papers(source: Any, *laws: str, **options: Any) -> tuple[tsm.Model, tsm.Data]:
    data = tsm.read(source)
    return tsm.Model(*(tsm.AFT(law, list(data.covariates)) for law in laws), **options), data


@cache
def problem(name: str) -> tuple[tsm.Model, tsm.Data]:
    if name == "breast":
        laws = tsm.AFT("weibull"), tsm.AFT("exponential")
        data = tsm.read_visits(DATA / "breast_visits.csv", time="age", baseline=30, **VISITS)
        return tsm.Model(*laws, test_sensitivity=P(), indolent=P(), symptomatic=True), data
    if name == "missed":
        laws = tsm.AFT("weibull", "z"), tsm.AFT("lognormal", "z")
        data = tsm.read_visits(DATA / "missed_visits.csv", time="time", **VISITS)
        return tsm.Model(*laws, test_sensitivity=P(), state3_sensitivity=P(), prevalent=P("z"), prior="scaled"), data
    if name == "wide":
        people = tsm.simulate("p2-strong", n=3000)
        people[[f"noise{i}" for i in range(14)]] = np.random.default_rng(0).normal(size=(3000, 14))
        return papers(people, "lognormal", "lognormal")
    if name == "sim_strong":
        return papers(DATA / "sim_strong.csv", "lognormal", "lognormal", standardize=False)
    source = tsm.simulate("hpv", n=20_000) if name == "large" else DATA / "hpv_like.csv"
    return papers(source, "lognormal", "loglogistic", loadings=(0.3, 0.3) if name == "loadings" else None)


def sampling(name: str) -> Callable[[int], object]:
    def work(seed: int) -> None:
        run_until_done(
            new_run(*bind(*problem(name)), "auto", (seed,)), make_goal(4, 1000, 1.01, None), "float64", False
        )

    return work


@cache
def fitted(name: str) -> tsm.Fit:
    return tsm.fit(*problem(name))


def asking(name: str, question: Callable[[tsm.Fit], object]) -> Callable[[int], object]:
    """Of a copy that remembers nothing."""
    return lambda _: question(tsm.Fit(replace(result_of(fitted(name))), []))


class Shortcut(NamedTuple):
    work: Callable[[int], object]
    where: str
    plain: Any
    """What takes its place there."""


def curves(fit: tsm.Fit) -> object:
    return fit.cif([2, 5, 10, 20])


def lifetime(fit: tsm.Fit) -> object:
    return fit.schedule(range(20, 45, 2), mortality=DATA.parents[2] / "docs" / "synthetic-life-table.csv")


SHORTCUTS = {
    "cheap rules": Shortcut(
        sampling("hpv"), "tsm_jax.core.likelihoods.last_interval.LastIntervals.candidate_rules", lambda *_: (STANDARD,)
    ),
    "quick rule": Shortcut(sampling("hpv"), "tsm_jax.core.likelihoods.last_interval._SMOOTH_FROM", np.inf),
    "coreset": Shortcut(sampling("large"), "tsm_jax.inference.shortcuts.coreset.is_worthwhile", lambda *_: False),
    "subsample": Shortcut(sampling("breast"), "tsm_jax.inference.shortcuts.subsample.thinned", lambda *_: None),
    "surrogate": Shortcut(sampling("missed"), "tsm_jax.inference.shortcuts.surrogate.MAX_PARAMETERS", 0),
    "coreset of an average": Shortcut(asking("hpv", curves), f"{FAST}._coreset", lambda _, queries, group: group),
    "lattice": Shortcut(asking("wide", curves), f"{FAST}._lattice_size", lambda *_: None),
    "smooth common cause": Shortcut(
        asking("loadings", curves), f"{FAST}._for_averages", lambda risks, *_: risks.for_work(heavy=True)
    ),
    "rough lead time": Shortcut(asking("breast", lifetime), f"{FAST}.is_plain", True),
    "low rank": Shortcut(asking("missed", tsm.Fit.criteria), f"{FAST}.by_person", Risks.by_person),
    "sample of people": Shortcut(asking("missed", tsm.Fit.check_fit), f"{FAST}.enough", Risks.enough),
    "reweighting": Shortcut(
        asking("sim_strong", tsm.Fit.prior_dependence),
        "tsm_jax.quantities.sensitivity.prior_dependence._weights",
        lambda *_: None,
    ),
}


def seconds(work: Callable[[int], object], seed: int) -> float:
    start = time.perf_counter()
    work(seed)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(SHORTCUTS))
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tsm.FitWarning)
    tsm.cache_programs()
    for name in arguments.names or SHORTCUTS:
        work, where, plain = SHORTCUTS[name]
        pairs = []
        for seed in range(1 + arguments.repeats):
            taken = seconds(work, seed)
            with patch(where, plain):
                pairs.append((taken, seconds(work, seed)))
        fast, slow = np.median(pairs[1:], axis=0)  # the first pair compiles
        print(f"{name}: {fast:.2f} s with it, {slow:.2f} s without; gain {slow / fast:.2f}", flush=True)


if __name__ == "__main__":
    main()

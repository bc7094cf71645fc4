"""What `device_check.py` runs: pieces of real work, each with the answers that it is held to."""

import os
import tempfile
import tomllib
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import stats

import tsm_jax as tsm
from tsm_jax.inference.runtime import devices
from tsm_jax.inference.samplers.interface import cholesky
from tsm_jax.model.simulation.loading import load_scenario
from tsm_jax.workflows.grid.folder import Folder
from tsm_jax.workflows.grid.plan import Plan
from tsm_jax.workflows.grid.running import run_here

ROOT = Path(__file__).resolve().parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
CAV = Path(os.environ.get("TSM_CAV_FOLDER", ROOT.parent / "shared" / "data")) / "cav_panel.csv"
BATCHES = (8, 32, 64)
CPU_REPLICATES = 16
_FACTORS = jax.jit(jax.vmap(cholesky))


class Answer(NamedTuple):
    misses: dict[str, float]
    """By what was checked, its largest error as a share of its tolerance. Above 1 is a failure."""
    estimates: Any = ()
    """Numbers that the device and the CPU must both give."""
    tolerances: Any = ()
    replicates: int = 1
    flagged: int = 0
    """Fits that a batch could not finish, and that were made again one by one."""


class Case(NamedTuple):
    name: str
    work: Callable[[bool], Answer]
    """It is told whether to be small."""
    needs: Path | None = None
    """A file that is not in the repository."""
    is_repeated: bool = False
    """Whether a second process on the device shows if one seed gives one result."""
    on_cpu_as: str | None = None
    """An earlier case that is the same work for a CPU."""


def miss(found: Any, expected: Any, tolerance: Any) -> float:
    return float(np.max(np.abs(np.asarray(found) - np.asarray(expected)) / np.asarray(tolerance)))


def must(holds: Any) -> float:
    return 0.0 if holds else np.inf


def reference(table: str) -> pd.DataFrame:
    return pd.read_csv(FIXTURES / "reference" / f"{table}.csv").query("data == 'weibull'")


def papers_problem() -> tuple[tsm.Model, tsm.Data]:
    weibull = tsm.AFT("weibull", "z1 + z2")
    return tsm.Model(weibull, weibull, standardize=False, prior="paper"), tsm.read(FIXTURES / "data" / "weibull.csv")


def posterior(method: str, precision: str, small: bool) -> Answer:
    fit = tsm.fit(*papers_problem(), method=method, precision=precision, min_ess=200 if small else 1000)
    found, expected = fit.summary(), reference("posterior")
    own_error = expected["sd"].to_numpy() / np.sqrt(found["ess_bulk"].to_numpy())
    error = np.hypot(own_error, expected["mcse_mean"].to_numpy())
    misses = {"converged": must(fit.converged), "means": miss(found["mean"], expected["mean"], 4 * error)}
    return Answer(misses, found["mean"], 6 * error)


def maximum(precision: str, _small: bool) -> Answer:
    fit = tsm.fit_ml(*papers_problem(), method="em", precision=precision)
    found, expected = fit.summary(), reference("ml")
    return Answer(
        {
            "converged": must(fit.converged),
            "log-likelihood": miss(fit.loglik, expected["loglik"], 1e-3 if precision == "float64" else 0.02),
            "estimates": miss(found["estimate"], expected["estimate"], 0.1 * expected["se"]),
            "standard errors": miss(found["se"], expected["se"], 0.03 * expected["se"]),
        },
        found["estimate"],
        found["se"] * (0.01 if precision == "float64" else 0.1),
    )


def grid_cell(config: str, changes: dict[str, Any], batch: int, small: bool) -> Answer:
    """Two chunks, so that the host's work overlaps the device's as in a long grid. No figures are drawn."""
    study = tomllib.loads((ROOT / "configs" / config).read_text(encoding="utf-8"))
    ((name, scenario),) = changes["scenarios"].items()
    scenario = study["scenarios"][name] | scenario | ({"n": 500} if small else {})
    chunk = batch // 8 if small else CPU_REPLICATES // 2 if devices.on_cpu() else batch
    sizes = {"scenarios": {name: scenario}, "replicates": 2 * chunk, "chunk": chunk, "memory_gb": 32}
    with tempfile.TemporaryDirectory() as place:
        folder = Folder(place, Plan.parse(study | changes | sizes))
        folder.claim()
        list(run_here(folder.pending(), folder))
        rows, _ = folder.collect()
    parameters = rows.query("kind == 'parameter' and estimator == 'auto'")
    covered = parameters["truth"].between(parameters["lower"], parameters["upper"])
    fewest = stats.binom.ppf(1e-4, len(covered), 0.9)  # not 0.95, since one cohort's intervals tend to miss together
    misses = {
        "no fit failed": must((rows["status"] != "failed").all()),
        "converged": must((parameters["status"] == "converged").all()),
        "coverage": (~covered).sum() / (len(covered) - fewest),
        "flagged": (flagged := int((rows["kind"] == "flagged").sum())) / max(1, chunk / 2),
    }
    first = rows.query("replicate < 2 and kind in ['parameter', 'curve']")
    of_parameters = first["se"].fillna(0) * np.where(first["estimator"] == "auto", 0.5, 0.1) + 1e-4
    tolerances = np.where(first["kind"] == "curve", 0.03, of_parameters)
    return Answer(misses, first["estimate"].fillna(0), tolerances, 2 * chunk, flagged)


def unconverged_replicates(_small: bool) -> Answer:
    """An unconverged maximum has a covariance of NaN, which must not stop its batch."""
    covariances = np.stack([np.full((8, 8), np.nan), 4 * np.eye(8)])
    lost, kept = _FACTORS(covariances)
    return Answer({"NaN stays NaN": must(np.isnan(np.diag(lost)).all()), "the other": miss(kept, 2 * np.eye(8), 1e-5)})


def _of_a_maximum(fit: tsm.MLFit) -> tuple[Any, Any]:
    return fit.summary()["estimate"], 0.01 * fit.summary()["se"]


def cnbss2(_small: bool) -> Answer:
    """The published estimates are Ryser et al.'s (2019), and the tolerances are their rounding."""
    columns = {"time": "age", "screened": "screened", "found": "found", "interval": "interval"}
    trial = tsm.read_rounds(ROOT / "docs" / "cnbss2-rounds.csv", **columns, baseline=45, follow_up=1)
    constant = tsm.AFT("exponential")
    fit = tsm.fit_ml(tsm.Model(constant, constant, test_sensitivity=tsm.Probability(), symptomatic=True), trial)
    sojourn = fit.sojourn().query("statistic == 'mean'")["estimate"]
    return Answer(
        {
            "converged": must(fit.converged),
            "mean sojourn time": miss(sojourn, 3.3, 0.05),
            "sensitivity": miss(fit.probabilities()["estimate"], 0.81, 0.005),
        },
        *_of_a_maximum(fit),
    )


def cav(_small: bool) -> Answer:
    """Against msm 1.7."""
    arrows = ["well -> mild", "mild -> severe", "mild -> well", "severe -> mild"]
    arrows += [f"{state} -> dead" for state in ("well", "mild", "severe")]
    model = tsm.Multistate(dict.fromkeys(arrows, tsm.AFT("exponential")), exact=["dead"])
    fit = tsm.fit_ml(model, tsm.read_panel(CAV, person="id", time="years", finding="state"))
    return Answer(
        {
            "converged": must(fit.converged),
            "log-likelihood": miss(fit.loglik, -1984.3989, 0.02),
            "states at ten years": miss(fit.occupancy(10)["estimate"], [0.3094, 0.0975, 0.0879, 0.5052], 5e-4),
        },
        *_of_a_maximum(fit),
    )


@cache
def cohort(scenario: str, n: int) -> pd.DataFrame:
    """Kept, so that the timed run leaves simulating out."""
    return tsm.simulate(scenario, n=n)


def near_the_truth(fit: tsm.Fit, scenario: str) -> Answer:
    found, truths = fit.summary(), load_scenario(scenario).parameters()
    truth = [truths[name] for name in zip(found["transition"], found["term"], strict=True)]
    misses = {"converged": must(fit.converged), "the truth": miss(found["mean"], truth, 4 * found["sd"])}
    return Answer(misses, found["mean"], 6 * found["sd"] / np.sqrt(found["ess_bulk"]))


def cervix(small: bool) -> Answer:
    goal = {"min_ess": 100, "max_rhat": 1.05} if small else {"min_ess": 400}
    fit = tsm.fit(load_scenario("cervix").model(), cohort("cervix", 300 if small else 3000), **goal)
    return near_the_truth(fit, "cervix")


def bowel_strategies(small: bool) -> Answer:
    fit = tsm.fit_ml(tsm.ready_made("bowel", "male"), cohort("bowel", 1000 if small else 4000), starts=1)
    plans = tsm.strategy_grid([50] if small else [45, 50, 55], [70], [10] if small else [2, 5, 10])
    effects = {"reached clinical": -1}
    choice = tsm.strategies(fit, plans, ages=True, horizon=80, effects=effects, draws=20 if small else 500)
    cases = -choice.effects.mean()
    prevented = cases["no screening"] - cases.drop("no screening")
    return Answer(
        {"converged": must(fit.converged), "screening prevents": must(prevented.min() > 0)}, cases, cases / 100
    )


@cache
def slope_in_lam() -> tuple[Callable[..., Any], Any]:
    """Of the posterior mean of progression's sigma, with what the derivative of a half-normal prior makes it."""
    pure = tsm.pure(*papers_problem())

    def mean_sigma(lam: Any, people: Any) -> Any:
        draws = pure.sample(jax.random.key(0), people, lam=lam)
        return draws.mean(lambda parameters: parameters["progression_sigma"]), draws

    return jax.jit(jax.value_and_grad(mean_sigma, has_aux=True)), pure.cohort


def derivative(_small: bool) -> Answer:
    program, people = slope_in_lam()
    lam, expected = np.sqrt(10), reference("posterior").iloc[-1]
    (mean, draws), slope = jax.device_get(program(lam, people))
    onset, progression = (
        np.ravel(draws.parameters[f"{part}_sigma"]).astype(float) for part in ("onset", "progression")
    )
    by_hand = np.cov(progression, (onset**2 + progression**2) / lam**3)[0, 1]
    return Answer(
        {
            "ok": must(draws.ok),
            "mean": miss(mean, expected["mean"], 4 * expected["sd"] / np.sqrt(400)),
            "derivative": miss(slope, by_hand, 0.02 * by_hand),
        },
        [mean],
        [6 * expected["sd"] / np.sqrt(400)],
    )


def many_people(small: bool) -> Answer:
    lognormal = tsm.AFT("lognormal", "z1 + z2")
    fit = tsm.fit(tsm.Model(lognormal, lognormal), cohort("p2-medium", 5000 if small else 10**6), min_ess=400)
    return near_the_truth(fit, "p2-medium")


def in_batches(name: str, cell: Callable[[int, bool], Answer]) -> list[Case]:
    first = Case(f"{name}, batch {BATCHES[0]}", partial(cell, BATCHES[0]), is_repeated=True)
    return [first, *(Case(f"{name}, batch {size}", partial(cell, size), on_cpu_as=first.name) for size in BATCHES[1:])]


_PRECISIONS = ("float64", "float32")
_PAPERS_CELL = partial(grid_cell, "paper-simulation.toml", {"scenarios": {"p2-strong": {"n": 1000}}})
_HISTORIES = partial(grid_cell, "missed-and-prevalent.toml", {"scenarios": {"missed": {}}, "models": {}})
PARTS = {
    "paper": [
        *(Case(f"auto, {each}", partial(posterior, "auto", each), is_repeated=True) for each in _PRECISIONS),
        *(Case(f"Gibbs, {each}", partial(posterior, "gibbs", each)) for each in _PRECISIONS),
        *(Case(f"EM, {each}", partial(maximum, each)) for each in _PRECISIONS),
    ],
    "grids": [
        Case("a covariance of NaN", unconverged_replicates),
        *in_batches("paper's cell", _PAPERS_CELL),
        *in_batches("histories", _HISTORIES),
    ],
    "real": [Case("CNBSS-2", cnbss2), Case("cav", cav, CAV)],
    "graphs": [Case("cervix by auto", cervix), Case("bowel strategies", bowel_strategies)],
    "more": [
        Case("derivative", derivative),
        Case("NUTS", partial(posterior, "nuts", "auto")),
        Case("a million people", many_people),
    ],
}

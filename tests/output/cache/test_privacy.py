"""No public entry point leaves a cohort's values in the cache of programs."""

import zlib

import numpy as np
import pytest

import tsm_jax as tsm
from tests.support import run_python
from tsm_jax.model.binding import bind
from tsm_jax.model.packing.targets import interval_rows

COHORT = """
import sys, tempfile, jax, numpy as np, numpyro, tsm_jax as tsm
from click.testing import CliRunner
from tsm_jax.cli.main import main
from tsm_jax.inference.runtime import cache_guard

tsm.cache_programs()
people, out = tsm.simulate("p2-medium", n=120), tempfile.mkdtemp()
model = tsm.Model(tsm.AFT("exponential", "z1"), tsm.AFT("exponential"))
key = jax.random.key(0)
point = {"onset_beta": np.array([3.0, 0.1]), "progression_beta": np.ones(1)}
"""
FUNCTIONS = """
tsm.pointwise_log_likelihood(model, people)(point)
jax.jit(jax.grad(tsm.log_posterior(model, people)))(point)
sampled = tsm.numpyro_model(model, people)
jax.jit(lambda key: numpyro.infer.util.log_density(numpyro.handlers.seed(sampled, key), (), {}, {})[0])(key)
pure, law = tsm.pure(model, people), ("weibull", people["z1"].to_numpy(), 1.0)
jax.jit(lambda p: pure.cif(p, pure.cohort, 5.0))(point)
columns = [people[name].to_numpy() for name in ("left", "right", "state")]
jax.jit(lambda mu: tsm.log_likelihood(*columns, onset=law, progression=("weibull", mu, 1.0)))(1.0)
jax.jit(lambda time: tsm.cumulative_incidence(time, onset=law, progression=law))(1.0)
"""
ANALYSES = """
jax.jit(lambda key: pure.sample(key, pure.cohort).ok)(key)
pure.maximise(pure.cohort)
fit, small = tsm.fit(model, people, min_ess=100), {"min_ess": 50}
for method in ("nuts", "gibbs"):
    tsm.fit(model, people, method=method, **small)
tsm.fit_ml(model, people), tsm.fit_markov(model, people), tsm.npmle(people, [5]), tsm.baselines(fit)
fit.criteria(), fit.quantile(), fit.predict(people, 5), fit.contrast({"z1": 1}, {"z1": 0}, 5), fit.sojourn()
fit.sensitivity(loadings=True), fit.latent_times(), fit.to_arviz(log_likelihood=True), fit.resume(min_ess=200)
fit.next_visit(3, 2), fit.longest_wait(3, 0.01), fit.risk(people, 2, found="skip"), tsm.frontier(fit, [2], 10)
fit.report(f"{out}/report.html"), fit.save(f"{out}/saved.nc"), tsm.load(f"{out}/saved.nc").schedule([2, 4])
tsm.compare(model, people, pairs=["exponential-weibull"], **small), tsm.prior_predictive(model, people)
tsm.prior_sensitivity(model, people, tau=[4], **small)
tsm.confounder_sensitivity(model, people, loadings=[(0.1, 0.1)], **small)
tsm.grid({"replicates": 1, "estimators": ["markov"], "scenarios": {"p0-medium": {"n": 120}}}, f"{out}/grid")
visits = people.melt(["z1", "state"], ["left", "right"], ignore_index=False).query("value < inf").reset_index()
visits["state"] = visits["state"].where(visits["variable"] == "right", 1)
visits.drop(columns="variable").to_csv(f"{out}/visits.csv", index=False)
flags = "--person index --time value --finding state --baseline 0 --onset exponential --progression exponential"
flags += f" --formula z1 --part test_sensitivity=0.9 --min-ess 100 --out {out}/fit"
assert CliRunner().invoke(main, ["fit", f"{out}/visits.csv", *flags.split()]).exit_code in (0, 3)
"""


def values_found(folder):
    """How many of the people's covariates and times are there, as given or in working units, in either precision."""
    people = tsm.simulate("p2-medium", n=120)
    rows = interval_rows(*bind(tsm.Model(tsm.AFT("exponential", "z1"), tsm.AFT("exponential")), tsm.read(people)))
    values = np.concatenate([people["z1"], people["left"], rows.designs[0][1], rows.left, rows.width])
    values = np.unique(values[values != values.round(3)])
    contents = [(zlib.decompress if p.name.endswith("-cache") else bytes)(p.read_bytes()) for p in folder.iterdir()]
    content = b"".join(contents)
    assert content
    # Four bytes turn up by chance, so a float32 counts only beside another of them.
    singles = values.astype(np.float32).view(np.uint32)
    found = sum(value.tobytes() in content for value in values)
    for offset in range(4):
        is_one = np.isin(np.frombuffer(content, np.uint32, (len(content) - offset) // 4, offset), singles)
        found += np.sum(is_one[1:] & is_one[:-1])
    return found


@pytest.mark.parametrize(
    "work",
    [
        pytest.param(FUNCTIONS, id="functions", marks=pytest.mark.heavy),
        pytest.param(FUNCTIONS + ANALYSES, id="everything", marks=pytest.mark.slow),
    ],
)
def test_the_cache_holds_nobodys_values(work, tmp_path):
    run_python(COHORT + work, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert values_found(tmp_path) == 0 and tmp_path.stat().st_mode & 0o077 == 0


@pytest.mark.heavy
def test_the_search_finds_them_where_every_program_is_kept(tmp_path):
    work = "cache_guard.keep_all()\ntsm.pointwise_log_likelihood(model, people)(point)"
    run_python(COHORT + work, JAX_COMPILATION_CACHE_DIR=str(tmp_path))
    assert values_found(tmp_path) > 100

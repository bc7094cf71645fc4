import io
import json

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import tsm_jax as tsm
from tests.support import FIXTURES, ROOT, data_path, fitted, frame, model, run_python
from tsm_jax.cli.job import make_job
from tsm_jax.cli.main import main
from tsm_jax.inference.diagnostics import convergence
from tsm_jax.inference.sampling import driver

WEIBULL = [
    data_path("weibull"),
    "--onset",
    "weibull",
    "--progression",
    "weibull",
    "--covariates",
    "z1,z2",
    "--no-standardize",
]
pytestmark = pytest.mark.filterwarnings("always::tsm_jax.errors.FitWarning")


def run(*arguments, code=0):
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fit") / "fit.nc"
    fitted("weibull").save(path)
    return path


def test_fit_writes_its_five_files_and_equals_the_python_call(tmp_path):
    result = run("fit", *WEIBULL, "--prior", "paper", "--seed", 5, "--out", tmp_path)
    assert {path.name for path in tmp_path.iterdir()} == {
        "summary.csv",
        "cif.csv",
        "criteria.json",
        "fit.nc",
        "report.html",
    }
    expected = tsm.fit(model("weibull"), frame("weibull"), seed=5)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "summary.csv"), expected.summary())
    assert json.loads((tmp_path / "criteria.json").read_text()) == expected.criteria()
    assert len(result.stdout.splitlines()) == 9 and "Converged" in result.stderr


def test_fit_works_out_its_diagnostics_once(tmp_path, monkeypatch):
    ess_tail, calls = convergence.ess_tail, []
    monkeypatch.setattr(convergence, "ess_tail", lambda draws: calls.append(draws.shape) or ess_tail(draws))
    run("fit", *WEIBULL, "--out", tmp_path)
    assert len(calls) == 1


@pytest.mark.heavy
def test_ml_and_an_unconverged_fit(tmp_path):
    run("fit", *WEIBULL, "--method", "lbfgs", "--out", tmp_path / "ml")
    assert json.loads((tmp_path / "ml" / "criteria.json").read_text())["loglik"] == pytest.approx(-1114.52765, abs=1e-3)
    assert (
        "Not converged"
        in run("fit", *WEIBULL, "--max-draws", 40, "--shareable", "--out", tmp_path / "short", code=3).stderr
    )
    assert not tsm.load(tmp_path / "short" / "fit.nc").converged


@pytest.mark.heavy
@pytest.mark.parametrize("config", ["example.toml", "hpv.toml"])
def test_the_examples_are_labelled_synthetic(config, tmp_path):
    assert " synthetic people" in run("fit", "--config", ROOT / "configs" / config, "--out", tmp_path).stderr
    assert "synthetic" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_output_folder_is_checked_before_sampling(tmp_path, monkeypatch):
    monkeypatch.setattr(driver, "sample", lambda *_: pytest.fail("it sampled"))
    (tmp_path / "summary.csv").write_text("old")
    assert "--overwrite" in run("fit", *WEIBULL, "--out", tmp_path, code=2).stderr
    assert "Cannot write" in run("fit", *WEIBULL, "--out", tmp_path / "summary.csv" / "sub", code=2).stderr
    assert (tmp_path / "summary.csv").read_text() == "old"


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        (["--onset", "weibul"], "Did you mean 'weibull'"),
        (["--covariates", "z3"], "Unknown column 'z3'"),
        (["--onset-formula", "I(__import__('os'))"], "not allowed"),
        (["--times", "1,x"], "not of the form"),
        (["--times", "-1"], "none negative"),
        (["--no-shortcuts", "--precision", "float32"], "needs float64"),
        (["--person", "z1"], "Add --time, --finding"),
        (["--config", ROOT / "configs" / "grid-smoke.toml"], "Unknown key 'replicates'"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(tmp_path, extra, message):
    result = run("fit", *WEIBULL, *extra, "--out", tmp_path, code=2)
    assert message in result.stderr and result.stdout == ""


def test_help_and_usage_errors_import_no_jax():
    code = """
import sys
from click.testing import CliRunner
from tsm_jax.cli.main import main
calls = [["--help"], ["fit", "--help"], ["fit"], ["fit", "--out", "x"], ["fit", "absent.csv"]]
calls += [["fit", "--method", "x"], ["nonsense"]]
print([CliRunner().invoke(main, call).exit_code for call in calls], {"jax", "numpy", "pandas"} & set(sys.modules))
"""
    assert run_python(code).strip() == "[0, 0, 2, 2, 2, 2, 2] set()"


def test_a_version_1_config_is_read_and_flags_override_it():
    job = make_job({"config": FIXTURES / "formats" / "fit-v1.toml", "onset": "weibull", "seed": 9, "chains": None})
    built = job.model.build()
    assert (built.onset.law, built.onset.tau, built.progression.sigma, built.standardize) == ("weibull", 7, 0.8, False)
    assert built.onset.priors["z1"].scale == 0.5 and (job.fit.seed, job.fit.chains, job.times) == (9, 2, [1, 5])
    assert len(job.data.load()[0]) == 800


def test_check_lists_every_problem_at_once_and_keeps_text_inert(tmp_path):
    people = frame("weibull").rename(columns={"z2": "z2\x1b[31m"}).assign(one=1)
    people.loc[0, "left"], people.loc[1, "state"], people.loc[2, "z1"] = -1, 7, np.nan
    people.to_csv(tmp_path / "bad.csv", index=False)
    result = run("check", tmp_path / "bad.csv", "--covariates", "z1,one", code=2)
    for words in ("4 problems", "negative in row 1 ", "'7' in row 2 ", "missing in row 3 ", "'one' is redundant"):
        assert words in result.stderr
    assert "798" in result.stdout and "z2\\x1b[31m" in result.stdout


def test_check_turns_a_visit_history_into_people(tmp_path):
    (tmp_path / "v.csv").write_text("id;t;f\n=a;0;ok\n=a;2,5;CIN2\nb;0;ok\nb;1;dead\n")
    visits = ["--person", "id", "--time", "t", "--finding", "f", "--states", "ok=1,CIN2=2", "--ignore", "dead"]
    assert "ignored finding" in run("check", tmp_path / "v.csv", *visits, "--out", tmp_path / "p.csv").stdout
    assert (tmp_path / "p.csv").read_text() == "left,right,state,id\n0.0,2.5,2,'=a\n0.0,inf,1,b\n"


def test_simulate(tmp_path):
    assert "synthetic" in run("simulate", "hpv", "--n", 50, "--seed", 2, "--out", tmp_path / "a.csv").stderr
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "a.csv"), tsm.simulate("hpv", n=50, seed=2))
    run("simulate", "hpv", "--out", tmp_path / "a.csv", code=2)


def test_predict(saved, tmp_path):
    (tmp_path / "new.csv").write_text("z1;z2\n0,5;1\n")
    table = pd.read_csv(io.StringIO(run("predict", saved, tmp_path / "new.csv", "--times", 5).stdout))
    np.testing.assert_allclose(table["estimate"], fitted("weibull").cif(5, at={"z1": 0.5, "z2": 1})["estimate"])


def test_schedule(saved, tmp_path):
    run("schedule", saved, "--visits", "2,4", "--at", "z1=0,z2=1", "--at", "z1=0,z2=0", "--out", tmp_path / "a")
    expected = fitted("weibull").schedule([2, 4], at={"z1": 0, "z2": 0})["estimate"]
    np.testing.assert_allclose(pd.read_csv(tmp_path / "a" / "schedule.csv")["estimate"][len(expected) :], expected)
    assert "longest_wait" in run("schedule", saved, "--since", 2, "--threshold", 0.05, "--at", "z1=0,z2=1").stdout
    run("schedule", saved, "--best", 2, "--horizon", 8, "--at", "z1=0,z2=1", "--out", tmp_path / "b")
    assert (tmp_path / "b" / "schedule.png").stat().st_size > 1000
    assert "less that under --versus" in run("schedule", saved, "--visits", "2,4", "--versus", "4").stderr
    assert "risk of state 3 after that wait" in run("schedule", saved, "--since", 2, "--waits", "1,2").stderr
    assert "needs --horizon" in run("schedule", saved, "--best", 2, code=2).stderr


@pytest.mark.heavy
def test_a_schedules_tables_give_the_users_names_for_the_states(tmp_path):
    run("fit", *WEIBULL, "--method", "lbfgs", "--names", "healthy,polyp,cancer", "--out", tmp_path)
    asked = "schedule", tmp_path / "fit.nc", "--visits", "2,4", "--at", "z1=0,z2=1"
    assert "diagnosed with cancer" in run(*asked).stdout
    fuller = run(*asked, "--attendance", 1)
    assert "reached 3" in fuller.stdout and "State 3 is cancer." in fuller.stderr


@pytest.mark.heavy
def test_compare_and_sensitivity(tmp_path):
    run(
        "compare", *WEIBULL[:1], *WEIBULL[5:], "--pairs", "lognormal-lognormal,weibull-weibull", "--out", tmp_path / "a"
    )
    assert list(pd.read_csv(tmp_path / "a" / "comparison.csv")["onset"]) == ["weibull", "lognormal"]
    run(
        "sensitivity",
        *WEIBULL,
        "--loadings",
        "0,0",
        "--loadings",
        "-0.3,0.3",
        "--fixed-draw",
        1,
        "--times",
        5,
        "--out",
        tmp_path / "b",
    )
    assert list(pd.read_csv(tmp_path / "b" / "cif.csv")["onset_loading"]) == [0] * 3 + [-0.3] * 3
    run("sensitivity", *WEIBULL, "--kind", "prior", "--tau", 4, "--lam", "1,2", "--times", 5, "--out", tmp_path / "c")
    assert set(pd.read_csv(tmp_path / "c" / "summary.csv")["lam"]) == {1, 2}


def test_a_dry_run_writes_nothing(tmp_path):
    result = run("grid", ROOT / "configs" / "grid-smoke.toml", "--dry-run", "--out", tmp_path / "out")
    assert "216 fits" in result.stdout and "minutes" in result.stdout and not (tmp_path / "out").exists()


def test_a_key_in_the_wrong_section_is_shown_its_place(tmp_path):
    (tmp_path / "job.toml").write_text('[data]\npath = "a.csv"\nmissing = "drop"\n')
    assert "'missing' belongs under [fit]" in run("check", "--config", tmp_path / "job.toml", code=2).stderr

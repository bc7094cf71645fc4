import json
import shutil
import signal
import subprocess
import sys
import time
import tomllib

import numpy as np
import pandas as pd
import pytest

import tsm_jax as tsm
from tests.support import FIXTURES, ROOT, cdf, command
from tsm_jax.model.simulation.built_in import BUILT_IN
from tsm_jax.workflows.grid import dask_cluster as on_cluster
from tsm_jax.workflows.grid import running
from tsm_jax.workflows.grid.plan import Plan
from tsm_jax.workflows.grid.summaries import GridResults

SMALL = """
replicates = 12
chunk = 2
estimators = ["auto", "npmle"]
times = [4, 20]
scenarios.p0-medium.n = [300, 400]
"""
CONFIG = tomllib.loads(SMALL)


@pytest.fixture(scope="module", params=["small", pytest.param("smoke", marks=pytest.mark.slow)])
def unbroken(request, tmp_path_factory):
    """A config file, and the results.csv of one unbroken run."""
    folder = tmp_path_factory.mktemp("grid")
    (folder / "grid.toml").write_text(
        SMALL if request.param == "small" else (ROOT / "configs" / "grid-smoke.toml").read_text()
    )
    tsm.grid(folder / "grid.toml", folder / "out")
    return folder / "grid.toml", (folder / "out" / "results.csv").read_bytes()


def wait_for(condition, process):
    deadline = time.monotonic() + 600
    while not condition():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.02)


def chunks(folder):
    return sorted((folder / "chunks").glob("*.json"))


@pytest.mark.heavy
def test_killed_and_run_again_it_gives_the_same_results(unbroken, tmp_path):
    config, expected = unbroken
    with subprocess.Popen(command("grid", config, "--out", tmp_path)) as process:
        wait_for(lambda: len(chunks(tmp_path)) >= 2, process)
        process.send_signal(signal.SIGKILL)
    kept = {path: path.stat().st_mtime_ns for path in chunks(tmp_path)}
    assert not (tmp_path / "results.csv").exists()
    tsm.grid(config, tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == expected
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())


def test_shards_in_any_order_give_the_same_results(unbroken, tmp_path):
    config, expected = unbroken
    assert tsm.grid(config, tmp_path, shard=(3, 3)) is None and tsm.grid(config, tmp_path, shard=(1, 3)) is None
    assert not (tmp_path / "results.csv").exists()
    tsm.grid(config, tmp_path, shard=(2, 3))
    assert (tmp_path / "results.csv").read_bytes() == expected


def test_other_chunks_and_added_replicates_give_the_same_results(unbroken, tmp_path):
    config, expected = tomllib.loads(unbroken[0].read_text()), unbroken[1]
    tsm.grid(config | {"replicates": 5, "chunk": 3}, tmp_path)
    tsm.grid(config | {"chunk": 7}, tmp_path)
    assert (tmp_path / "results.csv").read_bytes() == expected


@pytest.mark.heavy
def test_dask_with_a_worker_killed_part_way_gives_the_same_results(unbroken, tmp_path):
    from distributed import Client, LocalCluster

    config, expected = unbroken
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as client,
    ):
        address = cluster.scheduler_address
        worker = [
            sys.executable,
            "-m",
            "distributed.cli.dask_worker",
            address,
            "--nthreads=1",
            "--no-nanny",
            "--no-dashboard",
        ]
        local = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", f"--local-directory={tmp_path}"]
        processes = [subprocess.Popen([*worker, *local, f"--name=w{i}"]) for i in range(2)]
        try:
            client.wait_for_workers(2, timeout=120)
            processes.append(
                subprocess.Popen(command("grid", config, "--out", tmp_path / "out", "--scheduler", address))
            )
            wait_for(lambda: chunks(tmp_path / "out"), processes[2])
            assert all(client.processing().values()), "both workers are busy when one is killed"
            processes[0].kill()
            assert processes[2].wait(timeout=900) == 0
        finally:
            for process in processes:
                process.kill()
                process.wait()
    assert (tmp_path / "out" / "results.csv").read_bytes() == expected


def test_workers_that_are_short_of_memory_are_reported_and_do_not_hang_the_grid(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.setattr(on_cluster, "_LOOK_SECONDS", 0.1)
    monkeypatch.setattr(on_cluster, "_PATIENCE_SECONDS", 1)
    # A worker inside this process counts all its memory, so it pauses at once.
    tiny = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": "20MB", "protocol": "tcp://"}
    with LocalCluster(**tiny, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster, Client(cluster) as client:
        while not any(worker["status"] == "paused" for worker in on_cluster._workers(client)):
            time.sleep(0.05)
        with (
            pytest.warns(tsm.FitWarning, match=r"1 of 1 workers may use only.*--memory-limit 0"),
            pytest.raises(OSError, match="Every worker has paused"),
        ):
            tsm.grid(CONFIG, tmp_path, scheduler=cluster.scheduler_address)


def test_a_worker_with_other_code_is_refused_and_the_others_keep_their_programs(tmp_path, monkeypatch):
    from distributed import LocalCluster

    codes, kept = iter([("0.1", "old")]), []
    monkeypatch.setattr(on_cluster, "_code", lambda: next(codes, ("0.2", "new")))
    monkeypatch.setattr(on_cluster, "_keep_programs", lambda: kept.append(True))
    here = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "memory_limit": 0, "protocol": "tcp://"}
    config = CONFIG | {"estimators": ["npmle"], "replicates": 2}
    with LocalCluster(**here, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        with pytest.raises(tsm.DataError, match="A worker runs other code"):
            tsm.grid(config, tmp_path, scheduler=cluster.scheduler_address)
        assert not chunks(tmp_path) and not kept
        assert len(tsm.grid(config, tmp_path, scheduler=cluster.scheduler_address).results) and kept


def test_a_changed_configuration_is_refused_with_the_difference(tmp_path):
    config = CONFIG | {"estimators": ["npmle"], "replicates": 2}
    tsm.grid(config, tmp_path)
    for change, message in (
        ({"seed": 5}, "seed was 0 and is now 5"),
        ({"replicates": 1}, "replicates was 2"),
        ({"fit": {"min_ess": 9}}, "fit.min_ess was 400"),
    ):
        with pytest.raises(tsm.DataError, match=message):
            tsm.grid(config | change, tmp_path)
    (tmp_path / "grid.json").unlink()
    with pytest.raises(tsm.DataError, match=r"no grid\.json"):
        tsm.grid(config, tmp_path)


def test_failed_and_unconverged_fits_are_recorded_and_counted(tmp_path):
    rare = {"base": "p0-medium", "n": 40, "visits": {"mean_follow_up": 4}}
    config = {"replicates": 10, "times": [20], "scenarios": {"rare": rare}, "fit": {"max_draws": 50}}
    with pytest.warns(tsm.FitWarning, match="Of 10 fits"):
        result = tsm.grid(config, tmp_path)
    status, fits = result.status.iloc[0], result.results.query("kind == 'fit'")
    assert status["failed"] > 0 and status["not_converged"] > 0 and status["failed"] + status["not_converged"] == 10
    assert (
        list(fits["replicate"]) == list(range(10))
        and fits.query("status == 'failed'")["message"].str.contains("no events").all()
    )
    assert (result.parameters["estimates"] == status["not_converged"]).all()
    assert result.curves["truth"][0] == pytest.approx(cdf(20, "lognormal", 3, 0.2), abs=1e-6)


def test_priors_and_models_are_crossed_where_they_apply():
    laws = {"onset": {"law": "weibull"}, "progression": {"law": "weibull"}}
    plan = Plan.load(
        CONFIG
        | {
            "estimators": ["gibbs", "em", "markov"],
            "models": {"a": laws, "b": laws},
            "priors": {"x": {"lam": 1}, "y": {"tau": 9}},
        }
    )
    assert ["/".join(a) for a in plan.analyses()] == [
        "a/x/gibbs",
        "a/y/gibbs",
        "b/x/gibbs",
        "b/y/gibbs",
        "a//em",
        "b//em",
        "//markov",
    ]
    assert plan.model("p0-medium", plan.analyses()[1]).progression.tau == 9
    assert Plan.load(CONFIG | {"chunk": 500, "memory_gb": 0.05}).chunk_size(plan.cells()[0]) < 10


@pytest.mark.heavy
def test_a_grid_crosses_prior_families_and_gives_the_coverage_of_curves(tmp_path):
    config = CONFIG | {"replicates": 4, "estimators": ["auto"], "priors": {"paper": {}, "new": {"prior": "scaled"}}}
    result = tsm.grid(config | {"fit": {"bands": True, "prior_dependence": True}}, tmp_path)
    plan, rows = Plan.load(config), result.results.query("kind == 'curve' and n == 300 and prior == 'new'")
    assert [plan.model("p0-medium", analysis).prior for analysis in plan.analyses()] == ["paper", "scaled"]
    rows = rows.query("quantity == 'onset' and time == 20")
    summary = result.curves.query("n == 300 and prior == 'new' and curve == 'onset' and time == 20").iloc[0]
    assert summary["coverage"] == np.mean((rows["lower"] <= rows["truth"]) & (rows["truth"] <= rows["upper"]))
    assert summary["rmse"] == pytest.approx(np.sqrt(np.mean((rows["estimate"] - rows["truth"]) ** 2)))
    shifts = result.results.query("kind == 'dependence'")["estimate"]
    assert len(shifts) == 16 and result.status["depend_on_prior"].sum() == np.sum(shifts > 0.5)


def test_a_scenario_is_not_mixed_with_the_built_in_one_of_its_name():
    for table in ({"base": "p0-strong"}, BUILT_IN["p0-strong"]):
        plan = Plan.load(CONFIG | {"scenarios": {"p2-strong": table}})
        assert plan.scenarios["p2-strong"].columns == [] and Plan.parse(plan.model_dump(mode="json")) == plan


def test_the_summaries_on_a_case_worked_by_hand():
    keys = {"scenario": "s", "n": 9, "prior": "", "estimator": "auto", "replicate": range(4)}
    estimates = np.array([1.0, 2, 3, 6])
    rows = [
        pd.DataFrame(
            keys
            | {
                "model": "a",
                "kind": "parameter",
                "quantity": "onset",
                "term": "z",
                "truth": 2.0,
                "estimate": estimates,
                "lower": estimates - 1.5,
                "upper": estimates + 1.5,
            }
        ),
        pd.DataFrame(keys | {"model": "a", "kind": "criterion", "quantity": "dic", "estimate": [1, 1, 1, 5]}),
        pd.DataFrame(keys | {"model": "b", "kind": "criterion", "quantity": "dic", "estimate": 2})[1:],  # one failed
        *(pd.DataFrame(keys | {"model": name, "kind": "fit"}) for name in "ab"),
    ]
    result = GridResults(pd.concat(rows, ignore_index=True))
    row = result.parameters.iloc[0]
    expected = {
        "bias": 1,
        "bias_mcse": (14 / 3 / 4) ** 0.5,
        "relative_error": 0.5,
        "rmse": 4.5**0.5,
        "coverage": 0.75,
        "width": 3,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)
    assert list(result.selection["rate"]) == [0.75, 0.25]
    (panel,) = result.plot("selection").axes
    assert [label.get_text() for label in panel.get_yticklabels()] == ["a", "b"]
    assert list(panel.lines[0].get_xdata()) == [0.75, 0.25]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"replicate": 3}, "Did you mean 'replicates'"),
        ({"estimators": ["nut"]}, "Did you mean 'nuts'"),
        ({"scenarios": {"x": {"base": "p0-mdium"}}}, "Did you mean 'p0-medium'"),
        ({"times": []}, "Add times"),
        (
            {"models": {"m": {"onset": {"law": "weibull", "formula": "age"}, "progression": {"law": "weibull"}}}},
            "'age'",
        ),
    ],
)
def test_a_bad_configuration_is_refused_before_anything_is_written(tmp_path, change, message):
    with pytest.raises(tsm.DataError, match=message):
        tsm.grid(CONFIG | change, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_papers_studies_have_the_papers_sizes():
    assert "8 cells x 500 replicates x 4 analyses" in running.describe(ROOT / "configs" / "paper-simulation.toml", None)
    assert "4 cells x 100 replicates x 5 analyses" in running.describe(
        ROOT / "configs" / "paper-misspecification.toml", None
    )


def test_a_version_1_folder_opens_and_grows(tmp_path):
    stored = FIXTURES / "formats" / "grid-v1"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    tsm.grid(stored / "grid.toml", tmp_path)
    assert (tmp_path / "results.csv").read_text() == (stored / "results.csv").read_text()
    grown = tsm.grid(tomllib.loads((stored / "grid.toml").read_text()) | {"replicates": 3}, tmp_path)
    assert list(grown.status["fits"]) == [3, 3]
    plan = Plan.parse(json.loads((tmp_path / "grid.json").read_text())["config"])
    assert {plan.model(name, analysis).prior for name in plan.scenarios for analysis in plan.analyses()} == {"paper"}
    manifest = tmp_path / "grid.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(tsm.DataError, match="newer"):
        tsm.grid(stored / "grid.toml", tmp_path)


def test_a_version_2_folder_opens(tmp_path):
    stored = FIXTURES / "formats" / "grid-v2"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    opened = tsm.grid(stored / "grid.toml", tmp_path)
    assert (tmp_path / "results.csv").read_text() == (stored / "results.csv").read_text()
    assert "depend_on_prior" in opened.status and opened.curves["coverage"].notna().all()


def test_a_version_3_folder_of_a_graph_opens(tmp_path):
    stored = FIXTURES / "formats" / "grid-v3"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    opened = tsm.grid(stored / "grid.toml", tmp_path)
    assert (tmp_path / "results.csv").read_text() == (stored / "results.csv").read_text()
    truths = opened.parameters.set_index(["transition", "term"])["truth"]
    assert truths["high grade", "mean"] == pytest.approx(np.exp(1.2), rel=1e-3)


def test_a_version_4_folder_opens(tmp_path):
    stored = FIXTURES / "formats" / "grid-v4"
    shutil.copytree(stored, tmp_path, dirs_exist_ok=True)
    tsm.grid(stored / "grid.toml", tmp_path)
    assert (tmp_path / "results.csv").read_text() == (stored / "results.csv").read_text()
    assert json.loads((tmp_path / "grid.json").read_text())["config"]["prior"] == "scaled"

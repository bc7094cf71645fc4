"""Run the manual's examples and the notebooks."""

import re
import shlex
import shutil

import nbclient
import nbformat
import pytest
from click.testing import CliRunner

from tests.support import ROOT
from tsm_jax.cli.main import main

PAGES = [page for page in sorted((ROOT / "docs").glob("*.md")) if "```python" in page.read_text(encoding="utf-8")]


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=() if p.stem == "tutorial" else pytest.mark.slow) for p in PAGES]
)
@pytest.mark.heavy
def test_the_manuals_examples_run(page, tmp_path, monkeypatch):
    """Every Python block of a page, in order, and every line of a shell block that starts with `tsm`."""
    for folder in ("docs", "configs"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in re.findall(r"```(python|sh)\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for line in re.findall(r"^tsm (.*)", code.replace("\\\n", ""), re.MULTILINE):
            result = CliRunner().invoke(main, shlex.split(line, comments=True), catch_exceptions=False)
            assert result.exit_code == 0, result.output
    assert "tsm" in names


def test_links_in_the_manual_lead_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_recipes_leave_colabs_plugin_and_a_workers_memory_alone():
    for path in (ROOT / "experiments").glob("*.ipynb"):
        assert not re.search(r"\[(cuda|tpu)", path.read_text(encoding="utf-8")), path.name
    workers = re.findall(r"dask worker .*", (ROOT / "docs" / "grids.md").read_text(encoding="utf-8"))
    assert workers and all("--memory-limit 0" in line for line in workers)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "experiments").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run_at_small_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TSM_SMALL", "1")
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=str(tmp_path), timeout=900)
    assert notebook.cells[-1].outputs[-1].output_type == "execute_result"

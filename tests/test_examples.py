"""Run the manual's examples and the notebooks."""

import re

import nbclient
import nbformat
import pytest

import tsm_jax as tsm
from tests import manual
from tests.support import ROOT

DOCS = sorted(page for page in (ROOT / "docs").rglob("*.md") if "_build" not in page.parts)
PAGES = [page for page in (ROOT / "README.md", *DOCS) if "```python" in page.read_text(encoding="utf-8")]


@pytest.mark.parametrize(
    "page", [pytest.param(p, id=p.name, marks=() if p.stem == "registry" else pytest.mark.slow) for p in PAGES]
)
@pytest.mark.heavy
def test_the_manuals_examples_run_and_print_what_it_shows(page, tmp_path):
    """Digits and spacing may differ, since draws differ between machines."""
    today = manual.run(page, tmp_path)
    if page.parent.name == "tutorials":
        words = [sorted(re.findall("[A-Za-z]{3,}", text)) for text in (today, page.read_text(encoding="utf-8"))]
        assert words[0] == words[1]


def test_the_citation_has_this_version():
    assert f"version: {tsm.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


def test_links_in_the_manual_lead_somewhere():
    for page in (ROOT / "README.md", *DOCS):
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), (page.name, target)


def test_the_recipes_leave_colabs_plugin_and_a_workers_memory_alone():
    for path in (ROOT / "experiments").glob("*.ipynb"):
        assert not re.search(r"\[(cuda|tpu)", path.read_text(encoding="utf-8")), path.name
    workers = re.findall(r"dask worker .*", (ROOT / "docs" / "how-to" / "grids.md").read_text(encoding="utf-8"))
    assert workers and all("--memory-limit 0" in line for line in workers)


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "experiments").glob("*.ipynb")), ids=lambda path: path.stem)
def test_the_notebooks_run_at_small_size(path, tmp_path, monkeypatch):
    monkeypatch.setenv("TSM_SMALL", "1")
    notebook = nbclient.execute(nbformat.read(path, as_version=4), cwd=str(tmp_path), timeout=900)
    assert notebook.cells[-1].outputs[-1].output_type == "execute_result"

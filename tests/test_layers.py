import ast
import graphlib
import re

import pytest

import tsm_jax as tsm
from tests.support import ROOT
from tsm_jax.model.config import ModelSection
from tsm_jax.model.simulation.scenarios import Scenario
from tsm_jax.model.statement import PROBABILITIES

LAYERS = ["core", "inference", "data", "model", "quantities", "output", "fits", "workflows", "cli"]
TREES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(path.read_bytes())
    for path in (ROOT / "tsm_jax").rglob("*.py")
}


def imported(tree):
    """Every module that a file imports, also inside functions and under TYPE_CHECKING."""
    found = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, "a relative import would escape these checks"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in TREES else node.module for name in names}
    return found


def circle(trees):
    try:
        graphlib.TopologicalSorter({name: imported(tree) for name, tree in trees.items()}).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def test_every_folder_is_a_layer():
    assert {name.split(".")[1] for name in TREES if name.count(".") > 1} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    forbidden = {f"tsm_jax.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    forbidden |= {"pandas", "xarray", "matplotlib", "pathlib"} if layer in ("core", "inference") else set()
    for path in (name for name in TREES if name.startswith(f"tsm_jax.{layer}")):
        names = imported(TREES[path])
        assert not [name for name in names if name.startswith(tuple(forbidden))], path


def test_no_file_is_in_a_circle_of_imports():
    assert circle(TREES) is None


@pytest.mark.parametrize("place", ["def later():", "if TYPE_CHECKING:"])
def test_a_deferred_import_counts_towards_a_circle(place):
    doctored = ast.parse(f"{place}\n    from tsm_jax.quantities.results import result")
    assert "tsm_jax.quantities.risks.direct" in circle(TREES | {"tsm_jax.quantities.risks.direct": doctored})


def reaches(tree):
    """The private names that a file uses but does not define, other than through `self`."""
    defined = {node.name for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)}
    defined |= {n.target.id for n in ast.walk(tree) if isinstance(n, ast.AnnAssign) and isinstance(n.target, ast.Name)}
    attributes = [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    defined |= {node.attr for node in attributes if isinstance(node.ctx, ast.Store)}
    used = {node.attr for node in attributes if ast.unparse(node.value) != "self"}
    used |= {alias.name for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names}
    public_in_python = {"_asdict", "_fields", "_make", "_replace", "_exit"}
    return {name for name in used if re.match(r"_[^_]", name)} - defined - public_in_python


def test_no_file_reaches_into_anothers_private_names():
    assert reaches(ast.parse("from a import _b\nfit._draws, self._own")) == {"_b", "_draws"}
    assert {name: found for name, tree in TREES.items() if (found := reaches(tree))} == {}


def test_every_public_name_resolves_and_is_in_the_api_page():
    documented = set(
        re.findall(r"`(?:tsm\.|fit\.)?(\w+)", (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8"))
    )
    methods = {name for kind in (tsm.Fit, tsm.MLFit) for name in dir(kind) if not name.startswith("_")}
    assert all(getattr(tsm, name) for name in tsm.__all__)
    assert {*tsm.__all__, *methods} <= documented


def test_a_folder_holds_few_files_and_the_tests_mirror_it():
    for folder in (path.parent for path in (ROOT / "tsm_jax").rglob("__init__.py")):
        assert len(list(folder.glob("*.py"))) - 1 <= 15, folder
    for folder in (path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").rglob("test_*.py")):
        assert (ROOT / "tsm_jax" / folder).is_dir(), folder


def test_configs_and_scenarios_state_every_probability():
    assert len(PROBABILITIES) == 6
    assert set(PROBABILITIES) <= ModelSection.model_fields.keys() & Scenario.model_fields.keys()

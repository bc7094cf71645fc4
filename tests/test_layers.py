import ast
import re

import pytest

import tsm_jax as tsm
from tests.support import ROOT

LAYERS = ["core", "inference", "data", "model", "results", "workflows", "cli"]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_one_way(layer):
    forbidden = {f"tsm_jax.{name}" for name in LAYERS[LAYERS.index(layer) + 1 :]}
    forbidden |= {"pandas", "xarray", "matplotlib", "pathlib"} if layer in ("core", "inference") else set()
    for path in (ROOT / "tsm_jax" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            assert not [name for name in names if name.startswith(tuple(forbidden))], path


def test_every_public_name_resolves_and_is_in_the_api_page():
    documented = set(re.findall(r"`(?:tsm\.|fit\.)?(\w+)", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    methods = {name for kind in (tsm.Fit, tsm.MLFit) for name in dir(kind) if not name.startswith("_")}
    assert all(getattr(tsm, name) for name in tsm.__all__)
    assert {*tsm.__all__, *methods} <= documented

"""A program written against a release keeps working."""

import copy
import json
import pickle

import pytest

from tests.support import FIXTURES, fitted, fitted_ml
from tests.surface import surface

RELEASES = sorted((FIXTURES / "surface").glob("*.json"))
IN_THE_CHANGELOG = {"/names/Model/()/prior", "/configs/fit/model/prior", "/configs/grid/models/prior"}


def is_required(entry):
    text = entry.get("takes", entry.get("is", "")) if isinstance(entry, dict) else entry
    return text.endswith("required")


def breaks(released, now, place=""):
    """What has gone or changed, and what is new but cannot be left out."""
    if not isinstance(released, dict) or not isinstance(now, dict):
        relaxed = str(released).endswith("required") and str(now).startswith(released.removesuffix("required"))
        return [] if released == now or relaxed else [f"{place}: was {released}, is {now}"]
    found = [f"{place}/{name}: new and required" for name in now.keys() - released.keys() if is_required(now[name])]
    for name, entry in released.items():
        found += breaks(entry, now.get(name, "gone"), f"{place}/{name}")
    return found


@pytest.mark.parametrize("record", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_argument_default_flag_and_key_is_kept(record):
    found = breaks(json.loads(record.read_text(encoding="utf-8")), surface())
    assert [each for each in found if each.partition(":")[0] not in IN_THE_CHANGELOG] == []


def test_the_comparison_sees_breaks_and_allows_additions():
    released = json.loads(RELEASES[0].read_text(encoding="utf-8"))
    now = copy.deepcopy(released)
    now["names"]["fit"] |= {"seed": "keyword, default 1", "needed": "keyword, required", "extra": "keyword, default 0"}
    del now["commands"]["fit"]["--method"]["gibbs"], now["configs"]["grid"]["chunk"]
    assert {line.partition(":")[0] for line in breaks(released, now)} == {
        "/names/fit/seed",
        "/names/fit/needed",
        "/commands/fit/--method/gibbs",
        "/configs/grid/chunk",
    }


def test_fits_keep_their_attributes_and_can_be_sent_to_another_process():
    for fit, method in ((fitted("weibull"), "independence"), (fitted_ml(), "lbfgs")):
        curves = fit.cif([5])  # whatever this caches must be picklable too
        sent = pickle.loads(pickle.dumps(fit))
        assert (sent.method, sent.converged, sent.notes, len(sent.data)) == (method, True, fit.notes, 800)
        assert sent.cif([5]).equals(curves)
    assert fitted_ml().loglik == fitted_ml().criteria()["loglik"]

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro import distributions as dist

import tsm_jax as tsm
from tests.support import FIXTURES, draws_of, fitted, fitted_ml, frame, model
from tsm_jax.model.priors import distributions
from tsm_jax.output import files
from tsm_jax.output.storage import netcdf, saved_fit

AT = {"z1": 0.5, "z2": 1}
FITS = {
    "auto": lambda: fitted("weibull"),
    "nuts": lambda: fitted("weibull", "nuts", 400),
    "gibbs": lambda: fitted("weibull", "gibbs", 400),
    "ml": fitted_ml,
}


@pytest.mark.parametrize("kind", FITS)
def test_save_then_load_is_the_identity(tmp_path, kind):
    fit = FITS[kind]()
    fit.save(tmp_path / "fit.nc")
    loaded = tsm.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.notes, loaded.method, loaded.converged) == (
        fit.model,
        fit.notes,
        fit.method,
        fit.converged,
    )
    assert loaded.criteria() == fit.criteria()
    for result in (
        lambda f: f.summary(),
        lambda f: f.cif([5]),
        lambda f: f.schedule([2, 4], at=AT),
        lambda f: f.data.to_frame(),
    ):
        pd.testing.assert_frame_equal(result(loaded), result(fit), check_exact=True, check_column_type=False)
    if kind != "ml":
        more = {"max_draws": draws_of(fit).shape[1] + 64}
        np.testing.assert_array_equal(draws_of(loaded.resume(**more)), draws_of(fit.resume(**more)))
    loaded.save(tmp_path / "again.nc")
    assert tsm.load(tmp_path / "again.nc").summary().equals(fit.summary())


@pytest.mark.parametrize("kind", ["gibbs", "ml"])
def test_a_shareable_fit_has_no_people_and_still_gives_conditional_curves(tmp_path, kind):
    fit = FITS[kind]()
    fit.save(tmp_path / "fit.nc", shareable=True)
    with xr.open_dataset(tmp_path / "fit.nc", engine="scipy") as raw:
        assert "person" not in raw.dims and not [
            name for name in raw.variables if str(name).startswith(("state", "covariate"))
        ]
    shared = tsm.load(tmp_path / "fit.nc")
    assert shared.cif([5], at=AT).equals(fit.cif([5], at=AT)) and shared.criteria() == fit.criteria()
    with pytest.raises(tsm.DataError, match=r"without its data.*z1"):
        shared.cif([5], at={"z2": 1})


def test_damage_anywhere_is_refused_or_harmless(tmp_path):
    path, rng = tmp_path / "fit.nc", np.random.default_rng(0)
    fitted_ml().save(path)
    whole, refused = path.read_bytes(), 0
    for spot in [*rng.integers(6000, size=100), *rng.integers(len(whole), size=30)]:
        path.write_bytes(whole[:spot] + bytes([whole[spot] ^ 0x55]) + whole[spot + 1 :])
        try:
            loaded = tsm.load(path)
        except tsm.DataError:
            refused += 1
        else:
            assert loaded.summary().equals(fitted_ml().summary()) and loaded.data.to_frame().equals(
                fitted_ml().data.to_frame()
            )
    assert refused > 80
    for content in (b"", b"left,right\n", whole[:-20], whole[:500]):
        path.write_bytes(content)
        with pytest.raises(tsm.DataError, match="damaged"):
            tsm.load(path)


@pytest.mark.parametrize("kind", ["auto", "gibbs"])
def test_draws_beyond_the_size_of_one_variable_are_saved_in_pieces(tmp_path, monkeypatch, kind):
    fit, limit = FITS[kind](), 10_000
    monkeypatch.setattr(netcdf, "VARIABLE_BYTES", limit)
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", engine="scipy") as raw:
        assert "draws_parameters.1" in raw and max(variable.nbytes for variable in raw.values()) <= limit
    loaded, more = tsm.load(tmp_path / "fit.nc"), {"max_draws": draws_of(fit).shape[1] + 64}
    np.testing.assert_array_equal(draws_of(loaded.resume(**more)), draws_of(fit.resume(**more)))


def test_a_newer_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(saved_fit, "FORMAT_VERSION", 99)
        fitted_ml().save(tmp_path / "fit.nc")
    with pytest.raises(tsm.DataError, match=r"version 99, newer.*Upgrade"):
        tsm.load(tmp_path / "fit.nc")


def test_a_doctored_formula_in_a_saved_fit_does_not_run(tmp_path, monkeypatch):
    pack = saved_fit._pack_structure

    def doctored(structure):
        record = pack(structure)
        record["designs"][0]["template"]["text"] = f"v0_ + I(open({str(tmp_path / 'mark')!r}, 'w'))"
        return record

    monkeypatch.setattr(saved_fit, "_pack_structure", doctored)
    fitted_ml().save(tmp_path / "fit.nc")
    with pytest.raises(tsm.DataError, match="not allowed"):
        tsm.load(tmp_path / "fit.nc").cif([5])
    assert not (tmp_path / "mark").exists()


def test_nothing_is_overwritten_unasked_and_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.nc"
    path.write_text("old")
    with pytest.raises(tsm.DataError, match="already exists"):
        fitted_ml().save(path)

    def disk_full(target, *_, **__):
        target.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(netcdf, "netcdf_file", disk_full)
    with pytest.raises(tsm.DataError, match=r"fit\.nc.*No space"):
        fitted_ml().save(path, overwrite=True)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


def test_text_in_a_csv_cannot_become_a_formula():
    table = pd.DataFrame({"=h": ["=1+1", "+x", "@a", "-b", "fine"], "n": [-1.5] * 5})
    assert files.as_csv(table).splitlines() == ["'=h,n", "'=1+1,-1.5", "'+x,-1.5", "'@a,-1.5", "'-b,-1.5", "fine,-1.5"]
    assert '"a;=1"' in files.as_csv(pd.DataFrame({"h": ["a;=1"]}))


@pytest.mark.parametrize(
    "build",
    [
        lambda: dist.StudentT(3, 1, 2),
        lambda: dist.Uniform(0.1, 2),
        lambda: dist.Gamma(2, 1.5),
        lambda: dist.TruncatedNormal(1, 2, low=0),
        lambda: dist.TransformedDistribution(dist.Beta(2, 2), dist.transforms.AffineTransform(0, 3)),
    ],
)
def test_numpyro_priors_survive_as_plain_data(build, x64):
    prior = build()
    restored = distributions.rebuild(json.loads(json.dumps(distributions.describe("z1", prior))))
    assert type(restored) is type(prior) and restored.log_prob(0.8) == pytest.approx(
        float(prior.log_prob(0.8)), abs=1e-12
    )


def test_a_prior_of_the_users_own_class_keeps_the_results_but_not_the_chains(tmp_path):
    class Own(dist.Normal):
        pass

    fit = fitted("weibull")
    structure = type(fit._structure)(
        model("weibull", priors={"z1": Own()}), fit._structure.designs, fit._structure.time_scale, 50
    )
    with pytest.warns(tsm.FitWarning, match="cannot be continued"):
        tsm.Fit(replace(fit._result, basis=replace(fit._basis, structure=structure)), []).save(tmp_path / "fit.nc")
    loaded = tsm.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(fit.summary())
    with pytest.raises(tsm.DataError, match="could not be saved"):
        loaded.resume()


EXPECTED = FIXTURES / "formats" / "fit-v1.json"


@pytest.mark.parametrize("name", ["auto", "nuts", "gibbs", "gibbs-plain", "em", "shareable"])
def test_version_1_files_open_whole(name):
    fit, expected = tsm.load(FIXTURES / "formats" / f"fit-v1-{name}.nc"), json.loads(EXPECTED.read_text())[name]
    np.testing.assert_allclose(fit.summary()["lower"], expected["lower"], rtol=1e-9)
    assert fit.model.prior == "paper"
    np.testing.assert_allclose(fit.cif([5], at={"z1": 0.5, "site": "b"})["estimate"], expected["risks"], atol=1e-6)
    if name != "shareable":
        np.testing.assert_array_equal(fit.data.left, frame("weibull")["left"][:100])


def test_a_version_2_file_opens_whole():
    fit = tsm.load(FIXTURES / "formats" / "fit-v2-auto.nc")
    expected = json.loads((FIXTURES / "formats" / "fit-v2.json").read_text())
    np.testing.assert_allclose(fit.summary()["lower"], expected["lower"], rtol=1e-9)
    np.testing.assert_allclose(fit.cif([5], at={"z1": 0.5, "site": "b"})["estimate"], expected["risks"], atol=1e-6)
    assert (fit.model.prior, fit.model.onset.time_ratios, fit.notes) == ("scaled", {"z1": (0.5, 2)}, expected["notes"])
    assert list(fit.data.covariates["site"].cat.categories) == ["b", "a"]
    assert list(fit.prior_dependence()["other"]) == expected["other"]
    np.testing.assert_array_equal(fit.data.left, frame("weibull")["left"][:100])


def test_a_version_2_file_of_whole_histories_opens_whole():
    fit = tsm.load(FIXTURES / "formats" / "fit-v2-histories.nc")
    expected = json.loads((FIXTURES / "formats" / "fit-v2-histories.json").read_text())
    np.testing.assert_allclose(fit.probabilities()["estimate"], expected["probabilities"], rtol=1e-9)
    assert fit.criteria()["dic"] == pytest.approx(expected["dic"], abs=0.01)  # which takes every visit
    assert fit._structure.wording[:3] == (["clear", "CIN2", "CIN3"], "years", 40) and fit.model.indolent == 0.2


def test_a_version_3_file_opens_whole():
    fit = tsm.load(FIXTURES / "formats" / "fit-v3-registry.nc")
    expected = json.loads((FIXTURES / "formats" / "fit-v3-registry.json").read_text())
    woman = pd.DataFrame({"id": 1, "age": [60, 60], "test": ["exam", "imaging"], "finding": "negative", "z": 1})
    np.testing.assert_allclose(fit.summary()["se"], expected["se"], rtol=1e-9)
    np.testing.assert_allclose(fit.risk(woman, 2)["estimate"], expected["risk"], rtol=1e-4)
    counts = np.add.reduceat(fit.check_fit()["expected"].to_numpy(), [0, 1, 2, 3, 5, 6])  # it pools the symptoms
    with_total = np.insert(counts, 4, counts[4:].sum())  # the record has a row for a lone band of age
    np.testing.assert_allclose(with_total, expected["expected"], rtol=1e-3)
    history = fit.data._history
    assert fit.data._survey.freedom == 39 and history.companions.any() and history.interval_censored.any()


def test_a_version_4_file_opens_whole():
    fit = tsm.load(FIXTURES / "formats" / "fit-v4-plain.nc")
    expected = json.loads((FIXTURES / "formats" / "fit-v4-plain.json").read_text())
    np.testing.assert_allclose(fit.summary()["lower"], expected["lower"], rtol=1e-9)
    assert not fit.shortcuts and tsm.load(FIXTURES / "formats" / "fit-v3-registry.nc").shortcuts


@pytest.mark.heavy
def test_a_surrogate_that_version_2_stored_goes_on():
    fit = tsm.load(FIXTURES / "formats" / "fit-v2-histories.nc")
    length = draws_of(fit).shape[1]
    assert "surrogate_cubic" in fit._result.chains.states[0]
    assert np.array_equal(draws_of(fit.resume(max_draws=length + 64))[:, :length], draws_of(fit))


def test_a_version_2_cohort_opens_with_its_design():
    data = tsm.read(FIXTURES / "formats" / "cohort-v2.csv")
    assert data._survey.columns == {"weights": ["wt"], "strata": ["stratum"]} and data._survey.certainty
    assert "entry" in data.to_frame()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto", "nuts", "gibbs", "gibbs-plain"])
def test_version_1_chains_continue(name):
    fit = tsm.load(FIXTURES / "formats" / f"fit-v1-{name}.nc")
    longer = draws_of(fit.resume(max_draws=100))
    assert longer.shape[1] == 100 and np.array_equal(longer[:, :20], draws_of(fit)) and np.isfinite(longer).all()


def test_a_version_5_file_opens_whole(tmp_path):
    fit = tsm.load(FIXTURES / "formats" / "fit-v5-graph.nc")
    expected = json.loads((FIXTURES / "formats" / "fit-v5-graph.json").read_text())
    table = fit.schedule([12, 24], discount=0.03)  # in months, with an age that advances
    np.testing.assert_allclose(table["estimate"], expected["schedule"], rtol=1e-4)
    assert fit.criteria()["loglik"] == pytest.approx(expected["loglik"]) and fit.notes == expected["notes"]
    fit.save(tmp_path / "shared.nc", shareable=True)
    assert tsm.load(tmp_path / "shared.nc").notes == expected["shared"]

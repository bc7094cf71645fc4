"""A labelled code is known by its label, in fitting and prediction alike."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import tsm_jax as tsm
from tests.data.cases import CASES, markov, no_warning, people, risks_by_site

pytestmark = pytest.mark.heavy


def onset(fit, source):
    return list(fit.predict(source, 5, curves="onset")["estimate"])


def labelled(path, table, **labels):
    write = pyreadstat.write_sav if path.suffix == ".sav" else pyreadstat.write_dta
    write(pd.DataFrame(table).replace(np.inf, np.nan), str(path), variable_value_labels=labels)
    return path


@pytest.mark.parametrize("column", ["parity", "region"])
def test_a_new_file_with_only_the_first_code(tmp_path, column):
    fit = markov(CASES / "encode_train.dta", column)
    fit.save(tmp_path / "fit.nc", shareable=True)
    for each in (fit, tsm.load(tmp_path / "fit.nc")):
        for source in (CASES / "encode_new.dta", tsm.read(CASES / "encode_new.dta")):
            assert onset(each, source) == pytest.approx([0.503] * 2, abs=5e-4)


def test_a_new_file_may_code_the_labels_differently(tmp_path):
    fit, (north, mid, south) = markov(CASES / "encode_train.dta", "region"), risks_by_site()
    recoded = labelled(tmp_path / "a.sav", {"region": [0, 1, 7]}, region={0: "south", 1: "mid", 7: "north"})
    assert onset(fit, recoded) == pytest.approx([south, mid, north], abs=1e-5)
    with pytest.raises(tsm.DataError, match="level of 'region': 'east'"):
        onset(fit, labelled(tmp_path / "b.sav", {"region": [1]}, region={1: "east"}))


def test_bare_codes_that_are_also_labels_are_warned_of():
    fit = markov(CASES / "encode_train.dta", "parity")
    with pytest.warns(tsm.FitWarning, match="code 1 was '0'"):
        assert onset(fit, pd.DataFrame({"parity": [1]})) == pytest.approx(risks_by_site()[1:2], abs=1e-5)
    with no_warning():
        assert onset(fit, pd.DataFrame({"parity": ["0", "1", "2+"]})) == pytest.approx(risks_by_site(), abs=1e-5)


@pytest.mark.parametrize("formula", ["sex", "C(sex)"])
def test_a_labelled_0_and_1_is_known_by_its_label_too(tmp_path, formula):
    table = people().assign(sex=lambda p: (p["site"] == 2).astype(int))
    markov(labelled(tmp_path / "a.dta", table, sex={0: "male", 1: "female"}), formula).save(tmp_path / "fit.nc")
    fit = tsm.load(tmp_path / "fit.nc")
    male, female = onset(fit, pd.DataFrame({"sex": [0, 1]}))
    assert female == pytest.approx(0.848, abs=5e-4)
    assert onset(fit, labelled(tmp_path / "b.sav", {"sex": [1, 2]}, sex={1: "Male", 2: "Female"})) == [male, female]
    assert onset(fit, labelled(tmp_path / "c.sav", {"sex": [0, 1]}, sex={0: "female", 1: "male"})) == [female, male]
    assert fit.cif(5, at={"sex": "female"}, curves="onset")["estimate"][0] == pytest.approx(female)
    with pytest.warns(tsm.FitWarning, match="'man' as 'male'"):
        assert onset(fit, labelled(tmp_path / "d.sav", {"sex": [0, 1]}, sex={0: "man", 1: "vrouw"})) == [male, female]
    with pytest.raises(tsm.DataError, match="label of 'sex': 'man'"):
        onset(fit, labelled(tmp_path / "e.sav", {"sex": [1, 2]}, sex={1: "man", 2: "vrouw"}))


def test_numbers_that_were_encoded_are_their_labels_and_other_labels_leave_the_codes(tmp_path):
    encoded = labelled(tmp_path / "a.dta", {"site": [1, 2]}, site={1: "2", 2: "3"})
    named = labelled(tmp_path / "b.dta", {"site": [2, 3]}, site={2: "mid", 3: "south"})
    for formula in ("site", "C(site)"):
        fit = markov(people(), formula)
        assert onset(fit, encoded) == onset(fit, named) == onset(fit, pd.DataFrame({"site": [2, 3]}))


def test_labelled_text_is_known_by_its_code_or_its_label():
    fit = markov(CASES / "string_missing.rds", "smoke", missing="drop")
    assert onset(fit, pd.DataFrame({"smoke": ["never", "current"]})) == onset(fit, pd.DataFrame({"smoke": ["N", "C"]}))


def test_a_level_called_null_is_fitted_and_predicted(tmp_path):
    fit, table = markov(CASES / "level_null.rds", "gstm1"), tsm.read(CASES / "level_null.rds").to_frame()
    renamed = markov(table.assign(gstm1=table["gstm1"].cat.rename_categories({"null": "deleted"})), "gstm1")
    (tmp_path / "new.csv").write_text("gstm1,x\nnull,1\n")
    expected = onset(renamed, pd.DataFrame({"gstm1": ["deleted"]}))
    assert onset(fit, tmp_path / "new.csv") == expected
    assert list(fit.cif(5, at={"gstm1": "null"}, curves="onset")["estimate"]) == expected

    table.to_csv(tmp_path / "plain.csv", index=False)  # where nothing declares it, the message says what happened
    with pytest.raises(tsm.DataError, match=r"'null' in 'gstm1' is read as missing\. If it is a level"):
        markov(tmp_path / "plain.csv", "gstm1")

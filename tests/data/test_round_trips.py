"""One cohort gives one design and one set of predictions, in whichever format it comes and after we write it."""

import json
import shutil
import stat

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from click.testing import CliRunner

import tsm_jax as tsm
from tests.data.cases import CASES, markov, no_warning, read_visits, risks_by_site, visits
from tests.support import FIXTURES
from tsm_jax.cli.main import main
from tsm_jax.data.cohort import row_names
from tsm_jax.model.binding import bind

VISIT_FLAGS = ["--person", "id", "--time", "date", "--finding", "result"]


def check(source, out, *flags):
    result = CliRunner().invoke(main, ["check", str(source), "--out", str(out), *flags], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stderr


@pytest.mark.heavy
def test_what_check_writes_reads_back_as_the_same_data(tmp_path):
    assert "site, smoke, hpv, so they are in rt.csv.types.json" in check(
        CASES / "factor_roundtrip.rds", tmp_path / "rt.csv"
    )
    with no_warning():
        data = tsm.read(tmp_path / "rt.csv")
    pd.testing.assert_frame_equal(data.to_frame(), tsm.read(CASES / "factor_roundtrip.rds").to_frame())
    fit = markov(data, "site")
    risks = [fit.cif(5, at={"site": site}, curves="onset")["estimate"][0] for site in "123"]
    assert risks == pytest.approx(risks_by_site(), abs=1e-5)
    assert "'+ve" in (tmp_path / "rt.csv").read_text()


def test_dates_and_ids_with_leading_zeros_read_back_too(tmp_path):
    table = visits().assign(id=lambda v: v["id"].map("{:04d}".format))
    table.to_parquet(tmp_path / "visits.parquet")
    check(tmp_path / "visits.parquet", tmp_path / "a.csv", *VISIT_FLAGS)
    before, after = (data.to_frame().astype({"id": str}) for data in (read_visits(table), tsm.read(tmp_path / "a.csv")))
    assert after.to_numpy().tolist() == before.to_numpy().tolist()


def test_the_companion_follows_its_file(tmp_path):
    out, beside = tmp_path / "a.csv", tmp_path / "a.csv.types.json"
    out.touch(0o600)
    check(CASES / "factor_roundtrip.rds", out, "--overwrite")
    assert stat.S_IMODE(beside.stat().st_mode) == stat.S_IMODE(out.stat().st_mode)
    out.write_text(out.read_text().replace("former", "ex"))
    with pytest.warns(tsm.FitWarning, match="smoke has values that a.csv.types.json does not list"):
        assert "ex" in tsm.read(out).covariates["smoke"].cat.categories
    check(CASES / "clean_people.csv", out, "--overwrite")
    assert tsm.read(out).covariates["site"].dtype == float
    assert "must end in .csv" in check(CASES / "clean_people.csv", tmp_path / "a.xlsx")


def test_a_version_1_companion_opens_and_a_newer_or_damaged_one_is_refused(tmp_path):
    for path in (FIXTURES / "formats").glob("cohort-v1.csv*"):
        shutil.copy(path, tmp_path)
    data, beside = tsm.read(tmp_path / "cohort-v1.csv"), tmp_path / "cohort-v1.csv.types.json"
    assert list(data.covariates["site"].cat.categories) == ["3", "1"] and list(data.covariates["hpv"]) == ["+ve", "-ve"]
    for text, message in ((json.dumps({"format_version": 3}), "newer"), ("{", "damaged")):
        beside.write_text(text)
        with pytest.raises(tsm.DataError, match=message):
            tsm.read(tmp_path / "cohort-v1.csv")


LEVELS = [["2+", "0", "1"], ["null", "present", "-ve"], ["zuid", "Noord", "Köln"], ["10", "9", "=1"], ["b", "a"]]


def random_visits(rng, n=80):
    """Dated visits, with a factor whose levels are awkward, a labelled 0/1, text, a number, and gaps."""
    levels, count = list(rng.permutation(LEVELS[rng.integers(len(LEVELS))])), rng.integers(2, 6, n)
    fixed = pd.DataFrame(
        {
            "id": np.arange(1.0, n + 1),
            "stage": pd.Categorical(rng.permutation(np.resize(levels, n)), list(map(str, levels))),
            "sex": rng.integers(2, size=n).astype(float),
            "smoke": pd.Series(rng.choice(["never", "former", "current"], n), dtype=object),
            "bmi": rng.normal(25, 3, n).round(1),
        }
    )
    for name in ("stage", "smoke", "bmi"):
        fixed[name] = fixed[name].mask(rng.random(n) < 0.04)
    table = fixed.loc[fixed.index.repeat(count)].reset_index(drop=True)
    days = pd.Series(rng.integers(200, 1500, len(table))).groupby(table["id"]).cumsum()
    table["date"] = pd.Timestamp(2001, 1, 1) + pd.to_timedelta(days, "D")
    table["result"] = np.where(table["id"].duplicated(keep="last"), 1.0, rng.integers(1, 4, len(table)))
    return table


def with_codes(table, rng):
    """As the statistics packages hold it: rising codes of their own choice, with labels."""
    codes = np.cumsum(rng.integers(1, 4, len(table["stage"].cat.categories))) + rng.integers(-1, 2)
    codes += 2 * (codes.max() <= 1)
    labels = {"stage": dict(zip(map(int, codes), table["stage"].cat.categories, strict=True)), "sex": {0: "m", 1: "f"}}
    coded = np.where(table["stage"].isna(), np.nan, codes[table["stage"].cat.codes])
    return table.assign(stage=coded, smoke=table["smoke"].fillna("")), labels


def write_everywhere(table, folder, rng):
    """Sources that keep a factor, and those that leave it to the formula."""
    coded, labels = with_codes(table, rng)
    for suffix in ("sav", "dta"):
        getattr(pyreadstat, f"write_{suffix}")(coded, str(folder / f"a.{suffix}"), variable_value_labels=labels)
    pyreadstat.write_sav(coded, str(folder / "a.zsav"), variable_value_labels=labels, compress=True)
    table.astype({"bmi": np.float32}).to_parquet(folder / "a.parquet")
    for_r = table.assign(date=table["date"].dt.strftime("%Y-%m-%d").astype(object))
    for_r["stage"] = for_r["stage"].cat.set_categories(for_r["stage"].cat.categories.astype(object))
    for_r["smoke"] = for_r["smoke"].astype(object).where(for_r["smoke"].notna(), None)
    rdata.write_rds(folder / "a.rds", for_r.set_axis(pd.Index(for_r.columns, dtype=object), axis=1))

    # With nothing to declare it, "null" would be missing, so the plain formats get a letter before each level.
    plain = table.assign(stage=table["stage"].map("s{}".format, na_action="ignore").astype(object))
    plain.to_csv(folder / "b.csv.gz", index=False)
    plain.to_csv(folder / "b.txt", index=False, sep=";", decimal=",", date_format="%d.%m.%Y", encoding="utf-16")
    plain.to_excel(folder / "b.xlsx", index=False)
    texts = plain.fillna({"stage": "", "smoke": ""})
    pyreadstat.write_xport(texts, str(folder / "b.xpt"))
    ascii_only = texts["stage"].map(str.isascii).all()
    if ascii_only:
        pyreadstat.write_por(texts.rename(columns=str.upper), str(folder / "b.por"))
    return sorted(folder.glob("a.*")), sorted(folder.glob("b.*"))


def design_of(formula, data):
    structure, used = bind(tsm.Model(tsm.AFT("weibull", formula), tsm.AFT("weibull")), data, "drop")
    matrix = structure.designs[0].matrix(used.covariates, row_names(used))
    return np.column_stack([used.left, used.right, used.state, matrix])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.heavy
def test_every_format_gives_one_design_and_one_set_of_predictions(tmp_path, seed):
    rng = np.random.default_rng(seed)
    table = random_visits(rng)
    levels = list(table["stage"].cat.categories)
    first = table.dropna().groupby("id").head(1)
    by_hand = [np.ones(len(first)), *(first["stage"] == level for level in levels[1:]), first["sex"]]
    by_hand += [first["smoke"] == "former", first["smoke"] == "never", first["bmi"]]

    formula = "stage + sex + smoke + bmi"
    lettered = formula.replace("stage", f"C(stage, levels={[f's{level}' for level in levels]})")
    declaring, plain = write_everywhere(table, tmp_path, rng)
    cohorts = [(formula, read_visits(source)) for source in (table, *declaring)]
    for source in declaring:
        check(source, tmp_path / f"from{source.suffix}.csv", *VISIT_FLAGS)
        cohorts.append((formula, tsm.read(tmp_path / f"from{source.suffix}.csv")))
    cohorts += [(lettered, read_visits(source)) for source in plain]
    expected = design_of(*cohorts[0])
    np.testing.assert_array_equal(expected[:, 3:], np.column_stack(by_hand))
    for each in cohorts:
        np.testing.assert_allclose(design_of(*each), expected, rtol=1e-12)

    # A fit from any one format predicts alike from all of them, each with codes of its own.
    (tmp_path / "new").mkdir()
    few = first[first["stage"] == levels[rng.integers(len(levels))]][:4].reset_index(drop=True)
    new_declaring, new_plain = write_everywhere(few, tmp_path / "new", rng)
    predictions = []
    for pool, sources in ((cohorts[: -len(plain)], [few, *new_declaring]), (cohorts[-len(plain) :], new_plain)):
        own_formula, data = pool[rng.integers(len(pool))]
        model = tsm.Model(tsm.AFT("exponential", own_formula), tsm.AFT("exponential"))
        fit = tsm.fit(model, data, missing="drop", min_ess=100, max_draws=100)
        predictions += [fit.predict(source, 5, curves="onset")["estimate"] for source in sources]
    np.testing.assert_allclose(predictions, np.broadcast_to(predictions[0], np.shape(predictions)), rtol=1e-6)

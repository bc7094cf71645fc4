import numpy as np
import pandas as pd
import pytest
from numpyro import distributions as dist

import tsm_jax as tsm
from tests.support import frame
from tsm_jax.data.columns.table import RowNames
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions

PEOPLE = frame("weibull")[:300].assign(
    site=np.resize(["b", "a", "c"], 300), age=np.linspace(20, 70, 300), code=np.resize([3, 10], 300)
)


def bound(formula, people=PEOPLE, missing="refuse", **aft):
    return bind(tsm.Model(tsm.AFT("weibull", formula, **aft), tsm.AFT("weibull", formula)), tsm.read(people), missing)


def design(formula, people=PEOPLE):
    structure, data = bound(formula, people)
    return pd.DataFrame(structure.designs[0].matrix(data.covariates, data._rows), columns=structure.designs[0].terms)


def test_factors_interactions_and_transforms():
    z1, b, c = PEOPLE["z1"], PEOPLE["site"] == "b", PEOPLE["site"] == "c"
    expected = {"Intercept": 1, "site[T.b]": b, "site[T.c]": c, "z1": z1, "C(code)[T.10]": PEOPLE["code"] == 10}
    expected |= {"log(age)": np.log(PEOPLE["age"]), "I(z1 ** 2)": z1**2, "site[T.b]:z1": b * z1, "site[T.c]:z1": c * z1}
    pd.testing.assert_frame_equal(
        design("site * z1 + C(code) + np.log(age) + I(z1**2)"),
        pd.DataFrame(expected).astype(float),
        check_column_type=False,
    )
    assert [term[-5:] for term in design("C(site, Treatment('b'))").columns[1:]] == ["[T.a]", "[T.c]"]


@pytest.mark.parametrize(
    ("formula", "column", "others"),
    [
        ("C(code, levels=[10, 3])", "code", [3]),
        ("C(code, 10)", "code", [3]),
        ("C(site, 'c')", "site", ["a", "b"]),
        ("C(site, levels=['c', 'b', 'a'])", "site", ["b", "a"]),
    ],
)
def test_the_reference_and_the_order_of_levels_can_be_given(formula, column, others):
    np.testing.assert_array_equal(design(formula).iloc[:, 1:].T, [PEOPLE[column] == level for level in others])


def test_a_square_inside_a_function_and_a_sum_times_one_of_its_terms_are_fine():
    assert np.array_equal(design("I(age*age)").iloc[:, 1], PEOPLE["age"] ** 2)
    assert list(design("age * (age + z1)").columns) == ["Intercept", "age", "z1", "age:z1"]


@pytest.mark.parametrize("formula", ["bs(age, df=5) + site", "cr(age, df=4)", "poly(age, 3)", "scale(age) * C(code)"])
def test_new_people_get_the_training_knots_levels_and_scaling(formula):
    structure, data = bound(formula)
    few = structure.designs[0].matrix(data.covariates.iloc[[30, 60]].reset_index(drop=True), RowNames(np.array([1, 2])))
    np.testing.assert_allclose(few, design(formula).iloc[[30, 60]])


@pytest.mark.parametrize(
    "name", ["age (years)", "HPV-16", "größe", "a:b", "class", "__import__('os')", "x $1 <b>", "v0_", "log"]
)
def test_awkward_names_keep_their_name_quoted_or_not(name):
    people = PEOPLE.rename(columns={"z1": name})
    for formula in (f"{name} + z2", f"`{name}` + z2", [name, "z2"]):
        table = design(formula, people)
        assert list(table.columns) == ["Intercept", name, "z2"] and np.array_equal(table[name], PEOPLE["z1"])
    assert f"site[T.b]:{name}" in design(f"site * `{name}`", people)


def test_a_column_called_sigma_is_not_confused_with_the_parameter():
    structure, _ = bound("sigma", PEOPLE.rename(columns={"z1": "sigma"}))
    assert list(structure.estimated()["term"][:3]) == ["Intercept", "sigma (covariate)", "sigma"]


def test_recased_headers_give_the_same_terms():
    assert list(design("z1 + site", PEOPLE.rename(columns=str.upper)).columns) == list(design("z1 + site").columns)


def test_standardised_interactions_do_not_depend_on_location():
    before, after = (
        bound("age * z2 + age:z1 + z1", people) for people in (PEOPLE, PEOPLE.assign(age=PEOPLE["age"] + 1000))
    )
    np.testing.assert_allclose(*(s.encode(d.covariates, d._rows)[0] for s, d in (before, after)), atol=1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        "I(__import__('pathlib').Path('MARK').touch())",
        "{open('MARK', 'w')}",
        "np.save('MARK', z1)",
        "I(z1.to_csv('MARK'))",
        "log(z1).to_csv('MARK')",
        'C(site, eval(\'open("MARK", "w")\'))',
        "I([open('MARK', 'w') for z1 in z2])",
        "I((lambda: open('MARK', 'w'))())",
        'I(f\'{open("MARK", "w")}\')',
        "z1 # \n + I(open('MARK', 'w'))",
        "z1 #+ open('MARK', 'w')",
        "I(z1 * 9**9**9)",
        "I(z1 == 'a' * 10**10)",
        "poly(z1, 10**9)",
        "bs(z1, df=100000)",
        "(z1 + z2 + age)**99",
        "*".join(["z1", "z2"] * 30),
    ],
)
def test_a_formula_cannot_run_code_or_exhaust_memory(tmp_path, monkeypatch, formula):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(tsm.DataError):
        bound(formula)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("formula", "columns", "message"),
    [
        ("z1 + agee", {}, "Did you mean 'age'"),
        ("z1 + copy", {"copy": 2 * PEOPLE["z1"] + 1}, "'copy' is redundant.*'z1'"),
        ("z1 + one", {"one": 1}, "'one' is redundant: it is constant"),
        ("z1 + tenth", {"tenth": 0.1}, "'tenth' is redundant: it is constant"),
        ("place", {"place": "x"}, "'place' is constant"),
        ("z2 + other", {"other": 1 - PEOPLE["z2"]}, "'other' is redundant.*intercept and 'z2'"),
        ("id", {"id": [f"P{i}" for i in range(300)]}, "300 distinct values.*ID"),
        ("C(age)", {}, "300 distinct values.*ID"),
        ("C(a) * C(b)", {"a": np.arange(300) % 30, "b": np.arange(300) // 10}, "design columns"),
        ("bmi", {"bmi": ["<18", *map(str, range(299))]}, r"holds numbers.*row 1 \(index 0: '<18'\)"),
        ("z1", {"z1": PEOPLE["z1"].mask(PEOPLE.index == 4)}, r"'z1' is missing in row 5 \(index 4\).*missing='drop'"),
        ("z1", {"z1": PEOPLE["z1"].mask(PEOPLE.index == 4, np.inf)}, "'z1' is not finite in row 5 "),
        ("log(z1)", {}, r"'log\(z1\)' is not finite"),
        ("born", {"born": pd.Timestamp(2000, 1, 1)}, "must hold numbers"),
        ("age + age^2", {}, r"write I\(x\*\*2\)"),
        ("I((age > 40) + (z1 > 0))", {}, "would mean"),
        ("log(age, z1)", {}, "one argument"),
        ("factor(site)", {}, r"write C\(\)"),
        ("C(site, levels=['a', 'c'])", {}, "leaves out 'b' of 'site'"),
        ("z1:C(code, Treatment(3), levels=[3])", {}, "leaves out '10' of 'code'"),
        ("C(site, levels=['a', 'b', 'cc'])", {}, "Did you mean 'c'"),
        ("C(site, ['b', 'a', 'c'])", {}, r"write C\(site, levels="),
        ("strata(site)", {}, r"write C\(site\)"),
        ("age*age", {}, r"write age \+ I\(age\*\*2\)"),
        ("z1 + age:z2:age", {}, r"I\(age\*\*2\)"),
        ("0 + z1", {}, "removes the intercept"),
        ("z1 +", {}, "cannot be parsed"),
        ("z1", {"state": 1, "right": np.inf}, "no events"),
    ],
)
def test_a_bad_design_is_refused_by_name(formula, columns, message):
    with pytest.raises(tsm.DataError, match=message):
        bound(formula, PEOPLE.assign(**columns))


def test_missing_covariates_are_dropped_only_on_request_and_only_if_used():
    people = PEOPLE.assign(z1=PEOPLE["z1"].mask(PEOPLE.index < 7))
    assert len(bound("z2", people)[1]) == 300
    data = bound("z1", people, "drop")[1]
    assert len(data) == 293 and data.notes == ("7 of 300 people were dropped for a missing covariate.",)


def test_few_state_3_rows_are_warned_of_overall_or_by_level():
    def without(where):
        return cautions(*bound("site", PEOPLE.assign(state=PEOPLE["state"].mask((PEOPLE["state"] == 3) & where, 2))))

    assert without(False) == []
    (overall,), (by_level,) = without(True), without(PEOPLE["site"] == "c")
    assert overall.startswith("Progression rests on the prior.\nHow much: No people are in state 3.\nWhat to do: ")
    assert "progression rests on the prior" in by_level and "where site is c (0)" in by_level


@pytest.mark.parametrize(("negatives", "said"), [(0, "No people"), (4, "4 people"), (5, None)])
def test_a_cohort_with_hardly_any_negative_test_is_warned_of(negatives, said):
    people = pd.DataFrame({"left": 1.0 * (np.arange(40) < negatives), "right": np.arange(5, 45), "state": [2, 3] * 20})
    notes = cautions(*bind(tsm.Model(tsm.AFT("weibull"), tsm.AFT("weibull")), tsm.read(people)))
    assert [f"How much: {said} have a negative test" in note for note in notes] == [True] * bool(said)


@pytest.mark.parametrize("twins", [("8070.1", "8070.10"), ("01", "1")])
def test_codes_that_read_as_one_number_are_warned_of_in_a_factor_only(twins):
    people = PEOPLE.assign(Code=np.resize([*twins, "9"], 300)).drop(columns="code")
    visits = (
        pd.concat([people.assign(time=0, state=1), people.assign(time=1 + people.index % 4)])
        .rename_axis("id")
        .reset_index()
    )
    for data in (tsm.read(people), tsm.read_visits(visits, person="id", time="time", finding="state")):
        as_factor, as_number = (
            cautions(*bind(tsm.Model(tsm.AFT("weibull", formula), tsm.AFT("weibull")), data))
            for formula in ("C(code)", "code")
        )
        assert len(as_factor) == 1 and "as one level: {!r}, {!r}.".format(*twins) in as_factor[0]
        assert as_number == []


def test_model_specifications_are_checked():
    assert tsm.AFT("loglog").law == tsm.AFT("Log-Logistic").law == "loglogistic"
    for build, message in (
        (lambda: tsm.AFT("lognorml"), "Did you mean 'lognormal'"),
        (lambda: tsm.AFT("weibull", sigma=0), "sigma must be"),
        (lambda: tsm.AFT("exponential", sigma=2), "fixes sigma"),
        (lambda: tsm.AFT("weibull", priors={"z1": 3}), "NumPyro distribution"),
        (lambda: tsm.Model("weibull", "weibull"), "must be an AFT"),
        (lambda: bound("z1", priors={"z11": dist.Normal()}), "Did you mean 'z1'"),
        (lambda: tsm.fit(PEOPLE, PEOPLE), "model must be a tsm.Model"),
    ):
        with pytest.raises(tsm.DataError, match=message):
            build()

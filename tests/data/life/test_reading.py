"""Life tables as they are published."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import integrate

import tsm_jax as tsm
from tests.data.cases import REGISTRY, no_warning
from tsm_jax.cli.main import main
from tsm_jax.data.life.reading import life_table_in

AGES = np.arange(101)
WOMEN, MEN = 2e-5 * np.exp(0.095 * AGES), 4e-5 * np.exp(0.093 * AGES)


@cache
def breast():
    return tsm.load(REGISTRY / "breast_fit.nc")


def overdiagnosed(mortality):
    """Per cent of the cancers that screens find."""
    table = breast().schedule(range(20, 45, 2), start=20, mortality=mortality).set_index("outcome")["estimate"]
    return 100 * table["overdiagnosed"] / table["state2"]


@pytest.mark.parametrize(
    ("name", "choices", "right"),
    [
        ("life_clean.csv", {}, 5.6),
        ("life_per_day.csv", {"unit": "day"}, 5.6),
        ("life_open_85.csv", {}, 5.6),
        ("life_two_sexes.xlsx", {"sex": "women"}, 5.6),
        ("life_two_sexes.xlsx", {"sex": "M"}, 8.2),
        ("life_two_sexes_sheets.xlsx", {"sex": "female", "sheet": "2020-2022"}, 5.6),
        ("life_abridged.csv", {}, 5.7),
        ("life_abridged_starts.csv", {}, 5.7),
        ("life_hmd_rates.txt", {"sex": "female", "year": 2019}, 5.6),
        ("life_two_row_header.xlsx", {}, 5.6),
        ("life_dash_ages.csv", {}, 5.6),
    ],
)
def test_published_layouts_give_the_right_overdiagnosis(name, choices, right):
    with no_warning():
        table = tsm.read_life_table(REGISTRY / name, **choices) if choices else REGISTRY / name
        assert overdiagnosed(table) == pytest.approx(right, abs=0.06)


def test_an_implausible_table_is_warned_of_and_the_remedy_is_right():
    with pytest.raises(tsm.DataError, match=r"aged 65 live [\d,.]+ more years.*too low.*unit='day'"):
        overdiagnosed(REGISTRY / "life_per_day.csv")
    with pytest.warns(tsm.FitWarning, match=r"aged 65 live 9.* too high.* call that column qx"):
        overdiagnosed(REGISTRY / "life_abridged_renamed.csv")
    renamed = pd.read_csv(REGISTRY / "life_abridged_renamed.csv").rename(columns={"hazard": "qx"})
    with pytest.warns(tsm.FitWarning, match=r"no death rate from age 85, which 47% .* write its age as 85[+]"):
        overdiagnosed(renamed)
    with pytest.warns(tsm.FitWarning, match="trend is carried on"):
        assert overdiagnosed(renamed.assign(age=[*renamed["age"][:-1], "85+"])) == pytest.approx(5.7, abs=0.06)


def test_a_choice_is_never_made_silently():
    with pytest.raises(tsm.DataError, match=r"more than one sex: 'male', 'female'.*--sex"):
        overdiagnosed(REGISTRY / "life_two_sexes.xlsx")
    with pytest.raises(tsm.DataError, match="2 columns of qx, and does not say whose"):
        overdiagnosed(pd.read_excel(REGISTRY / "life_two_sexes.xlsx", "2020-2022", header=5))
    with pytest.raises(tsm.DataError, match="Unknown sex in the life table: 'male'"):
        tsm.read_life_table(REGISTRY / "life_two_row_header.xlsx", sex="male")
    with pytest.raises(tsm.DataError, match="does not say which year"):
        tsm.read_life_table(REGISTRY / "life_clean.csv", year=2019)


def lines(*columns, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def chance(hazards):
    return -np.expm1(-hazards)


def survivors(hazards):
    return 1e5 * np.exp(hazards - np.cumsum(hazards))


LONG = [(2018, "F", 1.2 * WOMEN), (2019, "M", MEN), (2019, "F", WOMEN)]
FORMS = {
    "long": (
        "Year,Sex,Age,mx\n" + "".join(lines([year] * 101, [sex] * 101, AGES, rates) for year, sex, rates in LONG),
        {"sex": "female", "year": 2019},
    ),
    "below each other": (
        f"Men\nage,qx\n{lines(AGES, chance(MEN))}Women\nage,qx\n{lines(AGES, chance(WOMEN))}Source: synthetic\n",
        {"sex": "female"},
    ),
    "under subheadings": (f"age,mx\nMales,\n{lines(AGES, MEN)}Females,\n{lines(AGES, WOMEN)}", {"sex": "female"}),
    "spanning headings": (
        "Period life table for males and females\nExact age,Male,,Female,\n"
        ",Death probability,Number of lives,Death probability,Number of lives\n"
        + lines(AGES, chance(MEN), survivors(MEN), chance(WOMEN), survivors(WOMEN)),
        {"sex": "female"},
    ),
    "suffixes": (f"age,qx_male,qx_female\n{lines(AGES, chance(MEN), chance(WOMEN))}", {"sex": "female"}),
    "years across": (f"Death rates per 1000\nAge,2018,2019\n{lines(AGES, 1e3 * MEN, 1e3 * WOMEN)}", {"year": "2019"}),
    "per 100,000": (f"Alter;mx\n{lines(AGES, 1e5 * WOMEN, separator=';').replace('.', ',')}", {"per": 100_000}),
    "ages in days": (f"age,hazard\n{lines(365.25 * AGES, WOMEN / 365.25)}", {"unit": "day"}),
    "survivors": (f"x,lx,Lx\n{lines(AGES, survivors(WOMEN), survivors(MEN))}", {}),
    "letters": (f"age,qx_m,qx_f\n{lines(AGES, chance(MEN), chance(WOMEN))}", {"sex": "female"}),
    "in Spanish": (f"sex,edad,mx\n{lines('H' * 101, AGES, MEN)}{lines('M' * 101, AGES, WOMEN)}", {"sex": "M"}),
    "per cent": (f"age,qx (%)\n{lines(AGES, 100 * chance(WOMEN))}", {}),
    "per mille": (f"age,1000qx\n{lines(AGES, 1000 * chance(WOMEN))}", {}),
    "a cohort's years": (f"age,year,hazard,hazard_upper\n{lines(AGES, 1950 + AGES, WOMEN, MEN)}", {}),
}


@pytest.mark.parametrize("form", FORMS)
def test_other_layouts_give_the_same_hazards(form, tmp_path):
    text, choices = FORMS[form]
    (tmp_path / "life.csv").write_text(text)
    with no_warning():
        table = tsm.read_life_table(tmp_path / "life.csv", **choices)
    np.testing.assert_allclose(table[["age", "hazard"]][:100], np.column_stack([AGES, WOMEN])[:100], rtol=1e-6)


def test_bands_keep_the_survival_at_their_edges_and_an_open_end_has_its_life_expectancy():
    starts = np.array([0, 1, *range(5, 91, 5)])
    alive = survivors(WOMEN)[starts]
    bands = ["Under 1", "1 to 4 years", *(f"{age}–{age + 4}" for age in starts[2:-1]), "90 and over"]
    table = pd.DataFrame({"Age group": bands, "nqx": [*(1 - alive[1:] / alive[:-1]), 1], "ex": [np.nan] * 19 + [4.5]})
    life, doubts = life_table_in(table)
    np.testing.assert_allclose(1e5 * life.alive(starts), alive)
    assert life.expectancy(90) == pytest.approx(4.5) and not doubts
    by_quadrature = integrate.quad(life.alive, 50, 300, points=range(51, 111), limit=200)[0] / life.alive(50)
    assert life.expectancy(50) == pytest.approx(by_quadrature)
    assert "Its own column says 70.0" in life_table_in(table.fillna(70))[1][0]


def test_tables_that_would_mislead_do_not_pass(tmp_path):
    bands = [f"{age}-{age + 4}" for age in range(0, 85, 5)] + ["85+"]
    with pytest.warns(tsm.FitWarning, match="seems to be for one year"):
        tsm.read_life_table(pd.DataFrame({"age": bands, "qx": [*chance(WOMEN[2:85:5]), 0.13]}))
    with pytest.warns(tsm.FitWarning, match="ends at age 74"):
        tsm.read_life_table(pd.DataFrame({"age": AGES, "qx": chance(WOMEN)})[40:75])
    (tmp_path / "life.csv").write_text(FORMS["in Spanish"][0])
    with pytest.raises(tsm.DataError, match="It has 'h', 'm'"):
        tsm.read_life_table(tmp_path / "life.csv", sex="male")


def test_a_short_table_may_close_with_certain_death(tmp_path):
    (tmp_path / "life.csv").write_text("Age;qx\n51;0,2\n50;0,1\n52+;1\n")
    life = life_table_in(tmp_path / "life.csv")[0].seen_from(50.5)
    np.testing.assert_allclose(
        life.alive(np.array([0, 0.5, 1.5, 2.5])), np.sqrt(0.9) * np.array([0.9**-0.5, 1, 0.8, 0]), atol=1e-9
    )


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"age": [50], "risk": [0.1]}, "Call it mx if"),
        ({"from": [50], "qx": [0.1]}, "no column of ages"),
        ({"age": [50, 50], "qx": [0.1, 0.2]}, "age 50 more than once"),
        ({"age": [50, 51, 53, 54], "qx": [0.1] * 4}, "skips ages after 51"),
        ({"age": ["50-54", "60-64"], "mx": [0.1] * 2}, "does not begin where '50-54' ends"),
        ({"age": [50, 51], "qx": [0.1, 12]}, r"outside 0 to 1 in row 2.*as per="),
        ({"age": [50, 51], "hazard": [0.1, np.nan]}, "'hazard' is missing"),
        ({"age": ["50", "All ages"], "hazard": [0.1, 0.1]}, "age cannot be read in row 2"),
        ({"age": [50, 51], "lx": [900, 950]}, "lx rises"),
    ],
)
def test_a_bad_life_table_is_refused(table, message):
    with pytest.raises(tsm.DataError, match=message):
        tsm.read_life_table(pd.DataFrame(table))


def test_the_command_chooses_and_says_what_the_table_implies():
    flags = ["--visits", "20,22", "--start", 20, "--mortality", REGISTRY / "life_two_sexes_sheets.xlsx"]
    flags += ["--sex", "female", "--sheet", "2020-2022"]
    result = CliRunner().invoke(main, map(str, ["schedule", REGISTRY / "breast_fit.nc", *flags]))
    published = pd.read_csv(REGISTRY / "life_open_85.csv")["ex"][50]
    assert result.exit_code == 0 and f"people aged 50 live {published:.1f} more years" in result.stderr

"""One question gets one table, and a number that cannot be right is not given."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import linalg, stats

import tsm_jax as tsm
from tests.fits.cohorts import CERVIX, X, by_outcome, cervix, panel, screened, table, warnings_of, with_survival
from tests.support import ROOT, data_path, fitted_ml, model

TWICE = {"none": [], "twice": [2, 4]}
ROUNDS = {"time": "age", "screened": "screened", "found": "found", "interval": "interval", "baseline": 45}
TRIAL = tsm.Model(X, X, test_sensitivity=tsm.Probability(), symptomatic=True)


def test_the_default_prior_is_the_scaled_one():
    assert tsm.Model(X, X).prior == tsm.fit_ml(tsm.Model(X, X), data_path("weibull")).model.prior == "scaled"


def test_screening_lowers_all_disease_in_the_default_table():
    laws = tsm.AFT("weibull", "age + hpv"), tsm.AFT("lognormal", "age + hpv")
    fit = tsm.fit(tsm.Model(*laws), tsm.read_visits(cervix(), **CERVIX))
    unscreened, too_late = (
        fit.cif(12, curves="total")["estimate"].item(),
        by_outcome(fit.schedule([3, 6, 9, 12]))["state3"],
    )
    change = by_outcome(fit.schedule([3, 6, 9, 12], versus=[]))["reached 3"]
    assert change < -0.2 and change == pytest.approx(too_late - unscreened, abs=0.005)


def test_compared_schedules_share_a_horizon():
    fit = fitted_ml()
    unscreened = fit.cif([12], curves="total")["estimate"].item()
    assert by_outcome(fit.schedule([], horizon=12))["reached 3"] == pytest.approx(unscreened, rel=1e-3)
    own, rival = (by_outcome(fit.schedule(visits, horizon=12)) for visits in ([3, 6], [12]))
    np.testing.assert_allclose(
        by_outcome(fit.schedule([3, 6], versus=[12]))[rival.index], own[rival.index] - rival, atol=1e-4
    )


def test_a_group_that_is_a_sum_is_left_out_whatever_its_label():
    rounds = table("rounds_total_group")
    retyped = rounds.assign(density=["whole\u00a0cohort", *rounds["density"][1:]])
    for rows in (rounds, rounds[::-1].replace({"Whole cohort": "Gesamt"}), retyped):
        with pytest.warns(tsm.FitWarning, match="is the sum of others"):
            data = tsm.read_rounds(rows, **ROUNDS, follow_up=2)
        assert data.describe()["total"][0] == 20_000
    mean = tsm.fit_ml(TRIAL, data).sojourn().iloc[0]
    np.testing.assert_allclose(mean[["estimate", "lower", "upper"]].astype(float), [2.70, 1.61, 4.54], atol=0.005)


def test_a_total_with_a_slip_or_a_second_split_is_not_counted_again():
    rounds = table("rounds_total_group")
    slipped = rounds.assign(found=rounds["found"] + (rounds.index == 0))
    assert tsm.read_rounds(slipped, **ROUNDS, follow_up=2).describe()["total"][0] == 20_000
    again = rounds[4:].replace({"low": "urban", "high": "rural"})
    again["found"] += np.repeat([3, -3], 4)
    with pytest.raises(tsm.DataError, match="split in two ways"):
        tsm.read_rounds(pd.concat([rounds, again]), **ROUNDS, follow_up=2)


def test_a_table_by_round_draws_no_warning_of_exits():
    rounds = table("rounds_total_group").query("density == 'Whole cohort'").drop(columns="density")
    rounds.loc[rounds.index[-1], "interval"] = None
    assert warnings_of(lambda: tsm.fit_ml(TRIAL, tsm.read_rounds(rounds, **ROUNDS))) == []


def test_the_check_by_round_takes_symptoms_by_the_time_since_a_test():
    rounds = pd.read_csv(ROOT / "docs" / "cnbss2-rounds.csv")
    later = pd.DataFrame({"age": [60, 61, 62], "screened": [9800, 9700, 9600], "interval": 1})  # far too few
    check = tsm.fit_ml(TRIAL, tsm.read_rounds(pd.concat([rounds, later]), **ROUNDS, follow_up=1)).check_fit(
        part="rounds"
    )
    symptoms = check.query("variable == 'symptoms by time since a test'").set_index("group")
    assert symptoms["observed"][["≤ 1", "1 to 2"]].tolist() == [48, 1]
    assert symptoms["expected"]["3 to 4"] > 3 * symptoms["observed"]["3 to 4"]


def test_the_check_by_round_does_not_pool_intervals_of_other_lengths():
    trial = tsm.read_rounds(ROOT / "docs" / "cnbss2-rounds.csv", **ROUNDS, follow_up=8)  # its count is of one year
    symptoms = tsm.fit_ml(TRIAL, trial).check_fit(part="rounds").query("variable == 'symptoms after each round'")
    assert symptoms["observed"].tolist() == [15, 10, 9, 9, 5] and symptoms["flagged"].all()


def test_prices_name_the_cause_and_a_remedy():
    course = with_survival(screened())
    for costs, message in [
        ({"wrongly found early": 500}, "cannot occur.*'healthy as early'"),
        ({"died": 1}, "cannot occur.*mortality="),
        ({"tests": stats.gamma(25, scale=2)}, "NumPyro"),
        ({"tests": dist.ImproperUniform(dist.constraints.positive, (), ())}, "proper"),
    ]:
        with pytest.raises(tsm.DataError, match=message):
            tsm.strategies(course, TWICE, costs=costs, horizon=20)


def test_drawn_prices_do_not_follow_the_global_generator():
    def costs():
        return tsm.strategies(with_survival(screened()), TWICE, costs={"tests": dist.Gamma(25, 0.5)}, horizon=20).costs

    with jax.default_prng_impl("rbg"):
        other = costs()
    assert other.equals(costs())


@pytest.mark.parametrize("second", [{"attendance": 0.9}, {"attendance": 0.6, "after": {"early": 1}}, {}])
def test_grids_that_differ_in_any_argument_can_be_joined(second):
    joined = tsm.strategy_grid([2], [8], [2], attendance=0.6) | tsm.strategy_grid([2], [8], [2], **second)
    assert len(joined) == 3


@pytest.mark.parametrize(
    "ask",
    [
        lambda: tsm.Multistate({"a -> b": X}, treated={"b": {"a": 0.9}}),
        lambda: panel(table("screening"), interval_censored=["clinical"]),
        lambda: tsm.Piecewise(list(range(1, 100_001))),
        lambda: tsm.strategy_grid(range(100), range(100, 200), range(1, 31)),
        lambda: with_survival(screened()).schedule([2], horizon=1e9),
        lambda: tsm.strategies(with_survival(screened()), TWICE, horizon=20, draws=10**6),
    ],
)
def test_what_makes_no_sense_or_is_too_large_gets_a_short_refusal(ask):
    with pytest.raises(tsm.DataError) as refusal:
        ask()
    assert len(str(refusal.value)) < 500


@pytest.mark.parametrize("truth", ["1.0", "1,0"])
def test_confirmed_may_be_written_as_a_float(truth, tmp_path):
    (tmp_path / "a.csv").write_text(f"id;time;state;sure\n1;0;a;\n1;1;b;{truth}\n2;0;a;\n2;2;a;\n")
    data = panel(tmp_path / "a.csv", confirmed="sure", untested=[])
    assert list(data._history.confirmed) == [False, True, False, False]


def test_a_plain_density_of_clustered_people_is_refused():
    data = tsm.read(data_path("weighted"), cluster="clinic")
    plain = tsm.Model(X, X)
    for density in (tsm.log_posterior, tsm.numpyro_model):
        with pytest.raises(tsm.DataError, match=r"tsm\.fit"):
            density(plain, data)
    pure = tsm.pure(plain, data)
    with pytest.raises(tsm.DataError, match=r"tsm\.fit"):
        pure.sample(jax.random.key(0), pure.cohort)


@pytest.mark.parametrize("speed", [50, 200, 0.5])
def test_a_likelihood_that_its_cells_cannot_follow_is_right_or_nan(speed):
    weibull = tsm.AFT("weibull")
    graph = tsm.Multistate(dict.fromkeys(["a -> b", "b -> a", "b -> c"], weibull))
    rows = pd.DataFrame({"id": [1, 1, 2, 2], "time": [0, 5, 0, 5], "state": ["a", "b", "a", "c"]})
    rates = dict(zip(graph.transitions, (speed, speed, 0.2), strict=True))
    given = {f"{name}_beta": [-np.log(rate)] for name, rate in rates.items()} | {f"{name}_sigma": 1.0 for name in rates}
    found = np.asarray(tsm.pointwise_log_likelihood(graph, panel(rows, untested=[]))(given))
    right = np.log(linalg.expm(5 * np.array([[-speed, speed, 0], [speed, -speed - 0.2, 0.2], [0, 0, 0]]))[0, 1:])
    assert np.all((np.abs(found - right) < 0.01) | (np.isnan(found) & (speed > 1)))


@pytest.mark.parametrize("people", [1, 2])
def test_too_few_people_have_no_maximum(people, tmp_path):
    rows = pd.DataFrame({"left": [2.0, 1.0], "right": [5.0, 3.0], "state": [2, 3]})[:people]
    fit = tsm.fit_ml(tsm.Model(X, X if people > 1 else None), rows)
    assert not fit.converged
    fit.save(tmp_path / "fit.nc")
    with pytest.warns(tsm.FitWarning, match="has not converged"):
        tsm.load(tmp_path / "fit.nc")


@pytest.mark.heavy
def test_single_draws_refuse_a_derivative():
    pure = tsm.pure(model("weibull"), data_path("weibull"))

    def by_hand(lam):
        return pure.sample(jax.random.key(0), pure.cohort, lam=lam).parameters["progression_sigma"].mean()

    for function in (by_hand, jax.jit(by_hand)):
        with pytest.raises(tsm.DataError, match=r"draws\.mean"):
            jax.make_jaxpr(jax.grad(function))(3.0)


def test_life_tables_side_by_side_or_by_indicator(tmp_path):
    women, men = table("life_women"), table("life_men")
    both = pd.concat([men, women], axis=1)
    both.to_csv(tmp_path / "both.csv", index=False)
    for source in (tmp_path / "both.csv", pd.read_csv(tmp_path / "both.csv")):
        with pytest.raises(tsm.DataError):
            tsm.read_life_table(source)

    rates = {"Age Group": women["age"], "Both sexes": (men + women)["hazard"] / 2, "Male": men["hazard"]}
    rates = pd.DataFrame({"Indicator": "nMx - age-specific death rate", **rates, "Female": women["hazard"]})
    other = rates.assign(Indicator="nLx - person-years lived between ages x and x+n", Male=9e4, Female=9e4)
    read = tsm.read_life_table(pd.concat([rates, other]), sex="female")
    np.testing.assert_allclose(read["hazard"][:90], women["hazard"][:90])

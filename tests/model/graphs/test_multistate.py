import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import tsm_jax as tsm
from tests.graphs import CASES, COLON, EXPONENTIAL, P, case_model, case_panel, panel, read
from tests.histories import as_visits
from tsm_jax.model.binding import bind
from tsm_jax.model.checks.cautions import cautions
from tsm_jax.model.config import ModelSection, describe_model
from tsm_jax.model.priors import joint, marginals
from tsm_jax.model.priors.of_model import make_prior
from tsm_jax.quantities.results.hazard_ratios import hazard_ratio_notes
from tsm_jax.workflows.pure.arguments import full_vector

CHAIN = {"a -> b": EXPONENTIAL, "b -> c": EXPONENTIAL}


def test_states_and_parts_are_named_as_stated():
    model = tsm.Multistate(
        {"low grade->b": tsm.AFT("weibull", never=P()), "b -> c": EXPONENTIAL},
        seen_as={"b as low grade": P(), "c as b": "b as low grade"},
        start={"b": P()},
        treated={"c": "cured"},
    )
    structure, _ = bind(model, read(as_visits([[(0, "low grade"), (1, "b"), (2, "c")]])))
    assert model.states == ("low grade", "b", "c", "cured")
    assert [part.name for part in structure.parts] == [
        "low grade -> b",
        "never low grade -> b",
        "b -> c",
        "b as low grade",
        "start b",
    ]


@pytest.mark.parametrize(
    ("transitions", "options", "message"),
    [
        ({}, {}, "1 to 40 transitions"),
        ({"a to b": EXPONENTIAL}, {}, "named by its two states"),
        ({"a -> a": EXPONENTIAL}, {}, "its own state"),
        ({"a -> b": "weibull"}, {}, "must be a tsm.AFT"),
        ({"a -> b": EXPONENTIAL, "B -> c": EXPONENTIAL}, {}, "Nobody can ever be in 'B'.*spelling"),
        ({f"{i} -> {i + 1}": EXPONENTIAL for i in range(12)}, {}, "limit is 12"),
        (CHAIN, {"exact": ["d"]}, "Unknown state in exact"),
        (CHAIN, {"exact": ["a"]}, "People can start in 'a'"),
        (CHAIN, {"seen_as": {"b as z": 0.1}}, "Unknown state 'z'"),
        (CHAIN, {"seen_as": {"b as b": 0.1}}, "two different states"),
        (CHAIN, {"seen_as": {"b as a": "age"}}, "Covariates go inside"),
        (CHAIN, {"seen_as": {"b as a": 0.6, "b as c": 0.6}}, "add up to 1.2"),
        (CHAIN, {"seen_as": {"b as a": 1, "b as c": P()}}, "leave nothing"),
        (CHAIN, {"seen_as": {"b as c": 0.1}, "exact": ["c"]}, "no test reports it"),
        (CHAIN, {"start": {"a": 0.5}}, "is the first state"),
        (CHAIN, {"start": {"c among b": 0.5}}, "no share of its own"),
        (CHAIN, {"exact": [["b"]]}, "Unknown state in exact"),
        (CHAIN, {"start": {"b among a": 0.1, "c among a": 0.1}}, "two shares among one state"),
        (CHAIN, {"start": "frist"}, "Unless it is 'first'"),
    ],
)
def test_a_graph_that_makes_no_sense_is_refused(transitions, options, message):
    with pytest.raises(tsm.DataError, match=message):
        tsm.Multistate(transitions, **options)


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        ([(0, "a"), (1, "c"), (2, "b")], {}, "'b' after 'c'.* 2.*No way leads out of 'c'"),
        ([(0, "a"), (1, "b"), (2, "a")], {}, "'a' after 'b'.*seen_as="),
        ([(0, "a"), (1, "a"), (1, "b")], {}, "'b' after 'a'"),
        ([(0, "b"), (1, "b")], {}, "'b' as their first finding.*start="),
        ([(1, "c")], {"exact": ["c"]}, "Add an untested row"),
        ([(0, "a"), (1, "c"), (2, "c")], {"exact": ["c"]}, "later rows an untested finding"),
        ([(0, "a"), (1, "b"), (2, "c")], {"treated": {"b": "cured"}}, "'c' after 'b'"),
        ([(0, "a"), (1, "a"), (1, "b")], {}, "'b' after 'a'.*The two rows have one time"),
        ([(0, "a"), (1, "bb")], {}, "Unknown finding 'bb'.*states="),
        ([(0, "a"), (1, "b")], {"treated": {"x": "a"}}, "Unknown finding in treated"),
        ([(0, "b"), (1, "c")], {"start": {"b": 1}}, "'a' as their first finding"),
        ([(0, "a"), (1, "b"), (1, "c")], {"treated": {"b": "a", "c": "b"}}, "treated in different ways"),
        ([(0, "a"), (0, "b")], {"start": "first", "seen_as": {"b as a": 0.3}}, "that differ, and are her first"),
        ([(t, "a") for t in range(101)], {}, "limit of 100 rows"),
    ],
)
def test_a_history_that_the_graph_rules_out_is_refused_with_its_cause(history, options, message):
    with pytest.raises(tsm.DataError, match=message):
        bind(tsm.Multistate(CHAIN, **options), read(as_visits([[(0, "a"), (3, "b")], history])))


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"a -> b": tsm.AFT("weibull", "time_in_state")}, "Only seen_as can use"),
        ({"a -> b": tsm.Piecewise([50])}, "beyond the last row"),
        ({"a -> b": tsm.AFT("weibull", "z", fixed={"y": 1})}, "term in fixed"),
        ({"b as a": P("log(time_in_state + 1)")}, "only as it is"),
    ],
)
def test_a_part_that_does_not_suit_the_data_is_refused(part, message):
    model, key = case_model(CASES[7]), "seen_as" if "b as a" in part else "transitions"
    with pytest.raises(tsm.DataError, match=message):
        bind(replace(model, **{key: getattr(model, key) | part}), case_panel(CASES[7]))


def test_a_model_and_a_graph_do_not_take_each_others_arguments():
    with pytest.raises(tsm.DataError, match=r"use tsm\.Multistate"):
        tsm.Model(EXPONENTIAL, tsm.AFT("weibull", never=0.1))
    with pytest.raises(tsm.DataError, match="For panel data"):
        bind(tsm.Model(EXPONENTIAL, EXPONENTIAL), case_panel(CASES[0]))
    with pytest.raises(tsm.DataError, match="no place for loadings"):
        tsm.Model(EXPONENTIAL, EXPONENTIAL, loadings=(1, 1)).as_multistate()
    with pytest.raises(tsm.DataError, match="no place for a Multistate"):
        tsm.fit(COLON, panel("colon"), method="gibbs")


@pytest.mark.parametrize("model", [*map(case_model, CASES), *map(tsm.ready_made, ["bowel", "cervix", "barretts"])])
def test_a_graph_survives_as_plain_data(model):
    assert ModelSection.parse(json.loads(json.dumps(describe_model(model)))).build() == model


def test_a_covariate_that_changes_is_described_by_each_persons_first_value():
    rows = as_visits([[(0, "a"), (1, "a"), (2, "b")], [(0, "a"), (2, "a")]]).assign(x=[None, 2, 9, 5, 7])
    _, used = bind(tsm.Multistate(CHAIN | {"a -> b": tsm.AFT("exponential", "x")}), read(rows))
    described = used.describe().set_index(["variable", "statistic"])
    assert described.loc[("x, first value", "mean"), ["total", "last a", "last b"]].tolist() == [3.5, 5, 2]


def test_a_weibull_hazard_ratio_is_qualified_only_for_a_covariate_that_changes():
    rows = as_visits([[(0, "a"), (1, "a"), (2, "b")], [(0, "a"), (2, "a")]])
    data = read(rows.assign(x=[1, 2, 9, 5, 7], z=[0, 0, 0, 1, 1]))
    for law, formula, count in (("weibull", "x", 1), ("weibull", "z", 0), ("exponential", "x", 0)):
        model = tsm.Multistate(CHAIN | {"a -> b": tsm.AFT(law, formula)})
        assert len(hazard_ratio_notes(*bind(model, data))) == count


def test_a_missing_value_holds_from_the_row_before_but_not_for_a_test():
    rows = as_visits([[(0, "a"), (1, "a"), (2, "b"), (3, "b")], [(0, "a"), (2, "a")]]).assign(x=[0, 1, None, 2, 5, 5])
    _, used = bind(tsm.Multistate(CHAIN | {"a -> b": tsm.AFT("exponential", "x")}), read(rows))
    assert "x is empty on 1 row" in used.notes[-1]
    with pytest.raises(tsm.DataError, match=r"'x' is missing in row 1 \(person 0\)"):
        bind(tsm.Multistate(CHAIN, seen_as={"b as a": P("x")}), read(rows))


@pytest.mark.parametrize("fixed", [{"z": 0.6}, {"Intercept": 1.5}])
def test_a_fixed_coefficient_keeps_its_value_in_the_users_units(x64, fixed):
    model = case_model(CASES[0])
    model = replace(model, transitions=model.transitions | {"a -> b": tsm.AFT("exponential", "z", fixed=fixed)})
    structure, _ = bind(model, case_panel(CASES[0]))
    anywhere = structure.to_user(structure.fulls_at(np.random.default_rng(0).normal(size=len(structure.layout.free))))
    ((term, value),) = fixed.items()
    assert anywhere[structure.names.index(("a -> b", term))] == pytest.approx(value)
    ignored = CASES[0]["parameters"] | {"a -> b_beta": [9.0, 0.6] if term == "Intercept" else [1.5, 9.0]}
    np.testing.assert_allclose(structure.to_user(full_vector(structure, ignored))[:2], [1.5, 0.6])


def test_more_breaks_give_the_same_smooth_prior(x64):
    """The spread of the log hazard's rise over most of the follow-up, and of its bend."""
    spreads = []
    for count in (8, 32):
        breaks = np.linspace(0, panel("colon").left.max(), count + 1)
        model = replace(COLON, transitions=COLON.transitions | {"healthy -> adenoma": tsm.Piecewise(breaks[1:-1])})
        levels = np.cumsum(joint.draw(bind(model, panel("colon"))[0], 2000, 0)[:, :count], axis=1)
        early, middle, late = (np.mean(levels[:, k * count // 8 :][:, : count // 8], axis=1) for k in (0, 3, 6))
        spreads.append([stats.iqr(late - early), stats.iqr(late - 2 * middle + early)])
    np.testing.assert_allclose(*spreads, rtol=0.15)


def test_a_later_steps_marginal_prior_is_the_normal_of_its_random_walk(x64):
    structure = bind(COLON, panel("colon"))[0]
    first, second = (make_prior(structure).linear[index] for index in (2, 3))
    grid, sd = np.linspace(-1, 1, 5), np.hypot(first.sd * second.weights[2], second.sd)
    np.testing.assert_allclose(marginals.density(structure, 3, grid), stats.norm.pdf(grid, 0, sd), rtol=0.1)


def test_doubts_are_raised_where_they_apply_and_not_on_good_data():
    assert cautions(*bind(COLON, panel("colon"))) == []
    rows = as_visits([[(1, "a"), (2 + i / 100, "ac"[i % 2])] for i in range(200)])
    unseen, exits, selected = cautions(*bind(tsm.Multistate(CHAIN, exact=["c"]), read(rows)))
    assert "No row has the finding 'b'" in unseen and "all 100 people" in exits and "truncated=True" in selected


MORTAL = tsm.Multistate({"a -> b": EXPONENTIAL, "b -> dead": EXPONENTIAL}, exact=["dead"])


def survivors_and_deaths(exits=40, death_at=3, last_death=3, afterwards=()):
    survivors = [[(0, "a"), (1, "a"), *[(4, "untested")] * (i < exits)] for i in range(40)]
    deaths = [[(0, "a"), (1, "b"), (time, "dead"), *afterwards] for time in [death_at] * 99 + [last_death]]
    return as_visits([*survivors, *deaths])


@pytest.mark.parametrize(
    ("model", "how", "doubt"),
    [
        (MORTAL, {"exits": 1}, "Only 1 person has an exit, so 39 people"),
        (MORTAL, {"exits": 20}, "Only 20 people have an exit, so 20 people"),
        (MORTAL, {"exits": 20, "afterwards": [(4, "untested")]}, "Only 20 people have an exit, so 20 people"),
        (MORTAL, {"death_at": 5}, "For 99 of 100, the time is after 4, up to 5"),
        (MORTAL, {"last_death": 36}, "For 1 of 100, the time is after 4, up to 36"),
    ],
)
def test_follow_up_that_differs_for_the_dead_and_the_living_is_doubted(model, how, doubt):
    assert cautions(*bind(MORTAL, read(survivors_and_deaths(exits=38, afterwards=[(20, "untested")])))) == []
    assert any(doubt in note for note in cautions(*bind(model, read(survivors_and_deaths(**how)))))


@pytest.mark.parametrize("role", ["ends", "ignore"])
def test_an_exact_state_that_reading_would_erase_is_refused(role):
    with pytest.raises(tsm.DataError, match=f"Take it out of {role}="):
        bind(MORTAL, read(survivors_and_deaths(), **{role: ["Dead"]}))


def test_people_who_add_nothing_and_a_misspelt_treatment_are_doubted():
    rows = as_visits([[(0, "healthy"), (1, "b"), (2, "untested")], [(0, "untested"), (2, "dead")]])
    ways = {"healthy -> b": EXPONENTIAL, "b -> dead": EXPONENTIAL}
    model = tsm.Multistate(ways, exact=["dead"], start="first", treated={"b": "helthy"})
    left_out, misspelt = cautions(*bind(model, read(rows)))
    assert "1 person had no test" in left_out and "If you meant 'healthy'" in misspelt
    model = tsm.Multistate(ways, exact=["dead"], start="first", treated={"b": "HEALTHY"})
    assert "If you meant 'healthy'" in cautions(*bind(model, read(rows)))[1]


def test_deaths_alone_are_events():
    rows = as_visits([[(0, "untested"), (1, "untested")], [(0, "untested"), (2, "dead")]])
    assert len(bind(tsm.Multistate({"a -> dead": EXPONENTIAL}, exact=["dead"]), read(rows))[1]) == 2

"""The frontier and the value of information, against examples worked by hand and brute force."""

from itertools import permutations

import numpy as np
import pytest

from tsm_jax.quantities.strategies import decisions


def test_the_frontier_of_an_example_worked_by_hand():
    """From A: B buys 1 for 100, and C 1 more for 400. D buys 3 more than B for 600, at 200 each, and so displaces C.

    E costs more than D and does less. F buys 0.5 more than D for 500.
    """
    names = np.array(["F", "C", "A", "E", "B", "D"])
    table = decisions.frontier(np.array([1200.0, 500, 0, 800, 100, 700]), np.array([14.5, 12, 10, 13, 11, 14]))
    assert "".join(names[table.index]) == "ABCDEF"
    assert list(table["status"].str[:2]) == ["ef", "ef", "ex", "ef", "do", "ef"]
    assert [names[place] if place >= 0 else "" for place in table["versus"]] == ["", "A", "", "B", "D", "D"]
    np.testing.assert_allclose(table["icer"], [np.nan, 100, np.nan, 200, np.nan, 1000])
    np.testing.assert_allclose(table["extra_effect"].dropna(), [1, 3, 0.5])


@pytest.mark.parametrize("seed", range(20))
def test_a_strategy_is_efficient_if_it_is_the_best_at_some_threshold(seed):
    cost, effect = np.random.default_rng(seed).normal(size=(2, 9))
    crossings = np.unique([(cost[i] - cost[j]) / (effect[i] - effect[j]) for i, j in permutations(range(9), 2)])
    thresholds = np.append(0, crossings[crossings > 0] * (1 + 1e-9))
    best, table = set(np.argmax(thresholds[:, None] * effect - cost, axis=1)), decisions.frontier(cost, effect)
    assert set(table.index[table["status"] == decisions.EFFICIENT]) == best
    beaten = {i for i, j in permutations(range(9), 2) if cost[j] < cost[i] and effect[j] > effect[i]}
    assert set(table.index[table["status"] == decisions.DOMINATED]) == beaten


def test_of_equal_strategies_the_first_is_kept_and_they_share_their_draws():
    table = decisions.frontier(np.array([1.0, 1, 0]), np.array([2.0, 2, 0]))
    assert table["status"].to_dict() == {2: "efficient", 0: "efficient", 1: "dominated"}
    chances, best, _ = decisions.at_threshold(np.array([[1.0, 1, 0]]), np.array([[2.0, 2, 0]]), 5)
    assert list(chances) == [0.5, 0.5, 0] and best == 0


def test_the_likeliest_best_need_not_be_the_choice():
    """At 10, the second gains -1, -1, -1 and 9 over the first: 1.5 on average, and 2.25 if one knew the draw."""
    costs, effects = np.tile([0.0, 1], (4, 1)), np.array([[0, 0], [0, 0], [0, 0], [0, 1.0]])
    chances, best, evpi = decisions.at_threshold(costs, effects, 10)
    assert (list(chances), best, evpi) == ([0.75, 0.25], 1, 0.75)

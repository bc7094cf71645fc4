import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import tsm_jax as tsm
from tests.support import cdf, frame
from tsm_jax.inference.optimisers import turnbull
from tsm_jax.quantities.natural_history.npmle import supported_times


def test_reaches_the_reference_optimum_on_cav():
    table = tsm.npmle(frame("cav"), [2.5, 4.5, 7.5, 10.5], bootstrap=50)
    assert table.attrs["converged"] and table.attrs["loglik"] == pytest.approx(-619.92265, abs=1e-5)
    np.testing.assert_allclose(table["estimate"], [0.2266, 0.3209, 0.5168, 0.7363], atol=1e-4)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


@pytest.mark.parametrize("seed", range(5))
def test_no_distribution_on_a_fine_grid_is_more_likely(seed):
    rng = np.random.default_rng(seed)
    left = rng.integers(0, 6, 25).astype(float)
    right = np.where(rng.random(25) < 0.3, np.inf, left + rng.integers(1, 4, 25))
    covers = (left[:, None] < np.arange(10) + 0.5) & (np.arange(10) + 0.5 <= right[:, None])
    best = optimize.minimize(
        lambda p: 25 * p.sum() - np.log(covers @ p).sum(), np.full(10, 0.1), bounds=[(1e-12, 1)] * 10, tol=1e-13
    )
    assert turnbull.estimate(left, right).loglik == pytest.approx(25 - best.fun, abs=1e-6)


@pytest.mark.filterwarnings("error")
def test_intervals_that_all_overlap_put_all_mass_on_the_overlap():
    table = tsm.npmle(pd.DataFrame({"left": [0, 1, 2], "right": [5, 4, 3], "state": [2, 3, 2]}), [2, 3], bootstrap=20)
    assert list(table["estimate"]) == [0, 1] and table.attrs["loglik"] == 0


def test_onset_is_recovered_and_the_naive_total_is_biased():
    people = tsm.simulate("p0-medium", n=20_000, latent=True)
    onset, total = (tsm.npmle(people, [20, 30], curve=curve, bootstrap=0)["estimate"] for curve in ("onset", "total"))
    np.testing.assert_allclose(onset, cdf(np.array([20, 30]), "lognormal", 3, 0.2), atol=0.03)
    assert total[1] < np.mean(people["onset"] + people["progression"] <= 30) - 0.1


def test_the_reports_curve_ends_before_the_last_person_makes_it_leap():
    left = np.arange(1, 201.0)
    found = (left % 10 == 1) | (left == 200)
    data = tsm.read(pd.DataFrame({"left": left, "right": np.where(found, left + 0.5, np.inf), "state": 1 + found}))
    times = supported_times(data)
    assert (left > times[-1]).sum() == 10
    assert tsm.npmle(data, times, bootstrap=0)["estimate"].max() < 0.3
    assert tsm.npmle(data, bootstrap=0)["estimate"].max() == pytest.approx(1)

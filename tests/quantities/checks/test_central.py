"""Expected counts under many draws, from samples of people, against sums over everyone."""

from dataclasses import replace

import numpy as np
import pytest

from tests.lives import WORLDS, fit_at
from tsm_jax.quantities.checks.central import ratios_to_central

CENTRAL = np.zeros((1, 1))


def ratios(slopes, draws, shortcuts):
    """Each person expects one finding under the central draw, and gains her slope with each unit of the draw."""
    result = fit_at(WORLDS["paper"])._result
    risks = replace(result, basis=replace(result.basis, shortcuts=shortcuts)).risks

    def totals(under, some):
        return np.sum(1 + under.draws * slopes[some], axis=1, keepdims=True)

    return ratios_to_central(totals, replace(risks, draws=draws[:, None]), CENTRAL, len(slopes))[:, 0]


@pytest.mark.parametrize(("people", "shortcuts"), [(1, True), (400, True), (2801, False)])
@pytest.mark.parametrize("count", [1, 200])
def test_they_are_exact_for_a_small_cohort_or_without_short_cuts(people, shortcuts, count):
    slopes, draws = np.linspace(0.1, 1, people), np.linspace(1, 2, count)
    np.testing.assert_allclose(ratios(slopes, draws, shortcuts), 1 + draws * slopes.mean())


def test_the_errors_of_the_samples_average_out():
    slopes = np.linspace(0, 1, 2800)
    found = ratios(slopes, np.ones(210), shortcuts=True)
    assert np.ptp(found) > 0.5 and found.mean() == pytest.approx(1.5)

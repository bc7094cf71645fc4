"""Which cells of a cohort's histories are the same."""

import numpy as np

from tsm_jax.model.packing.tiling import pair_codes


def test_pairs_are_numbered_in_order_of_first_use():
    left, right = np.random.default_rng(0).choice([0, 0.1, 1, 2.5, np.inf], (2, 300))
    numbers = {}
    expected = [numbers.setdefault(pair, len(numbers)) for pair in zip(left, right, strict=True)]
    assert pair_codes(left, right).tolist() == expected


def test_a_large_cohort_of_unrounded_times_has_a_cell_for_each():
    """A healthy person's cells have equal ends. If those shared a hash, this would run for hours."""
    times = np.tile(np.random.default_rng(0).random(500_000), 2)
    np.testing.assert_array_equal(pair_codes(times, times), np.tile(np.arange(500_000), 2))

"""Detect codes for missing, such as 999 or -9, and values far from the rest of a column. Its callers warn of them."""

import numpy as np

from tsm_jax.data.columns.text import label
from tsm_jax.errors import listing

_CODES = np.array(
    [int(digit * count) for digit in "6789" for count in range(2, 9) if digit * count != "66"]  # 66 is a type of HPV
    + [int("9" * count + last) for count in range(1, 8) for last in "78"]
    + [99.9, 99.99, 999.9, 999.99]
)
_SMALL_CODES = np.array([-9, -8, -7, -1, 9])
_MIN_PEOPLE = 20
_MIN_DISTINCT = 5


def placeholders(values: np.ndarray) -> np.ndarray:
    """Which are codes such as 999 or -9, well outside all the others."""
    large, small = np.isin(np.abs(values), _CODES), np.isin(values, _SMALL_CODES)
    rest = values[np.isfinite(values) & ~large & ~small]
    if len(rest) < _MIN_PEOPLE // 2 or not (spread := np.ptp(rest)):
        return np.zeros(len(values), bool)
    beyond = np.maximum(values - rest.max(), rest.min() - values) / spread
    far = (large & (beyond > 0.75)) | (small & (beyond > 1.9))
    # Among measurements that are never negative, one negative code need not be far off. A scale has more than one.
    negative = np.unique(values[values < 0])
    if len(negative) == 1 and rest.min() >= 0 and len(np.unique(rest)) > 5:
        far |= values < 0
    return far


def stragglers(values: np.ndarray, apart: float, most: float = 0.25) -> np.ndarray:
    """Which lie `apart` times the range of the others above them, if they are at most the share `most`."""
    distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    above = counts.sum() - np.cumsum(counts)[:-1]
    splits = (np.diff(distinct) > apart * (distinct[:-1] - distinct[:1])) & (above <= most * counts.sum())
    splits[: _MIN_DISTINCT - 1] = False
    if counts.sum() < _MIN_PEOPLE or not splits.any():
        return np.zeros(len(values), bool)
    return np.isfinite(values) & (values > distinct[np.argmax(splits)])


def in_words(values: np.ndarray, far: np.ndarray, counted: str = "people") -> str:
    """Such as "999 for 4 people, and 30 to 65 for the rest"."""
    odd, rest = np.unique(values[far]), values[np.isfinite(values) & ~far]
    shown = listing(map(label, odd), 3) if np.all(odd % 1 == 0) else f"{odd[0]:.4g} to {odd[-1]:.4g}"
    others = f"{rest.min():.4g} to {rest.max():.4g}"
    return f"{shown} for {far.sum():,} of {len(values):,} {counted}, and {others} for the rest"

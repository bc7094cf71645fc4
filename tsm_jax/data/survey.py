"""The arithmetic of counts, weights, clusters and strata: a design's variances, degrees of freedom and bootstrap."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

ARRAYS = ("count", "weights", "cluster", "strata")


class Units(NamedTuple):
    """What was sampled independently: the clusters, or else the people of each row."""

    of_row: np.ndarray
    number: np.ndarray
    """How many alike each entry stands for."""
    stratum: np.ndarray

    @property
    def per_stratum(self) -> np.ndarray:
        return np.bincount(self.stratum, self.number)


@dataclass(frozen=True, eq=False)
class Survey:
    """Arrays (rows,). The last three are the *design*, and are None unless they were given."""

    count: np.ndarray
    weights: np.ndarray | None = None
    cluster: np.ndarray | None = None
    strata: np.ndarray | None = None
    columns: dict[str, list[str]] = field(default_factory=dict)
    """The names of those that were given."""
    absent: tuple[int, ...] = ()
    """By stratum, how many sampled units have no row left. They still belong to the design."""
    certainty: bool = False
    """Whether a stratum with one unit was taken with certainty."""

    def take(self, rows: np.ndarray) -> "Survey":
        taken: dict[str, Any] = {name: values[rows] for name in ARRAYS if (values := getattr(self, name)) is not None}
        return replace(self, **taken)

    def leaving(self, rows: np.ndarray) -> "Survey":
        """Only these rows, in the whole design."""
        left = replace(self.take(rows), absent=())
        if not self.has_design or len(rows) == len(self.count):
            return self.take(rows)
        before = np.bincount(self._sampled.stratum, self._sampled.number)
        after = np.bincount(left._sampled.stratum, left._sampled.number, len(before))
        return replace(left, absent=tuple((before - after).astype(int).tolist()))

    @property
    def has_design(self) -> bool:
        return bool(self.columns.keys() - {"count"})

    @cached_property
    def relative(self) -> np.ndarray:
        """The weights, with a mean of one over those who have any. In float32, so that their scale leaves no trace."""
        if self.weights is None or not self.weights.any():
            return np.ones(len(self.count))
        scaled = (self.weights / self.weights.max()).astype(np.float32).astype(float)
        return scaled / np.average(scaled, weights=self.count * (scaled > 0))

    @cached_property
    def total(self) -> np.ndarray:
        """What each row counts for."""
        return self.count * self.relative

    @cached_property
    def _sampled(self) -> Units:
        """With the strata's own codes, and the absent last."""
        strata = np.zeros(len(self.count), int) if self.strata is None else self.strata
        of_row, number = np.arange(len(strata)), self.count
        if self.cluster is not None:
            _, first, of_row = np.unique(self.cluster, return_index=True, return_inverse=True)
            number, strata = np.ones(len(first), int), strata[first]
        absent = np.array(self.absent, int)
        return Units(of_row, np.append(number, absent[absent > 0]), np.append(strata, np.flatnonzero(absent)))

    @cached_property
    def units(self) -> Units:
        return self._sampled._replace(stratum=pd.factorize(self._sampled.stratum)[0])

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the design's variances."""
        return int(np.sum(self.units.per_stratum - 1))

    def covariance(self, values: np.ndarray) -> np.ndarray:
        """Of the weighted totals of values (rows, k), as if units were drawn with replacement in each stratum.

        With no design, the values are taken to have mean zero.
        """
        if not self.has_design:
            return (self.count * values.T) @ values
        of_row, number, stratum = self.units
        sizes, totals = self.units.per_stratum, _sums(of_row, self.total[:, None] * values, len(number))
        deviations = totals / number[:, None] - (_sums(stratum, totals, len(sizes)) / sizes[:, None])[stratum]
        return (number * (sizes / np.maximum(sizes - 1, 1))[stratum] * deviations.T) @ deviations

    def inflation(self, residuals: np.ndarray, variances: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """How many times the design multiplies the `variances` of some weighted numbers of the `counted` rows.

        A small group's residuals (rows, k) understate that, so it is at least what those rows' weights alone give.
        """
        if not self.has_design:
            return np.ones(len(variances))
        typical = np.average(self.relative[counted], weights=self.total[counted]) if self.total[counted].any() else 1
        return np.maximum(np.diag(self.covariance(residuals)) / np.maximum(variances, 1e-300), typical)

    def resampled(self, rng: np.random.Generator) -> np.ndarray:
        """`total` in one bootstrap sample. A design draws one unit fewer than each stratum has (Rao and Wu, 1988)."""
        if not self.columns:
            return np.bincount(rng.integers(len(self.count), size=len(self.count)), minlength=len(self.count))
        (of_row, number, stratum), times = self.units, np.zeros(len(self.units.number))
        for own in pd.Series(stratum).groupby(stratum).indices.values():
            drawn = max(1, (size := number[own].sum()) - self.has_design)
            times[own] = rng.multinomial(drawn, number[own] / size) * size / drawn / number[own]
        return self.total * times[of_row]


def _sums(groups: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, values.shape[1]))
    for into, column in zip(sums.T, values.T, strict=True):
        into[:] = np.bincount(groups, column, count)
    return sums


def effective_number(weights: np.ndarray, number: Any = 1) -> float:
    """Kish's: how many of equal weight would give as precise a mean."""
    return float(np.sum(number * weights) ** 2 / np.sum(number * weights**2))


def quantile(values: np.ndarray, counts: np.ndarray, shares: Any) -> Any:
    """NumPy's quantiles of the values, each repeated so many times."""
    if counts.max() == 1:
        ordered, ends = np.sort(values), np.arange(1, len(values) + 1)
    else:
        order = np.argsort(values)
        ordered, ends = values[order], np.cumsum(counts[order])
    place = (ends[-1] - 1) * np.asarray(shares)
    below, above = (ordered[np.searchsorted(ends, whole(place), "right")] for whole in (np.floor, np.ceil))
    return below + (above - below) * (place % 1)

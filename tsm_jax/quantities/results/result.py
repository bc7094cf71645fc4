"""What a fit found, as a plain value; and how any quantity's draws become an estimate and an interval."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from tsm_jax.core.integrals.quadrature import Rule
from tsm_jax.data.cohort import Data
from tsm_jax.errors import DataError
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.risks.direct import Group, Risks
from tsm_jax.quantities.shortcuts.fast_risks import FastRisks

_FAR = 1e305
"""Stands in for an infinite time, between which and a finite one no quantile can be interpolated."""


@dataclass(frozen=True, eq=False)
class Basis:
    """What a fit was made from."""

    structure: Structure
    data: Data | None
    """None once saved in shareable form."""
    rule: Rule
    precision: str
    seed: int
    kept: dict[str, Any]
    """Summaries that stand in for the data when those are gone."""
    shortcuts: bool = True

    def risks(self, draws: np.ndarray) -> Risks:
        """Under these full vectors in working units."""
        way = FastRisks if self.shortcuts else Risks
        return way(self.structure, draws, self.rule, self.precision, self.structure.model.loadings)


@dataclass(frozen=True, eq=False)
class Result(ABC):
    """What a posterior sample and a maximum of the likelihood share. It warns of nothing itself."""

    basis: Basis
    memo: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    """Costly tables that have been worked out from it, by name."""

    @property
    @abstractmethod
    def method(self) -> str: ...

    @property
    @abstractmethod
    def converged(self) -> bool: ...

    @abstractmethod
    def notes(self) -> list[str]:
        """What the method has to say of its own work."""

    @abstractmethod
    def working_draws(self) -> np.ndarray:
        """Full vectors in working units, (draws, parameters), from which every band is computed."""

    @abstractmethod
    def summarise(self, values: np.ndarray, tails: list[float]) -> np.ndarray:
        """The estimate and then a bound for each tail, from values whose first axis follows the draws."""

    @abstractmethod
    def uncertain(self, values: np.ndarray) -> np.ndarray:
        """Of values whose first axis follows the draws, those that express uncertainty."""

    @abstractmethod
    def central(self, count: int) -> slice:
        """Which draws to average over, where about `count` are enough."""

    @abstractmethod
    def estimates(self, tails: list[float], exponentiate: bool) -> pd.DataFrame:
        """One row for each free parameter."""

    @abstractmethod
    def criteria(self) -> dict[str, float]: ...

    @property
    def has_criteria(self) -> bool:
        return True

    def criteria_notes(self) -> list[str]:
        """Reasons to doubt the criteria."""
        return []

    @property
    def structure(self) -> Structure:
        return self.basis.structure

    @property
    def data(self) -> Data:
        if self.basis.data is None:
            raise DataError(
                "This fit was saved without its data (shareable=True), and this needs them. Use the full fit."
            )
        return self.basis.data

    @cached_property
    def risks(self) -> Risks:
        return self.basis.risks(self.working_draws())

    def remembered(self, name: str, work_out: Callable[[], pd.DataFrame]) -> pd.DataFrame:
        """A copy of a costly table, which is worked out once."""
        if name not in self.memo:
            self.memo[name] = work_out()
        return self.memo[name].copy()

    def differences(self, own: np.ndarray, other: Sequence[float], spread: np.ndarray) -> str:
        """In words, where another full vector differs most from the `own` estimates, which have this `spread`."""
        values, names = self.structure.reported(np.array(other)), self.structure.estimated().agg(" ".join, axis=1)
        furthest = np.argsort(-np.abs(values - own) / spread)[:3]
        return ", ".join(f"{names[i]} {values[i]:.3g} against {own[i]:.3g}" for i in furthest)

    def group(self, at: requests.At) -> Group:
        return requests.group(self.structure, self.basis.data, at)

    def summary(self, level: float = 0.95, time_ratios: bool = False) -> pd.DataFrame:
        table = self.estimates(requests.tails(level), exponentiate=time_ratios)
        slopes = [i for part in self.structure.parts if part.is_time for i in range(part.start + 1, part.beta.stop)]
        effects = np.isin(self.structure.layout.free, slopes)
        return table[effects].reset_index(drop=True) if time_ratios else table

    def table(self, keys: Mapping[str, Iterable[Any]], values: np.ndarray, level: float) -> pd.DataFrame:
        """One row for each combination of the keys, which label the axes after the draws."""
        table = pd.MultiIndex.from_product([list(key) for key in keys.values()], names=list(keys)).to_frame(index=False)
        flat = values.reshape(len(values), -1)
        table[["estimate", "lower", "upper"]] = self.summarise(flat, requests.tails(level)).T
        return table

    def open_ended_table(self, keys: Mapping[str, Iterable[Any]], values: np.ndarray, level: float) -> pd.DataFrame:
        """`table`, for values that may be infinite."""
        table = self.table(keys, np.clip(values, -_FAR, _FAR), level)
        bands = table[["estimate", "lower", "upper"]]
        table[bands.columns] = bands.mask(bands.abs() > 1e-9 * _FAR, np.copysign(np.inf, bands))
        return table

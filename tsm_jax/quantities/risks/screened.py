"""Follow each person through her own recorded tests, for a `Model`'s `fit.risk` and the check by round."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from tsm_jax.core.parts import evaluate_draws
from tsm_jax.data.cohort import Data, history_of
from tsm_jax.data.history import UNTESTED, History
from tsm_jax.model.formulas import visit_columns
from tsm_jax.model.packing import tiling
from tsm_jax.model.structure import Structure
from tsm_jax.quantities.risks.direct import Risks, Sensitivities
from tsm_jax.quantities.risks.undiagnosed import Unfound

_CELLS = 1 << 22


@dataclass(frozen=True)
class Screened:
    structure: Structure
    history: History
    designs: dict[str, np.ndarray]

    @classmethod
    def of(cls, structure: Structure, data: Data) -> "Screened":
        return cls(structure, history := history_of(data), tiling.designs_of(structure, data, history))

    @cached_property
    def _test_rows(self) -> np.ndarray:
        """Up to the first that found something."""
        is_test = visit_columns.is_test(self.history, self.structure.model.symptomatic)
        return np.flatnonzero(is_test & (self.history.finding > UNTESTED))

    @cached_property
    def tests(self) -> np.ndarray:
        """How many each person had."""
        return np.bincount(self.history.person[self._test_rows], minlength=len(self.history.first))

    def test_row(self, people: np.ndarray, number: np.ndarray | int) -> np.ndarray:
        """The row of each one's test with this number, counting from 0."""
        return self._test_rows[np.searchsorted(self._test_rows, self.history.first[people]) + number]

    def sensitivities(self, risks: Risks, rows: np.ndarray) -> Sensitivities:
        parts = [part for part in self.structure.parts if part.per_test]
        estimated = evaluate_draws(parts, risks.draws, [self.designs[part.name][:, rows] for part in parts])
        return Sensitivities.of(estimated | self.structure.fixed_chances)

    def follow(self, risks: Risks, people: np.ndarray) -> Iterator[tuple[int, np.ndarray, Unfound]]:
        """For each number of negative tests, those who had as many, by their place in `people`, and what is left.

        People are taken a few at a time, so each number comes up more than once.
        """
        negatives = self.history.negatives[people]
        batches = np.cumsum((1 + negatives) * len(risks.draws)) // _CELLS
        for places in np.split(np.arange(len(people)), np.flatnonzero(np.diff(batches)) + 1):
            designs = [self.designs[part.name][:, people[places]] for part in self.structure.personal]
            unfound = Unfound.at_baseline(risks, designs)
            for done in count():
                yield done, places, unfound
                if not (going := negatives[places] > done).any():
                    break
                places, unfound = places[going], unfound.take(going)
                rows = self.test_row(people[places], done)
                unfound = unfound.after_test(self.history.time[rows], self.sensitivities(risks, rows))

"""A `Model` fit's advice: `next_visit`, `longest_wait`, `best_schedule`, `risk` and `return_intervals`."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Data, as_ids
from tsm_jax.data.columns.table import find_column
from tsm_jax.data.formats.sources import Source
from tsm_jax.errors import DataError
from tsm_jax.fits.schedules import Schedules
from tsm_jax.quantities.policy import personal_risk, plans, return_intervals
from tsm_jax.quantities.policy import waits as next_visits
from tsm_jax.quantities.questions import newcomers, requests
from tsm_jax.quantities.questions.ages import UserClock
from tsm_jax.quantities.questions.extrapolation import check_horizon
from tsm_jax.quantities.questions.requests import At, Numbers


class Advice(Schedules):
    def _needs_state3(self, what: str) -> None:
        if self._structure.model.progression is None:
            raise DataError(
                f"{what} is about state 3, which a model with progression=None does not have. Use fit.schedule or "
                "fit.risk, or give a progression."
            )

    def _negative_tests(self, since: Numbers, ages: bool) -> np.ndarray:
        clock = UserClock.of(self._structure, ages)
        clock.check(tests := next_visits.negative_tests(clock.since_baseline("since", since)))
        return tests

    def next_visit(
        self, since: Numbers, waits: Numbers, *, at: At = None, level: float = 0.95, ages: bool = False
    ) -> pd.DataFrame:
        """For someone negative at time `since`, the risk of state 3 after each wait: wait, estimate, lower, upper.

        Where tests can miss, earlier ones matter: give `since` the times of all her negative tests. With `ages`,
        those are ages.
        """
        self._needs_state3("next_visit")
        grid, tests = requests.numbers("waits", waits), self._negative_tests(since, ages)
        risk = next_visits.risk_after(self._result, tests, grid, at)
        check_horizon(self._structure, tests[-1] + grid)
        self._advising(grid, "wait")
        return self._result.table({"wait": grid}, risk(grid), level)

    def longest_wait(
        self, since: Numbers, threshold: float, *, at: At = None, probability: float = 0.95, ages: bool = False
    ) -> float:
        """The longest wait that keeps the risk of `next_visit` under `threshold` with this probability."""
        self._needs_state3("longest_wait")
        tests = self._negative_tests(since, ages)
        wait = next_visits.longest_wait(self._result, tests, threshold, at, probability)
        self._advising(np.array([wait]), "wait")
        return wait

    def best_schedule(
        self,
        visits: int,
        horizon: float,
        *,
        at: At = None,
        min_gap: float = 0.0,
        start: float = 0.0,
        mortality: Source | None = None,
        age: float | None = None,
        ages: bool = False,
        unit: str | None = None,
    ) -> list[float]:
        """The times of `visits` visits, the last at `horizon`, under which the fewest reach state 3 unfound."""
        from tsm_jax.quantities.policy import schedule_search

        self._needs_state3("best_schedule")
        clock = UserClock.of(self._structure, ages, age, unit)
        horizon = clock.since_baseline("horizon", horizon)
        period = plans.period_of(clock, start, mortality)
        clock.check(np.array([plans.one_time("horizon", horizon)]))
        times = schedule_search.best_schedule(self._result, visits, horizon, at, min_gap, period)
        self._advising(plans.Plan(times, horizon, period).gaps(self._structure), "gap")
        return clock.shown(times).tolist()

    def risk(
        self, data: Data | Source, waits: Numbers, *, level: float = 0.95, id: str | None = None, found: str = "refuse"
    ) -> pd.DataFrame:
        """Each person's risks, given her own negative tests: row, wait, outcome, estimate, lower, upper.

        They are the chances of being in `state2`, and of having reached `state3`, that long after her last row, with no
        test between and no death. A wait of 0 gives undetected disease now. People known to have died get no row.

        Args:
            data: histories with no finding yet. A table is read as the fit's was, and read data must have its
                baseline. `row` counts people from 1.
            id: a column to copy.
            found: "refuse" or "skip" people who have a finding.
        """
        people, grid = newcomers.histories_in(self._structure, data), requests.numbers("waits", waits)
        labels = None if id is None else as_ids(people, find_column(id, people.covariates.columns))
        table = personal_risk.table(self._result, people, grid, found, level)
        self._advising(grid, "wait")
        if labels is not None:
            table.insert(1, "id", labels[table["row"] - 1])
        return table

    def return_intervals(
        self,
        data: Data | Source,
        rules: Sequence[tuple[str, float, float, float]],
        otherwise: float,
        *,
        level: float = 0.95,
        id: str | None = None,
        found: str = "refuse",
    ) -> pd.DataFrame:
        """When each person should return, by your thresholds on `risk`: row, interval, shortest, longest.

        The rule ("state3", 5, 0.0055, 1) says: if the risk of state 3 within 5 is at least 0.0055, return after 1.
        She gets the shortest interval among the rules that her estimates meet, or else `otherwise`. `shortest` and
        `longest` are what the bounds of her risks would give.
        """
        thresholds = return_intervals.thresholds_of(rules, self._structure)
        otherwise, waits = plans.one_time("otherwise", otherwise), sorted({rule.wait for rule in thresholds})
        risks = self.risk(data, waits, level=level, id=id, found=found)
        return return_intervals.intervals(risks, thresholds, otherwise)

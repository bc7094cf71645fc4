"""What `tsm.strategies` returns: its tables of ICERs, outcomes, acceptability and EVPI, and their export."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from tsm_jax.errors import DataError, choose
from tsm_jax.output import files
from tsm_jax.output.formatting import as_text
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.questions.requests import Numbers
from tsm_jax.quantities.strategies import decisions
from tsm_jax.quantities.strategies.outcomes import RATIOS, Values, annotated

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("strategies.csv", "outcomes.csv", "costs.csv", "effects.csv")


@dataclass(frozen=True, eq=False, repr=False)
class Choice:
    """Strategies side by side, per person. Estimates are means over the draws, as a decision needs."""

    notes: list[str]
    """What was taken for granted, and which results rest on outside knowledge."""
    _names: list[str]
    _values: Values
    _rests_on: dict[str, list[str]]
    _level: float

    @property
    def costs(self) -> pd.DataFrame:
        """A row for each draw and a column for each strategy, as dampack and BCEA take them."""
        return pd.DataFrame(self._values["cost"], columns=self._names)

    @property
    def effects(self) -> pd.DataFrame:
        """The same for effects."""
        return pd.DataFrame(self._values["effect"], columns=self._names)

    def _bands(self, values: np.ndarray) -> np.ndarray:
        """(strategies, 3). The bounds are draws themselves, since a lead time may be infinite."""
        bounds = np.quantile(values, requests.tails(self._level), axis=0, method="inverted_cdf")
        return np.column_stack([values.mean(axis=0), *bounds])

    @cached_property
    def table(self) -> pd.DataFrame:
        """In order of cost: strategy; cost and effect, each with `_lower` and `_upper`; and status.

        The status is "efficient", "dominated" or "extendedly dominated". An efficient strategy has the extra_cost, the
        extra_effect and their ratio, icer, `versus` the efficient one before. A dominated one names one that beats it.
        """
        table = pd.DataFrame({"strategy": self._names})
        for name in ("cost", "effect"):
            table[[name, f"{name}_lower", f"{name}_upper"]] = self._bands(self._values[name])
        frontier = decisions.frontier(table["cost"].to_numpy(), table["effect"].to_numpy())
        frontier["versus"] = frontier["versus"].map(table["strategy"]).fillna("")
        table = table.loc[frontier.index].join(frontier).reset_index(drop=True)
        table.attrs["notes"] = self.notes
        return table

    def outcomes(self, versus: str | None = None) -> pd.DataFrame:
        """strategy, outcome, estimate, lower, upper, and rests_on if any outcome rests on outside knowledge.

        Args:
            versus: a strategy to subtract in each draw, which gives deaths averted and life-years gained. Overdiagnosed
                shares and lead times stay as they are.
        """
        rival = None if versus is None else self._names.index(choose("strategy", versus, self._names))
        bands = [
            self._bands(values if rival is None or name in RATIOS else values - values[:, [rival]])
            for name, values in self._values.items()
        ]
        keys = pd.MultiIndex.from_product([self._names, list(self._values)], names=["strategy", "outcome"])
        table = pd.DataFrame(np.stack(bands, axis=1).reshape(-1, 3), keys, ["estimate", "lower", "upper"]).reset_index()
        return annotated(table[table["strategy"] != versus].reset_index(drop=True), self._rests_on)

    def _by_threshold(self, thresholds: Numbers | None) -> list[tuple[float, np.ndarray, int, float]]:
        usual = decisions.usual_thresholds(self.table["icer"].to_numpy())
        asked = usual if thresholds is None else requests.numbers("thresholds", thresholds)
        if np.isinf(asked).any():
            raise DataError("thresholds must be finite. For the most effective strategy, see the table.")
        return [(each, *decisions.at_threshold(self._values["cost"], self._values["effect"], each)) for each in asked]

    def acceptability(self, thresholds: Numbers | None = None) -> pd.DataFrame:
        """threshold, strategy, the probability that it is the best, and whether it is `chosen`: the best on average.

        A threshold is the most that one would pay for a unit of effect. By default they span the frontier's ratios.
        """
        rows = [
            (threshold, name, chances[place], place == best)
            for threshold, chances, best, _ in self._by_threshold(thresholds)
            for place, name in enumerate(self._names)
        ]
        return pd.DataFrame(rows, columns=["threshold", "strategy", "probability", "chosen"])

    def value_of_information(self, thresholds: Numbers | None = None) -> pd.DataFrame:
        """threshold, the strategy chosen, the probability that it is the best, and evpi.

        That is the expected value of perfect information: the most that any study could be worth, per person.
        """
        rows = [
            (at, self._names[best], chances[best], evpi) for at, chances, best, evpi in self._by_threshold(thresholds)
        ]
        return pd.DataFrame(rows, columns=["threshold", "chosen", "probability", "evpi"])

    def plot(self, kind: str = "frontier", thresholds: Numbers | None = None) -> "Figure":
        """The "frontier" against the first strategy, or the curves of "acceptability" over these thresholds."""
        from tsm_jax.output.figures import strategy_plots

        if choose("plot", kind, ["frontier", "acceptability"]) == "frontier":
            return strategy_plots.frontier(self.table, self._names[0], self.outcomes(self._names[0]))
        return strategy_plots.acceptability(self.acceptability(thresholds), self.value_of_information(thresholds))

    def export(self, folder: files.PathLike, *, overwrite: bool = False) -> None:
        """Write strategies.csv and outcomes.csv, and the draws as costs.csv and effects.csv."""
        files.write_all(folder, dict(zip(FILES, exported(self), strict=True)), overwrite)

    def __repr__(self) -> str:
        efficient = self.table[self.table["status"] == decisions.EFFICIENT][["strategy", "cost", "effect", "icer"]]
        shown = as_text(efficient).to_string(index=False)
        return f"{len(efficient)} of {len(self._names)} strategies are efficient:\n{shown}"


def exported(choice: Choice) -> list[pd.DataFrame]:
    """The tables of `FILES`."""
    return [choice.table, choice.outcomes(), choice.costs, choice.effects]

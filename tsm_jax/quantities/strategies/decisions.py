"""The arithmetic of choosing a strategy: dominance, ICERs, acceptability and the value of perfect information."""

from itertools import pairwise

import numpy as np
import pandas as pd

EFFICIENT, DOMINATED, EXTENDED = "efficient", "dominated", "extendedly dominated"
_THRESHOLDS = 201


def _efficient(cost: np.ndarray, effect: np.ndarray, undominated: list[int]) -> list[int]:
    """Those that no mixture of two others beats, so that each step costs more for a unit of effect than the last."""
    kept: list[int] = []

    def ratio(cheaper: int, dearer: int) -> float:
        return (cost[dearer] - cost[cheaper]) / (effect[dearer] - effect[cheaper])

    for each in undominated:
        while len(kept) > 1 and ratio(kept[-2], kept[-1]) > ratio(kept[-1], each):
            kept.pop()
        kept.append(each)
    return kept


def frontier(cost: np.ndarray, effect: np.ndarray) -> pd.DataFrame:
    """From mean costs and effects. It is in order of cost, and indexed by place, as is the column `versus`.

    An efficient strategy is set against the efficient one before it, and a dominated one against one that beats it. Of
    equal strategies, the first is kept.
    """
    order = np.lexsort((-effect, cost))
    table = pd.DataFrame({"status": EXTENDED, "versus": -1, "extra_cost": np.nan, "extra_effect": np.nan}, order)
    undominated = [order[0]]
    for each in order[1:]:
        if effect[each] > effect[undominated[-1]]:
            undominated.append(each)
        else:
            table.loc[each, ["status", "versus"]] = DOMINATED, undominated[-1]
    efficient = _efficient(cost, effect, undominated)
    table.loc[efficient, "status"] = EFFICIENT
    for cheaper, dearer in pairwise(efficient):
        table.loc[dearer, "versus"] = cheaper
        table.loc[dearer, ["extra_cost", "extra_effect"]] = (
            cost[dearer] - cost[cheaper],
            effect[dearer] - effect[cheaper],
        )
    return table.assign(icer=table["extra_cost"] / table["extra_effect"])


def usual_thresholds(ratios: np.ndarray) -> np.ndarray:
    """From zero to past the frontier's ratios. A last step that buys almost nothing must not squeeze the rest."""
    ratios = ratios[np.isfinite(ratios)]
    top = 2 * min(ratios.max(), 10 * np.median(ratios)) if len(ratios) else 1.0
    return np.linspace(0, float(f"{top:.1g}"), _THRESHOLDS)


def at_threshold(costs: np.ndarray, effects: np.ndarray, threshold: float) -> tuple[np.ndarray, int, float]:
    """Each strategy's chance of the highest net benefit; the best on average; and the value of perfect information.

    Strategies that tie in a draw share it.
    """
    benefit = threshold * effects - costs
    highest = benefit.max(axis=1, keepdims=True)
    is_highest, best = benefit == highest, int(benefit.mean(axis=0).argmax())
    chances = np.mean(is_highest / is_highest.sum(axis=1, keepdims=True), axis=0)
    return chances, best, float(np.mean(highest[:, 0] - benefit[:, best]))

"""What the data tell, and what they do not, in the plain sentences that open a report."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import survey_of
from tsm_jax.data.survey import quantile
from tsm_jax.data.wording import Wording
from tsm_jax.errors import listing
from tsm_jax.model.formulas.design import factor_levels
from tsm_jax.model.graphs.multistate import Multistate
from tsm_jax.model.scope import follow_up
from tsm_jax.output import small_counts
from tsm_jax.output.formatting import duration, rounded, short_term
from tsm_jax.quantities.questions import requests
from tsm_jax.quantities.results.hazard_ratios import hazard_ratios_of
from tsm_jax.quantities.results.result import Result

_OPEN_TIME, _OPEN_SHARE = 10, 0.5
"""An estimate is not worth stating if its interval's ends differ by this factor, or for a share by this much."""
_EFFECTS = 4


def _percent(share: float) -> str:
    return f"{share:.0%}" if 0.095 <= share < 0.99 else f"{share:.1%}" if share >= 0.00095 else "under 0.1%"


def _share(estimate: float, lower: float, upper: float) -> str:
    return _percent(estimate) + f" ({_percent(lower)} to {_percent(upper)})" * bool(lower < upper)


def of_risks(result: Result, cif: pd.DataFrame, wording: Wording) -> list[str]:
    """At the last of these times to which a tenth of the cohort was followed."""
    model, data = result.structure.model, result.data
    reach = quantile(follow_up(model, data), survey_of(data).count, 0.9)
    seen = cif[(cif["time"] > 0) & (cif["time"] <= reach) & (cif["curve"] != "progression")]
    if seen.empty:
        return []
    rows = seen[seen["time"] == (time := seen["time"].max())].drop_duplicates("curve")
    states = {} if isinstance(model, Multistate) else {"onset": wording.state(2), "total": wording.state(3)}
    first, *others = [
        f"{_share(row.estimate, row.lower, row.upper)} would reach {states.get(row.curve, row.curve)}"
        for row in rows.itertuples()
    ]
    return [f"If nobody were treated, {', and '.join([f'{first} ' + wording.by(time, 'onset'), *others])}."]


def of_stay(state: str, bounds: Sequence[float], wording: Wording) -> str:
    (_, lower, upper), unit = bounds, wording.unit or "units of time"
    if upper > _OPEN_TIME * lower:
        return (
            f"The data do not tell how long people stay in {state}: the median may be anything from "
            f"{rounded(lower)} to {rounded(upper)} {unit}."
        )
    return f"Without treatment, half of those who move on from {state} do so within {duration(bounds, unit)}."


def of_chance(what: str, estimate: float, lower: float, upper: float) -> str:
    """`what` completes "the chance that"."""
    if upper - lower > _OPEN_SHARE:
        return f"The data do not tell the chance that {what}: it may be from {_percent(lower)} to {_percent(upper)}."
    return f"The chance that {what} is {_share(estimate, lower, upper)}."


def _where(term: str, terms: Sequence[str], levels: Mapping[str, Sequence[str]], covariates: pd.DataFrame) -> str:
    """A factor's level is set against the one that has no term."""
    if term in covariates and set(covariates[term].unique()) == {0, 1}:
        return f"where {term} is 1 as where it is 0"
    found = re.fullmatch(r"([^:\[\]]+)\[T\.([^\[\]]*)\]", term)
    if found is None or found[1] not in levels:
        return f"for each unit of {term}"
    others = [level for level in levels[found[1]] if term.replace(f"[T.{found[2]}]", f"[T.{level}]") not in terms]
    return f"where {found[1]} is {found[2]} as where it is {' or '.join(others)}"


def of_effects(result: Result, wording: Wording, rare: Sequence[str]) -> list[str]:
    """The clearest, and the covariates that have none. A piecewise hazard has no time ratio."""
    times = result.summary(time_ratios=True).rename(columns={"median": "estimate"}).assign(is_time=True)
    hazards = hazard_ratios_of(result, requests.tails(0.95)).assign(is_time=False)
    table = pd.concat([times, hazards]).drop_duplicates(["transition", "term"])
    table = small_counts.without(table[~table["term"].str.startswith("step at ")], rare)
    table = table.assign(term=table["term"].map(short_term))
    with np.errstate(all="ignore"):
        low, high = np.log(table[["lower", "upper"]].to_numpy(float).T)
        table = table.assign(clarity=np.abs(low + high) / (high - low))
    clear = table[table["clarity"] > 1].sort_values("clarity", ascending=False)
    ways = {"onset": f"to {wording.state(2)}", "progression": f"from {wording.state(2)} to {wording.state(3)}"}
    sentences, levels = [], factor_levels(result.structure.designs)
    for row in clear[:_EFFECTS].itertuples():
        way = ways.get(row.transition, "from " + row.transition.replace(" -> ", " to "))
        digits = 2 + (abs(np.log(row.estimate)) < 0.1)
        ratio, lower, upper = (rounded(each, digits) for each in (row.estimate, row.lower, row.upper))
        what = f"time {way} is {ratio} times as long" if row.is_time else f"rate {way} is {ratio} times as high"
        where = _where(row.term, list(table["term"]), levels, result.data.covariates)
        sentences.append(f"The {what} ({lower} to {upper}) {where}.")
    if len(clear) > _EFFECTS:
        sentences.append(f"More effects are clear, {len(clear)} in all. They are under “Estimates”.")
    if unclear := [term for term in table["term"].unique() if term not in set(clear["term"])]:
        sentences.append(f"No effect of {listing(unclear)} is clear. That does not show that there is none.")
    return sentences

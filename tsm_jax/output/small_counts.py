"""Hide the counts under five in a report's tables, and all that is about a covariate with a level that rare."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tsm_jax.data.cohort import Data, survey_of, with_survey
from tsm_jax.data.survey import Survey
from tsm_jax.data.wording import BY_LENGTH
from tsm_jax.output.disclosure import HIDDEN, is_about, is_few

_KEYS = ["variable", "statistic"]


def without(table: pd.DataFrame, rare: Sequence[str]) -> pd.DataFrame:
    """Without the rows whose term or variable is one of these."""
    names = [name for name in ("term", "variable") if name in table]
    return table[~table[names].map(lambda text: is_about(str(text), rare)).any(axis=1)] if rare and names else table


def in_words(table: pd.DataFrame) -> pd.DataFrame:
    """For a table whose numbers are all counts."""
    counts = table.select_dtypes("number")
    return table.assign(**counts.map("{:,.0f}".format).mask(is_few(counts.to_numpy()), HIDDEN))


def of_flow(flow: pd.DataFrame) -> pd.DataFrame:
    """If few are in one state, the others' counts would tell how few. The cohort table has what can be shown."""
    flow = flow[flow["count"] > 0]
    is_state = flow["outcome"].str.fullmatch(r"state \d")
    return in_words(flow[~is_state] if is_few(flow["count"][is_state].to_numpy()).any() else flow)


def of_check(table: pd.DataFrame, rare: Sequence[str]) -> pd.DataFrame:
    """Where a check has shares, neither side of one may be few."""
    findings, observed = table["findings"].to_numpy(float), table["observed"].to_numpy()
    has_shares = table["variable"].iloc[:1].tolist() == [BY_LENGTH]
    counts = [observed * findings, (1 - observed) * findings] if has_shares else [observed]
    totals = pd.DataFrame(np.transpose(counts)).groupby(table["variable"].to_numpy()).transform("sum").to_numpy().T
    is_hidden = is_few(np.array([findings, *counts, *totals])).any(axis=0)  # a row of zeros would place those few
    hidden = {
        "findings": np.where(is_few(findings), np.nan, findings),
        "observed": np.where(is_hidden, np.nan, observed),
    }
    return without(table.assign(**hidden), rare)


def _with_another(is_hidden: np.ndarray, people: np.ndarray) -> np.ndarray:
    """By column, of which the first is the total. One that is hidden alone would follow from the others."""
    if is_hidden[0]:
        return np.ones_like(is_hidden)
    others = [place for place in np.argsort(people) if place and people[place] and not is_hidden[place]]
    return is_hidden | np.isin(np.arange(len(people)), others[:1] * int(is_hidden.sum() == 1))


def of_cohort(data: Data, rare: Sequence[str]) -> pd.DataFrame:
    """`data.describe()`, with no one's own time, and NaN for each group's figures that rest on a few."""
    table = data.describe().query("statistic != 'max'")
    is_empty_level = table["statistic"].str.startswith("% ") & (table["total"] == 0)
    table = without(table[~is_empty_level], rare).set_index(_KEYS)
    plain = with_survey(data, Survey(survey_of(data).count)).describe().set_index(_KEYS)
    people = plain.iloc[0].to_numpy()
    plain = plain[~plain.index.duplicated()].reindex(table.index).fillna(table)
    is_hidden = np.zeros(table.shape, bool)
    for row, ((variable, statistic), values) in enumerate(plain.iterrows()):  # type: ignore[misc]
        is_share = statistic.startswith("%") and statistic != "% of total"
        counts = values.to_numpy() * people / 100 if is_share else values.to_numpy()
        is_count = is_share or statistic not in ("mean", "sd", "% of total", "distinct values")
        is_small = is_few(people) | (is_count & (is_few(counts) | is_few(people - counts)))
        is_hidden[table.index.get_level_values(0) == variable if is_share else row] |= is_small
    return table.mask(np.array([_with_another(row, people) for row in is_hidden])).reset_index()

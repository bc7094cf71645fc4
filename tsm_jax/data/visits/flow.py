"""Decide which visits are used, and count them in `flow`: repeats, rows after a first finding, and `prevalent=`."""

import numpy as np
import pandas as pd

from tsm_jax.data.columns import times
from tsm_jax.data.registry import ends
from tsm_jax.data.visits.table import Visits
from tsm_jax.errors import DataError, counted, listing

USED = ("used", "untested")
_LEFT_OUT = (
    "ignored finding",
    "joined to its screen",
    "after the end of follow-up",
    "of an excluded prevalent case",
    "before baseline",
    "repeated record",
    "after the first abnormal finding",
)
_IF_ANY = ("untested", "joined to its screen", "after the end of follow-up")
"""These have a row in the flow table only where they occur."""
_MANY = 0.1


def _check_prevalent(visits: Visits, found_at: pd.Series, prevalent: str) -> None:
    def who(rows: pd.Series) -> pd.Index:
        return visits.ids[visits.frame["person"][rows].unique()]

    if prevalent == "refuse" and len(ids := who(found_at <= 0)):
        raise DataError(
            f"{counted(len(ids), 'people are')} abnormal at their first visit or at baseline (prevalent): "
            f"{listing(ids)}. Keep them for a model with a prevalent part, with prevalent='keep' (--prevalent keep). "
            "Or leave them out with prevalent='exclude' (--prevalent exclude), or give an earlier baseline= at which "
            "they were healthy.",
            *visits.notes,
        )
    if prevalent == "keep" and len(ids := who(found_at < 0)):
        raise DataError(
            f"{counted(len(ids), 'people have')} a finding before their baseline, where no history can end: "
            f"{listing(ids)}. Give an earlier baseline=, or remove them."
        )


def of_visits(visits: Visits, prevalent: str) -> tuple[np.ndarray, np.ndarray]:
    """What becomes of each visit, and who is excluded as prevalent."""
    frame, too_late = visits.frame, ends.is_after(visits.frame)
    is_finding = (frame["state"] > 1) & ~too_late & ~frame["joined"]
    found_at = frame["time"].where(is_finding).groupby(frame["person"]).transform("min")
    _check_prevalent(visits, found_at, prevalent)
    excluded, untested = (found_at <= 0) & (prevalent == "exclude"), frame["observed"] & (frame["state"] == 0)
    repeated = frame.duplicated(["person", "time", "state", "observed", "test", "joined"]) | frame["outranked"]
    if untested.any():  # such a row adds nothing to a test at the same time
        repeated |= untested & (frame.groupby(["person", "time"])["state"].transform("max") > 0)
    reasons = [~frame["observed"], frame["joined"], too_late, excluded, frame["time"] < 0, repeated]
    fate = np.select([*reasons, frame["time"] > found_at, untested], (*_LEFT_OUT, "untested"), "used")
    if not np.isin(fate, USED).any():
        raise DataError("No visit is left to use. Check states=, ignore= and baseline=.")
    return fate, frame["person"][excluded].unique()


def flow(visits: Visits, fate: np.ndarray, state: pd.Series, prevalent: np.ndarray, each: np.ndarray) -> pd.DataFrame:
    """`state` is by person, and `each` is how many people every history stands for."""
    people = {f"state {k}": each[state.index[state == k]].sum() for k in (1, 2, 3)}
    people["excluded: prevalent"] = each[prevalent].sum()
    people["excluded: no usable visit"] = each.sum() - sum(people.values())
    fates = [name for name in (*USED, *_LEFT_OUT) if name not in _IF_ANY or np.any(fate == name)]
    rows = {name: each[visits.frame["person"][fate == name]].sum() for name in fates}
    if len(visits.strangers):
        people["excluded: only in the linked table"] = len(set(visits.strangers))
        rows["of someone only in the linked table"] = len(visits.strangers)
    counts = [(unit, name, int(n)) for unit, own in (("people", people), ("visits", rows)) for name, n in own.items()]
    return pd.DataFrame(counts, columns=["unit", "outcome", "count"])


def doubts(visits: Visits, flow: pd.DataFrame, each: np.ndarray) -> list[str]:
    """`each` is how many people every history stands for. Rows after a stated end are meant to go, so they get none."""
    excluded = flow[flow["outcome"].str.startswith("excluded") & (flow["count"] > 0)]
    notes = [f"{counted(count, 'people were')} {what}." for _, what, count in excluded.to_numpy()]
    before = visits.frame[(visits.frame["time"] < 0) & (visits.frame["state"] > 0)]
    if (people := each[before["person"].unique()].sum()) >= max(2, _MANY * each.sum()):
        gap = -before.groupby("person")["time"].max().median()
        shown = f"{gap * times.DAYS_PER_YEAR:,.0f} days" if visits.dated else f"{gap:.3g}"
        notes.append(
            f"{each[before['person']].sum():,} visits of {people:,} of the {each.sum():,} people lie before baseline, "
            f"the last typically by {shown}, and are not used. If that is not meant, check baseline=, and that both "
            "columns have the same unit, rounding and time zone."
        )
    return notes

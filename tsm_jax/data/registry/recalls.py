"""Join a positive screen to the diagnosis that a registry dates some weeks later: `positive=` and `window=`."""

import numpy as np
import pandas as pd

from tsm_jax.errors import counted

_SOON, _MANY, _MOST = 0.15, 10, 0.4
"""A share of the usual gap between tests; and how many findings so soon after one are suspect, and what share."""


def _at_a_screens_finding(frame: pd.DataFrame, has_window: bool) -> pd.Series:
    """A registry also records what a screen found, on the same day."""
    from_registry = frame["is_event"] | ((frame["state"] == 3) & has_window)
    by_screen = (frame["state"] > 1) & ~from_registry
    if not from_registry.any():
        return from_registry
    return from_registry & (frame["state"] > 1) & by_screen.groupby([frame["person"], frame["time"]]).transform("any")


def join(frame: pd.DataFrame, window: float | None, names_positives: bool) -> pd.DataFrame:
    """The screen gets the finding, and the diagnosis is marked as `joined`.

    `positive` is 0 but for a positive screen: 1, or the state that it has if confirmed. Where the data do not mark
    them, a finding of state 2 belongs to the last test before it.
    """
    frame = frame.assign(joined=_at_a_screens_finding(frame, window is not None))
    if window is None:
        return frame
    person, is_finding = frame["person"], (frame["state"] > 1) & ~frame["joined"]
    found_at = frame["time"].where(is_finding).groupby(person).transform("min")
    is_diagnosis = is_finding & (frame["time"] == found_at)
    state = frame["state"].where(is_diagnosis).groupby(person).transform("min")
    led_to_it = (found_at - frame["time"]).between(0, window * (1 + 1e-9))
    if names_positives:
        led_to_it &= frame["positive"] > 0
    else:
        led_to_it &= (frame["state"] == 1) & (state == 2)
        led_to_it &= frame["time"] == frame["time"].where(led_to_it).groupby(person).transform("max")
    confirmed = frame["positive"].where(frame["positive"] > 1, state)
    return frame.assign(
        state=frame["state"].mask(led_to_it, confirmed).astype(int),
        joined=frame["joined"] | (is_diagnosis & led_to_it.groupby(person).transform("any")),
        confirmed=led_to_it,
    )


def doubts(used: pd.DataFrame, window: float | None) -> list[str]:
    """A window as long as a round, and findings that crowd just after a negative test. `used` is in order."""
    tests = used[used["state"] > 0]
    gaps = tests["time"].diff().where(tests["person"].diff() == 0)
    usual = gaps[(tests["state"] == 1) & (gaps > 0)]
    if len(usual) < _MANY:
        return []
    if window is not None and window > usual.median() / 2:
        return [
            f"window is {window:g}, and tests are usually {usual.median():.2g} apart, so interval cancers will be "
            "taken for a screen's findings. It is in the unit of the times, which for dates is years: 90 days is 0.25."
        ]
    soon = _SOON * usual.median()
    for state in (2, 3):
        own = gaps[(tests["state"] == state) & (gaps > 0)]
        early = own[own < soon]
        if len(early) >= _MANY and len(early) / len(own) > max(_MOST, 4 * np.mean(usual < soon)):
            return [
                f"{len(early):,} of {len(own):,} findings of state {state} follow a negative test within {soon:.2g}, "
                f"where tests are usually {usual.median():.2g} apart. If that test was positive and this is its "
                "diagnosis, the fit will be far off. Join the two: name the findings of a positive screen in "
                "positive=, and the longest time to its diagnosis as window= (--positive, --window)."
            ]
    return []


def pending(used: pd.DataFrame) -> list[str]:
    last = used.groupby("person").tail(1)
    people = int(np.sum((last["positive"] > 0) & (last["state"] == 1)))
    return [
        f"The last row of {counted(people, 'people')} is a positive screen with no diagnosis, which counts as a "
        "negative test. If the work-up is still under way, their risks are far too low: wait for its result."
    ] * bool(people)


def if_symptomatic(frame: pd.DataFrame) -> list[str]:
    people = frame["person"][frame["confirmed"] & (frame["state"] == 3)].nunique() if "confirmed" in frame else 0
    return [
        f"{people:,} positive screens took state 3 from their diagnosis, so this model takes them for symptoms. If a "
        "screen's finding is state 2, say so when reading, as in positive={'recall': 2} (--positive recall=2). If "
        "they are interval cancers, shorten window=."
    ] * bool(people)

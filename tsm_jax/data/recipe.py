"""How a cohort was read, so that other people can be read, or checked, in the same way."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tsm_jax.data.columns.text import label

_OF_THE_SAMPLE = ("count", "weights", "cluster", "strata", "lonely", "truncated", "prevalent")
_OF_THE_FILE = ("source", "linked", "encoding", "decimal", "sheet")


class Recipe(NamedTuple):
    """Plain data, so that it can be saved."""

    arguments: dict[str, Any] | None = None
    """Of `read_visits` if they name a person, and else of `read`. None if new people cannot be read by them."""
    origin: float | None = None
    """The number that was subtracted from the times, if it was one for everyone."""
    from_first_row: bool = False
    """Whether each person's baseline is just her first row."""
    first_seen: float = 0.0
    """The median time from baseline to a person's first row."""
    by_round: bool = False
    """Whether it was a table of counts, whose follow-up is stated for everyone."""


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {label("NA" if key is None else key): _plain(each) for key, each in value.items()}
    if isinstance(value, Iterable) and not isinstance(value, str):
        return list(map(_plain, value))
    value = value.item() if isinstance(value, np.generic) else value
    return value if value is None or isinstance(value, str | int | float) else label(value)


def recipe_of(asked: dict[str, Any], origins: np.ndarray | None, first_times: np.ndarray) -> Recipe:
    """`origins` is None for dates."""
    kept = {name: _plain(value) for name, value in asked.items() if name not in (*_OF_THE_SAMPLE, *_OF_THE_FILE)}
    known = np.zeros(0) if origins is None else origins[np.isfinite(origins)]
    return Recipe(
        None
        if asked.get("linked") is not None
        else {name: each for name, each in kept.items() if each is not None and (each != [] or name == "dead")},
        float(known[0]) if len(known) and known.min() == known.max() else None,
        "person" in asked and asked["baseline"] is None,
        float(np.median(first_times)),
    )

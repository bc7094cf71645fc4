"""The parts of a model. Each is one regression: a linear predictor mu, a law or link, and scalars such as sigma."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any, ClassVar, NamedTuple

import numpy as np

from tsm_jax.core.chances import Chance
from tsm_jax.core.laws import LAWS, Time, edition, spread
from tsm_jax.core.likelihoods.course import SENSITIVITIES
from tsm_jax.core.piecewise import PIECEWISE, Pieces


@dataclass(frozen=True)
class Part(ABC):
    """The static shape of one regression, and its place in the full vector: its β, then its scalars."""

    name: str
    law: str
    """The name of its law, or of its link."""
    columns: int
    """Design columns, the intercept included."""
    start: int
    """Where its intercept is in the full vector."""

    is_time: ClassVar[bool] = False
    """Whether mu is a log time."""
    time_power: ClassVar[int] = 0
    """The power of the unit of time in exp(mu), by which the intercept moves with that unit."""

    @abstractmethod
    def given(self, mu: Any, **scalars: Any) -> Any:
        """What the likelihood is handed: a `Time` or a `Chance`."""

    @property
    def scalars(self) -> tuple[str, ...]:
        return ()

    def spread(self, full: Any) -> Any:
        """The natural unit of its coefficients, from full vectors (..., parameters)."""
        return 1

    @property
    def per_test(self) -> bool:
        """Whether its design has a row for each test, and not for each person."""
        return self.name in SENSITIVITIES

    @property
    def beta(self) -> slice:
        return slice(self.start, self.start + self.columns)

    @property
    def scalar_at(self) -> dict[str, int]:
        return {name: self.beta.stop + i for i, name in enumerate(self.scalars)}

    @property
    def entries(self) -> slice:
        return slice(self.start, self.beta.stop + len(self.scalars))

    def sites(self, free: Sequence[int]) -> dict[str, Any]:
        """The places of its named arrays in the full vector: `beta`, and each scalar that is free."""
        return {"beta": self.beta} | {name: at for name, at in self.scalar_at.items() if at in free}


@dataclass(frozen=True)
class Transition(Part):
    """log(time) = mu + sigma * error."""

    is_time, time_power = True, 1
    edition: int = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "edition", edition(self.law))

    @property
    def scalars(self) -> tuple[str, ...]:
        return LAWS[self.law].scalars

    def spread(self, full: Any) -> Any:
        sigma, shaped_by = full[..., self.scalar_at["sigma"]], LAWS[self.law].error.shaped_by
        return sigma if shaped_by is None else spread(sigma, full[..., self.scalar_at[shaped_by]])

    def given(self, mu: Any, **scalars: Any) -> Time:
        return Time(LAWS[self.law].error, mu, **scalars)


@dataclass(frozen=True)
class PiecewiseHazard(Part):
    """log(hazard) = mu, plus a step at each break."""

    breaks: tuple[float, ...]
    """In the user's unit of time."""
    time_scale: float
    time_power = -1

    @property
    def scalars(self) -> tuple[str, ...]:
        return tuple(f"step at {time:.10g}" for time in self.breaks)

    def given(self, mu: Any, **scalars: Any) -> Time:
        log_hazards = accumulate((scalars[name] for name in self.scalars), initial=mu)
        pieces = Pieces(tuple(log_hazards), tuple(time / self.time_scale for time in self.breaks))
        return Time(PIECEWISE, 0 * mu, 0 * mu + 1, pieces)

    def sites(self, free: Sequence[int]) -> dict[str, Any]:
        return {"beta": self.beta, "steps": slice(self.beta.stop, self.entries.stop)}


@dataclass(frozen=True)
class Share(Part):
    """link(probability) = mu."""

    def given(self, mu: Any, **scalars: Any) -> Chance:
        return Chance(self.law, mu)


def evaluate_draws(parts: Sequence[Part], draws: np.ndarray, designs: Sequence[np.ndarray]) -> dict[str, Any]:
    """Each part by name, in NumPy, for (draws, parameters). Each mu is (draws, people), and each scalar (draws, 1)."""
    values = {}
    for part, design in zip(parts, designs, strict=True):
        scalars = {name: draws[:, place, None] for name, place in part.scalar_at.items()}
        values[part.name] = part.given(draws[:, part.beta] @ design, **scalars)
    return values


class Times(NamedTuple):
    """The paper's two parts. Code that knows no others takes `Times(**parts)`, so that it cannot ignore one."""

    onset: Time
    progression: Time


TRANSITIONS = Times._fields
